"""Balance statistics of single terms, to the conventions of R's cobalt."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import Column
from kbalstats.data.rows import Rows
from kbalstats.exceptions import DataError
from kbalstats.formula.treatment import TWO_ARMS
from kbalstats.weighting.estimand import Estimand

_STAGES = ("before", "after")


@dataclass(frozen=True)
class Masses:
    """Distributions over cells, each summing to 1.

    Attributes
    ----------
    shares
        By stage (before, after), group and cell.
    squares
        By stage and group, Σp² over the rows.
    pooled
        All the groups together before weighting, and its Σp².
    """

    shares: Array
    squares: Array
    pooled: tuple[Array, float]

    @classmethod
    def of(cls, rows: Rows, weights: Array, cells: int) -> Masses:
        """Sum sample weights, and balancing weights, by cell."""
        if not rows.by_group(weights).all():
            raise DataError(
                "A term or a subgroup has no value in any weighted row of one group."
            )
        stages = [rows.normalize(rows.sample_weights), rows.normalize(weights)]
        pooled = rows.sample_weights / rows.sample_weights.sum()
        return cls(
            np.array([rows.by_cell(p, cells) for p in stages]),
            np.array([rows.by_group(p**2 / rows.counts) for p in stages]),
            (np.bincount(rows.cell, pooled, cells), pooled @ (pooled / rows.counts)),
        )


class Moments:
    """Means and variances of one term, by stage and group."""

    def __init__(self, values: Array, masses: Masses, estimand: Estimand) -> None:
        pooled, pooled_squares = masses.pooled
        present = values[pooled > 0]
        low, high = present.min(), present.max()
        # On the unit interval, a binary term's means are proportions.
        self.low, self.range = low, (high - low) or 1.0
        self.is_binary = bool(((present == low) | (present == high)).all())
        unit = np.clip((values - low) / self.range, 0, 1)
        self.means = masses.shares @ unit
        squares = [
            [p @ (unit - mean) ** 2 for p, mean in zip(*stage, strict=True)]
            for stage in zip(masses.shares, self.means, strict=True)
        ]
        self.variances = self._unbiased(np.array(squares), masses.squares)
        # The spread of the target, which no balancing weight can change.
        spread = self.variances[0, list(estimand.target)].mean()
        if not spread > 0:
            overall = np.array(pooled @ (unit - pooled @ unit) ** 2)
            spread = self._unbiased(overall, pooled_squares)
        self.differences = _gap(self.means, estimand)
        self.standardized = (
            self.differences / np.sqrt(spread) if spread > 0 else np.zeros(2)
        )

    def _unbiased(self, squares: Array, mass_squares: Array | float) -> Array:
        squares = np.where(squares > 1e-26, squares, 0.0)
        return (
            squares
            if self.is_binary
            else squares / np.maximum(1 - mass_squares, 1e-300)
        )


def _gap(values: Array, estimand: Estimand) -> Array:
    """Return treated less control, along the second axis.

    Of three or more arms, it is the widest gap between one in the target and another.
    """
    if not estimand.has_arms:
        return values[:, 1] - values[:, 0]
    gaps = [
        np.abs(values - values[:, [group]]).max(axis=1) for group in estimand.target
    ]
    return np.max(gaps, axis=0)


def column_names(estimand: Estimand) -> tuple[str, ...]:
    """Return what stands for each group in the names of columns."""
    return estimand.groups if estimand.has_arms else TWO_ARMS


def shown_order(estimand: Estimand) -> slice:
    """Return the order of the groups in a table: arms in theirs, or treated first."""
    return slice(None, None, 1 if estimand.has_arms else -1)


Measured = tuple[Column, Masses]


def standardized_differences(
    terms: Iterable[Measured], estimand: Estimand
) -> pd.DataFrame:
    """Return only the standardised differences, which need no sorting."""
    found = {name: m.standardized for name, _, _, m in _moments(terms, estimand)}
    return pd.DataFrame(list(found.values()), index=list(found), columns=_STAGES)


def balance_table(
    terms: Iterable[Measured], estimand: Estimand, raw_binary: bool
) -> pd.DataFrame:
    """Return a line for each term, and for each level of a factor."""
    lines, order = {}, shown_order(estimand)
    for name, values, masses, moments in _moments(terms, estimand):
        means = moments.low + moments.range * moments.means
        if moments.is_binary:
            ratios, distances = np.full(2, np.nan), np.abs(moments.differences)
        else:
            with np.errstate(divide="ignore", invalid="ignore"):
                ratios = np.exp(_gap(np.log(moments.variances), estimand))
            _, below = cumulative(values, masses)
            distances = np.abs(_gap(below, estimand)).max(axis=1)
        raw = raw_binary and moments.is_binary
        differences = moments.differences if raw else moments.standardized
        lines[name] = [*means[:, order].ravel(), *differences, *ratios, *distances]
    columns = [
        f"mean_{g}{w}" for w in ("", "_weighted") for g in column_names(estimand)[order]
    ]
    columns += [
        f"{s}_{stage}" for s in ("smd", "variance_ratio", "ks") for stage in _STAGES
    ]
    return pd.DataFrame(
        list(lines.values()), pd.Index(list(lines), name="term"), columns, dtype=float
    )


def cumulative(values: Array, masses: Masses) -> tuple[Array, Array]:
    """Return the distinct values, and each distribution function at them."""
    distinct, position = np.unique(values, return_inverse=True)
    sums = [[np.bincount(position, p) for p in stage] for stage in masses.shares]
    return distinct, np.cumsum(sums, axis=2)


def _moments(
    terms: Iterable[Measured], estimand: Estimand
) -> Iterator[tuple[str, Array, Masses, Moments]]:
    for column, masses in terms:
        for name, values in column.written_out():
            yield name, values, masses, Moments(values, masses, estimand)

"""Balance statistics of single terms, to the conventions of R's cobalt."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import Column
from kbalstats.data.rows import Rows
from kbalstats.exceptions import DataError, FormulaError, listing
from kbalstats.formula.design import Design
from kbalstats.formula.followup import extra_columns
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
    """Return the difference within the estimand's pair, along the second axis.

    With more groups, it is the widest gap between any two groups.
    """
    if estimand.pair is not None and len(estimand.groups) == 2:
        first, second = estimand.pair
        return values[:, first] - values[:, second]
    return np.ptp(values, axis=1)


def column_names(estimand: Estimand) -> tuple[str, ...]:
    """Return what stands for each group that is shown, in the names of columns."""
    names = tuple(estimand.names[group] for group in estimand.shown)
    return names if estimand.pair is None else ("treated", "control")


Measured = tuple[Column, Masses]


def standardized_differences(
    terms: Iterable[Measured], estimand: Estimand
) -> pd.DataFrame:
    """Return only the standardised differences, which need no sorting."""
    by_term = {name: m.standardized for name, _, _, m in _moments(terms, estimand)}
    return pd.DataFrame(list(by_term.values()), list(by_term), _STAGES, dtype=float)


def balance_table(
    terms: Iterable[Measured], estimand: Estimand, raw_binary: bool
) -> pd.DataFrame:
    """Return a line for each term, and for each level of a factor."""
    lines, order = {}, estimand.shown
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
        f"mean_{g}{w}" for w in ("", "_weighted") for g in column_names(estimand)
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


def measure_terms(
    design: Design, weights: Array, extra: str | None = None, among: Array | None = None
) -> list[Measured]:
    """Return the covariates, then the `extra` terms, `among` some of the rows used."""
    return next(measure_terms_each(design, [(weights, among)], extra))


def measure_terms_each(
    design: Design, cases: Iterable[tuple[Array, Array | None]], extra: str | None
) -> Iterator[list[Measured]]:
    """Yield the same terms for each pair of weights and rows."""
    known = {column.name for column in design.columns}
    extras = [] if extra is None else list(extra_columns(extra, design))
    for weights, among in cases:
        rows = design.rows if among is None else design.rows.take(among)
        masses = Masses.of(
            rows, weights if among is None else weights[among], len(design.exact)
        )
        terms = [(column, masses) for column in design.columns]
        by_rows: dict[bytes, Masses] = {}
        for column, present in extras:
            if among is not None:
                column, present = column.take(among[present]), present & among
            if column.name not in known:
                if (key := present.tobytes()) not in by_rows:
                    by_rows[key] = row_masses(design, weights, present)
                terms.append((column, by_rows[key]))
        yield terms


def row_masses(design: Design, weights: Array, present: Array) -> Masses:
    """Return the distributions over the rows that are `present`."""
    rows = design.rows.take(present)
    return Masses.of(
        replace(rows, cell=np.arange(len(rows))), weights[present], len(rows)
    )


def find_term(term: str, design: Design) -> tuple[Column, Array]:
    """Return one term by row, and the rows used at which it has a value."""
    cell = design.rows.cell
    for column in design.columns:
        if column.name == term:
            return column.take(cell), np.ones(len(cell), dtype=bool)
        if term in (column.levels or ()):
            indicator = next(v for name, v in column.written_out() if name == term)
            return Column(term, indicator[cell]), np.ones(len(cell), dtype=bool)
    columns = list(extra_columns(term, design))
    if len(columns) > 1:
        names = listing(column.name for column, _ in columns)
        raise FormulaError(f"{term!r} has several columns, {names}. Name one term.")
    return columns[0]


def trimmed_table(design: Design, kept: Array, target: tuple[int, ...]) -> pd.DataFrame:
    """Set the trimmed rows of the target beside the rest of it."""
    rows = design.rows
    members = np.isin(rows.group, target)
    rows = replace(rows, group=(~kept).astype(np.intp), n_groups=2).take(members)
    names = {
        "mean_treated": "mean_trimmed",
        "mean_control": "mean_kept",
        "smd_before": "smd",
    }
    terms: list[Measured] = []
    if rows.sample_weights @ rows.group > 0:
        masses = Masses.of(rows, rows.sample_weights, len(design.exact))
        terms = [(column, masses) for column in design.columns]
    both = Estimand.of_arms("ATE", ("kept", "trimmed"), focal=0)
    table = balance_table(terms, both, raw_binary=False)
    return table[list(names)].rename(columns=names)

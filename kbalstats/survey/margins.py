"""Published margins: the population's share at each level of some columns."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import read_labels
from kbalstats.data.levels import key
from kbalstats.data.source import Source
from kbalstats.exceptions import DataError, DataWarning, OptionError, listing, warn
from kbalstats.formula.design import Design

_FORM = "margins is {column: {level: share or count}}"
# Published figures are rounded, so sums agree only to within this share.
_ROUNDING = 0.025
_MOST_SWEEPS = 500


@dataclass(frozen=True)
class Margin:
    """The shares of the levels of one column, or of the combinations of several.

    `total` is what the figures added up to as they were given.
    """

    columns: tuple[str, ...]
    levels: tuple[tuple[Any, ...], ...]
    shares: Array
    total: float

    @property
    def name(self) -> str:
        """The columns, as a formula would cross them."""
        return ":".join(self.columns)

    @property
    def labels(self) -> list[str]:
        """How each level is printed."""
        return [":".join(map(str, level)) for level in self.levels]

    @property
    def is_shares(self) -> bool:
        """Whether the figures were shares or percentages, and not counts."""
        return any(abs(self.total / whole - 1) <= _ROUNDING for whole in (1, 100))

    def codes(self, source: Source, table: str) -> Array:
        """Return each row's level, or -1 where missing. Refuse one with no share."""
        factors = [read_labels(source.raw(name), name).cat for name in self.columns]
        shape = [len(factor.categories) + 1 for factor in factors]
        flat = np.ravel_multi_index([f.codes.to_numpy(int) + 1 for f in factors], shape)
        rows, distinct = pd.factorize(flat)
        known = {tuple(map(key, level)): i for i, level in enumerate(self.levels)}
        codes, unlisted = np.full(len(distinct), -1), []
        for i, cell in enumerate(np.transpose(np.unravel_index(distinct, shape))):
            if cell.all():
                pairs = zip(factors, cell, strict=True)
                level = [factor.categories[code - 1] for factor, code in pairs]
                keys = tuple(map(key, level))
                codes[i] = known.get(keys, -1)
                if codes[i] < 0 and None not in keys:
                    unlisted.append(":".join(map(str, level)))
        if unlisted:
            raise DataError(
                f"The {table} has {listing(sorted(unlisted))} in {self.name!r}, and "
                f"the margin gives a share only to {listing(self.labels, 12)}. Code "
                "the two alike, cut a number into bands, or leave those rows out."
            )
        return codes[rows]

    def require_levels(self, codes: Array, mass: Array, table: str) -> None:
        """Refuse a level to which no row of a table can give weight."""
        totals = np.bincount(codes + 1, mass, len(self.levels) + 1)[1:]
        if empty := [self.labels[i] for i in np.flatnonzero(totals == 0)]:
            raise DataError(
                f"The margin of {self.name!r} gives a share to {listing(empty)}, where "
                f"the {table} has no usable row. Merge levels, in both."
            )

    def departures(self, codes: Array) -> Array:
        """Return each level's indicator less its share, and 0 where there is no level.

        The margin is met, among the rows that have a level, when these average 0.
        """
        by_level = np.eye(len(self.shares)) - self.shares
        return np.vstack([by_level, np.zeros(len(by_level))])[codes]


def read_margins(given: Any, sample: Source) -> tuple[Margin, ...]:
    """Check the option `margins`. A tuple of columns has tuples for its levels."""
    if not isinstance(given, Mapping) or not given:
        raise OptionError(f"{_FORM}, as in {{'sex': {{'f': 0.52, 'm': 0.48}}}}.")
    margins = tuple(_read(name, figures, sample) for name, figures in given.items())
    totals = {m.name: m.total for m in margins if not m.is_shares}
    if totals and (min(totals.values()) < len(sample) or not _agree(totals.values())):
        sums = ", ".join(f"{name}: {total:,.6g}" for name, total in totals.items())
        warn(
            f"Some margins add up neither to 1, nor to 100, nor to one size for the "
            f"population ({sums}). Each is scaled to 1; check them for a slip.",
            DataWarning,
        )
    return margins


def counted_size(margins: tuple[Margin, ...]) -> float | None:
    """Return the population's size, if the margins that are counts agree on it."""
    totals = [margin.total for margin in margins if not margin.is_shares]
    return float(np.median(totals)) if totals and _agree(totals) else None


def table_with(margins: tuple[Margin, ...]) -> tuple[pd.DataFrame, Array]:
    """Return a few rows, and their weights, that have these margins.

    Each margin cuts the unit interval into its shares, and a row is a piece between
    two cuts. How the columns go together in it means nothing.
    """
    ends = [np.cumsum(margin.shares)[:-1] for margin in margins]
    cuts = np.unique(np.concatenate([[0, 0.5, 1], *ends]))
    columns = {
        margin.name: pd.Categorical.from_codes(
            np.searchsorted(edges, cuts[:-1], side="right"), pd.Index(margin.labels)
        )
        for margin, edges in zip(margins, ends, strict=True)
    }
    return pd.DataFrame(columns), np.diff(cuts)


def raked(mass: Array, margins: list[tuple[Margin, Array]]) -> Array:
    """Return a population's `mass`, scaled in turn to each margin until all are met."""
    mass, total = mass.copy(), mass.sum()
    for margin, codes in margins:
        margin.require_levels(codes, mass, "population")
    for _ in range(_MOST_SWEEPS):
        worst = 0.0
        for margin, codes in margins:
            totals = np.bincount(codes + 1, mass)[1:]
            ratios = margin.shares * totals.sum() / totals
            mass *= np.append(ratios, 1.0)[codes]
            worst = max(worst, np.abs(ratios - 1).max())
        if worst < 1e-10:
            return mass * total / mass.sum()
    raise DataError(
        f"The population's rows cannot be weighted to the margins of "
        f"{listing(margin.name for margin, _ in margins)} at once. Look for margins "
        "that contradict one another, or merge rare levels."
    )


def with_margins(design: Design, margins: list[tuple[Margin, Array]]) -> Design:
    """Return the design with the margins as its last exact terms.

    The codes are over the sample's rows that were used, which come first.
    """
    rows, cell = design.rows, design.rows.cell
    padded = []
    for margin, codes in margins:
        margin.require_levels(codes, rows.base_weights[: len(codes)], "sample")
        padded.append(np.append(codes, np.full(len(rows) - len(codes), -1)))
        cell = pd.factorize(cell * (len(margin.levels) + 1) + padded[-1] + 1)[0]
    first = np.empty(cell.max() + 1, dtype=np.intp)
    first[cell] = np.arange(len(cell))
    old = rows.cell[first]
    terms = [m.departures(c[first]) for (m, _), c in zip(margins, padded, strict=True)]
    return replace(
        design,
        columns=tuple(column.take(old) for column in design.columns),
        covariates=design.covariates.take(old),
        exact=np.hstack([design.exact[old], *terms]),
        rows=replace(rows, cell=cell),
    )


def _read(name: Any, figures: Any, sample: Source) -> Margin:
    """Return one entry of the option `margins`, less any level without a share."""
    names = name if isinstance(name, tuple) else (name,)
    columns = tuple(sample.option(str(column), "margins")[1] for column in names)
    what = f"The margin of {':'.join(columns)!r}"
    if not isinstance(figures, Mapping | pd.Series):
        raise OptionError(f"{what} is {figures!r:.40}, but {_FORM}.")
    pairs = [(k if isinstance(k, tuple) else (k,), v) for k, v in figures.items()]
    for level, value in pairs:
        if len(level) != len(columns):
            raise OptionError(f"{what} needs one value for each column, not {level}.")
        if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
            raise DataError(
                f"{what} has {value!r:.40} for {':'.join(map(str, level))!r}. A share "
                "or a count is a number, zero or more."
            )
    pairs = [(level, value) for level, value in pairs if value > 0]
    if len({tuple(map(key, level)) for level, _ in pairs}) < max(len(pairs), 2):
        raise DataError(f"{what} needs two or more levels with a share, each once.")
    values = np.array([value for _, value in pairs], dtype=float)
    levels = tuple(level for level, _ in pairs)
    return Margin(columns, levels, values / values.sum(), float(values.sum()))


def _agree(totals: Any) -> bool:
    return max(totals) <= min(totals) * (1 + _ROUNDING)

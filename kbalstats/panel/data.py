"""Read a table with a line for each unit and period as a panel, or say why not."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import Column, read_labels, read_values, require_finite
from kbalstats.data.frames import SamplingUnits
from kbalstats.data.levels import check_labels, key
from kbalstats.data.missing import Gaps
from kbalstats.data.roles import columns_named, read_clusters, read_weights
from kbalstats.data.source import Source
from kbalstats.exceptions import (
    DataError,
    DataWarning,
    FormulaError,
    OptionError,
    SizeError,
    counted,
    listing,
    warn,
)
from kbalstats.formula.design import check_roles
from kbalstats.formula.followup import available
from kbalstats.formula.parser import Formula, Term, right_side, sides
from kbalstats.formula.redundancy import screen
from kbalstats.formula.terms import Evaluator, needed
from kbalstats.formula.treatment import is_missing, read_treatment
from kbalstats.formula.variables import Variable
from kbalstats.options import Options
from kbalstats.panel.cohorts import PanelData, baseline
from kbalstats.runtime.memory import require_memory

_FORMS = "Write 'y ~ treated', or 'y ~ treated | x1 + x2' with covariates."
# Months and years differ in length by less than this ratio.
_UNEVEN = 1.5
_MOST_PERIODS = 5_000


@dataclass(frozen=True)
class PanelLayout:
    """The table's `rows` that are used, and the unit and period that each is `at`."""

    units: pd.Index
    n_periods: int
    rows: Array
    at: tuple[Array, Array]

    def spread(
        self, values: Array, present: Array | slice = slice(None), empty: float = np.nan
    ) -> Array:
        """Return by unit and period some values at the rows that are `present`."""
        result = np.full((len(self.units), self.n_periods), empty)
        result[self.at[0][present], self.at[1][present]] = values
        return result

    def columns(self, terms: list[Term], source: Source, engine: str) -> list[Column]:
        """Return the terms by unit and period, missing wherever they cannot be had."""
        wide = []
        for term in terms:
            columns, present, _ = available([term], source, self.rows, engine)
            wide += [
                replace(
                    c, values=self.spread(c.values, present, -1 if c.levels else np.nan)
                )
                for c in columns
            ]
        return wide


@dataclass(frozen=True)
class PanelSource:
    """The long table, from which follow-ups read more terms for the units `kept`."""

    source: Source
    layout: PanelLayout
    kept: Array
    roles: dict[str, Variable]
    reserved: frozenset[str]
    engine: str

    @property
    def units(self) -> SamplingUnits:
        """The panel's units, by which estimates are lined up."""
        return SamplingUnits(
            self.source.table, np.flatnonzero(self.kept), self.layout.units
        )

    def columns(self, text: str) -> tuple[Column, ...]:
        """Return some terms by unit and period."""
        source = self.source.for_caller()
        terms = right_side(text).terms(source, self.engine, self.reserved)
        _check_terms(terms, self.roles)
        return tuple(
            c.take(self.kept) for c in self.layout.columns(terms, source, self.engine)
        )


def parse_panel(formula: str) -> Formula:
    """Read a formula whose covariates are optional."""
    left, right = sides(formula, _FORMS)
    treatment, *rest = right.split("|")
    if not (left and treatment and all(rest)) or len(rest) > 1:
        raise FormulaError(f"{formula!r} is not a panel's formula. {_FORMS}")
    if len(treatment.split("+")) > 1:
        raise FormulaError(f"{formula!r} has more than one treatment. {_FORMS}")
    return Formula(left, treatment, rest[0] if rest else replace(right, algebra=""))


def read_panel(
    formula: Formula,
    source: Source,
    options: Options,
    unit: Any,
    time: Any,
    cluster: Any,
) -> tuple[PanelData, PanelSource]:
    """Clean and check everything. The last three are as the user gave them."""
    outcome = formula.outcome.variable(source, "outcome")
    treatment = formula.treatment.variable(source, "treatment")
    if treatment.column is not None:
        treatment = Variable.of_column(treatment.column, "label")
    given = unit, time, cluster, options.sample_weights, options.base_weights
    reserved = frozenset({*outcome.names, *treatment.names})
    for value in given:
        reserved |= columns_named(
            source, value, by_value="." in formula.covariates.algebra
        )
    parts = (
        formula.covariates,
        None if options.exact is None else right_side(options.exact),
    )
    terms, exact = (
        p.terms(source, options.engine, reserved) if p else [] for p in parts
    )
    _check_terms(terms + exact, {"treatment": treatment, "outcome": outcome})
    gaps = Gaps(len(source))
    constants = _unit_constants(source, options, cluster, gaps)
    grid = PanelGrid(source, unit, time, gaps)
    y, is_treated = _read_rows(outcome, treatment, source, options, gaps)
    grid.place(gaps.rows())
    treated = grid.layout.spread(is_treated)
    is_reversed: Array = np.fmax.accumulate(treated, axis=1) > treated
    grid.refuse(
        is_reversed.sum(axis=1) > 0,
        f"The treatment {treatment.label!r} switches off in {{}}. It must stay on from "
        "adoption onward. Drop those units, or the periods after it ends.",
    )
    by_unit = {name: grid.constant(v, name) for name, v in constants.items()}
    y, periods = grid.layout.spread(y), len(grid.periods)
    start = periods - np.nansum(treated, axis=1).astype(int)
    columns, exact_columns = (
        grid.layout.columns(t, source, options.engine) for t in (terms, exact)
    )

    sample = by_unit.get("sample_weights", np.ones(len(start)))
    counts = sample > 0
    kept = counts & ~grid.drop(np.isnan(y.sum(1)), counts, _gaps_in(y, grid), options)
    _check_adoption(grid, start, kept)
    # Controls serve the first cohort too, so they need their covariates by then.
    window = np.where(start < periods, start, start[kept].min())
    for column in [] if options.missing == "indicator" else columns + exact_columns:
        cause = f"There is no value of {column.name!r} before treatment"
        kept &= ~grid.drop(baseline(column, window).missing(), kept, cause, options)
    _check_adoption(grid, start, kept)
    clusters = by_unit.get("cluster")
    panel = PanelData(
        outcome_name=outcome.label,
        treatment_name=treatment.label,
        units=grid.units[kept],
        periods=grid.periods,
        outcome=y[kept],
        start=start[kept],
        columns=_screened([c.take(kept) for c in columns], start[kept], treatment),
        exact=tuple(column.take(kept) for column in exact_columns),
        sample_weights=sample[kept] / sample.max(),
        base_weights=(sample / sample.max() * by_unit.get("base_weights", 1.0))[kept],
        clusters=None if clusters is None else clusters[kept].astype(np.intp),
        n_dropped=int(np.sum(counts & ~kept)),
    )
    roles = {"treatment": treatment, "outcome": outcome}
    held = source.keeping(formula.covariates.text, options.exact)
    return panel, PanelSource(held, grid.layout, kept, roles, reserved, options.engine)


def _check_terms(terms: list[Term], roles: dict[str, Variable]) -> None:
    """Refuse terms that read other rows, or that give away one of the roles."""
    for variable in (*roles.values(), *(v for term in terms for v in term)):
        if variable.is_sequential:
            raise FormulaError(
                f"{variable.label} would reach from one unit's rows into the next's. "
                "Make it a column of the data first, with groupby."
            )
    check_roles(terms, roles)


def _unit_constants(
    source: Source, options: Options, cluster: Any, gaps: Gaps
) -> dict[str, Array]:
    """Return by row the weights and the clusters that were given, noting their gaps."""
    constants = {}
    for option in ("sample_weights", "base_weights"):
        if (value := getattr(options, option)) is not None:
            constants[option], name = read_weights(source, value, option)
            gaps.add(name, np.isnan(constants[option]))
    ways = read_clusters(source, cluster)
    if len(ways) > 1:
        raise OptionError(
            "A panel takes one column of clusters, which hold whole units."
        )
    for constants["cluster"], name in ways:
        gaps.add(name, constants["cluster"] < 0)
    return constants


def _read_rows(
    outcome: Variable, treatment: Variable, source: Source, options: Options, gaps: Gaps
) -> tuple[Array, Array]:
    """Return the outcome and the treatment at the rows that have both."""
    gaps.add_columns(source, needed([(outcome, treatment)]))
    while True:  # again whenever a transform turns out to give NaN
        evaluator = Evaluator(source, rows := gaps.rows(), options.engine)
        y, levels = evaluator.outcome(outcome), evaluator.single(treatment, "treatment")
        lost = gaps.add(treatment.label, is_missing(levels, treatment.label), rows)
        if not (gaps.add(outcome.label, np.isnan(y), rows) or lost):
            break
    gaps.report(source, options.missing)
    labels = read_labels(levels, treatment.label).cat.categories
    if len(set(map(key, labels))) > 2:
        raise DataError(
            f"The treatment {treatment.label!r} has the values {listing(labels)}. It "
            "must be 0 before adoption and 1 from then on. From a column of first "
            "periods, write it as I(year >= first), with infinity for never."
        )
    return y, read_treatment(
        levels,
        treatment,
        options,
        is_factor=False,
        has_lost_rows=len(rows) < len(source),
    )[0]


class PanelGrid:
    """Where each row of the table lies among the units and the periods."""

    def __init__(self, source: Source, unit: Any, time: Any, gaps: Gaps) -> None:
        series, self._unit_name = source.option(unit, "unit")
        self._labels = read_labels(series, self._unit_name).cat
        check_labels(self._unit_name, self._labels.categories)
        self._dates, self._time_name = source.option(time, "time")
        self._times = _read_times(self._dates, self._time_name)
        gaps.add(self._unit_name, self._labels.codes.to_numpy() < 0)
        gaps.add(self._time_name, np.isnan(self._times))

    def place(self, rows: Array) -> None:
        """Lay out the units and periods of the rows that will be used."""
        codes, units = np.unique(
            self._labels.codes.to_numpy()[rows], return_inverse=True
        )
        times, first, periods = np.unique(
            self._times[rows], return_index=True, return_inverse=True
        )
        if len(times) > _MOST_PERIODS:
            raise SizeError(
                f"{self._time_name!r} has {len(times):,} periods, and the limit is "
                f"{_MOST_PERIODS:,}. Merge them into longer periods that the units "
                "share, or check that unit= and time= are not swapped."
            )
        self.units = pd.Index(
            list(self._labels.categories[codes]), name=self._unit_name
        )
        self.periods = pd.Index(
            list(self._dates.iloc[rows[first]]), name=self._time_name
        )
        self.layout = PanelLayout(self.units, len(times), rows, (units, periods))
        require_memory(
            32.0 * len(codes) * len(times),
            f"A panel of {len(codes):,} units by {len(times):,} periods",
            "Check unit= and time=. Every unit needs the same periods.",
        )
        repeats = np.bincount(units * len(times) + periods) > 1
        self.refuse(
            np.isin(np.arange(len(codes)), np.flatnonzero(repeats) // len(times)),
            f"Some {self._time_name!r} has more than one row in {{}}. Keep one row for "
            "each unit and period, or average them.",
        )
        if len(times) > 2 and (steps := np.diff(times)).max() > _UNEVEN * steps.min():
            before, after = self.periods[steps.argmax() :][:2]
            warn(
                f"The periods are unevenly spaced: {before} is followed by {after}. "
                "Time since treatment counts the periods that the data have.",
                DataWarning,
            )

    def constant(self, values: Array, name: str) -> Array:
        """Return by unit a column of the table that must not change within any."""
        wide = self.layout.spread(values[self.layout.rows])
        first = np.nanmin(wide, axis=1)
        self.refuse(
            np.nanmax(wide, axis=1) > first,
            f"{name} changes over time in {{}}. It needs one value for each unit.",
        )
        return first

    def named(self, which: Array) -> str:
        """Count and list some units."""
        units = self.units[which]
        return f"{counted(len(units), 'unit')} ({self._unit_name} {listing(units, 10)})"

    def refuse(self, which: Array, message: str) -> None:
        """Raise if there are any such units, whose names take the place of {}."""
        if which.any():
            raise DataError(self.named(which).join(message.rsplit("{}", 1)))

    def drop(self, which: Array, among: Array, cause: str, options: Options) -> Array:
        """Warn that some units are dropped, or refuse if they are most of them."""
        which = which & among
        if options.missing == "raise" or which.sum() > among.sum() / 2:
            self.refuse(which, f"{cause} in {{}}. Fill the gaps, or drop them first.")
        if which.any():
            warn(
                f"{cause} in {self.named(which)}. Such units are dropped, and the "
                "results describe the rest.",
                DataWarning,
            )
        return which


def _read_times(series: pd.Series, name: str) -> Array:
    """Return numbers that put the periods in order."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        if series.cat.ordered:
            return np.where(series.isna(), np.nan, series.cat.codes)
        series = series.astype(object).infer_objects()
    values = read_values(series, name)
    if isinstance(values.dtype, pd.CategoricalDtype):
        raise DataError(
            f"The periods {name!r} are text, whose order is not certain: "
            f"{listing(values.cat.categories)}. Give numbers, dates (pd.to_datetime) "
            "or an ordered categorical."
        )
    require_finite(values.to_numpy(), name)
    return values.to_numpy()


def _gaps_in(outcome: Array, grid: PanelGrid) -> str:
    """Say that the panel has gaps, and in which periods most."""
    counts = np.isnan(outcome).sum(axis=0)
    worst = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    return (
        f"The panel has gaps, at {grid.periods.name} {listing(grid.periods[worst], 3)},"
    )


def _check_adoption(grid: PanelGrid, start: Array, kept: Array) -> None:
    """Refuse units that are never seen untreated, and the want of either group."""
    grid.refuse(
        kept & (start == 0),
        "There is no period before treatment, and so no history to balance, in {}. "
        "Drop them.",
    )
    never = kept & (start == len(grid.periods))
    if not (kept & ~never).any():
        raise DataError("No treated unit is left once those with gaps are dropped.")
    if never.sum() < 2:
        last = start[kept & ~never].max()
        there = f"only {grid.named(never)}" if never.any() else "none"
        raise DataError(
            f"The controls are the never-treated units. Two are needed, and there is "
            f"{there}. To use as controls the last to be treated, "
            f"{grid.named(kept & (start == last))}, keep only the periods before "
            f"{grid.periods[last]}."
        )


def _screened(
    columns: list[Column], start: Array, treatment: Variable
) -> tuple[Column, ...]:
    """Drop the covariates that do not tell the units apart, or repeat another."""
    if not columns:
        return ()
    is_treated = start < columns[0].values.shape[1]
    summaries = [baseline(column, start[is_treated].max()) for column in columns]
    filled = [
        replace(c, values=np.nan_to_num(c.values, nan=np.nanmin(c.values) - 1))
        for c in summaries
    ]
    # Earlier outcomes are balanced anyway, so it is no error if no covariate is left.
    anchor = Column("", np.random.default_rng(0).random(len(start)))
    names = {c.name for c in screen([*filled, anchor], is_treated * 1, treatment.label)}
    return tuple(column for column in columns if column.name in names)

"""Read a table with a line for each unit and period as a panel, or say why not."""

from __future__ import annotations

from collections.abc import Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.columns import Column
from kbalstats.data.frames import SamplingUnits
from kbalstats.data.hints import in_formula
from kbalstats.data.missing import Gaps
from kbalstats.data.roles import columns_named, names_of, read_clusters, read_weights
from kbalstats.data.source import Source
from kbalstats.exceptions import DataWarning, FormulaError, OptionError, listing, warn
from kbalstats.formula.design import check_roles
from kbalstats.formula.long_data import LongLayout, LongTable
from kbalstats.formula.parser import Formula, Term, right_side, sides
from kbalstats.formula.redundancy import screen
from kbalstats.formula.variables import Variable
from kbalstats.naming.records import TermName
from kbalstats.options import Options, choice
from kbalstats.panel.adoption import (
    Timing,
    check_adoption,
    check_spelling,
    first_periods,
    read_rows,
    treatment_in_gaps,
)
from kbalstats.panel.cohorts import PanelData, baseline

_FORMS = "Write 'y ~ treated', or 'y ~ treated | x1 + x2' with covariates."


@dataclass(frozen=True)
class PanelSource:
    """The long table, from which follow-ups read more terms for the units `kept`."""

    source: Source
    layout: LongLayout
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
    timing: Timing,
) -> tuple[PanelData, PanelSource]:
    """Clean and check everything. `unit`, `time` and `cluster` are the user's own."""
    choice("missing", options.missing, ("drop", "raise", "indicator", "keep"))
    outcome = formula.outcome.variable(source, "outcome")
    treatment = formula.treatment.variable(source, "treatment")
    if treatment.column is not None:
        treatment = Variable.of_column(treatment.column, "label")
    reserved = frozenset({*outcome.names, *treatment.names})
    for value in (unit, time, cluster, options.sample_weights, options.base_weights):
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
    terms = _without_fixed_effects(
        terms,
        columns_named(source, unit, by_value=False)
        | columns_named(source, time, by_value=False),
    )
    gaps = Gaps(len(source))
    constants = _unit_constants(source, options, cluster, gaps)
    grid = LongTable(source, unit, time, gaps)
    check_spelling(treatment, source, grid)
    y, is_treated = read_rows(outcome, treatment, source, options, gaps)
    grid.place(gaps.rows())
    treated, keeps_gaps = grid.layout.spread(is_treated), options.missing == "keep"
    if keeps_gaps and np.isnan(treated).any():
        treated = treatment_in_gaps(treatment, source, grid, options)
    start = first_periods(treated, grid, treatment.label, warns=keeps_gaps)
    y, periods = grid.layout.spread(y), len(grid.periods)
    is_never = start == periods
    given = constants.pop("sample_weights", np.ones(len(source)))
    weights = Column(TermName.of(""), grid.layout.spread(given[grid.layout.rows]))
    by_unit = {name: grid.constant(v, name) for name, v in constants.items()}
    columns, exact_columns = (
        grid.layout.columns(t, source, options.engine) for t in (terms, exact)
    )

    # Sample weights enter by their mean before adoption, where there is such a time.
    sample = baseline(weights, start - timing.anticipation * ~is_never).values
    sample = np.where(np.isnan(sample), np.nanmean(weights.values, axis=1), sample)
    kept = counts = sample > 0
    if keeps_gaps:
        has_history = np.isnan(y).argmin(axis=1) < start - timing.anticipation
        lacking = ~has_history & ~is_never & (start > timing.anticipation)
        cause = "There is no outcome before treatment"
        kept = kept & ~grid.drop(lacking, counts, cause, options)
    else:
        cause, remedy = (
            _gaps_in(y, grid),
            " missing='keep' uses the periods that they have.",
        )
        kept = kept & ~grid.drop(np.isnan(y.sum(1)), counts, cause, options, remedy)
    check_adoption(grid, start, kept, timing)
    # Controls serve the first cohort too, so they need their covariates by then.
    window = np.where(is_never, start[kept].min(), start) - timing.anticipation
    for column in [] if options.missing == "indicator" else columns + exact_columns:
        cause = f"There is no value of {column.name!r} before treatment"
        kept &= ~grid.drop(baseline(column, window).missing(), kept, cause, options)
    check_adoption(grid, start, kept, timing)
    varies = np.any(np.nanmax(weights.values, 1) > np.nanmin(weights.values, 1))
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
        varying_weights=weights.take(kept) if varies else None,
        cluster_names=names_of(cluster),
        **timing._asdict(),
    )
    roles = {"treatment": treatment, "outcome": outcome}
    held = source.keeping(formula.covariates.text, options.exact)
    return panel, PanelSource(held, grid.layout, kept, roles, reserved, options.engine)


def _without_fixed_effects(terms: list[Term], names: Set[str]) -> list[Term]:
    """Drop the unit and the period, which fixest would write after the bar."""
    spellings = {s for name in names for s in (name, f"C({in_formula(name)})")}
    fixed = [term for term in terms if all(v.label in spellings for v in term)]
    if fixed:
        warn(
            f"Left out {listing(':'.join(v.label for v in t) for t in fixed)}: terms "
            "after the bar are balanced, and are no fixed effects. demean takes off "
            "each unit's level, and the controls each period's.",
            DataWarning,
        )
    return [term for term in terms if term not in fixed]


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


def _gaps_in(outcome: Array, grid: LongTable) -> str:
    """Say that the panel has gaps, and in which periods most."""
    counts = np.isnan(outcome).sum(axis=0)
    worst = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    return (
        f"The panel has gaps, at {grid.periods.name} {listing(grid.periods[worst], 3)},"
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
    # Its seed is one that no user's simulated covariate will have been drawn with.
    anchor = Column(
        TermName.of(""), np.random.default_rng([7, 2**40]).random(len(start))
    )
    names = {c.name for c in screen([*filled, anchor], is_treated * 1, treatment.label)}
    return tuple(column for column in columns if column.name in names)

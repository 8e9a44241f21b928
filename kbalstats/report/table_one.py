"""The first table of a medical paper: each arm, before and after weighting."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from kbalstats._typing import Array
from kbalstats.data.columns import Column
from kbalstats.diagnostics.balance import Measured, Moments
from kbalstats.exceptions import OptionError, listing
from kbalstats.formula.treatment import TWO_ARMS
from kbalstats.inference.study import Study
from kbalstats.report.labels import Labels
from kbalstats.report.table import Table
from kbalstats.report.text import number

_SHARE, _MEAN, _MEDIAN = "n (%)", "mean (SD)", "median (Q1, Q3)"
_DATE = "mean (SD in days)"
_STAGES = ("Before weighting", "After weighting")
# A characteristic, one of its levels, the cells by stage and arm, and each stage's SMD.
_Line = tuple[str, str, list[list[str]], Any]


class TableOne(Table):
    """A table whose rows are characteristics and their levels, printed indented."""

    def _corner(self) -> str:
        return "Characteristic"

    def _arranged(self, rows: list[list[str]]) -> list[list[str]]:
        if self.index.nlevels != 2:
            return rows
        arranged, previous = [], None
        for (name, level), (_, *cells) in zip(self.index, rows, strict=True):
            if level and name != previous:
                arranged.append([name, *[""] * len(cells)])
            arranged.append([f"  {level}" if level else name, *cells])
            previous = name
        return arranged


def table_one(
    study: Study, terms: Sequence[Measured], labels: Labels, medians: Any = None
) -> TableOne:
    """Return the table of `terms`, the first of which is known in every row."""
    by_median = _read_medians(medians, terms)
    rows, order = study.design.rows, study.estimand.shown
    outcome, after = study.design.outcome, study.weighting.sizes
    if study.options.missing == "weight" and outcome is not None:
        after = rows.by_group(study.weighting.kept & ~np.isnan(outcome))
    sizes = np.array([rows.by_group(rows.sample_weights > 0), after])
    effective, blank = 1 / terms[0][1].squares, [np.nan] * 2
    lines: list[_Line] = [
        ("N", "", _each("{:.0f}".format, sizes), blank),
        ("Effective N", "", _each("{:.1f}".format, effective), blank),
    ]
    described: dict[tuple[str, str], str] = {}
    for term in terms:
        # The covariates share their masses. Other terms' are by row, and may lack some.
        masses = term[1]
        known = (
            sizes if masses is terms[0][1] else np.count_nonzero(masses.shares[0], 1)
        )
        style = _style(term[0], study, by_median)
        lines += _lines(term, study, np.minimum(sizes, known), labels, style)
        if study.estimand.name == "target" and masses is terms[0][1]:
            described |= _of_target(term[0], study, labels, style)
    cells = [
        [
            cell
            for arms, smd in zip(*line[2:], strict=True)
            for cell in (*(arms[group] for group in order), smd)
        ]
        for line in lines
    ]
    arms = [labels.headings()[group] for group in order]
    table = TableOne(
        cells,
        pd.MultiIndex.from_tuples(
            [line[:2] for line in lines], names=["characteristic", "level"]
        ),
        pd.MultiIndex.from_product([_STAGES, [*arms, "SMD"]]),
    )
    if study.estimand.name == "target":
        table.insert(
            0,
            ("", labels.term("Target")),
            [described.get(line[:2], "") for line in lines],
        )
    table.attrs["title"] = "Characteristics before and after weighting"
    table.attrs["notes"] = _notes(study, labels)
    return table


def target_means(study: Study) -> dict[str, float]:
    """Return each covariate's mean in the target."""
    mass, columns = _target_mass(study), study.design.columns
    return {
        name: float(mass @ values) for c in columns for name, values in c.written_out()
    }


def _target_mass(study: Study) -> Array:
    design = study.design
    return np.bincount(design.rows.cell, study.weighting.target, len(design.exact))


def _read_medians(medians: Any, terms: Sequence[Measured]) -> set[str]:
    """Return the terms to describe by their quartiles."""
    numbers = {
        column.name: (column.values, masses.pooled[0])
        for column, masses in terms
        if column.levels is None and len(np.unique(column.values)) > 2
    }
    if isinstance(medians, str) and medians == "skewed" and medians not in numbers:
        return {name for name, pair in numbers.items() if abs(_skewness(*pair)) > 1}
    names = medians if pd.api.types.is_list_like(medians) else [medians] * bool(medians)
    if unknown := [name for name in names if name not in numbers]:
        raise OptionError(
            f"medians has {listing(unknown)}. It takes 'skewed', or some of the "
            f"table's numbers: {listing(numbers, 12)}."
        )
    return set(names)


def _skewness(values: Array, shares: Array) -> float:
    centred = (values - shares @ values) / np.ptp(values)
    return float(shares @ centred**3 / (shares @ centred**2) ** 1.5)


def _style(column: Column, study: Study, by_median: set[str]) -> str:
    """Return how a term is described, as its line says after its name."""
    if column.levels is not None or np.isin(column.values, (0, 1)).all():
        return _SHARE
    source = study.design.for_outcomes().source
    kind = infer_dtype(source.raw(column.name)) if column.name in source.names else ""
    if kind.startswith("date"):
        return _DATE
    return _MEDIAN if column.name in by_median else _MEAN


def _described(
    values: Array, shares: Array, moments: Array, style: str
) -> list[list[str]]:
    """Return a number's cells by stage and group, given its means and deviations."""
    if style == _MEDIAN:
        order, places = np.argsort(values), _places(*moments)
        below = np.cumsum(shares[..., order], axis=-1)
        at = ((below < q - 1e-12).sum(axis=-1) for q in (0.5, 0.25, 0.75))
        return _each(
            lambda *three: "{} ({}, {})".format(*(number(v, places) for v in three)),
            *(values[order][position] for position in at),
        )
    if style == _DATE:
        return _each(lambda m, d: f"{np.datetime64(round(m), 'D')} ({d:.0f})", *moments)
    places = _places(*moments)
    return _each(lambda m, d: f"{number(m, places)} ({number(d, places)})", *moments)


def _of_target(
    column: Column, study: Study, labels: Labels, style: str
) -> dict[tuple[str, str], str]:
    """Return the target's cell in each line of a covariate. Shares have no n."""
    mass, cells = _target_mass(study), {}
    names = dict(_line_names(column, labels, style))
    for level, values in (pair for pair in column.written_out() if pair[0] in names):
        mean = mass @ values
        moments = np.reshape([mean, np.sqrt(mass @ (values - mean) ** 2)], (2, 1, 1))
        cells[names[level]] = f"({100 * mean:.1f})"
        if style != _SHARE:
            cells[names[level]] = _described(values, mass[None, None], moments, style)[
                0
            ][0]
    return cells


def _line_names(
    column: Column, labels: Labels, style: str
) -> Iterator[tuple[str, tuple[str, str]]]:
    """Yield the term, or each level that is shown, and what to call its line."""
    name, shown = labels.term(column.name), labels.shown_levels(column)
    if column.levels is None:
        yield column.name, (f"{name}, {style}", "")
    for level in shown:
        title = labels.alone(column, level) if len(shown) == 1 else name
        level_name = labels.level(column, level) if len(shown) > 1 else ""
        yield level, (f"{title}, {style}", level_name)


def _lines(
    term: Measured, study: Study, sizes: Array, labels: Labels, style: str
) -> Iterator[_Line]:
    column, masses = term
    names = dict(_line_names(column, labels, style))
    for level, values in (pair for pair in column.written_out() if pair[0] in names):
        moments = Moments(values, masses, study.estimand)
        means = moments.low + moments.range * moments.means
        if style == _SHARE:
            cells = _each("{:.0f} ({:.1f})".format, means * sizes, 100 * means)
        else:
            both = np.array([means, moments.range * np.sqrt(moments.variances)])
            cells = _described(values, masses.shares, both, style)
        yield *names[level], cells, moments.standardized


def _places(means: Array, deviations: Array) -> int:
    """Return the decimals that the spread of some means warrants."""
    spread = deviations.max() or np.abs(means).max() or 1.0
    return 0 if spread >= 100 else max(1, 1 - math.floor(math.log10(spread)))


def _each(write: Any, *arrays: Array) -> list[list[str]]:
    return [list(map(write, *stage)) for stage in zip(*arrays, strict=True)]


def _notes(study: Study, labels: Labels) -> list[str]:
    estimand, options, arms = study.estimand, study.options, labels.arms()
    target, spread = "the whole sample", "the pooled SD"
    if estimand.name == "ATO":
        target = "the population in which they overlap"
    if estimand.name == "target":
        target = "the margins of another population"
    if len(estimand.target) == 1:
        (code,) = estimand.target
        target = f"the {arms[code]}" + " group" * (code in estimand.observed)
        spread = f"the SD of {target}"
    gap = "the difference" if len(arms) == 2 else "the widest gap between two groups"
    gap = gap if len(arms) > len(estimand.observed) else gap.replace("groups", "arms")
    short = f" ({estimand.name})" if estimand.name.isupper() else ""
    notes = [
        f"The weights match the groups to {target}{short}. They average 1 "
        "in each group, and a weighted n is their sum. Effective N is the squared sum "
        "of the weights over the sum of their squares. SMD, standardised mean "
        f"difference: {gap} over {spread} before weighting. SD, standard deviation."
    ]
    if arms[:2] == list(TWO_ARMS):
        treatment = study.design.treatment
        name, level = labels.term(treatment.variable.label), treatment.levels[1]
        notes[0] = f"Treated: {name} is {level}. {notes[0]}"
    if options.sample_weights is not None:
        notes.append("The columns before weighting use the sample weights.")
    if trimmed := int((~study.weighting.kept).sum()):
        notes.append(f"The columns after weighting leave out {trimmed} trimmed rows.")
    if options.missing == "weight":
        notes.append("Rows without the outcome count before weighting, and not after.")
    if options.missing == "indicator":
        notes.append("A missing number counts as the median, and has an indicator.")
    return notes

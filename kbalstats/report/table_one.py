"""The first table of a medical paper: each arm, before and after weighting."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import Column
from kbalstats.diagnostics.balance import Measured, Moments
from kbalstats.formula.treatment import TWO_ARMS
from kbalstats.inference.study import Study
from kbalstats.report.labels import Labels
from kbalstats.report.table import Table
from kbalstats.report.text import number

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


def table_one(study: Study, terms: Sequence[Measured], labels: Labels) -> TableOne:
    """Return the table of `terms`, the first of which is known in every row."""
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
    for term in terms:
        # The covariates share their masses. Other terms' are by row, and may lack some.
        masses = term[1]
        known = (
            sizes if masses is terms[0][1] else np.count_nonzero(masses.shares[0], 1)
        )
        lines += _lines(term, study, np.minimum(sizes, known), labels)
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
        described = _of_target(study, labels)
        table.insert(
            0,
            ("", labels.term("Target")),
            [described.get(line[:2], "") for line in lines],
        )
    table.attrs["title"] = "Characteristics before and after weighting"
    table.attrs["notes"] = _notes(study, labels)
    return table


def target_means(study: Study) -> tuple[dict[str, float], dict[str, float]]:
    """Return each covariate's mean in the target, and its standard deviation."""
    design, means, deviations = study.design, {}, {}
    mass = np.bincount(design.rows.cell, study.weighting.target, len(design.exact))
    for name, values in (pair for c in design.columns for pair in c.written_out()):
        means[name] = float(mass @ values)
        deviations[name] = float(np.sqrt(mass @ (values - means[name]) ** 2))
    return means, deviations


def _of_target(study: Study, labels: Labels) -> dict[tuple[str, str], str]:
    """Return the target's cell in each line of the covariates. Shares have no n."""
    (means, deviations), cells = target_means(study), {}
    for column in study.design.columns:
        for level, is_share, line in _line_names(column, labels):
            mean, deviation = np.array([[[means[level]]], [[deviations[level]]]])
            share = f"({100 * means[level]:.1f})"
            cells[line] = share if is_share else _means(mean, deviation)[0][0]
    return cells


def _line_names(
    column: Column, labels: Labels
) -> Iterator[tuple[str, bool, tuple[str, str]]]:
    """Yield each level that is shown, whether it is a share, and what to call it."""
    name, shown = labels.term(column.name), labels.shown_levels(column)
    if column.levels is None:
        is_share = bool(np.isin(column.values, (0, 1)).all())
        yield (
            column.name,
            is_share,
            (f"{name}, {'n (%)' if is_share else 'mean (SD)'}", ""),
        )
    for level in shown:
        title = labels.alone(column, level) if len(shown) == 1 else name
        level_name = labels.level(column, level) if len(shown) > 1 else ""
        yield level, True, (f"{title}, n (%)", level_name)


def _lines(
    term: Measured, study: Study, sizes: Array, labels: Labels
) -> Iterator[_Line]:
    column, masses = term
    names = {level: (kind, line) for level, kind, line in _line_names(column, labels)}
    for level, values in column.written_out():
        if level not in names:
            continue
        is_share, (title, level_name) = names[level]
        moments = Moments(values, masses, study.estimand)
        means = moments.low + moments.range * moments.means
        if is_share:
            cells = _each("{:.0f} ({:.1f})".format, means * sizes, 100 * means)
        else:
            cells = _means(means, moments.range * np.sqrt(moments.variances))
        yield title, level_name, cells, moments.standardized


def _means(means: Array, deviations: Array) -> list[list[str]]:
    """Write means to the precision that their spread warrants."""
    spread = deviations.max() or np.abs(means).max() or 1.0
    places = 0 if spread >= 100 else max(1, 1 - math.floor(math.log10(spread)))
    return _each(
        lambda m, d: f"{number(m, places)} ({number(d, places)})", means, deviations
    )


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

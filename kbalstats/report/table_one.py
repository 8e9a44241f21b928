"""The first table of a medical paper: each arm, before and after weighting."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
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
    sizes = np.array([rows.by_group(rows.sample_weights > 0), study.weighting.sizes])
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
    table.attrs["title"] = "Characteristics before and after weighting"
    table.attrs["notes"] = _notes(study, labels)
    return table


def _lines(
    term: Measured, study: Study, sizes: Array, labels: Labels
) -> Iterator[_Line]:
    column, masses = term
    name, shown = labels.term(column.name), labels.shown_levels(column)
    for level, values in column.written_out():
        if column.levels and level not in shown:
            continue
        moments = Moments(values, masses, study.estimand)
        means = moments.low + moments.range * moments.means
        if column.levels or np.isin(values, (0, 1)).all():
            cells = _each("{:.0f} ({:.1f})".format, means * sizes, 100 * means)
            title = labels.alone(column, level) if len(shown) == 1 else name
            level_name = labels.level(column, level) if len(shown) > 1 else ""
            yield f"{title}, n (%)", level_name, cells, moments.standardized
        else:
            deviations = moments.range * np.sqrt(moments.variances)
            yield (
                f"{name}, mean (SD)",
                "",
                _means(means, deviations),
                moments.standardized,
            )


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
    if len(estimand.target) == 1:
        target = f"the {arms[estimand.target[0]]} group"
        spread = f"the SD of {target}"
    gap = "the difference" if estimand.pair else "the widest gap between two arms"
    notes = [
        f"The weights match the groups to {target} ({estimand.name}). They average 1 "
        "in each group, and a weighted n is their sum. Effective N is the squared sum "
        "of the weights over the sum of their squares. SMD, standardised mean "
        f"difference: {gap} over {spread} before weighting. SD, standard deviation."
    ]
    if arms == list(TWO_ARMS):
        treatment = study.design.treatment
        name, level = labels.term(treatment.variable.label), treatment.levels[1]
        notes[0] = f"Treated: {name} is {level}. {notes[0]}"
    if options.sample_weights is not None:
        notes.append("The columns before weighting use the sample weights.")
    if trimmed := int((~study.weighting.kept).sum()):
        notes.append(f"The columns after weighting leave out {trimmed} trimmed rows.")
    if options.missing == "indicator":
        notes.append("A missing number counts as the median, and has an indicator.")
    return notes

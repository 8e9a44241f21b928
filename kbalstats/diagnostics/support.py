"""Find levels that a group lacks, and distributions that the weights leave apart.

One huge value, or a long tail, flattens a standardised column. The kernel then cannot
tell the other rows apart, and neither can the standardised difference. Ranks can.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import Column
from kbalstats.data.rows import Rows
from kbalstats.diagnostics.concerns import Concern
from kbalstats.diagnostics.guidance import guided_remedy
from kbalstats.exceptions import OverlapWarning, either
from kbalstats.formula.design import Design
from kbalstats.naming.prose import Alternatives, GroupName, Text, listed, quoted, say
from kbalstats.naming.records import ArmsName, VariableName
from kbalstats.weighting.base import Part, Weighting
from kbalstats.weighting.estimand import Estimand

_SHOWN = 10
# Among many covariates, some rare level falls in one arm alone by chance. Levels that
# hold less of the target than this bias the effect by as small a share of its range.
_NEGLIGIBLE = 0.005
# The chance of naming any covariate in a randomised experiment is under this.
_LEVEL = 0.001
_BINS = 32
_SAMPLE = 2048


def absent_in_design(
    design: Design, estimand: Estimand, kept: Array | None = None
) -> list[Concern]:
    """Return `absent_levels` of each subgroup, among the rows `kept` by trimming."""
    if not estimand.target.needs_every_level:
        return []
    kept = np.ones(len(design.used), dtype=bool) if kept is None else kept
    parts = {"": kept}
    if (by := design.subgroups) is not None:
        parts = {
            f"In the subgroup {label}: ": kept & (by.codes == code)
            for code, label in enumerate(by.labels)
        }
    return [
        concern.prefixed(prefix)
        for prefix, among in parts.items()
        for concern in absent_levels(design.columns, design.rows.take(among), estimand)
    ]


def absent_levels(
    columns: Sequence[Column], rows: Rows, estimand: Estimand
) -> list[Concern]:
    """Name each level, or value of a binary term, that no weights can represent."""
    if not columns or not rows.by_group().all():  # which is refused for its own reason
        return []
    cells, concerns = len(columns[0].values), []
    target = np.bincount(rows.cell, estimand.target_of(rows), cells)
    held = rows.by_cell(rows.base_weights, cells)
    for group in estimand.reweighted:
        least = _NEGLIGIBLE if estimand.contrasts else 0
        if absent := list(_absent(columns, target, held[group], least)):
            absent.sort(key=lambda pair: (pair[0], str(pair[1])))
            concerns.append(
                Concern(_message(absent[::-1], estimand, group), OverlapWarning)
            )
    return concerns


def _absent(
    columns: Sequence[Column], target: Array, held: Array, least: float
) -> Iterator[tuple[float, Text]]:
    """Yield the share and the name of each level, given two measures over the cells."""
    for column in columns:
        # The first cells show most numbers not to be binary, at no cost.
        if column.levels is None and len(np.unique(column.values[:100])) > 2:
            continue
        codes, distinct = pd.factorize(column.values)
        shares = np.bincount(codes, target) * (np.bincount(codes, held) == 0)
        if (column.levels or len(distinct) == 2) and shares.sum() > least:
            for share, label in zip(shares, column.labels(distinct), strict=True):
                if share:
                    level = VariableName(column.name, str(label))
                    yield share, Alternatives(f"{label!r} of {column.name!r}", level)


def _message(absent: list[tuple[float, Text]], estimand: Estimand, group: int) -> Text:
    levels = (
        say("{name} ({percent:.3g}%)", name=name, percent=100 * float(share))
        for share, name in absent[:_SHOWN]
    )
    # A group that is there only to be the target lends it its name.
    target = next((g.name for g in estimand.groups if not g.has_outcomes), "target")
    return say(
        "The {who}{noun} has no {row} at these levels, given with their share of the "
        "{target}: {levels}{more}. No weights can represent them.",
        who=ArmsName((estimand.names[group],)),
        noun=" group" if estimand.contrasts else "",
        target=target,
        levels=listed(levels, ", "),
        more=f" and {len(absent) - _SHOWN} more" if len(absent) > _SHOWN else "",
        advice=f"Merge them with other levels, or leave them out of the {target}.",
    )


def distant_distributions(
    columns: Sequence[Column], weighting: Weighting, part: Part
) -> list[Concern]:
    """Name the columns whose Kolmogorov-Smirnov distance chance cannot explain."""
    problem = weighting.problem.take(part.rows)
    rows, estimand = problem.rows, problem.estimand
    target = weighting.target[part.rows] / weighting.target[part.rows].sum()
    gaps = [part.fit.weights * (rows.group == g) - target for g in estimand.reweighted]
    by_cell = [np.bincount(rows.cell, gap, len(problem.exact)) for gap in gaps]
    # Under chance, P(distance > c √Σgap²) is about 2 exp(-2c²).
    critical = np.sqrt(np.log(2 * len(columns) * len(gaps) / _LEVEL) / 2)
    # The fit's own order of the cells does not depend on that of the rows.
    cells = np.empty(len(part.fit.scaled.kernel), int)
    cells[part.fit.scaled.rows.cell] = rows.cell
    sample = cells[:: -(-len(cells) // _SAMPLE)]
    distant: dict[str, tuple[float, int]] = {}
    for column in columns:
        if column.levels is not None or len(edges := _edges(column.values[sample])) < 2:
            continue
        bins, found, is_real = np.searchsorted(edges, column.values), [], False
        for group, gap, masses in zip(estimand.reweighted, gaps, by_cell, strict=True):
            distances = np.abs(np.cumsum(np.bincount(bins, masses)))
            variance = gap @ (gap / rows.counts)
            if problem.holdout is not None:
                sides = np.where(bins[rows.cell] <= distances.argmax(), 1.0, -1.0)
                totals = np.bincount(problem.holdout, gap * (sides - target @ sides))
                variance = max(variance, totals @ totals)
            is_real |= distances.max() > critical * np.sqrt(variance)
            found.append((distances.max(), group))
        if is_real:
            distant[column.name] = max(found)
    if not distant:
        return []
    names = sorted(distant, key=lambda name: -distant[name][0])
    distance, group = distant[names[0]]
    whose = (
        say(", in {name}", name=GroupName(estimand.names[group])) if gaps[1:] else ""
    )
    remedies = guided_remedy(weighting)
    if weighting.options.method != "guided" and weighting.options.scale != "rank":
        remedies.append("scale='rank'")
    advice = f", and consider {either(remedies)}" if remedies else ""
    message = say(
        "The weights leave the distribution of {terms} further from the target's than "
        "chance allows (a KS distance of up to {distance:.2g}{whose}), which can bias "
        "the estimate by several standard errors.",
        terms=quoted(names, 8),
        distance=float(distance),
        whose=whose,
        advice="An extreme value or a long tail does this, and so do many covariates. "
        f"See plot_distribution(){advice}.",
    )
    return [Concern(message, OverlapWarning)]


def _edges(values: Array) -> Array:
    """Return the quantiles at which to compare, which leave out the largest value."""
    ordered = np.sort(values)
    edges = np.unique(ordered[np.arange(_BINS) * len(values) // _BINS])
    return edges[edges < ordered[-1]]

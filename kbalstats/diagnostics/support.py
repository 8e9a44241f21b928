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
from kbalstats.diagnostics.concerns import Concern
from kbalstats.exceptions import OverlapWarning
from kbalstats.formula.design import Design
from kbalstats.weighting.estimand import Estimand
from kbalstats.weighting.procedure import Part, Weights

_SHOWN = 10
# Among many covariates, some rare level falls in one arm alone by chance. Levels that
# hold less of the target than this bias the effect by as small a share of its range.
_NEGLIGIBLE = 0.005
# The chance of naming any covariate in a randomised experiment is under this.
_LEVEL = 0.001
_BINS = 32
_SAMPLE = 2048


def absent_levels(
    design: Design, estimand: Estimand, kept: Array | None = None
) -> list[Concern]:
    """Name each level, or value of a binary covariate, that no weights can represent.

    `kept` tells which rows are left after trimming.
    """
    kept = np.ones(len(design.used), dtype=bool) if kept is None else kept
    parts = {"": kept}
    if (by := design.subgroups) is not None:
        parts = {
            f"In the subgroup {label}: ": kept & (by.codes == code)
            for code, label in enumerate(by.labels)
        }
    found, least = [], 0 if estimand.name == "population" else _NEGLIGIBLE
    for prefix, among in parts.items():
        rows, cells = design.rows.take(among), len(design.exact)
        if not rows.by_group().all():  # which is refused for its own reason
            continue
        target = np.bincount(rows.cell, estimand.target_of(rows), cells)
        held = rows.by_cell(rows.base_weights, cells)
        for group in estimand.reweighted:
            if absent := sorted(_absent(design, target, held[group], least)):
                message = _message(absent[::-1], estimand, group)
                found.append(Concern(prefix + message, OverlapWarning))
    return found


def _absent(
    design: Design, target: Array, held: Array, least: float
) -> Iterator[tuple[float, str]]:
    """Yield the share and the name of each level, given two measures over the cells."""
    for column in design.columns:
        # The first cells show most numbers not to be binary, at no cost.
        if column.levels is None and len(np.unique(column.values[:100])) > 2:
            continue
        codes, distinct = pd.factorize(column.values)
        shares = np.bincount(codes, target) * (np.bincount(codes, held) == 0)
        if (column.levels or len(distinct) == 2) and shares.sum() > least:
            for share, label in zip(shares, column.labels(distinct), strict=True):
                if share:
                    yield share, f"{label!r} of {column.name!r}"


def _message(absent: list[tuple[float, str]], estimand: Estimand, group: int) -> str:
    levels = ", ".join(
        f"{name} ({100 * share:.3g}%)" for share, name in absent[:_SHOWN]
    )
    more = f" and {len(absent) - _SHOWN} more" * (len(absent) > _SHOWN)
    who, target = f"{estimand.groups[group]} group", "target"
    if estimand.name == "population":
        who, target = "sample", "population"
    return (
        f"The {who} has no row at these levels, given with their share of the "
        f"{target}: {levels}{more}. No weights can represent them. Merge them with "
        f"other levels, or leave them out of the {target}."
    )


def distant_distributions(
    columns: Sequence[Column], weights: Weights, part: Part
) -> dict[str, float]:
    """Return the Kolmogorov-Smirnov distances that chance cannot explain, by name."""
    problem = weights.problem.take(part.rows)
    rows, estimand = problem.rows, problem.estimand
    target = estimand.target_of(rows)
    gaps = [part.fit.weights * (rows.group == g) - target for g in estimand.reweighted]
    by_cell = [np.bincount(rows.cell, gap, len(problem.exact)) for gap in gaps]
    # Under chance, P(distance > c √Σgap²) is about 2 exp(-2c²).
    critical = np.sqrt(np.log(2 * len(columns) * len(gaps) / _LEVEL) / 2)
    # The fit's own order of the cells does not depend on that of the rows.
    cells = np.empty(len(part.fit.scaled.kernel), int)
    cells[part.fit.scaled.rows.cell] = rows.cell
    sample = cells[:: -(-len(cells) // _SAMPLE)]
    found: dict[str, float] = {}
    for column in columns:
        if column.levels is not None or len(edges := _edges(column.values[sample])) < 2:
            continue
        bins = np.searchsorted(edges, column.values)
        for gap, masses in zip(gaps, by_cell, strict=True):
            distances = np.abs(np.cumsum(np.bincount(bins, masses)))
            variance = gap @ (gap / rows.counts)
            if problem.holdout is not None:
                sides = np.where(bins[rows.cell] <= distances.argmax(), 1.0, -1.0)
                totals = np.bincount(problem.holdout, gap * (sides - target @ sides))
                variance = max(variance, totals @ totals)
            if distances.max() > critical * np.sqrt(variance):
                found[column.name] = max(distances.max(), found.get(column.name, 0.0))
    return dict(sorted(found.items(), key=lambda pair: -pair[1]))


def _edges(values: Array) -> Array:
    """Return the quantiles at which to compare, which leave out the largest value."""
    ordered = np.sort(values)
    edges = np.unique(ordered[np.arange(_BINS) * len(values) // _BINS])
    return edges[edges < ordered[-1]]

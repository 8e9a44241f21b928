"""Find covariates whose distributions the weights leave apart.

One huge value, or a long tail, flattens a standardised column. The kernel then cannot
tell the other rows apart, and neither can the standardised difference. Ranks can.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kbalstats._typing import Array
from kbalstats.design.terms import Column
from kbalstats.weighting.procedure import Part, Weights

# The chance of naming any covariate in a randomised experiment is under this.
_LEVEL = 0.001
_BINS = 32
_SAMPLE = 2048


def distant_distributions(
    columns: Sequence[Column], weights: Weights, part: Part
) -> dict[str, float]:
    """Return the Kolmogorov-Smirnov distances that chance cannot explain, by name."""
    problem = weights.problem.take(part.rows)
    rows, estimand = problem.rows, problem.estimand
    target = estimand.target_of(rows)
    gaps = [part.fit.weights * (rows.group == g) - target for g in estimand.moved]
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
            if problem.units is not None:
                sides = np.where(bins[rows.cell] <= distances.argmax(), 1.0, -1.0)
                totals = np.bincount(problem.units, gap * (sides - target @ sides))
                variance = max(variance, totals @ totals)
            if distances.max() > critical * np.sqrt(variance):
                found[column.name] = max(distances.max(), found.get(column.name, 0.0))
    return dict(sorted(found.items(), key=lambda pair: -pair[1]))


def _edges(values: Array) -> Array:
    """Return the quantiles at which to compare, which leave out the largest value."""
    ordered = np.sort(values)
    edges = np.unique(ordered[np.arange(_BINS) * len(values) // _BINS])
    return edges[edges < ordered[-1]]

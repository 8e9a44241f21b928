"""Each group's kernel density at the data points."""

from __future__ import annotations

import numpy as np

from kbalstats._typing import Array
from kbalstats.diagnostics.balance import column_names, shown_order
from kbalstats.kernels.routes import product
from kbalstats.options import Options
from kbalstats.runtime.threads import own_threads
from kbalstats.weighting.estimand import Estimand
from kbalstats.weighting.procedure import Weights, density_ratios


def densities(weights: Weights, options: Options) -> tuple[Array, Array]:
    """Return the densities by stage, group and row, and the ratio that trimming uses.

    Each subgroup's densities sum to its share of the rows. Trimmed rows are NaN.
    """
    table, estimand = weights.problem.rows, weights.problem.estimand
    found = np.full((2, table.n_groups, len(table)), np.nan)
    ratios = np.full(len(table), np.nan)
    for part in weights.parts:
        scaled = part.fit.scaled
        rows, counts = scaled.rows, scaled.counts()
        scaled.kernel.require_densities("densities()")
        stages = estimand.before(rows), part.fit.weights
        masses = np.vstack([rows.by_cell(mass, len(counts)) for mass in stages])
        with own_threads():
            sums = product(scaled.kernel, counts, options, masses)
        sums, share = sums.reshape(2, rows.n_groups, -1), len(rows) / weights.kept.sum()
        found[..., part.rows] = (share * sums / (sums @ counts)[..., None])[
            ..., rows.cell
        ]
        top = rows.group if estimand.has_arms else np.ones_like(rows.group)
        ratios[part.rows] = density_ratios(sums[0], top, rows.cell)
    return found, ratios


def density_columns(
    found: Array, ratios: Array, estimand: Estimand
) -> dict[str, Array]:
    """Name what `densities` returns."""
    order = shown_order(estimand)
    columns = {
        name + suffix: values
        for suffix, stage in zip(("", "_weighted"), found, strict=True)
        for name, values in zip(
            column_names(estimand)[order], stage[order], strict=True
        )
    }
    if not estimand.has_arms:
        with np.errstate(divide="ignore", invalid="ignore"):
            columns["ratio_before"], columns["ratio_after"] = found[:, 1] / found[:, 0]
    return columns | {"trim_ratio": ratios}

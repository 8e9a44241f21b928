"""Each group's kernel density at the data points."""

from __future__ import annotations

import numpy as np

from kbalstats._typing import Array
from kbalstats.kernels.routes import product
from kbalstats.options import Options
from kbalstats.runtime.threads import own_threads
from kbalstats.weighting.procedure import Fit, require_densities
from kbalstats.weighting.target import ESTIMANDS


def densities(fit: Fit, options: Options) -> dict[str, Array]:
    """Return the densities and their ratios, at each row that was not trimmed."""
    rows, counts = fit.space.rows, fit.space.counts()
    stages = rows.before(ESTIMANDS[options.estimand]), fit.weights
    masses = np.vstack([rows.by_cell(weights, len(counts))[::-1] for weights in stages])
    with own_threads():
        kernel = fit.space.kernel(options)
        require_densities(kernel, "densities()")
        sums = product(kernel, counts, options, masses)
    scaled = sums / (sums @ counts)[:, None]
    names = ("treated", "control", "treated_weighted", "control_weighted")
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = dict(zip(names, scaled, strict=True)) | {
            "ratio_before": scaled[0] / scaled[1],
            "ratio_after": scaled[2] / scaled[3],
            "trim_ratio": sums[0] / sums[1],
        }
    return {name: values[rows.cell] for name, values in columns.items()}

"""Place covariates in the space where the kernel measures distance."""

from __future__ import annotations

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.rows import Covariates
from kbalstats.data.scaling import normal_scores, standardize, varies, whiten
from kbalstats.runtime.memory import require_memory


def coordinates(
    covariates: Covariates,
    counts: Array,
    *,
    scale: str | None = "std",
    categorical: str = "standardized",
) -> tuple[Array, int]:
    """Return one point for each cell, and dim(X).

    `counts` is the number of rows in each cell. Constant columns and absent levels
    are passed over, since either can arise in a bootstrap sample.
    """
    numeric = covariates.numeric[:, varies(covariates.numeric)]
    factors = [np.unique(c, return_inverse=True)[1] for c in covariates.factors.T]
    factors = [codes for codes in factors if codes.any()]
    width = numeric.shape[1] + sum(int(codes.max()) + 1 for codes in factors)
    require_memory(
        3 * 8.0 * len(counts) * width,
        f"A design of {len(counts):,} distinct rows by {width:,} columns",
        "Merge rare levels of the largest factor, or leave it out.",
    )
    if scale == "rank":
        numeric = normal_scores(numeric, counts)
    parts = [numeric if scale is None else standardize(numeric, counts)]
    dimension = numeric.shape[1]
    for codes in factors:
        levels = int(codes.max()) + 1
        indicators = (codes[:, None] == np.arange(levels)).astype(float)
        if categorical == "hamming":
            parts.append(indicators * np.sqrt(0.5))
            dimension += 1
        else:
            parts.append(standardize(indicators, counts) * np.sqrt(1 - 1 / levels))
            dimension += levels - 1
    points = np.hstack(parts)
    if scale == "mahalanobis":
        points = whiten(points, counts)
        dimension = points.shape[1]
    return points, dimension

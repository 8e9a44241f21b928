"""Ridge regression with a penalty for each block of features, set by the evidence.

Each block's coefficients have a normal prior with a variance of its own. The variances
maximise the marginal likelihood, by the fixed point of MacKay (1992). A block that
explains nothing gets a variance of zero, and is dropped.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from kbalstats._typing import Array

_ITERATIONS = 10
# They end once no block's degrees of freedom change by this share of the rows. A logit
# takes them all, because the released numbers of the ATO rest on its propensities.
_SETTLED = 1 / 1200
# A block whose prior allows it under this many degrees of freedom is dropped.
_IDLE = 0.05
# The noise is at least this share of the outcome's variance, so that a solve exists.
_LEAST_NOISE = 1e-7


@dataclass(frozen=True)
class Evidence:
    """Prior variances by block, the noise's variance, and coefficients by feature."""

    variances: Array
    noise: float
    coefficients: Array


def maximize_evidence(
    cross_products: Array,
    block: Array,
    *,
    size: float,
    start: Array,
    known_noise: float | None = None,
) -> Evidence:
    """Fit centred features to a centred outcome whose variance is about 1.

    Parameters
    ----------
    cross_products : ndarray of shape (n_features + 1, n_features + 1)
        The sums of products of the outcome, which comes first, and the features.
    block : ndarray of shape (n_features,)
        The block that each feature belongs to.
    size : float
        The number of independent rows that those sums stand for.
    start : ndarray
        The variances to start from, for the leading blocks.
    known_noise : float, optional
        The variance of the noise. By default it is estimated.
    """
    products = cross_products[1:, 1:]
    moments = cross_products[0, 1:]
    total = cross_products[0, 0]
    traces = np.bincount(block, products.diagonal())
    is_varied = traces > 1e-10 * size
    variances = np.zeros(len(traces))
    variances[is_varied] = size / len(traces) / traces[is_varied]
    variances[: len(start)] = start
    noise, count = known_noise or 0.3, len(traces)
    block_df = np.full(count, np.inf)
    for _ in range(_ITERATIONS):
        coefficients = np.zeros(len(block))
        variances[variances * traces < _IDLE * noise] = 0.0
        used = np.flatnonzero(variances[block])
        if not len(used):
            return Evidence(
                variances, known_noise or max(total / size, _LEAST_NOISE), coefficients
            )
        scale = np.sqrt(variances[block[used]] / noise)
        system = products.take(used, axis=0).take(used, axis=1)
        system *= scale
        system *= scale[:, None]
        system[np.diag_indices_from(system)] += 1
        # The transpose is the same matrix, in the order that LAPACK need not copy.
        lower = lapack.dpotrf(system.T, lower=1, overwrite_a=1)[0]
        inverse = lapack.dtrtri(lower, lower=1, overwrite_c=1)[0]
        solution = inverse.T @ (inverse @ (scale * moments[used]))
        coefficients[used] = scale * solution
        freedom = 1 - np.einsum("ij,ij->j", inverse, inverse)
        squares = total - coefficients @ moments - solution @ solution
        noise = known_noise or max(
            squares / max(size - 1 - freedom.sum(), 1.0), _LEAST_NOISE
        )
        last_df, block_df = block_df, np.bincount(block[used], freedom, count)
        variances = np.bincount(block, coefficients**2) / (block_df + _IDLE)
        if not known_noise and np.abs(block_df - last_df).max() < _SETTLED * size:
            break
    return Evidence(variances, noise, coefficients)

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
    features: Array,
    block: Array,
    outcome: Array,
    start: Array,
    inflation: float,
    known_noise: float | None = None,
) -> Evidence:
    """Fit centred `features`, one to a row, to a centred outcome of variance about 1.

    `start` holds the variances of the leading blocks. `inflation` is how many rows are
    worth one independent row. The noise's variance is estimated, unless it is known.
    """
    size = len(outcome) / inflation
    products = features @ features.T / inflation
    moments = features @ outcome / inflation
    total = outcome @ outcome / inflation
    traces = np.bincount(block, products.diagonal())
    variances = np.divide(
        size / len(traces), traces, out=np.zeros(len(traces)), where=traces > 1e-9
    )
    variances[: len(start)] = start
    noise, count = known_noise or 0.3, len(traces)
    for _ in range(_ITERATIONS):
        coefficients = np.zeros(len(block))
        variances[variances * traces < _IDLE * noise] = 0.0
        used = np.flatnonzero(variances[block])
        if not len(used):
            return Evidence(
                variances, known_noise or max(total / size, _LEAST_NOISE), coefficients
            )
        scale = np.sqrt(variances[block[used]] / noise)
        system = products[np.ix_(used, used)] * scale * scale[:, None]
        system[np.diag_indices_from(system)] += 1
        inverse = lapack.dtrtri(lapack.dpotrf(system, lower=1)[0], lower=1)[0]
        solution = inverse.T @ (inverse @ (scale * moments[used]))
        coefficients[used] = scale * solution
        freedom = 1 - np.einsum("ij,ij->j", inverse, inverse)
        squares = total - coefficients @ moments - solution @ solution
        noise = known_noise or max(
            squares / max(size - 1 - freedom.sum(), 1.0), _LEAST_NOISE
        )
        variances = np.bincount(block, coefficients**2) / (
            np.bincount(block[used], freedom, count) + _IDLE
        )
    return Evidence(variances, noise, coefficients)

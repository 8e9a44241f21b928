"""Split the covariance of trajectories into lasting factors and passing noise.

The model is y_t = Σ_k λ_k f_kt + e_t, where e is a first-order autoregression. Given
its coefficient, whitening leaves probabilistic principal components, whose likelihood
needs only eigenvalues (Tipping and Bishop 1999).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbalstats._typing import Array

# The correlation is sought as tanh(z): on a coarse grid, and then about the best.
_COARSE, _FINE = np.linspace(0.0, 2.4, 13), np.linspace(-0.16, 0.16, 9)
# Noise under this share of the total variance is rounding.
_LEAST_NOISE = 1e-10


class FactorModel(NamedTuple):
    """Covariances between periods: of the factors' part, and of the noise."""

    signal: Array
    noise: Array


def fit_factors(residuals: Array, df: int, has_levels: bool) -> FactorModel:
    """Fit centred trajectories, one to a line, that have `df` degrees of freedom.

    With `has_levels`, each has a level of its own, and the model describes only
    differences between periods. The number of factors is Hannan and Quinn's choice.
    """
    periods = residuals.shape[1]
    size = periods - has_levels
    root = np.linalg.qr(residuals, mode="r") / np.sqrt(df)
    counts = np.arange(min(size, df) // 2 + 1)
    parameters = counts * size - counts * (counts - 1) / 2
    cost = max(2.0, 2 * np.log(np.log(max(df, 3)))) * parameters / df

    def fit(z: float) -> tuple[float, float, int, float]:
        white, volume = _whitened(root, np.tanh(z), has_levels)
        values = np.linalg.svd(white, compute_uv=False) ** 2
        values = np.maximum(values, _LEAST_NOISE * values.sum())
        noise = np.cumsum(values[::-1])[::-1][counts] / (size - counts)
        leading = np.append(0.0, np.cumsum(np.log(values)))[counts]
        losses = volume + leading + (size - counts) * np.log(noise) + cost
        best = int(losses.argmin())
        return losses[best], z, best, noise[best]

    _, z, count, variance = min(map(fit, min(map(fit, _COARSE))[1] + _FINE))
    correlation = np.tanh(z)
    white, _ = _whitened(root, correlation, has_levels)
    _, lengths, axes = np.linalg.svd(white, full_matrices=False)
    strengths = np.sqrt(np.maximum(lengths[:count] ** 2 - variance, 0.0))
    lags = np.abs(np.subtract.outer(np.arange(periods), np.arange(periods)))
    shape = correlation**lags
    factors = np.linalg.cholesky(shape) @ axes[:count].T * strengths
    return FactorModel(factors @ factors.T, variance * shape)


def _whitened(
    lines: Array, correlation: float, has_levels: bool
) -> tuple[Array, float]:
    """Return the lines' innovations, and the log determinant of the noise's shape."""
    lines = np.vstack([lines, np.ones(lines.shape[1])])
    rest = 1 - correlation**2
    lines[:, 1:] = (lines[:, 1:] - correlation * lines[:, :-1]) / np.sqrt(rest)
    white, level = lines[:-1], lines[-1]
    volume = (len(level) - 1) * np.log(rest)
    if not has_levels:
        return white, volume
    length = level @ level
    return white - np.outer(white @ level / length, level), volume + np.log(length)

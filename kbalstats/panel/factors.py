"""How the controls' outcomes move over time: a few factors, and serial noise.

The model is y_t = Σ_k λ_k f_kt + e_t, where e is a first-order autoregression. Given
its coefficient, whitening leaves probabilistic principal components, whose likelihood
needs only eigenvalues (Tipping and Bishop 1999).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.scaling import whiten

FEWEST_DF = 3
# The correlation is sought as tanh(z): on a coarse grid, and then about the best.
_COARSE, _FINE = np.linspace(0.0, 2.4, 13), np.linspace(-0.16, 0.16, 9)
# Noise under this share of the total variance is rounding.
_LEAST_NOISE = 1e-10
_FILLING_ROUNDS, _LEVEL_ROUNDS = 2, 20
# A cohort with fewer rows in a period takes its course there from the controls'.
_OWN_COURSE = 5


class FactorModel(NamedTuple):
    """Covariances between periods: of the factors' part, and of the noise."""

    signal: Array
    noise: Array


def fit_factors(residuals: Array, df: int, has_levels: bool) -> FactorModel:
    """Fit centred trajectories, one to a row, that have `df` degrees of freedom.

    With `has_levels`, each has a level of its own, and the model describes only
    differences between periods. The number of factors is Hannan and Quinn's choice.
    """
    periods = residuals.shape[1]
    size = periods - has_levels
    root = np.linalg.qr(residuals, mode="r") / np.sqrt(df)
    counts = np.arange(min(size, df) // 2 + 1)
    parameters = counts * size - counts * (counts - 1) / 2
    penalty = max(2.0, 2 * np.log(np.log(max(df, 3)))) * parameters / df

    def fit(z: float) -> tuple[float, float, int, float]:
        """Return the least criterion, `z`, the number of factors and the noise."""
        innovations, log_det = _whitened(root, np.tanh(z), has_levels=has_levels)
        eigenvalues = np.linalg.svd(innovations, compute_uv=False) ** 2
        eigenvalues = np.maximum(eigenvalues, _LEAST_NOISE * eigenvalues.sum())
        noise = np.cumsum(eigenvalues[::-1])[::-1][counts] / (size - counts)
        leading = np.append(0.0, np.cumsum(np.log(eigenvalues)))[counts]
        losses = log_det + leading + (size - counts) * np.log(noise) + penalty
        best = int(losses.argmin())
        return losses[best], z, best, noise[best]

    _, coarse_z, _, _ = min(map(fit, _COARSE))
    _, z, count, variance = min(map(fit, coarse_z + _FINE))
    correlation = np.tanh(z)
    innovations, _ = _whitened(root, correlation, has_levels=has_levels)
    _, lengths, axes = np.linalg.svd(innovations, full_matrices=False)
    strengths = np.sqrt(np.maximum(lengths[:count] ** 2 - variance, 0.0))
    lags = np.abs(np.subtract.outer(np.arange(periods), np.arange(periods)))
    correlations = correlation**lags
    factors = np.linalg.cholesky(correlations) @ axes[:count].T * strengths
    return FactorModel(factors @ factors.T, variance * correlations)


def _whitened(
    series: Array, correlation: float, *, has_levels: bool
) -> tuple[Array, float]:
    """Return each row's innovations, and the log determinant of the AR(1) matrix."""
    series = np.vstack([series, np.ones(series.shape[1])])
    variance = 1 - correlation**2
    series[:, 1:] = (series[:, 1:] - correlation * series[:, :-1]) / np.sqrt(variance)
    innovations, level = series[:-1], series[-1]
    log_det = (len(level) - 1) * np.log(variance)
    if not has_levels:
        return innovations, log_det
    squared_norm = level @ level
    fitted = np.outer(innovations @ level / squared_norm, level)
    return innovations - fitted, log_det + np.log(squared_norm)


def beyond_covariates(
    outcome: Array, covariates: Array, is_control: Array
) -> tuple[Array, int]:
    """Return the outcomes less their regression among the controls, and its df.

    The covariates have no noise, so what they explain is balanced in full.
    """
    ones = np.ones(len(is_control))
    columns = np.column_stack([ones, whiten(covariates, ones)])
    slopes, _, rank, _ = np.linalg.lstsq(
        columns[is_control], outcome[is_control], rcond=1e-7
    )
    return outcome - columns @ slopes, int(is_control.sum() - rank)


def is_learnable(residuals: Array, df: int, outcome: Array) -> bool:
    """Tell whether the controls' residuals are enough, and more than rounding."""
    changes = np.abs(np.diff(residuals)).max(initial=0)
    return bool(df >= FEWEST_DF and changes > 1e-10 * np.ptp(outcome))


def filled(outcome: Array, is_control: Array) -> Array:
    """Fill each gap with what its unit's other periods, and its group's, suggest."""
    if not (gaps := np.isnan(outcome)).any():
        return outcome
    result = np.where(gaps, 0.0, outcome)
    seen, course = np.maximum((~gaps).sum(axis=1, keepdims=True), 1), 0 * result

    def follow_groups() -> None:
        course[:] = result[is_control].mean(axis=0)
        if (~gaps[~is_control]).sum(axis=0).min() >= _OWN_COURSE:
            course[~is_control] = result[~is_control].mean(axis=0)

    for _ in range(_LEVEL_ROUNDS):
        levels = np.sum((result - course) * ~gaps, axis=1, keepdims=True) / seen
        result[gaps] = (course + levels)[gaps]
        follow_groups()
    for _ in range(_FILLING_ROUNDS):
        residuals, df = result - course, int(is_control.sum()) - 1
        if not is_learnable(residuals[is_control], df, result):
            break
        # Each unit has a level of its own, which the precision matrix ignores.
        precision = np.linalg.inv(sum(fit_factors(residuals[is_control], df, True)))
        total = precision.sum(axis=0)
        precision -= np.outer(total, total) / total.sum()
        for unit in np.flatnonzero(gaps.any(axis=1) & ~gaps.all(axis=1)):
            own = precision[at := gaps[unit]]
            result[unit, at] -= np.linalg.solve(own[:, at], own @ residuals[unit])
        follow_groups()
    return result

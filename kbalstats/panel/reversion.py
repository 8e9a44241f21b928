"""The bias of balancing on noisy outcomes: regression to the mean.

Weights pick out controls whose history looks like the cohort's, and some of that look
is noise, which does not last. In a factor model of the controls, a unit that is d from
their mean in the balanced periods is expected to be β(1) d from it later, where

    β(v) = (S + v N)[later, balanced] (S + v N)[balanced, balanced]⁻¹

for the factors' covariance S and the noise's N. That is what the weights deliver. But
the cohort's distance is a difference of two means, which has only the share
v = 1/n₁ + 1/n₀ of the noise, so it will become β(v) d. The bias is (β(v) - β(1)) d.

The model is y_t = Σ_k λ_k f_kt + e_t, where e is a first-order autoregression. Given
its coefficient, whitening leaves probabilistic principal components, whose likelihood
needs only eigenvalues (Tipping and Bishop 1999).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.scaling import whiten
from kbalstats.inference.sampling import totals
from kbalstats.panel.cohorts import as_matrix
from kbalstats.panel.weights import Trajectories

_FEWEST_DF = 3
# The correlation is sought as tanh(z): on a coarse grid, and then about the best.
_COARSE, _FINE = np.linspace(0.0, 2.4, 13), np.linspace(-0.16, 0.16, 9)
# Noise under this share of the total variance is rounding.
_LEAST_NOISE = 1e-10


class Reversion(NamedTuple):
    """The bias by period, and each unit's influence on it.

    `expected` is what β(1) makes of each unit's history, in the periods not balanced.
    """

    bias: Array
    influences: Array
    expected: Array


def reversion(paths: Trajectories, origin: int, codes: Array) -> Reversion:
    """Fit the factor model to the controls.

    `origin` is the number of periods whose mean was taken off, and units with one of
    the `codes` share a cluster.
    """
    problem, balanced = paths.weighting.problem, paths.balanced
    is_control, periods = problem.rows.group == 0, paths.outcome.shape[1]
    residuals, df = _beyond_covariates(paths, is_control)
    largest = np.abs(residuals[is_control]).max()
    if df < _FEWEST_DF or not len(balanced) or largest < 1e-10 * np.ptp(paths.outcome):
        return Reversion(np.zeros(periods), *np.zeros((2, *residuals.shape)))
    signal, noise = fit_factors(residuals[is_control], df, origin > 0)
    demean = np.eye(periods) - (np.arange(periods) < origin) / max(origin, 1)

    def slopes(share: float) -> Array:
        covariance = (demean @ (signal + share * noise) @ demean.T)[balanced]
        inverse = np.linalg.pinv(covariance[:, balanced], 1e-10, hermitian=True)
        covariance[:, balanced] = 0.0
        return inverse @ covariance

    before = problem.estimand.before(problem.rows) * np.array([is_control, ~is_control])
    share, of_unit = np.sum(totals(codes, before.T) ** 2), slopes(1.0)
    by_unit = residuals[:, balanced] @ (slopes(min(share, 1.0)) - of_unit)
    means, contrast = before @ by_unit, before[1] - before[0]
    bias, expected = contrast @ by_unit, paths.outcome[:, balanced] @ of_unit
    influences = contrast[:, None] * (by_unit - means[problem.rows.group])
    # β is estimated too. All that it predicts errs in proportion to the slope of the
    # controls' later outcomes on their expected ones.
    signed = paths.weighting.values * np.where(is_control, -1, 1)
    predicted = residuals[is_control][:, balanced] @ of_unit
    squares = np.sum(predicted**2, axis=0)
    on_slope = (
        predicted
        * (residuals[is_control] - predicted)
        / np.where(squares, squares, np.inf)
    )
    influences[is_control] += (bias + signed @ expected) * on_slope
    return Reversion(bias, influences, expected)


def _beyond_covariates(paths: Trajectories, is_control: Array) -> tuple[Array, int]:
    """Return the outcomes less their regression among the controls, and its df.

    The covariates have no noise, so what they explain is balanced in full.
    """
    ones = np.ones(len(is_control))
    columns = whiten(as_matrix(paths.covariates, len(ones)), ones)
    columns = np.column_stack([ones, columns])
    slopes, _, rank, _ = np.linalg.lstsq(
        columns[is_control], paths.outcome[is_control], rcond=1e-7
    )
    return paths.outcome - columns @ slopes, int(is_control.sum() - rank)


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

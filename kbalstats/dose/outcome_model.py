"""Models of any per-row quantity in the dose and the covariates, and influences.

The target of a dose's weights is the product of two margins, which each row helps to
define. With m a model of ψ that never saw row i, and m_x and m_a its main effects, that
row's influence on w'ψ is

    w_i (ψ_i - m(x_i, a_i)) + t_i (m_x(x_i) + m_a(a_i)).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.scaling import standardize, varies
from kbalstats.dose.features import MainEffects, Products
from kbalstats.dose.weights import DoseFit
from kbalstats.inference.coefficients import Coefficients
from kbalstats.inference.sampling import Sampling, totals
from kbalstats.inference.statistics import Statistic
from kbalstats.inference.study import Study
from kbalstats.learning.prediction import Prediction
from kbalstats.learning.ridge_regression import ridge_regression
from kbalstats.runtime.threads import own_threads

# From this many degrees of freedom on, the reference distribution is the normal.
_MANY = 30
# Where one row dominates, its left-out residual is already much enlarged.
_FEWEST = 4.0
_MODEL_FEATURES = 600
# How large interactions may be beside main effects. With many rows little is shrunk,
# and only the last is tried.
_INTERACTIONS, _MANY_ROWS = (0.15, 0.6), 10_000
# Bumps for each covariate, and for all of them.
_BUMPS, _ALL_BUMPS = 8, 240


def learn(
    fit: DoseFit,
    outcomes: Array,
    members: Array,
    sampling: Sampling,
    extra: Array | None = None,
) -> tuple[Products, Prediction]:
    """Return the best ridge regression on products, and then any `extra` columns."""
    every = np.arange(len(outcomes))
    extra = np.empty((len(every), 0)) if extra is None else extra

    def fitted(products: Products) -> tuple[Products, Prediction]:
        def features(rows: Array) -> Array:
            return np.vstack([products.at(rows), extra[rows].T])

        units = sampling.holdout
        return products, ridge_regression(features, every, members, outcomes, units)

    def loss(found: tuple[Products, Prediction]) -> float:
        errors = np.linalg.norm((outcomes - found[1].held_out)[members], axis=0)
        return float(np.log(errors[errors > 0]).sum())

    with own_threads():
        return min(map(fitted, _candidates(fit)), key=loss)


def _candidates(fit: DoseFit) -> Iterator[Products]:
    """Yield features for an outcome model, which reach beyond the weights' own."""
    covariates, dose = fit.margins()
    if fit.kernel.is_linear:
        yield Products.leading(covariates, dose, None)
        return
    columns = np.hstack([covariates.values[:, 1:], *_additive(fit.kernel.points)])
    covariates = MainEffects.of(columns, fit.cell, fit.weights.target)
    del columns
    for size in _INTERACTIONS if len(fit.doses) <= _MANY_ROWS else _INTERACTIONS[-1:]:
        scale = np.append(1.0, np.full(len(dose.variances) - 1, size))
        scaled = MainEffects(dose.values * scale, dose.variances * scale**2, dose.cell)
        yield Products.leading(covariates, scaled, _MODEL_FEATURES)


def _additive(points: Array) -> Iterator[Array]:
    """Yield each covariate, and bumps along it that are too narrow for the kernel."""
    columns = standardize(points[:, varies(points)], np.ones(len(points)))
    count = columns.shape[1]
    yield columns / np.sqrt(count)
    if (bumps := min(_BUMPS, _ALL_BUMPS // count)) > 1:
        centres, spacing = np.linspace(-2.5, 2.5, bumps, retstep=True)
        for column in columns.T:
            distances = np.minimum(np.abs(column[:, None] - centres) / spacing, 10.0)
            yield np.exp(-(distances**2) / 2) / np.sqrt(count)


def _intercept(model: Prediction, products: Products) -> Array:
    """Return the mean in the target of a model on the products alone."""
    assert model.slopes is not None
    return model.fitted[0] - model.slopes @ products.at(np.arange(1))[:, 0]


def linearized(fit: DoseFit, study: Study, statistic: Statistic) -> Coefficients:
    """Return a statistic of the weighted rows, allowing for how the weights arose."""
    weights, target = fit.weights.values, fit.weights.target
    rows = np.flatnonzero((weights > 0) & ~np.isnan(statistic.outcome))
    shares = np.zeros(len(weights))
    shares[rows] = weights[rows] / weights[rows].sum()
    values, scores = statistic(rows, shares[rows])
    psi = np.zeros((len(weights), len(values)))
    psi[rows] = np.nan_to_num(scores)
    products, model = learn(fit, psi, rows, study.sampling)
    assert model.slopes is not None
    is_main = ~products.pairs.all(axis=0)
    main = replace(products, pairs=products.pairs[:, is_main])
    effects = (model.slopes[:, is_main] @ main.at(np.arange(len(weights)))).T
    influences = shares[:, None] * (psi - model.held_out) + target[:, None] * effects
    # The dependence that the model sees in the weighted rows counts as error.
    left = shares @ model.fitted - _intercept(model, products)
    covariance = study.sampling.covariance(influences) + np.outer(left, left)
    df = degrees_of_freedom(shares[:, None], study.sampling).item()
    return Coefficients(statistic.names, values, covariance, df, influences=influences)


def degrees_of_freedom(loadings: Array, sampling: Sampling) -> Array:
    """Return Satterthwaite's, for like errors summed with each column's loadings."""
    units = sampling.holdout
    squares = loadings**2 if units is None else totals(units, loadings**2)
    df = np.maximum(squares.sum(axis=0) ** 2 / np.sum(squares**2, axis=0), _FEWEST)
    df = np.minimum(df, len(squares) - 1)
    return np.where(df < _MANY, df, np.inf)

"""The usual alternatives to balancing weights, for `compare`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from kbalstats._typing import Array
from kbalstats.estimation.coefficients import Coefficients
from kbalstats.estimation.models import treatment_regression
from kbalstats.estimation.sampling import Sampling
from kbalstats.kernels.coordinates import coordinates
from kbalstats.rows import Rows
from kbalstats.weighting.estimand import Estimand
from kbalstats.weighting.matching import matching
from kbalstats.weighting.problem import Problem, occupied, share_out
from kbalstats.weighting.procedure import Weights, naming, require_groups, subproblems
from kbalstats.weighting.propensity import propensity


def unadjusted(problem: Problem) -> Weights:
    """Return the sample weights alone."""
    return Weights.from_mass(problem, problem.rows.sample_weights)


def inverse_propensity(problem: Problem) -> Weights:
    """Return normalised inverse propensity weights from a logit."""

    def weigh(points: Array, rows: Rows, estimand: Estimand) -> Array:
        chances = propensity(points, rows.by_cell(rows.sample_weights, len(points)))
        ratios = chances[list(estimand.target)].sum(axis=0) / chances
        return rows.sample_weights * ratios[rows.group, rows.cell]

    return _within_subgroups(problem, weigh)


def nearest_neighbours(problem: Problem) -> Weights:
    """Return the weights of matching with replacement, in Mahalanobis distance."""

    def weigh(points: Array, rows: Rows, estimand: Estimand) -> Array:
        cells = estimand.by_cell(rows, len(points))
        return share_out(matching(points, cells), cells, rows, estimand.before(rows))

    return _within_subgroups(problem, weigh)


def linear_regression(
    problem: Problem, outcome: Array, cov_type: str, sampling: Sampling
) -> Coefficients:
    """Return the treatment's coefficients, averaged over any subgroups."""
    estimand, table = problem.estimand, problem.rows
    target, units = estimand.target_of(table), np.eye(table.n_groups)
    signs = np.array([units[a] - units[b] for a, b in estimand.contrasts])
    order, matrices, contrasts = [], [], []
    for _, members, own in subproblems(problem):
        points, rows = _whitened(own)
        held = rows.sample_weights > 0
        order.append(members[held])
        matrices.append(np.hstack([units[rows.group], points[rows.cell]])[held])
        contrasts.append(
            np.pad(signs * target[members].sum(), ((0, 0), (0, points.shape[1])))
        )
    at, combination = np.concatenate(order), np.hstack(contrasts)
    results = treatment_regression(
        outcome[at],
        block_diag(*matrices),
        np.abs(combination).sum(axis=0) > 0,
        table.sample_weights[at],
        cov_type,
        sampling.take(at),
    )
    return Coefficients(
        tuple(estimand.contrast_names()),
        combination @ results.params,
        combination @ results.cov_params() @ combination.T,
        results.df_resid if results.use_t else np.inf,
    )


def _within_subgroups(
    problem: Problem, weigh: Callable[[Array, Rows, Estimand], Array]
) -> Weights:
    target = problem.estimand.target_of(problem.rows)
    mass = np.zeros(len(target))
    for label, members, own in subproblems(problem):
        with naming(label):
            require_groups(own)
            points, rows = _whitened(own)
            found = rows.normalize(weigh(points, rows, problem.estimand))
        mass[members] = found * target[members].sum()
    return Weights.from_mass(problem, mass)


def _whitened(problem: Problem) -> tuple[Array, Rows]:
    """Return the covariates by cell, whitened, and the rows that refer to them."""
    # Base weights are where balancing starts, and mean nothing to other methods.
    rows, cells, counts = occupied(
        replace(problem.rows, base_weights=problem.rows.sample_weights)
    )
    return coordinates(problem.covariates.take(cells), counts, scale="mahalanobis")[
        0
    ], rows

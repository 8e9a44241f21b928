"""Products of an outcome score with a covariate, for questions about subgroups.

Weights that balance a score overall can leave it far too high in one subgroup and too
low in another. That happens when treatment follows a confounder in one subgroup only.
To balance every such product would cost precision, so only those are used that stand
out from chance.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from kbalstats._typing import Array
from kbalstats.learning.anova import stands_out

# Each product adds to the variance of the overall estimate, so its chi-square must
# pass chance by this much. See tests/benchmarks/subgroups.py and Peyrot's design.
_MARGIN = 8.0
# One product is balanced for so many effective rows, at most.
_ROWS_PER_PRODUCT = 20
# Each side of a split has at least so many rows of the group.
_LEAST_ROWS = 15


def unbalanced_products(
    splits: Mapping[int, Array], score: Array, weights: Array, target: Array
) -> dict[int, Array]:
    """Return the products with the score that one group's weights leave unbalanced.

    Parameters
    ----------
    splits : mapping of ndarray of bool, of shape (n_rows,)
        Each divides the rows into two subgroups.
    score, weights, target : ndarray of shape (n_rows,)
        The weights are 0 outside the group.

    Returns
    -------
    dict of ndarray of shape (n_rows,)
        By the key of the split. Balance on a product makes the score's imbalance
        equal on the two sides.
    """
    gaps, has_weight = weights - target, weights > 0

    def product(is_above: Array) -> Array:
        share = target @ is_above
        least = min(np.sum(has_weight & is_above), np.sum(has_weight & ~is_above))
        if least < _LEAST_ROWS or not 1e-9 < share < 1 - 1e-9:
            return np.zeros(len(score))
        mean_above = (target * is_above) @ score / share
        mean_below = (target * ~is_above) @ score / (1 - share)
        centred = score - np.where(is_above, mean_above, mean_below)
        return centred * (is_above - share) / np.sqrt(share * (1 - share))

    def chi_square(is_above: Array) -> float:
        terms = gaps * product(is_above)
        return terms.sum() ** 2 / (terms @ terms or 1.0)

    chi_squares = np.array([chi_square(split) for split in splits.values()])
    largest_first = np.argsort(-chi_squares, kind="stable")
    chosen = largest_first[stands_out(chi_squares, _MARGIN)[largest_first]]
    most = int(1 / (weights @ weights) / _ROWS_PER_PRODUCT)
    keys = np.array(list(splits), dtype=int)[chosen[:most]]
    return {key: product(splits[key]) for key in keys.tolist()}


def predictive_products(
    variables: Array, score: Array, cells: Array, responses: Array
) -> Array:
    """Return features for the variables whose product with the score is predictive.

    A regression's ψ is a regressor times a residual. Its mean given the covariates is
    therefore made of such products, which a kernel would learn only slowly.

    Parameters
    ----------
    variables : ndarray of shape (n_variables, n_cells)
    score : ndarray of shape (n_cells,)
    cells : ndarray of shape (n_rows,)
        The cell of each row to learn from.
    responses : ndarray of shape (n_rows, n_responses)

    Returns
    -------
    ndarray of shape (n_features, n_cells)
        Each such variable, its square, and its product with the score.
    """
    score = _standardized(score, cells)
    residuals = responses - responses.mean(axis=0)
    residuals -= np.outer(score[cells], score[cells] @ residuals / len(cells))
    squares = residuals**2
    chi_squares = np.zeros((len(variables), responses.shape[1]))
    for j, variable in enumerate(variables):
        line = _standardized(variable, cells)[cells]
        # A regression on the variable has already taken this line out of the score.
        rest_of_score = score[cells] - line * (line @ score[cells]) / len(cells)
        products = np.array([line * score[cells], line * rest_of_score])
        variances = np.maximum(products**2 @ squares, np.finfo(float).tiny)
        chi_squares[j] = np.max((products @ residuals) ** 2 / variances, axis=0)
    features = []
    for variable in variables[stands_out(chi_squares.max(axis=1))]:
        line = _standardized(variable, cells)
        features += [line, line**2, line * score]
    return np.reshape(features, (-1, len(score)))


def _standardized(values: Array, cells: Array) -> Array:
    """Return values with mean 0 and variance 1 in `cells`; if constant there, 0."""
    spread = values[cells].std()
    if spread <= 1e-9 * np.abs(values).max():
        return np.zeros(len(values))
    return (values - values[cells].mean()) / spread

"""Solve a weighted GLM by Newton's method, with aliases and separation found.

`GLM.fit` cannot stand in, even on orthonormal columns and from a good start. It never
shortens a step, so with a binomial's log or identity link it misses solutions that
exist, and can report convergence where none does. Its Newton method also fails under
separation. Its IRLS is about three times slower, which a bootstrap pays on each refit.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from kbalstats._typing import Array
from kbalstats.exceptions import KbalError
from kbalstats.regression.families import derivatives, infinite_sides, mean_range
from kbalstats.regression.least_squares import Basis

_TOLERANCE, _HALVINGS = 1e-7, 40
# Errors in the mean, as shares of the largest outcome. Under the first a row no longer
# holds up convergence, and under the second it may be separated.
_FITTED, _SUSPECT = 1e-9, 1e-3
# A row with less than this share of the mean weight does not bound a coefficient: the
# estimate would be finite but absurd, and its sandwich error small.
_NEGLIGIBLE = 1e-4
_ZERO = 1e-9


@dataclass(frozen=True)
class GLMSolution:
    """A fitted GLM.

    Attributes
    ----------
    psi
        Each row's score, over the observed information.
    unscaled
        The inverse of the expected information.
    separated, diverging
        The rows that are predicted exactly, and the coefficients that are infinite.
    unbounded
        A covariance along the directions of separation, so large that any contrast
        which has a part in them is seen to be unknown.
    """

    params: Array
    psi: Array
    unscaled: Array
    iterations: int
    separated: Array
    diverging: Array
    unbounded: Array


@dataclass(frozen=True)
class GeneralizedCoefficients:
    """The statistic of a GLM. The outcome is NaN at rows that it leaves out."""

    names: tuple[str, ...]
    matrix: Array
    outcome: Array
    offset: Array
    family: Any
    maxiter: int

    def __call__(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        """Return the coefficients and psi. All are NaN if the model has no solution."""
        matrix = self.matrix[rows]
        basis = Basis(matrix, weights)
        likelihood = Likelihood(
            self.family, self.outcome[rows], self.offset[rows], weights
        )
        try:
            solution = likelihood.maximize(matrix, basis, self.maxiter)
        except KbalError:
            return np.full(len(self.names), np.nan), np.full(matrix.shape, np.nan)
        is_finite = basis.determined & ~solution.diverging
        return np.where(is_finite, solution.params, np.nan), solution.psi


class Likelihood:
    """The quasi-likelihood of weighted rows, as a function of the linear predictor."""

    def __init__(
        self, family: Any, outcome: Array, offset: Array, weights: Array
    ) -> None:
        self._family, self._outcome = family, outcome
        self._offset, self._weights = offset, weights
        self._sides = infinite_sides(family, outcome)

    @np.errstate(all="ignore")  # a trial step may overflow, and is then halved
    def maximize(self, matrix: Array, basis: Basis, maxiter: int) -> GLMSolution:
        """Return the solution, or raise an error that says why there is none."""
        coordinates = matrix @ basis.directions
        point, iterations, converged = self._iterate(coordinates, maxiter)
        predictor = coordinates @ point + self._offset
        suspects = self._is_fitted(predictor, _SUSPECT)
        separated, free = _find_separation(
            coordinates, self._sides, suspects, self._weights
        )
        if not converged:
            raise self._convergence_error(is_separated=bool(separated.any()))

        score, expected, observed = self._derivatives(predictor)
        bounded = np.linalg.svd(free)[0][:, free.shape[1] :]
        inner, directions = coordinates @ bounded, basis.directions @ bounded
        bread, unscaled = (
            np.linalg.pinv(self._information(inner, rate), 1e-14, hermitian=True)
            for rate in (observed, expected)
        )
        drift = basis.directions @ free
        if separated.any():
            drift /= np.sqrt(np.mean((matrix[separated] @ drift) ** 2, axis=0))
            drift *= 100 * np.sqrt(np.mean(predictor[separated] ** 2))
        share = np.linalg.norm(drift, axis=1) * basis.lengths
        diverging = share > 1e-7 * share.max()
        drift[~diverging] = 0
        return GLMSolution(
            params=basis.directions @ point,
            psi=(score[:, None] * inner) @ (bread @ directions.T),
            unscaled=directions @ unscaled @ directions.T,
            iterations=iterations,
            separated=separated,
            diverging=diverging,
            unbounded=drift @ drift.T,
        )

    def _iterate(self, coordinates: Array, maxiter: int) -> tuple[Array, int, bool]:
        """Return the last point, the steps taken, and whether they converged."""
        point, size = self._start(coordinates)
        predictor = coordinates @ point + self._offset
        score, expected, observed = self._derivatives(predictor)
        for iteration in range(1, maxiter + 1):
            information = self._information(coordinates, observed)
            if not np.isfinite(information).all():
                break
            if observed.min() < 0 and np.linalg.eigvalsh(information)[0] <= 0:
                information = self._information(coordinates, expected)
            gradient = (self._weights * score) @ coordinates
            step = np.linalg.lstsq(information, gradient, 1e-15)[0]
            change = coordinates @ step
            is_still = np.abs(change) <= _TOLERANCE * (size + np.abs(predictor))
            if (is_still | self._is_fitted(predictor, _FITTED)).all():
                return (point + step if is_still.all() else point), iteration, True
            for _ in range(_HALVINGS):
                score, expected, observed = self._derivatives(predictor + change)
                # Go at most a little past the highest point along the step.
                if (self._weights * score) @ change >= -0.1 * (gradient @ step):
                    break
                step, change = step / 2, change / 2
            else:
                break
            point, predictor = point + step, predictor + change
        return point, maxiter, False

    def _start(self, coordinates: Array) -> tuple[Array, float]:
        """Return a point whose means are in range, and the size of a predictor."""
        link, weights = self._family.link, self._weights
        mean = np.average(self._outcome, weights=weights)
        near = link((self._outcome + mean) / 2)
        flat = link(np.full(len(weights), mean))
        for guess in (near - self._offset, flat - self._offset.max()):
            point = (weights * guess) @ coordinates
            score, _, _ = self._derivatives(coordinates @ point + self._offset)
            if np.isfinite(score).all():
                return point, float(np.mean(np.abs(np.nan_to_num(near))))
        raise self._convergence_error(is_separated=False)

    def _derivatives(self, predictor: Array) -> tuple[Array, Array, Array]:
        """Return the score and the two informations; the score is NaN out of range."""
        mean = self._family.link.inverse(predictor)
        low, high = mean_range(self._family)
        score, expected, observed = derivatives(self._family, self._outcome, mean)
        score[(mean < low) | (mean > high)] = np.nan
        return score, expected, observed

    def _information(self, coordinates: Array, rates: Array) -> Array:
        return coordinates.T @ (coordinates * (self._weights * rates)[:, None])

    def _is_fitted(self, predictor: Array, tolerance: float) -> Array:
        """Tell which rows are all but at the limit that fits them."""
        mean = self._family.link.inverse(predictor)
        error = np.abs(np.maximum(self._outcome, 0) - mean)
        return (self._sides != 0) & (error <= tolerance * self._outcome.max())

    def _convergence_error(self, *, is_separated: bool) -> KbalError:
        message = "The GLM did not converge. Simplify the model, or raise maxiter."
        if is_separated:
            message += " There is separation: some rows are predicted exactly."
        elif not isinstance(self._family.link, tuple(self._family.safe_links)):
            message += " With this link a fitted mean can leave its range. " + (
                "For a risk ratio use family='poisson', and for a risk difference use "
                "wls: their sandwich errors hold for a binary outcome."
                if mean_range(self._family) == (0, 1)
                else "Try link='log'."
            )
        return KbalError(message)


def _find_separation(
    coordinates: Array, sides: Array, suspects: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the separated rows, and orthonormal directions that no others bound.

    The likelihood rises without end along a direction that moves some rows' linear
    predictors toward the infinity that fits them, none away from it, and no other
    row's at all (Albert and Anderson 1984). `sides` is the sign of that infinity. The
    linear programme is solved only for `suspects`, the rows that are all but fitted,
    and only if the other rows leave some direction free.
    """
    none = np.zeros(len(sides), dtype=bool), np.empty((coordinates.shape[1], 0))
    if not suspects.any():
        return none
    is_bounding = weights > _NEGLIGIBLE * weights.mean()
    lengths = np.linalg.norm(coordinates, axis=1, keepdims=True)
    unit_rows = coordinates / np.where(lengths > 0, lengths, 1)
    # A level that has only light rows is judged by them.
    unbounded = _null_space(unit_rows[is_bounding])
    is_bounding |= np.abs(unit_rows @ unbounded).max(axis=1, initial=0) > _ZERO
    free = _null_space(unit_rows[is_bounding & ~suspects])
    candidates = np.flatnonzero(is_bounding & suspects)
    if not free.size or not len(candidates):
        return none
    rows = none[0].copy()
    rows[candidates] = _can_move(
        sides[candidates, None] * (unit_rows[candidates] @ free)
    )
    return (rows, _null_space(unit_rows[is_bounding & ~rows])) if rows.any() else none


def _null_space(matrix: Array) -> Array:
    if not len(matrix):
        return np.eye(matrix.shape[1])
    return linalg.null_space(np.linalg.qr(matrix, mode="r"), _ZERO)


def _can_move(gains: Array) -> Array:
    """Tell which rows gain along some direction on which no row loses."""
    from scipy.optimize import linprog

    lengths = np.linalg.norm(gains, axis=1, keepdims=True)
    scaled = np.where(lengths > _ZERO, gains / np.maximum(lengths, _ZERO), 0.0)
    distinct, which = np.unique(scaled.round(10), axis=0, return_inverse=True)
    moved = np.zeros(len(distinct), dtype=bool)
    while not moved.all():
        # Enough of the directions found so far makes up for any loss in their rows.
        rest = distinct[~moved]
        best = linprog(-rest.sum(axis=0), -rest, np.zeros(len(rest)), bounds=(-1, 1))
        if best.x is None or not (gained := rest @ best.x > 1e-6).any():
            break
        moved[~moved] = gained
    return moved[which.ravel()]

"""Fit a weighted generalised linear model (GLM) by Newton's method with step halving.

The solver handles collinear columns and detects separation. Separation means that some
outcomes can be predicted exactly, so that some coefficients have no finite estimate.

statsmodels' `GLM.fit` is not used, for three reasons. All three reasons apply even if
the design matrix is orthonormal and the starting values are good.

- `GLM.fit` never shortens a step. With a binomial family and a log or identity link, it
  can miss a solution that exists, or report convergence when no solution exists.
- The Newton method of `GLM.fit` fails under separation.
- The iteratively reweighted least squares of `GLM.fit` is about three times slower.
  Speed matters because a bootstrap refits the model many times.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from kbalstats._typing import Array
from kbalstats.exceptions import KbalError
from kbalstats.regression.families import (
    RowDerivatives,
    derivatives,
    divergence_signs,
    mean_range,
)
from kbalstats.regression.least_squares import Basis
from kbalstats.regression.newton import LikelihoodSums, StepCheck, newton_iterations

# The constants below are numerical tolerances or were chosen by judgement. None of them
# was tuned on a benchmark.
# The solver has converged when a step changes every linear predictor by less than this
# relative amount.
_TOLERANCE = 1e-7
# The convergence test ignores a row with a boundary outcome, such as 0 or 1, if the
# row's residual is below this fraction of the largest outcome.
_EXACT_FIT = 1e-9
# A row with a boundary outcome is tested for separation if its residual is below this
# fraction of the largest outcome.
_NEARLY_EXACT_FIT = 1e-3
# The test for separation ignores rows with less than this fraction of the mean weight.
# If such a row prevented separation, the estimate would be finite but extreme, and its
# robust standard error would be misleadingly small.
_NEGLIGIBLE_WEIGHT = 1e-4
# In rows that are predicted exactly because of separation, the standard error of the
# linear predictor is set to about this multiple of the predictor. No test that
# separation affects is then significant.
_SEPARATION_ERROR_FACTOR = 100
# A coefficient diverges if its component along the directions of separation exceeds
# this fraction of the largest component.
_DIVERGENCE_TOLERANCE = 1e-7
# In the test for separation, projections and singular values below this value are
# treated as zero.
_RANK_TOLERANCE = 1e-9
# In the linear programme that detects separation, an improvement below this value is
# treated as zero.
_GAIN_TOLERANCE = 1e-6
# The relative cutoff for small eigenvalues when the information matrix is inverted.
_INVERSE_CUTOFF = 1e-14


@dataclass(frozen=True)
class GLMSolution:
    """A fitted generalised linear model.

    Attributes
    ----------
    params : ndarray of shape (n_columns,)
        The coefficients, one for each column of the design matrix.
    psi : ndarray of shape (n_rows, n_columns)
        The derivative of the estimated regression coefficients with respect to each
        row's weight. This derivative is the row's score multiplied by the inverse of
        the observed information matrix.
    unscaled : ndarray of shape (n_columns, n_columns)
        The inverse of the expected information matrix, not multiplied by the dispersion
        parameter.
    iterations : int
        The number of Newton iterations that were used to fit the model.
    separated : ndarray of bool, of shape (n_rows,)
        For each row, whether the model predicts its outcome exactly because of
        separation.
    diverging : ndarray of bool, of shape (n_columns,)
        For each coefficient, whether its estimate is infinite because the model
        predicts some outcomes exactly (separation).
    unbounded : ndarray of shape (n_columns, n_columns)
        A covariance matrix that is very large in the directions in which separation
        makes the coefficients diverge. The matrix is zero if there is no separation.
        The matrix is added to the usual covariance. Every contrast that is affected by
        separation then has a very large standard error.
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
    """An object that estimates the coefficients of a GLM for any rows and weights.

    Attributes
    ----------
    names
        The name of each coefficient.
    matrix : ndarray of shape (n_rows, n_columns)
        The design matrix for all the observations that were used to estimate the
        weights.
    outcome : ndarray of shape (n_rows,)
        The outcome, with NaN in the rows that the model excludes.
    offset : ndarray of shape (n_rows,)
        The offset, which is added to the linear predictor of each row.
    family
        A statsmodels family, which includes the link function.
    maxiter
        The maximum number of Newton iterations.
    """

    names: tuple[str, ...]
    matrix: Array
    outcome: Array
    offset: Array
    family: Any
    maxiter: int

    def __call__(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        """Fit the GLM to selected rows of the data, with the given weights.

        `rows` contains the indices of the rows, and `weights` contains their weights.
        Both arrays have the shape (n_selected,). If the fit does not converge, both
        returned arrays are NaN.

        Returns
        -------
        coefficients : ndarray of shape (n_columns,)
            The estimated regression coefficients. A coefficient that is infinite or not
            identified is NaN.
        psi : ndarray of shape (n_selected, n_columns)
            The derivative of the estimated regression coefficients with respect to each
            row's weight.
        """
        matrix = self.matrix[rows]
        basis = Basis(matrix, weights)
        likelihood = Likelihood(
            self.family, self.outcome[rows], self.offset[rows], weights
        )
        try:
            solution = likelihood.maximize(matrix, basis, self.maxiter)
        except KbalError:
            return np.full(len(self.names), np.nan), np.full(matrix.shape, np.nan)
        is_finite = basis.is_identified & ~solution.diverging
        return np.where(is_finite, solution.params, np.nan), solution.psi


class Likelihood:
    """The weighted quasi-likelihood of a GLM (Wedderburn, 1974).

    `family` is a statsmodels family. `outcome`, `offset` and `weights` have the shape
    (n_rows,).
    """

    def __init__(
        self,
        family: Any,
        outcome: Array,
        offset: Array,
        weights: Array,
        largest_outcome: float | None = None,
    ) -> None:
        """Store the family, the outcome, the offset and the weights of a GLM.

        Pass `largest_outcome` if these rows are only a part of the regression's rows.
        """
        self._largest_outcome = (
            outcome.max() if largest_outcome is None else largest_outcome
        )
        self._family = family
        self._outcome = outcome
        self._offset = offset
        self._weights = weights
        self._divergence_signs = divergence_signs(family, outcome)

    @np.errstate(all="ignore")  # A trial step can overflow. It is then halved.
    def maximize(self, matrix: Array, basis: Basis, maxiter: int) -> GLMSolution:
        """Fit the GLM by maximum quasi-likelihood, and check the fit for separation.

        `matrix` is the design matrix, of shape (n_rows, n_columns), and `basis` is its
        weighted orthonormal basis. If the solver does not converge within `maxiter`
        iterations, a `KbalError` explains the likely cause.
        """
        orthonormal = matrix @ basis.directions
        start, typical_size = self._starting_values(orthonormal)
        newton = newton_iterations(
            partial(self.sums, orthonormal),
            partial(self.check_step, orthonormal, typical_size),
            start,
            maxiter,
        )
        predictor = orthonormal @ newton.coefficients + self._offset
        is_nearly_exact = self._is_fitted_at_boundary(predictor, _NEARLY_EXACT_FIT)
        separated, free_directions = _find_separation(
            orthonormal, self._divergence_signs, is_nearly_exact, self._weights
        )
        if not newton.converged:
            raise convergence_error(self._family, is_separated=bool(separated.any()))

        # Under separation, the coefficients diverge in some directions. Invert the
        # information matrix only in the directions orthogonal to these, where the
        # estimate is finite.
        score, expected, observed = self.row_derivatives(predictor)
        n_free = free_directions.shape[1]
        complement = np.linalg.svd(free_directions)[0][:, n_free:]
        finite_columns = orthonormal @ complement
        finite_directions = basis.directions @ complement
        inverse_observed = self._inverse_information(finite_columns, observed)
        inverse_expected = self._inverse_information(finite_columns, expected)
        diverging, unbounded = _separation_covariance(
            matrix, basis, free_directions, separated, predictor
        )
        return GLMSolution(
            params=basis.directions @ newton.coefficients,
            psi=(score[:, None] * finite_columns)
            @ (inverse_observed @ finite_directions.T),
            unscaled=finite_directions @ inverse_expected @ finite_directions.T,
            iterations=newton.iterations,
            separated=separated,
            diverging=diverging,
            unbounded=unbounded,
        )

    def sums(self, orthonormal: Array, coefficients: Array) -> LikelihoodSums:
        """Return the gradient and the information of these rows at `coefficients`.

        `orthonormal` is the design matrix in an orthonormal basis, with the shape
        (n_rows, rank), and `coefficients` has the shape (rank,).
        """
        predictor = orthonormal @ coefficients + self._offset
        score, expected, observed = self.row_derivatives(predictor)
        information = self._information(orthonormal, observed)
        fallback = information
        if observed.min() < 0:
            fallback = self._information(orthonormal, expected)
        gradient = (self._weights * score) @ orthonormal
        return LikelihoodSums(
            gradient=gradient, observed=information, fallback=fallback
        )

    def check_step(
        self, orthonormal: Array, typical_size: float, coefficients: Array, step: Array
    ) -> StepCheck:
        """Check whether a Newton `step` from `coefficients` still changes these rows.

        `typical_size` is a typical absolute value of the linear predictor.
        """
        predictor = orthonormal @ coefficients + self._offset
        change = orthonormal @ step  # the change in each row's linear predictor
        is_small = np.abs(change) <= _TOLERANCE * (typical_size + np.abs(predictor))
        # Under separation, the linear predictor of an exactly fitted row never
        # converges, so these rows are ignored.
        is_settled = is_small | self._is_fitted_at_boundary(predictor, _EXACT_FIT)
        return StepCheck(is_small=bool(is_small.all()), is_final=bool(is_settled.all()))

    def _starting_values(self, orthonormal: Array) -> tuple[Array, float]:
        """Choose starting coefficients for a GLM that give a valid mean in every row.

        Two starting points for Newton's method are tried. For the first starting point,
        each outcome is averaged with the mean outcome. These averages are transformed
        by the link function, and are regressed on the design matrix by least squares.
        The second starting point has a linear predictor that is as nearly constant as
        possible, apart from the offset. `orthonormal` is the design matrix in an
        orthonormal basis, with the shape (n_rows, rank).

        The method returns the coefficients, of shape (rank,), and a typical absolute
        value of the linear predictor. The convergence test uses this value as a scale.
        """
        link = self._family.link
        weights = self._weights
        mean = np.average(self._outcome, weights=weights)
        halfway = link((self._outcome + mean) / 2)
        constant = link(np.full(len(weights), mean))
        for guess in (halfway - self._offset, constant - self._offset.max()):
            coefficients = (weights * guess) @ orthonormal
            score = self.row_derivatives(
                orthonormal @ coefficients + self._offset
            ).score
            if np.isfinite(score).all():
                return coefficients, float(np.mean(np.abs(np.nan_to_num(halfway))))
        raise convergence_error(self._family, is_separated=False)

    def row_derivatives(self, predictor: Array) -> RowDerivatives:
        """Return the derivatives of each row's quasi-log-likelihood in a GLM.

        `predictor` is the linear predictor, of shape (n_rows,). The result contains
        each row's score and information. The score is NaN in the rows whose fitted mean
        is outside the valid range.
        """
        mean = self._family.link.inverse(predictor)
        lower_bound, upper_bound = mean_range(self._family)
        result = derivatives(self._family, self._outcome, mean)
        result.score[(mean < lower_bound) | (mean > upper_bound)] = np.nan
        return result

    def _information(self, columns: Array, row_information: Array) -> Array:
        """Return the information matrix of the coefficients of a weighted GLM.

        The matrix is X' diag(weights * row_information) X, where X is the design matrix
        `columns`, of shape (n_rows, n_columns). `row_information` contains the
        information of each row about its linear predictor, and has the shape (n_rows,).
        """
        return columns.T @ (columns * (self._weights * row_information)[:, None])

    def _inverse_information(self, columns: Array, row_information: Array) -> Array:
        """Return the pseudo-inverse of the information matrix of the GLM.

        The information matrix is X' diag(weights * row_information) X, where X is the
        design matrix `columns`.
        """
        information = self._information(columns, row_information)
        return np.linalg.pinv(information, _INVERSE_CUTOFF, hermitian=True)

    def _is_fitted_at_boundary(self, predictor: Array, tolerance: float) -> Array:
        """Mark the rows in which a GLM fits an extreme outcome almost exactly.

        An outcome is extreme if only an infinite linear predictor fits it exactly.
        Examples are 0 and 1 in logistic regression. An almost exact fit is therefore a
        sign of separation. `tolerance` is the allowed residual, as a fraction of the
        largest outcome. `predictor` has the shape (n_rows,).
        """
        mean = self._family.link.inverse(predictor)
        residual = np.abs(np.maximum(self._outcome, 0) - mean)
        is_at_boundary = self._divergence_signs != 0
        return is_at_boundary & (residual <= tolerance * self._largest_outcome)


def convergence_error(family: Any, *, is_separated: bool) -> KbalError:
    """Create the error for a GLM that did not converge, with the likely cause."""
    message = "The GLM did not converge. Simplify the model, or increase maxiter=."
    if is_separated:
        message += (
            " The data show separation, which means that the model predicts the "
            "outcome perfectly in some rows."
        )
    elif not isinstance(family.link, tuple(family.safe_links)):
        message += (
            " With this link function, the model can predict means that are "
            "impossible for the chosen family."
        )
        if mean_range(family) == (0, 1):
            message += (
                " To estimate a risk ratio, pass family='poisson'. To estimate a "
                "risk difference, use wls(). The robust standard errors of both "
                "models are valid for a binary outcome."
            )
        else:
            message += " Try link='log'."
    return KbalError(message)


def _separation_covariance(
    matrix: Array,
    basis: Basis,
    free_directions: Array,
    separated: Array,
    predictor: Array,
) -> tuple[Array, Array]:
    """Give a very large variance to GLM coefficients that separation makes infinite.

    The large variance ensures that no test of an infinite coefficient is significant.

    Parameters
    ----------
    matrix : ndarray of shape (n_rows, n_columns)
        The design matrix.
    basis
        The weighted orthonormal basis of the design matrix.
    free_directions : ndarray of shape (rank, n_free)
        The directions in which the coefficients diverge, expressed in the orthonormal
        basis. `n_free` is 0 if there is no separation.
    separated : ndarray of bool, of shape (n_rows,)
        For each row, whether the model predicts its outcome exactly because of
        separation.
    predictor : ndarray of shape (n_rows,)
        The linear predictor of each row at the last Newton iteration.

    Returns
    -------
    diverging : ndarray of bool, of shape (n_columns,)
        For each coefficient, whether its estimate is infinite because of separation.
    covariance : ndarray of shape (n_columns, n_columns)
        A covariance matrix that is very large for the diverging coefficients, and zero
        for the other coefficients.
    """
    directions = basis.directions @ free_directions
    if separated.any():
        # Scale each direction relative to the linear predictor in the separated rows.
        directions /= np.sqrt(np.mean((matrix[separated] @ directions) ** 2, axis=0))
        predictor_size = np.sqrt(np.mean(predictor[separated] ** 2))
        directions *= _SEPARATION_ERROR_FACTOR * predictor_size
    components = np.linalg.norm(directions, axis=1) * basis.lengths
    diverging = components > _DIVERGENCE_TOLERANCE * components.max()
    directions[~diverging] = 0
    return diverging, directions @ directions.T


def _find_separation(
    orthonormal: Array, signs: Array, suspects: Array, weights: Array
) -> tuple[Array, Array]:
    """Detect complete or quasi-complete separation (Albert and Anderson, 1984).

    Separation occurs if moving the coefficients ever further in some direction keeps
    increasing the likelihood of some rows, without changing the likelihood of the other
    rows. A linear programme searches for such directions. To save time, the programme
    includes only the rows in `suspects`, which are fitted almost exactly. The programme
    is skipped if the remaining rows determine all the coefficients.

    Parameters
    ----------
    orthonormal : ndarray of shape (n_rows, rank)
        The design matrix, transformed so that its columns are orthonormal under the
        weights.
    signs : ndarray of shape (n_rows,)
        One sign for each row. The sign is 1 if the row's outcome is fitted best by a
        linear predictor of plus infinity, and -1 if it is fitted best by minus
        infinity. The sign is 0 for all other rows.
    suspects : ndarray of bool, of shape (n_rows,)
        The rows to test for separation. In these rows, the outcome is fitted almost
        exactly and `signs` is not zero.
    weights : ndarray of shape (n_rows,)
        The weight of each row.

    Returns
    -------
    separated : ndarray of bool, of shape (n_rows,)
        For each row, whether the model predicts its outcome exactly because of
        separation.
    free_directions : ndarray of shape (rank, n_free)
        An orthonormal basis of the directions in which the coefficients diverge. The
        rows that are not separated contain no information about these directions.
        `n_free` is 0 if there is no separation.
    """
    separated = np.zeros(len(signs), dtype=bool)
    no_directions = np.empty((orthonormal.shape[1], 0))
    if not suspects.any():
        return separated, no_directions
    is_counted = weights > _NEGLIGIBLE_WEIGHT * weights.mean()
    lengths = np.linalg.norm(orthonormal, axis=1, keepdims=True)
    unit_rows = orthonormal / np.where(lengths > 0, lengths, 1)
    # A row with negligible weight is still used if no other row determines its
    # coefficient. This happens, for example, if all the rows at one level of a factor
    # have negligible weight.
    undetermined = _null_space(unit_rows[is_counted])
    projections = np.abs(unit_rows @ undetermined).max(axis=1, initial=0)
    is_counted |= projections > _RANK_TOLERANCE
    possible_directions = _null_space(unit_rows[is_counted & ~suspects])
    candidates = np.flatnonzero(is_counted & suspects)
    if not possible_directions.size or not len(candidates):
        return separated, no_directions
    gains = signs[candidates, None] * (unit_rows[candidates] @ possible_directions)
    separated[candidates] = _separable_rows(gains)
    if not separated.any():
        return separated, no_directions
    return separated, _null_space(unit_rows[is_counted & ~separated])


def _null_space(matrix: Array) -> Array:
    """Return an orthonormal basis of the null space of a matrix.

    `matrix` has the shape (n_rows, n_columns), and `n_rows` can be 0. The result has
    the shape (n_columns, nullity).
    """
    if not len(matrix):
        return np.eye(matrix.shape[1])
    return linalg.null_space(np.linalg.qr(matrix, mode="r"), _RANK_TOLERANCE)


def _separable_rows(gains: Array) -> Array:
    """Find the rows whose outcomes a GLM can predict exactly because of separation.

    The fit of such a row can improve without making the fit of any other row worse.
    `gains` has the shape (n_rows, n_directions), with one column for each basic
    direction in which the coefficients can move. A vector d combines these directions.
    Moving the coefficients along d improves the fit of row i if ``gains[i] @ d`` is
    positive. The result is a boolean mask of shape (n_rows,). Entry i of the mask is
    true if some d has ``gains[i] @ d > 0`` and ``gains @ d >= 0``. The directions are
    found by a sequence of linear programmes.
    """
    from scipy.optimize import linprog

    lengths = np.linalg.norm(gains, axis=1, keepdims=True)
    normalized = np.where(
        lengths > _RANK_TOLERANCE, gains / np.maximum(lengths, _RANK_TOLERANCE), 0.0
    )
    distinct, inverse = np.unique(normalized.round(10), axis=0, return_inverse=True)
    is_separable = np.zeros(len(distinct), dtype=bool)
    while not is_separable.all():
        # Rows that are already known to be separable need no constraint. If a new
        # direction makes their fit worse, adding a large multiple of the earlier
        # directions restores their fit.
        remaining = distinct[~is_separable]
        # Maximise the total gain, subject to no remaining row having a negative gain.
        solution = linprog(
            -remaining.sum(axis=0),
            A_ub=-remaining,
            b_ub=np.zeros(len(remaining)),
            bounds=(-1, 1),
        )
        if solution.x is None:
            break
        improves = remaining @ solution.x > _GAIN_TOLERANCE
        if not improves.any():
            break
        is_separable[~is_separable] = improves
    return is_separable[inverse.ravel()]

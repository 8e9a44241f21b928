"""Newton's method with step halving, for the coefficients of a regression.

The method needs only sums over the rows, so the rows may be in one array or may be
spread over several computers.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kbalstats._typing import Array

# The maximum number of times that one Newton step is halved.
_MAX_HALVINGS = 40
# A Newton step is halved if it goes too far past the maximum. This is the case if the
# slope of the log-likelihood after the step is below minus this fraction of the slope
# before the step.
_MAX_OVERSHOOT = 0.1
# The relative cutoff for small singular values when a Newton step is computed.
_STEP_CUTOFF = 1e-15


class LikelihoodSums(NamedTuple):
    """The derivatives of a log-likelihood, summed over the rows.

    Attributes
    ----------
    gradient : ndarray of shape (rank,)
        The first derivatives. They are NaN if a fitted mean is outside its valid range.
    observed : ndarray of shape (rank, rank)
        The observed information.
    fallback : ndarray of shape (rank, rank)
        The matrix to use if the observed information is not positive definite. It is
        the expected information if any row has a negative observed information.
    """

    gradient: Array
    observed: Array
    fallback: Array


class StepCheck(NamedTuple):
    """The result of the convergence test for one step of Newton's method.

    Attributes
    ----------
    is_small
        Whether the step hardly changes the linear predictor of any row.
    is_final
        Whether the step changes only rows that are fitted exactly because of
        separation. The iterations then end.
    """

    is_small: bool
    is_final: bool


class NewtonResult(NamedTuple):
    """The coefficients and the convergence status of a GLM after Newton's method.

    Attributes
    ----------
    coefficients : ndarray of shape (rank,)
        The regression coefficients for an orthonormal basis of the columns of the
        design matrix. `rank` is the rank of that matrix.
    iterations
        The number of Newton iterations.
    converged
        Whether Newton's method converged.
    is_diverging
        Whether the last step still changed rows that are fitted exactly.
    """

    coefficients: Array
    iterations: int
    converged: bool
    is_diverging: bool = False


def newton_iterations(
    sums_at: Callable[[Array], LikelihoodSums],
    check_step: Callable[[Array, Array], StepCheck],
    start: Array,
    maxiter: int,
) -> NewtonResult:
    """Maximise a log-likelihood in at most `maxiter` iterations, beginning at `start`.

    `sums_at(coefficients)` returns the derivatives, and `check_step(coefficients,
    step)` tests for convergence. If the observed information is not positive definite,
    the iteration uses the expected information instead (Fisher scoring).
    """
    coefficients = start
    sums = sums_at(coefficients)
    for iteration in range(1, maxiter + 1):
        gradient = sums.gradient
        information = sums.observed
        if not (np.isfinite(information).all() and np.isfinite(gradient).all()):
            break
        if np.linalg.eigvalsh(information)[0] <= 0:
            information = sums.fallback
        step = np.linalg.lstsq(information, gradient, _STEP_CUTOFF)[0]
        check = check_step(coefficients, step)
        if check.is_small:
            return NewtonResult(coefficients + step, iteration, converged=True)
        if check.is_final:
            return NewtonResult(
                coefficients, iteration, converged=True, is_diverging=True
            )
        for _ in range(_MAX_HALVINGS):
            sums = sums_at(coefficients + step)
            # Accept the step unless it goes far past the maximum in its direction.
            # If a mean is out of range, the slope is NaN and the step is halved.
            if sums.gradient @ step >= -_MAX_OVERSHOOT * (gradient @ step):
                break
            step = step / 2
        else:
            break  # No acceptable step was found.
        coefficients = coefficients + step
    return NewtonResult(coefficients, maxiter, converged=False)

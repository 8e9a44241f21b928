"""Solve a regression's estimating equations, when Dask keeps the rows in blocks.

Each block supplies only sums over its rows, from which the calling process takes the
steps of Newton's method. Least squares is the Gaussian case.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kbalstats._typing import Array
from kbalstats.effect.blocks.tasks import Delayed, run, task
from kbalstats.exceptions import DataError, InferenceWarning, listing, warn
from kbalstats.inference.influences import LEVERAGE_POWERS
from kbalstats.inference.sampling import totals
from kbalstats.inference.statistics import FULL_LEVERAGE
from kbalstats.regression.least_squares import Basis
from kbalstats.regression.newton import LikelihoodSums, StepCheck, newton_iterations
from kbalstats.runtime.threads import managed_threads

# A coefficient is named as diverging if its change in a Newton step, on the scale of
# its column, is at least this fraction of the largest change. The value is a judgement.
_DIVERGING_SHARE = 1e-3


class RegressionRows(NamedTuple):
    """The rows of one block in a regression.

    Attributes
    ----------
    matrix : ndarray of shape (n_rows, n_columns)
        The design matrix, with the columns of the whole table.
    outcome, offset, weights : ndarray of shape (n_rows,)
        The outcome, the offset, and the weights, which sum to about 1 over all blocks.
    clusters : ndarray of shape (n_rows,) or None
        The cluster of each row.
    names : tuple of str
        The names of the columns of `matrix`.
    """

    matrix: Array
    outcome: Array
    offset: Array
    weights: Array
    clusters: Array | None
    names: tuple[str, ...]


class RowsSummary(NamedTuple):
    """The sums over one block's rows from which Newton's method starts.

    Attributes
    ----------
    triangle : ndarray of shape (at most n_columns, n_columns)
        The factor R of the QR decomposition of the weighted design matrix.
    column_sums : ndarray of shape (n_columns,)
        The weighted sum of each column of the design matrix.
    offset_sums : ndarray of shape (n_columns,)
        The weighted sum of each column, multiplied by the offset.
    outcome_sum, absolute_sum, total_weight : float
        The weighted sum of the outcome and of its absolute value, and the total weight.
    largest_outcome : float
        The largest value of the outcome.
    n_rows, n_clusters : int
        The numbers of rows and clusters. Without clusters, `n_clusters` is 0.
    names : tuple of str
        The names of the columns.
    """

    triangle: Array
    column_sums: Array
    offset_sums: Array
    outcome_sum: float
    absolute_sum: float
    total_weight: float
    largest_outcome: float
    n_rows: int
    n_clusters: int
    names: tuple[str, ...]


def summarize_rows(rows: RegressionRows) -> RowsSummary:
    """Return the sums over one block's rows from which Newton's method starts."""
    with managed_threads(limit=1):
        return RowsSummary(
            triangle=np.asarray(
                np.linalg.qr(rows.matrix * np.sqrt(rows.weights)[:, None], mode="r")
            ),
            column_sums=rows.weights @ rows.matrix,
            offset_sums=(rows.weights * rows.offset) @ rows.matrix,
            outcome_sum=float(rows.weights @ rows.outcome),
            absolute_sum=float(rows.weights @ np.abs(rows.outcome)),
            total_weight=float(rows.weights.sum()),
            largest_outcome=float(rows.outcome.max()),
            n_rows=len(rows.outcome),
            n_clusters=0 if rows.clusters is None else len(np.unique(rows.clusters)),
            names=rows.names,
        )


class EquationSolver:
    """Newton's method and the sandwich covariance, for rows that Dask keeps.

    The methods work with coefficients for an orthonormal basis of the design matrix.
    Multiplying such coefficients by `directions` gives those of the original columns.
    """

    def __init__(
        self,
        rows: list[Delayed],
        summaries: list[RowsSummary],
        family: Any,
        progress: bool | None,
    ) -> None:
        """Find the orthonormal basis from the blocks' QR decompositions."""
        self._rows = rows
        self._summaries = summaries
        self._family = family
        self._progress = progress
        self.names = summaries[0].names
        self.n_rows = sum(each.n_rows for each in summaries)
        # The stacked triangles have the same cross products as all the weighted rows.
        # The row of zeros keeps the stack taller than it is wide.
        stacked = np.vstack(
            [*(each.triangle for each in summaries), np.zeros(len(self.names))]
        )
        self._basis = Basis(stacked, np.ones(len(stacked)))
        self._basis.check(self.names)
        self.directions = self._basis.directions

    def solve(self, maxiter: int, outcome_name: str) -> Array:
        """Solve the estimating equations, starting from a constant mean."""
        from kbalstats.regression.generalized import convergence_error

        summaries = self._summaries
        total_weight = sum(each.total_weight for each in summaries)
        link = self._family.link
        constant = link(sum(each.outcome_sum for each in summaries) / total_weight)
        # The size of the outcome sets the tolerance if the mean is near zero.
        mean_size = sum(each.absolute_sum for each in summaries) / total_weight
        typical_size = abs(link(mean_size / 2)) + abs(constant)
        start = sum(
            constant * each.column_sums - each.offset_sums for each in summaries
        )
        check = partial(self._check_step, typical_size)
        newton = newton_iterations(self._sums, check, start @ self.directions, maxiter)
        if not newton.converged:
            raise convergence_error(self._family, is_separated=False)
        if newton.is_diverging:
            sums = self._sums(newton.coefficients)
            step = np.linalg.lstsq(sums.observed, sums.gradient, rcond=None)[0]
            sizes = np.abs(self.directions @ step) * self._basis.lengths
            diverging = np.array(self.names)[sizes >= _DIVERGING_SHARE * sizes.max()]
            raise DataError(
                f"The data show separation: the model predicts {outcome_name!r} "
                "perfectly in some rows, so the coefficients of "
                f"{listing(diverging.tolist())} have no finite estimate. Merge factor "
                "levels, or remove terms from the model."
            )
        return newton.coefficients

    def influences(self, coefficients: Array) -> list[Delayed]:
        """Return a task for each block that computes its rows' influence function."""
        bread = self._bread(coefficients)
        return self._tasks(partial(_influence_function, coefficients, bread))

    def sandwich(self, coefficients: Array, cov_type: str) -> tuple[Array, str]:
        """Return the covariance that treats the weights as fixed, and its type.

        The formulas are those of statsmodels (MacKinnon and White 1985).
        """
        bread = self._bread(coefficients)
        power = LEVERAGE_POWERS.get(cov_type, 0.0)
        meats = self._map(partial(_sandwich_terms, coefficients, bread, power))
        if any(meat is None for meat in meats):
            warn(
                f"{cov_type} standard errors are undefined here, because the model "
                "fits at least one row exactly. HC1 standard errors are reported "
                "instead.",
                InferenceWarning,
            )
            return self.sandwich(coefficients, "HC1")
        residual_df = self.n_rows - self._basis.rank
        correction = self.n_rows / residual_df if cov_type == "HC1" else 1.0
        if cov_type == "cluster":
            n_clusters = sum(each.n_clusters for each in self._summaries)
            correction = n_clusters / (n_clusters - 1) * (self.n_rows - 1) / residual_df
        return correction * np.sum(meats, axis=0), cov_type

    def _bread(self, coefficients: Array) -> Array:
        """Return the whole table's inverse information, of shape (rank, n_columns)."""
        return np.linalg.solve(self._sums(coefficients).observed, self.directions.T)

    def _sums(self, coefficients: Array) -> LikelihoodSums:
        """Add up the blocks' gradients and information matrices."""
        by_block = self._map(
            lambda _, likelihood, basis: likelihood.sums(basis, coefficients)
        )
        return LikelihoodSums(
            *(np.sum(parts, axis=0) for parts in zip(*by_block, strict=True))
        )

    def _check_step(
        self, typical_size: float, coefficients: Array, step: Array
    ) -> StepCheck:
        """Test for convergence in every block."""
        checks = self._map(
            lambda _, likelihood, basis: likelihood.check_step(
                basis, typical_size, coefficients, step
            )
        )
        return StepCheck(
            is_small=all(check.is_small for check in checks),
            is_final=all(check.is_final for check in checks),
        )

    def _tasks(self, work: Callable[..., Any]) -> list[Delayed]:
        """Return a task for each block that calls `work(rows, likelihood, basis)`."""
        largest = max(each.largest_outcome for each in self._summaries)
        call = partial(_with_likelihood, work, self._family, largest, self.directions)
        return [task(call, rows) for rows in self._rows]

    def _map(self, work: Callable[..., Any]) -> list[Any]:
        """Return `work(rows, likelihood, basis)` for every block."""
        return run(self._tasks(work), self._progress, "Regression")[0]


def _with_likelihood(
    work: Callable[..., Any],
    family: Any,
    largest_outcome: float,
    directions: Array,
    rows: RegressionRows,
) -> Any:
    """Call `work` with a block's rows, likelihood and orthonormal design matrix."""
    from kbalstats.regression.generalized import Likelihood

    likelihood = Likelihood(
        family, rows.outcome, rows.offset, rows.weights, largest_outcome
    )
    with managed_threads(limit=1), np.errstate(all="ignore"):
        return work(rows, likelihood, rows.matrix @ directions)


def _influence_function(
    coefficients: Array,
    bread: Array,
    rows: RegressionRows,
    likelihood: Any,
    basis: Array,
) -> Array:
    """Return the derivative of the coefficients with respect to each row's weight.

    `bread`, of shape (rank, n_columns), is the inverse information of the whole table.
    The result has the shape (n_rows, n_columns).
    """
    scores = likelihood.row_derivatives(basis @ coefficients + rows.offset).score
    return scores[:, None] * basis @ bread


def _sandwich_terms(
    coefficients: Array,
    bread: Array,
    power: float,
    rows: RegressionRows,
    likelihood: Any,
    basis: Array,
) -> Array | None:
    """Return one block's term of the sandwich covariance, or None if it is undefined.

    Each row's influence is divided by 1 minus its leverage, to the given `power`.
    """
    psi = _influence_function(coefficients, bread, rows, likelihood, basis)
    leverages = rows.weights * np.sum(basis**2, axis=1)
    if power and leverages.max() > FULL_LEVERAGE:
        return None
    influences = psi * (rows.weights / (1 - leverages) ** power)[:, None]
    if rows.clusters is not None:
        influences = totals(rows.clusters, influences)
    return influences.T @ influences

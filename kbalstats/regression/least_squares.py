"""Weighted least squares that does not depend on the units of the columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import DataError, InferenceWarning, warn
from kbalstats.naming.prose import Text, quoted, say
from kbalstats.regression.description import describe_terms

# Condition numbers. Past the first, columns of equal length are collinear. Past the
# second, the leverages that statsmodels takes from X'X have too few digits left.
_COLLINEAR, _ILL_CONDITIONED = 1e13, 1e6
# Past this, with the columns in their own units, a pseudo-inverse loses digits.
_UNEVEN = 1e10


class Basis:
    """Coordinates in which the columns of a weighted matrix are orthonormal.

    Attributes
    ----------
    directions
        The coefficients of each coordinate. The inverse of X'WX is their outer product.
    rank, lengths
        The number of coordinates, and the weighted length of each column.
    determined
        Which coefficients are not aliased with others.
    is_uneven
        Whether the columns' units are too far apart for statsmodels' own solver.
    """

    def __init__(self, matrix: Array, weights: Array) -> None:
        weighted = matrix * np.sqrt(weights)[:, None]
        self.lengths = np.linalg.norm(weighted, axis=0)
        self.lengths[self.lengths == 0] = 1.0
        triangle = np.linalg.qr(weighted / self.lengths, mode="r")
        _, values, right = np.linalg.svd(triangle)
        self.rank = rank = int(np.sum(values > values[0] / _COLLINEAR))
        self._rows, self._values, self._right = len(matrix), values[:rank], right
        self.directions = right[:rank].T / values[:rank] / self.lengths[:, None]
        self.determined = np.sum(right[rank:] ** 2, axis=0) < 1e-8
        spread = self.lengths.max() / self.lengths.min()
        self.is_uneven = spread * values[0] >= _UNEVEN * values[rank - 1]
        if rank < len(right) and not self.is_uneven:
            # Of the many solutions, take the shortest, as statsmodels does.
            aliased, _ = np.linalg.qr(right[rank:].T / self.lengths[:, None])
            self.directions -= aliased @ (aliased.T @ self.directions)

    def check(self, names: Sequence[str]) -> None:
        """Refuse a model that cannot be fitted accurately, and warn of aliases."""
        if self._rows <= len(names):
            raise DataError(
                f"The outcome model has {len(names):,} coefficients and only "
                f"{self._rows:,} rows with weight. Simplify it."
            )

        def involved(vectors: Array) -> Text:
            share = np.sum(vectors**2, axis=0)
            return quoted(n for n, s in zip(names, share, strict=True) if s > 1e-4)

        weak = self._values < self._values.max(initial=0) / _ILL_CONDITIONED
        if weak.any():
            raise DataError(
                f"The terms {involved(self._right[: self.rank][weak])} are so nearly "
                "collinear that the standard errors would be inaccurate. Wrap any "
                "with a large offset in center()."
            )
        if self.rank < len(names):
            warn(
                say(
                    "The terms {terms} are collinear, so their coefficients mean "
                    "nothing separately.",
                    terms=involved(self._right[self.rank :]),
                ),
                InferenceWarning,
            )


@dataclass(frozen=True)
class LinearCoefficients:
    """The statistic of a linear model. The outcome is NaN at rows left out."""

    names: tuple[str, ...]
    matrix: Array
    outcome: Array

    def describe(self) -> Text:
        """Return what to call the coefficients in a Methods section."""
        return say(
            "the coefficients of a weighted least-squares regression on {terms}",
            terms=describe_terms(self.names),
        )

    def __call__(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        """Return the coefficients, and psi = (X'WX)^-1 x e for each row."""
        matrix, outcome = self.matrix[rows], self.outcome[rows]
        basis = Basis(matrix, weights)
        coordinates = matrix @ basis.directions
        solution = (weights * outcome) @ coordinates
        residuals = outcome - coordinates @ solution
        values = np.where(basis.determined, basis.directions @ solution, np.nan)
        return values, (residuals[:, None] * coordinates) @ basis.directions.T

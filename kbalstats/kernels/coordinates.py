"""Place covariates in the space where the kernel measures distance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.runtime.memory import require_memory

# Directions this much shorter than the longest are collinearity, not information.
_RANK_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Covariates:
    """Covariates by cell: numeric columns, and factors as integer codes."""

    numeric: Array
    factors: Array

    def take(self, cells: Array) -> Covariates:
        """Return the given cells."""
        return Covariates(self.numeric[cells], self.factors[cells])


def coordinates(
    covariates: Covariates,
    counts: Array,
    *,
    scale: str | None = "std",
    categorical: str = "standardized",
) -> tuple[Array, int]:
    """Return one point for each cell, and dim(X).

    `counts` is the number of rows in each cell. Constant columns and absent levels
    are passed over, since either can arise in a bootstrap sample.
    """
    numeric = covariates.numeric[:, varies(covariates.numeric)]
    factors = [np.unique(c, return_inverse=True)[1] for c in covariates.factors.T]
    factors = [codes for codes in factors if codes.any()]
    width = numeric.shape[1] + sum(int(codes.max()) + 1 for codes in factors)
    require_memory(
        3 * 8.0 * len(counts) * width,
        f"A design of {len(counts):,} distinct rows by {width:,} columns",
        "Merge rare levels of the largest factor, or leave it out.",
    )
    parts = [numeric if scale is None else standardize(numeric, counts)]
    dimension = numeric.shape[1]
    for codes in factors:
        levels = int(codes.max()) + 1
        indicators = (codes[:, None] == np.arange(levels)).astype(float)
        if categorical == "hamming":
            parts.append(indicators * np.sqrt(0.5))
            dimension += 1
        else:
            parts.append(standardize(indicators, counts) * np.sqrt(1 - 1 / levels))
            dimension += levels - 1
    points = np.hstack(parts)
    if scale == "mahalanobis":
        points = whiten(points, counts)
        dimension = points.shape[1]
    return points, dimension


def varies(columns: Array) -> Array:
    """Tell which columns differ from a constant by more than rounding."""
    high, low = columns.max(axis=0), columns.min(axis=0)
    return high / 2 - low / 2 > 4 * np.finfo(float).eps * np.maximum(high, -low)


def standardize(columns: Array, counts: Array) -> Array:
    """Return (x - mean) / sd over the rows, for columns that vary."""
    total = counts.sum()
    # Shifting and shrinking first keeps a huge offset or unit from costing digits.
    columns = columns - (columns.max(axis=0) / 2 + columns.min(axis=0) / 2)
    columns /= np.abs(columns).max(axis=0)
    columns -= counts @ columns / total
    columns /= np.sqrt(np.einsum("i,ij,ij->j", counts, columns, columns) / (total - 1))
    return columns


def whiten(columns: Array, counts: Array) -> Array:
    """Return uncorrelated columns of unit variance that span the centred input."""
    columns = standardize(columns[:, varies(columns)], counts)
    if not columns.shape[1]:
        return columns
    root = np.sqrt(counts / (counts.sum() - 1))[:, None]
    triangle = np.linalg.qr(columns * root, mode="r")
    _, lengths, directions = np.linalg.svd(triangle, full_matrices=False)
    kept = lengths > _RANK_TOLERANCE * lengths[0]
    return columns @ (directions[kept].T / lengths[kept])

"""Features of a dose and the covariates together: each one's own, and their products.

The kernel is (1 + k_x)(1 + k_a), with both kernels centred in the target. Were the dose
independent of the covariates, every feature of it would have mean zero.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.scaling import normal_scores, standardize, whiten
from kbalstats.inference.splines import heaps
from kbalstats.kernels.cholesky import Factor
from kbalstats.kernels.functions import Gaussian, Kernel
from kbalstats.runtime.memory import require_memory
from kbalstats.runtime.threads import blocks, thread_each, thread_sum

_COVARIATE_RANK, _DOSE_RANK = 256, 12
_LINEAR_SHARE = 0.25
# A feature with under this share of the largest variance is rounding or too slight.
_SLIGHT = 1e-8
_BLOCK = 2048


@dataclass(frozen=True)
class MainEffects:
    """Features of one variable: a constant, then uncorrelated ones of mean zero.

    `values` has a row for each distinct point, and `cell` gives each unit's point.
    """

    values: Array
    variances: Array
    cell: Array

    @classmethod
    def of(cls, columns: Array, cell: Array, target: Array) -> MainEffects:
        """Return the principal components of `columns` in the target."""
        mass = np.bincount(cell, target, len(columns))
        mean = mass @ columns
        parts = blocks(len(columns), _BLOCK)

        def moments(part: slice) -> Array:
            block = (columns[part] - mean) * np.sqrt(mass[part, None])
            return block.T @ block

        def rotate(part: slice) -> None:
            values[part, 1:] = (columns[part] - mean) @ axes

        variances, axes = np.linalg.eigh(thread_sum(moments, parts))
        kept = np.flatnonzero(variances > _SLIGHT * variances.max(initial=0))[::-1]
        axes = axes[:, kept]
        values = np.ones((len(columns), 1 + len(kept)))
        thread_each(rotate, parts)
        return cls(values, np.append(1.0, variances[kept]), cell)

    @classmethod
    def spanning(cls, columns: Array, cell: Array, target: Array) -> MainEffects:
        """Return features that span `columns`, which are whitened first."""
        return cls.of(whiten(columns, np.bincount(cell)), cell, target)

    def at(self, rows: Array | slice) -> Array:
        """Return the features of these rows, with a column for each feature."""
        return self.values[self.cell[rows]]


@dataclass(frozen=True)
class Products:
    """Chosen products of a feature of the covariates and one of the dose.

    The two rows of `pairs` say which. Index 0 is the constant, so a pair that has it
    is a feature of the other variable alone.
    """

    covariates: MainEffects
    dose: MainEffects
    pairs: Array

    @classmethod
    def leading(
        cls, covariates: MainEffects, dose: MainEffects, most: int | None
    ) -> Products:
        """Return the products of greatest variance, but for the constant."""
        variances = np.outer(covariates.variances, dose.variances)
        variances[0, 0] = 0.0
        order = np.argsort(-variances, axis=None, kind="stable")
        order = order[variances.flat[order] > _SLIGHT * variances.max()][:most]
        return cls(covariates, dose, np.array(np.unravel_index(order, variances.shape)))

    def __len__(self) -> int:
        return self.pairs.shape[1]

    def at(self, rows: Array) -> Array:
        """Return a column of features for each of a few rows."""
        left, right = (m.at(rows).T.copy() for m in (self.covariates, self.dose))
        return left[self.pairs[0]] * right[self.pairs[1]]

    def write(self, rows: Array, into: Array) -> None:
        """Put the features of many rows into an array of any precision."""

        def work(part: slice) -> None:
            into[:, part] = self.at(rows[part])

        thread_each(work, blocks(len(rows), _BLOCK))

    def by_dose_feature(self, slopes: Array) -> Array:
        """Return by row what multiplies each feature of the dose in `slopes @ self`.

        What depends on the dose alone is left out.
        """
        table = np.zeros((len(self.covariates.variances), len(self.dose.variances)))
        table[*self.pairs] = slopes
        table[0] = 0.0
        return (self.covariates.values @ table)[self.covariates.cell]


def margins(
    kernel: Kernel, cell: Array, doses: Array, target: Array, seed: int
) -> tuple[MainEffects, MainEffects]:
    """Return the features of the covariates, and those of the dose.

    The dose's kernel is Gaussian in its normal scores, which a long tail cannot crowd
    together, with a heap set apart from its neighbours. To that is added a share of
    the linear kernel, which alone sees how far out the tails are. If the covariates'
    kernel is linear, the dose's is too.
    """
    values, position, counts = np.unique(doses, return_inverse=True, return_counts=True)
    if kernel.is_linear:
        return (
            MainEffects.spanning(kernel.points, cell, target),
            MainEffects.spanning(values[:, None], position, target),
        )
    scores = standardize(normal_scores(values[:, None], counts), counts)
    points = np.column_stack([scores, values[:, None] == heaps(values, counts)])
    smooth = _factor(Gaussian(points, 1.0), position, _DOSE_RANK, seed)
    linear = np.sqrt(_LINEAR_SHARE) * standardize(values[:, None], counts)
    return (
        MainEffects.of(_factor(kernel, cell, _COVARIATE_RANK, seed), cell, target),
        MainEffects.of(np.hstack([smooth, linear]), position, target),
    )


def _factor(kernel: Kernel, cell: Array, rank: int, seed: int) -> Array:
    """Return a row of features for each point, scaled to a mean diagonal of 1."""
    counts = np.bincount(cell).astype(float)
    require_memory(32.0 * len(kernel) * rank, "A dose's features", "Use fewer rows.")
    factor = Factor(kernel, counts, seed)
    factor.grow_to(rank, error=1e-10)
    columns = factor.columns(slice(None))
    columns /= np.sqrt(counts @ kernel.diagonal() / counts.sum())
    return columns.T

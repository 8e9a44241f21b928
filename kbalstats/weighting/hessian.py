"""The dual's Hessian, Z diag(c) Z' + penalty, kept near enough to steer by.

To build it takes as long as tens or hundreds of steps. But from one step to the next,
and from r to r + 1, the curvature c changes much in only a few columns of Z, and only
those are brought up to date. Its errors slow the solver, and never reach the weights.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from kbalstats._typing import Array
from kbalstats.kernels import thresholds
from kbalstats.runtime.threads import blocks, thread_sum
from kbalstats.weighting.features import Features

# A column is stale once its curvature has changed by this share of itself,
_STALE = 0.25
# and by this share of the mean: under poor overlap most have no weight to speak of.
_NEGLIGIBLE = 1e-4
# Single precision will do while no pivot falls under this share of its diagonal entry.
_ROUGH_PIVOT = 1e-4


class _Cholesky(NamedTuple):
    """The first rows of a Cholesky factor, and the diagonal of what they leave."""

    upper: Array
    across: Array | None = None
    remainder: Array | None = None


class Hessian:
    """The first rows of Z diag(c) Z', and if those are not all, its diagonal too."""

    def __init__(self, features: Features) -> None:
        self._features, self._is_rough = features, features.is_rough
        self._curvature = self._penalty = np.empty(0)
        self._width, self._sums = 0, np.empty((0, 0))
        self._factor: _Cholesky | None = None

    def prepare(self, curvature: Array, penalty: Array) -> None:
        """Get ready for a problem with one feature for each entry of `penalty`."""
        size, self._penalty, self._factor = len(penalty), penalty, None
        if size > self._sums.shape[1]:
            # A few features ahead, since a search asks for them next.
            room = min(len(self._features), size + min(size // 8, 24))
            # The last of many features are small rows of a factor of K, which a penalty
            # nearly outweighs. Their diagonal will do, until steps prove otherwise.
            whole = thresholds.WHOLE_HESSIAN_UP_TO
            is_partial = size > whole and penalty.any()
            self._rebuild(curvature, whole // 2 if is_partial else room, room)

    def improve(self, curvature: Array, budget: float, slack: float) -> bool:
        """Update toward `curvature` if `budget` flops will do; tell whether it did.

        A `slack` of 1 leaves the usual errors in place, and 0 leaves none.
        """
        width, size = self._width, self._sums.shape[1]
        column_flops = float(width * (2 * size - width))
        if not slack:
            self._is_rough = False
            self._rebuild(curvature, size, size)
        elif curvature is self._curvature:
            return False
        elif 2 * column_flops * len(curvature) < budget:
            self._rebuild(curvature, min(size, 2 * width), size)
        else:
            change = curvature - self._curvature
            allowed = _STALE * np.minimum(curvature, self._curvature)
            allowed += _NEGLIGIBLE * curvature.sum() / len(curvature)
            is_stale = np.abs(change) > slack * allowed
            count = np.count_nonzero(is_stale)
            if not count or column_flops * (count + width / 2) > budget:
                return False
            self._sums += self._sum(change, np.flatnonzero(is_stale & (change > 0)))
            self._sums -= self._sum(-change, np.flatnonzero(is_stale & (change < 0)))
            self._curvature = np.where(is_stale, curvature, self._curvature)
            self._factor = None
        return True

    def solve(self, vector: Array) -> Array:
        """Return the inverse times `vector`."""
        upper, across, remainder = self._factor = self._factor or self._factorize()
        head = blas.dtrsv(upper, vector[: len(upper)], trans=1)
        if across is None:
            return blas.dtrsv(upper, head)
        tail = (vector[len(upper) :] - head @ across) / remainder
        return np.append(blas.dtrsv(upper, head - across @ tail), tail)

    def _rebuild(self, curvature: Array, width: int, size: int) -> None:
        self._curvature, self._width, self._factor = curvature, width, None
        if self._features.is_small and width == size:
            block = self._features.exact[:size] * np.sqrt(curvature)
            self._sums = block @ block.T
        else:
            # A partial Hessian has its diagonal as one more row.
            self._sums = np.zeros((width + 1 if width < size else width, size))
            used = np.flatnonzero(curvature > 1e-18 * curvature.max())
            self._sums += self._sum(curvature, used)

    def _sum(self, mass: Array, columns: Array) -> Array | float:
        """Return some columns' share of the sums, for the given mass on each."""
        width, size = self._width, self._sums.shape[1]
        values = self._features.rough if self._is_rough else self._features.exact
        dtype = np.float32 if self._is_rough else np.float64

        def work(part: slice) -> Array:
            chosen = columns[part]
            root: Array = np.sqrt(mass[chosen]).astype(dtype)
            if chosen[-1] - chosen[0] < len(chosen):
                block = values[:size, chosen[0] : chosen[-1] + 1] * root
            else:
                block = values[:size].take(chosen, axis=1).astype(dtype, copy=False)
                block *= root
            if width == size:
                return (block @ block.T).astype(float, copy=False)
            squares = np.einsum("ij,ij->i", block, block)
            return np.vstack([block[:width] @ block.T, squares], dtype=float)

        if not len(columns):
            return 0.0
        block_size = max(512, 2**17 // size, len(columns) // 64)
        return thread_sum(work, blocks(len(columns), block_size))

    def _factorize(self) -> _Cholesky:
        """Return the factor, damped just enough to exist."""
        sums, penalty, size = self._sums, self._penalty, len(self._penalty)
        width = min(size, self._width)
        diagonal = sums.diagonal()[:width] + penalty[:width]
        damping = 1e-14 * max(diagonal.max(), 1e-6)
        while True:
            square = sums[:width, :width].copy()
            square.flat[:: width + 1] = diagonal + damping
            upper, failed = lapack.dpotrf(square.T, overwrite_a=True, clean=False)
            if self._is_rough and (
                failed or (upper.diagonal() ** 2 < _ROUGH_PIVOT * diagonal).any()
            ):
                self._is_rough = False
                self._rebuild(self._curvature, self._width, sums.shape[1])
                return self._factorize()
            if not failed:
                break
            damping *= 100
        if width == size:
            return _Cholesky(upper)
        across = solve_triangular(upper, sums[:width, width:size], trans="T")
        remainder = sums[-1, width:size] - np.einsum("ij,ij->j", across, across)
        remainder = np.maximum(remainder, damping) + penalty[width:]
        return _Cholesky(upper, across, remainder)

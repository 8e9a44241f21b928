"""The dual's Hessian, Z diag(c) Z' + penalty, kept near enough to steer by.

To build it takes as long as tens or hundreds of steps. But from one step to the next,
and from r to r + 1, the curvature c changes much in only a few columns of Z, and only
those are brought up to date. Its errors slow the solver, and never reach the weights.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from kbalstats._typing import Array
from kbalstats.runtime.threads import blocks, thread_sum
from kbalstats.weighting.features import Features

# A column is stale once its curvature has changed by this share of itself,
_STALE = 0.25
# and by this share of the mean: under poor overlap most have no weight to speak of.
_NEGLIGIBLE = 1e-4
# Single precision will do while no pivot falls under this share of its diagonal entry.
_ROUGH_PIVOT = 1e-4
# Under a penalty, the features past this many are at first given only their diagonal.
# They are the small rows of a factor of K, which the penalty nearly outweighs.
_FIRST_WIDTH = 512


class Hessian:
    """The first rows of Z diag(c) Z', and a partial Cholesky factor of them."""

    def __init__(self, features: Features) -> None:
        self._features, self._is_rough = features, features.rough.dtype != np.float64
        self._held = np.zeros(features.exact.shape[1])
        self._rows, self._diagonal = np.empty((0, 0)), np.empty(0)

    def prepare(self, curvature: Array, penalty: Array) -> None:
        """Get ready for a problem with one feature for each entry of `penalty`."""
        size, self._penalty = len(penalty), penalty
        if size > len(self._diagonal):
            # A few features ahead, since a search asks for them next.
            room = min(len(self._features), size + min(size // 8, 24))
            partial = penalty.any() and size > 2 * _FIRST_WIDTH
            self._rebuild(curvature, _FIRST_WIDTH if partial else room, room)
        self._factorize(curvature)

    def improve(self, curvature: Array, budget: float, slack: float) -> bool:
        """Come nearer to the truth if `budget` flops will do, and tell whether so.

        A `slack` of 1 leaves the usual errors in place, and 0 leaves none.
        """
        width, size = self._rows.shape
        each = float(width * (2 * size - width))  # flops for a column
        if not slack:
            self._is_rough = False
            self._rebuild(curvature, size, size)
        elif each * len(curvature) < budget / 2:
            self._rebuild(curvature, min(size, 2 * width), size)
        else:
            change = curvature - self._held
            allowed = _STALE * np.minimum(curvature, self._held)
            allowed += _NEGLIGIBLE * curvature.sum() / len(curvature)
            stale = np.flatnonzero(np.abs(change) > slack * allowed)
            if not len(stale) or each * (len(stale) + width / 2) > budget:
                return False
            self._add(stale[change[stale] > 0], change, 1.0)
            self._add(stale[change[stale] < 0], -change, -1.0)
            self._held[stale] = curvature[stale]
        self._factorize(curvature)
        return True

    def solve(self, vector: Array) -> Array:
        """Return the inverse times `vector`."""
        upper, across = self._upper, self._across
        head = blas.dtrsv(upper, vector[: len(upper)], trans=1)
        if not across.size:
            return blas.dtrsv(upper, head)
        tail = (vector[len(upper) :] - head @ across) / self._remainder
        return np.append(blas.dtrsv(upper, head - across @ tail), tail)

    def _rebuild(self, curvature: Array, width: int, size: int) -> None:
        self._rows, self._diagonal = np.zeros((width, size)), np.zeros(size)
        self._held = curvature * (curvature > 1e-18 * curvature.max())
        self._add(np.flatnonzero(self._held), self._held, 1.0)

    def _add(self, columns: Array, mass: Array, sign: float) -> None:
        """Add or subtract some columns' share, for the given mass on each."""
        width, size = self._rows.shape
        values = (self._features.rough if self._is_rough else self._features.exact)[
            :size
        ]
        dtype = np.float32 if self._is_rough else np.float64

        def work(part: slice) -> Array:
            chosen = columns[part]
            root = np.sqrt(mass[chosen]).astype(dtype)
            if chosen[-1] - chosen[0] < len(chosen):
                block = values[:, chosen[0] : chosen[-1] + 1] * root
            else:
                block = values.take(chosen, axis=1).astype(dtype, copy=False)
                block *= root
            if width == size:
                return (block @ block.T).astype(float, copy=False)
            squares = np.einsum("ij,ij->i", block, block)
            return np.vstack([block[:width] @ block.T, squares], dtype=float)

        if len(columns):
            total = thread_sum(work, blocks(len(columns), max(1024, 2**17 // size)))
            total *= sign
            self._rows += total[:width]
            self._diagonal += total.diagonal() if width == size else total[-1]

    def _factorize(self, curvature: Array) -> None:
        """Find the Cholesky factor, damped just enough to exist."""
        size = len(self._penalty)
        width = min(size, len(self._rows))
        diagonal = self._diagonal[:size] + self._penalty
        damping = 1e-14 * max(diagonal.max(), 1e-6)
        while True:
            square = self._rows[:width, :width].copy()
            np.fill_diagonal(square, diagonal[:width] + damping)
            upper, failed = lapack.dpotrf(square.T, overwrite_a=True, clean=False)
            if self._is_rough and (
                failed
                or (upper.diagonal() ** 2 < _ROUGH_PIVOT * diagonal[:width]).any()
            ):
                self._is_rough = False
                self._rebuild(curvature, *self._rows.shape)
                return self._factorize(curvature)
            if not failed:
                break
            damping *= 100
        self._upper, self._across = upper, self._rows[:width, width:size]
        if width < size:
            self._across = across = solve_triangular(upper, self._across, trans="T")
            remainder = self._diagonal[width:] - np.einsum("ij,ij->j", across, across)
            self._remainder = np.maximum(remainder, damping) + self._penalty[width:]
        return None

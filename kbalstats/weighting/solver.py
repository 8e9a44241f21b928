"""Newton's method on the dual of the weighting problem.

For one group, with features Z whose first row is constant, target means m and
scores a = λ'Z, the dual is to minimise

    Σ q ψ(a) - λ'm + ½ Σ_j penalty_j λ_j².

Its gradient, Z w - m + penalty·λ, is the constraint residual. A zero penalty makes
a feature's balance exact; a positive one lets it be traded for even weights.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from kbalstats._typing import Array
from kbalstats.runtime.progress import report
from kbalstats.runtime.threads import blocks, thread_map, thread_sum
from kbalstats.weighting.divergences import Divergence

TOLERANCE = 1e-10  # on the residual; features have unit mean square
_MAX_ITERATIONS = 200
_BLOCK = 2048
# An old Hessian is used again for as long as it cuts the residual to this share.
_REUSE = 0.05
# Rows whose curvature adds up to this share of the residual are left out of a Hessian.
_NEGLIGIBLE = 1e-3
# Features of more entries than this are multiplied in blocks, on several threads.
_SMALL = 2**20


@dataclass(frozen=True)
class Solution:
    """Weights over a group's cells that meet the constraints, and their multipliers."""

    weights: Array
    multipliers: Array


class _Point(NamedTuple):
    scores: Array
    value: float
    weights: Array
    curvature: Array


def solve(
    features: Array,
    means: Array,
    base: Array,
    divergence: Divergence,
    *,
    start: Array | None = None,
    penalty: Array | None = None,
) -> Solution | None:
    """Return the weights nearest to `base` with `features @ weights == means`.

    `start` holds multipliers for the leading features. The result is `None` unless
    the residual fell under the tolerance.
    """
    dual = _Dual(features, means, base, divergence, penalty)
    multipliers = np.zeros(len(features))
    if start is not None:
        multipliers[: len(start)] = start
    with suppress(_Stalled):
        return _newton(dual, multipliers, shortcuts=True)
    # Giving up ends the search over r, so it must not be the fault of a shortcut.
    with suppress(_Stalled):
        return _newton(dual, np.zeros(len(features)), shortcuts=False)
    return None


class _Stalled(Exception):
    """Newton's method found neither a solution nor a proof that there is none."""


def _newton(dual: _Dual, multipliers: Array, shortcuts: bool) -> Solution | None:
    point = dual.at(multipliers, dual.scores(multipliers))
    factor, previous = None, np.inf
    for _ in range(_MAX_ITERATIONS):
        if point is None:
            break
        gradient = dual.gradient(multipliers, point)
        residual = np.abs(gradient).max()
        if residual < TOLERANCE:
            return Solution(point.weights / point.weights.sum(), multipliers)
        if dual.proves_infeasible(multipliers, point.scores):
            return None
        if factor is None or not shortcuts or residual > _REUSE * previous:
            factor = dual.factorize(point, _NEGLIGIBLE * min(residual, 1.0) * shortcuts)
        previous = residual
        step = -lapack.dpotrs(factor, gradient)[0]
        change = dual.scores(step)
        if dual.proves_infeasible(step, change):
            return None
        length, point = dual.line_search(multipliers, point, step, change, gradient)
        multipliers = multipliers + length * step
    raise _Stalled


class _Dual:
    """The dual objective of one group, and the linear algebra on its features."""

    def __init__(
        self,
        features: Array,
        means: Array,
        base: Array,
        divergence: Divergence,
        penalty: Array | None,
    ) -> None:
        self._features, self._means, self._base = features, means, base
        self._divergence = divergence
        self._penalty = np.zeros(len(features)) if penalty is None else penalty
        self._is_penalized = penalty is not None
        self._is_small = features.size <= _SMALL and features.dtype == np.float64
        self._parts = blocks(len(base), max(_BLOCK, 2**18 // len(features)))

    def scores(self, multipliers: Array) -> Array:
        if self._is_small:
            return multipliers @ self._features
        pieces = thread_map(lambda p: multipliers @ self._double(p), self._parts)
        return np.concatenate(list(pieces))

    def at(self, multipliers: Array, scores: Array) -> _Point | None:
        terms = self._divergence(scores)
        if terms is None:
            return None
        conjugate, ratio, curvature = terms
        linear = self._means - 0.5 * self._penalty * multipliers
        value = float(self._base @ conjugate - multipliers @ linear)
        return _Point(scores, value, self._base * ratio, curvature)

    def gradient(self, multipliers: Array, point: _Point) -> Array:
        weights = point.weights
        if self._is_small:
            achieved = self._features @ weights
        else:
            achieved = thread_sum(lambda p: self._double(p) @ weights[p], self._parts)
        return achieved - self._means + self._penalty * multipliers

    def factorize(self, point: _Point, negligible: float) -> Array:
        """Return the Cholesky factor of the Hessian, damped just enough to exist."""
        curvature = self._base * point.curvature
        # Under poor overlap most rows have no weight to speak of, and add nothing.
        least = negligible * curvature.sum() / len(curvature)

        def work(part: slice) -> Array:
            block, mass = self._features[:, part], curvature[part]
            kept = np.flatnonzero(mass > least)
            if len(kept) < 0.6 * len(mass):
                block, mass = block.take(kept, axis=1), mass[kept]
            block = block * np.sqrt(mass)
            return block @ block.T

        hessian = thread_sum(work, [slice(None)] if self._is_small else self._parts)
        if not self._is_small:
            report(f"weights on {len(hessian) - 1} features")
        diagonal = hessian.diagonal() + self._penalty
        damping = 1e-14 * max(diagonal.max(), 1e-6)
        while True:
            np.fill_diagonal(hessian, diagonal + damping)
            factor, failed = lapack.dpotrf(hessian)
            if not failed:
                return factor
            damping *= 100

    def line_search(
        self,
        multipliers: Array,
        point: _Point,
        step: Array,
        change: Array,
        gradient: Array,
    ) -> tuple[float, _Point | None]:
        """Halve the step until the objective falls enough (Armijo's rule)."""
        slope = float(gradient @ step)
        # Near the solution the fall is smaller than the objective's own rounding.
        rounding = 1e-14 * (1 + abs(point.value) + np.abs(multipliers).sum())
        length = 1.0
        for _ in range(100):
            trial = self.at(multipliers + length * step, point.scores + length * change)
            if trial and trial.value <= point.value + 1e-4 * length * slope + rounding:
                return length, trial
            length /= 2
        return 0.0, None

    def proves_infeasible(self, direction: Array, scores: Array) -> bool:
        """Tell whether `direction` separates the target from every row of the group.

        No average of the rows can then reach the target, so there is no solution.
        """
        if self._is_penalized:
            return False
        gap = direction @ self._means - scores.max()
        return bool(gap > 0 and gap > TOLERANCE * np.abs(direction).sum())

    def _double(self, part: slice) -> Array:
        return self._features[:, part].astype(np.float64, copy=False)

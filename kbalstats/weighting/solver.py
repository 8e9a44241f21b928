"""Find one group's weights, by Newton's method on the dual.

The first attempt takes shortcuts: rough products, and an old Hessian that the steps
already taken correct (L-BFGS). They change the way to the solution and not the
solution, whose residual must be under the tolerance however it was reached.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from kbalstats._typing import Array
from kbalstats.runtime.progress import report
from kbalstats.weighting.cells import Caps, CellProblem
from kbalstats.weighting.divergences import Divergence
from kbalstats.weighting.dual import TOLERANCE, Dual, Point
from kbalstats.weighting.features import Features
from kbalstats.weighting.hessian import Hessian

_MAX_ITERATIONS = 200
# The Hessian is left alone for as long as a step cuts the residual to this share.
_REUSE = 0.05
_REMEMBERED_STEPS = 20
# A step that does not halve the residual leaves the Hessian this share of its slack.
_TIGHTEN = 0.8
# A step takes as long as this many flops of a matrix product: for each entry of the
# features, and for the interpreter.
_STEP_PER_ENTRY, _STEP_OVERHEAD = 30, 8e6


@dataclass(frozen=True)
class Solution:
    """Weights that meet the constraints, and their multipliers."""

    weights: Array
    multipliers: Array


def solve(
    features: Array,
    means: Array,
    base: Array,
    divergence: Divergence,
    *,
    start: Array | None = None,
    penalty: Array | None = None,
    caps: Caps | None = None,
) -> Solution | None:
    """Return the weights nearest to `base` with `features @ weights == means`.

    The first feature must be 1. `start` holds multipliers for the leading features,
    `penalty` relaxes each feature's balance as `Dual` defines, and `caps` bounds the
    weights. The result is `None` unless the residual fell under the tolerance.
    """
    solver = Solver(features, means, base, divergence, caps)
    return solver.solve(start=start, penalty=penalty)


class Solver:
    """Solves a series of problems on the same features, keeping the Hessian."""

    def __init__(
        self,
        features: Array,
        means: Array,
        base: Array,
        divergence: Divergence,
        caps: Caps | None = None,
    ) -> None:
        self._features, self._means, self._base = Features.of(features), means, base
        self._divergence = divergence if caps is None else caps.restrict(divergence)
        self._caps = caps
        self._hessian = Hessian(self._features)

    def solve(
        self,
        size: int | None = None,
        *,
        start: Array | None = None,
        penalty: Array | None = None,
    ) -> Solution | None:
        """Balance the first `size` features, as the function `solve` does all."""
        size = size or len(self._features)
        dual = Dual(
            self._features.leading(size),
            self._means[:size],
            self._base,
            self._divergence,
            np.zeros(size) if penalty is None else penalty,
            self._caps,
        )
        multipliers = np.zeros(size)
        if start is not None:
            multipliers[: len(start)] = start
        with suppress(_Stalled):
            return _minimize(dual, self._hessian, multipliers)
        # Giving up ends the search over r, so it must not be the fault of a shortcut.
        self._hessian = Hessian(self._features)
        with suppress(_Stalled):
            plain = replace(dual, exact=True)
            return _minimize(plain, Hessian(dual.features), np.zeros(size))
        return None


class _Stalled(Exception):
    """Newton's method found neither a solution nor a proof that there is none."""


def _minimize(dual: Dual, hessian: Hessian, start: Array) -> Solution | None:
    """Return the solution, or `None` if there is provably none, or raise `_Stalled`."""
    point = dual.at(start, exact=dual.exact)
    steering = None
    for _ in range(_MAX_ITERATIONS):
        if point is None:
            break
        residual = float(np.abs(point.gradient).max())
        if point.error_bound > max(residual, TOLERANCE / 10):
            point = dual.at(point.multipliers, exact=True)
            continue
        if residual + point.error_bound < TOLERANCE:
            return Solution(point.weights / point.weights.sum(), point.multipliers)
        if dual.is_unbounded(point.multipliers, point.scores):
            return None
        steering = steering or _Steering(dual, hessian, point)
        step = steering.step(point, residual)
        change = dual.features.scores(step, exact=dual.exact)
        if dual.is_unbounded(step, change):
            return None
        advanced = dual.advance(point, step, change)
        if advanced is not None:
            steering.record(point, advanced)
        point = advanced
    raise _Stalled


class _Steering:
    """Chooses each step, and when the Hessian is worth improving.

    That is when progress is slow, and the steps since the last improvement have cost
    as much as this one would. Neither can then waste much more than the other uses.
    """

    def __init__(self, dual: Dual, hessian: Hessian, point: Point) -> None:
        hessian.prepare(point.curvature, dual.penalty)
        self._hessian = hessian
        self._slack = 0.0 if dual.exact else 1.0
        self._cost = _STEP_PER_ENTRY * dual.features.exact.size + _STEP_OVERHEAD
        self._budget = self._cost
        self._last_residual = 0.0
        self._secants: deque[tuple[Array, Array]] = deque(maxlen=_REMEMBERED_STEPS)

    def step(self, point: Point, residual: float) -> Array:
        """Return the quasi-Newton step, by the two loops of L-BFGS."""
        is_slow = residual > _REUSE * self._last_residual or not self._slack
        if is_slow and self._hessian.improve(
            point.curvature, self._budget, self._slack
        ):
            self._secants.clear()
            self._budget = 0.0
        self._budget += self._cost
        if residual > 0.5 * self._last_residual > 0:
            self._slack *= _TIGHTEN
        self._last_residual = residual
        if self._cost > 100 * _STEP_OVERHEAD:
            report(f"weights on {len(point.gradient) - 1} features")
        step, alphas = -point.gradient, []
        for secant_step, gradient_change in reversed(self._secants):
            alphas.append(secant_step @ step)
            step -= alphas[-1] * gradient_change
        step = self._hessian.solve(step)
        for secant_step, gradient_change in self._secants:
            step += (alphas.pop() - gradient_change @ step) * secant_step
        return step

    def record(self, old: Point, new: Point) -> None:
        """Keep the step between two points, and the change in the gradient over it."""
        step = new.multipliers - old.multipliers
        gradient_change = new.gradient - old.gradient
        if (curvature := step @ gradient_change) > 0:
            scale = curvature**0.5
            self._secants.append((step / scale, gradient_change / scale))


class GroupSolver:
    """A solver for each group. Each solve starts from the last that succeeded.

    `features` holds each group's, at its support, and `means` are the target's.
    """

    def __init__(
        self,
        problem: CellProblem,
        features: Sequence[Array],
        means: Array,
        divergence: Divergence,
    ) -> None:
        self._problem, self._supports = problem, problem.supports()
        caps = problem.caps or [None] * len(problem.reweighted)
        self._solvers = [
            Solver(values, means, base[base > 0], divergence, bounds)
            for values, base, bounds in zip(features, problem.base, caps, strict=True)
        ]
        self.starts = np.empty((len(problem.reweighted), 0))

    def solve(self, size: int, ridge: Array | None = None) -> Array | None:
        """Return each group's weights over all cells, or `None` if any has none.

        The first `size` features are balanced. A group of n rows has the penalty
        `ridge / n` on each.
        """
        weights = np.zeros(self._problem.base.shape)
        starts = []
        for group, solver in enumerate(self._solvers):
            start = self.starts[group]
            solution = solver.solve(
                size,
                start=start if len(start) <= size else None,
                penalty=None if ridge is None else ridge / self._problem.sizes[group],
            )
            if solution is None:
                return None
            weights[group, self._supports[group]] = solution.weights
            starts.append(solution.multipliers)
        self.starts = np.array(starts)
        return weights

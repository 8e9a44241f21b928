"""Find one group's weights, by Newton's method on the dual.

With features Z whose first row is constant, target means m and scores a = λ'Z, the
dual is to minimise

    Σ q ψ(a) - λ'm + ½ Σ_j penalty_j λ_j².

Its gradient, Z w - m + penalty·λ, is the constraint residual. A zero penalty makes
a feature's balance exact; a positive one lets it be traded for even weights.

The first attempt takes shortcuts: rough products, and an old Hessian that the steps
already taken correct (L-BFGS). They change the way to the solution and not the
solution, whose residual must be under the tolerance however it was reached.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kbalstats._typing import Array
from kbalstats.runtime.progress import report
from kbalstats.weighting.cells import Caps, CellProblem
from kbalstats.weighting.divergences import Divergence
from kbalstats.weighting.features import Features
from kbalstats.weighting.hessian import Hessian

TOLERANCE = 1e-10  # on the residual; features have unit mean square
_MAX_ITERATIONS = 200
# The Hessian is left alone for as long as a step cuts the residual to this share.
_REUSE = 0.05
_REMEMBERED_STEPS = 20
# A step that does not halve the residual leaves the Hessian this share of its slack.
_TIGHTEN = 0.8
# A step takes as long as this many flops of a matrix product: for each entry of the
# features, and for the interpreter.
_STEP_PER_ENTRY, _STEP_OVERHEAD = 30, 8e6


class Iterate(NamedTuple):
    """The dual at some multipliers, with a bound on the error of its gradient."""

    multipliers: Array
    scores: Array
    value: float
    weights: Array
    curvature: Array
    gradient: Array
    error_bound: float


@dataclass(frozen=True)
class Dual:
    """The dual objective. Unless `exact`, its steps use single-precision products."""

    features: Features
    means: Array
    base: Array
    divergence: Divergence
    penalty: Array
    caps: Caps | None
    exact: bool = False

    def at(self, multipliers: Array, *, exact: bool) -> Iterate | None:
        """Return the point, or `None` outside the divergence's domain."""
        scores = self.features.scores(multipliers, exact=exact)
        if (evaluated := self._evaluate(multipliers, scores)) is None:
            return None
        _, weights, _ = evaluated
        totals = self.features.totals(weights, exact=exact)
        gradient = totals - self.means + self.penalty * multipliers
        error_bound = 0.0 if exact else float(weights @ self.features.rounding)
        return Iterate(multipliers, scores, *evaluated, gradient, error_bound)

    def advance(self, point: Iterate, step: Array, change: Array) -> Iterate | None:
        """Go along `step`, which adds `change` to the scores, until the value falls.

        The first try is the least of a parabola, and is halved by Armijo's rule.
        """
        slope = float(point.gradient @ step)
        curvature = float(point.curvature @ change**2 + self.penalty @ step**2)
        length = -slope / curvature if 0 < -slope < 2 * curvature else 1.0
        # Near the solution the fall is smaller than the objective's own rounding.
        noise = 1e-14 * (1 + abs(point.value) + np.abs(point.multipliers).sum())
        if point.error_bound:
            noise += np.abs(step).sum() * point.error_bound
        for _ in range(100):
            multipliers = point.multipliers + length * step
            scores = point.scores + length * change
            trial = self._evaluate(multipliers, scores)
            if trial and trial[0] <= point.value + 1e-4 * length * slope + noise:
                break
            length /= 2
        else:
            return None
        _, weights, _ = trial
        if self.exact or self.features.is_small:
            totals = self.features.totals(weights, exact=True)
            gradient = totals - self.means + self.penalty * multipliers
            return Iterate(multipliers, scores, *trial, gradient, error_bound=0.0)
        # Only what has changed is multiplied, so the error shrinks with the steps.
        shift = weights - point.weights
        gradient = point.gradient + self.features.totals(shift, exact=False)
        gradient += length * self.penalty * step
        error_bound = point.error_bound + np.abs(shift) @ self.features.rounding
        return Iterate(multipliers, scores, *trial, gradient, error_bound)

    def is_unbounded(self, direction: Array, scores: Array) -> bool:
        """Tell whether the dual falls for ever along `direction`, with these scores.

        The target then lies beyond every allowed average of the rows: it is a proof
        that no weights exist, so it never rests on rough scores.
        """
        return (
            self._separates(direction, scores)
            and not self.penalty.any()
            and self._separates(direction, self.features.scores(direction, exact=True))
        )

    def _separates(self, direction: Array, scores: Array) -> bool:
        reach = scores.max()
        if self.caps is not None:
            reach = min(reach, self.caps.reach(scores))
        gap = direction @ self.means - reach
        return bool(gap > 0 and gap > TOLERANCE * np.abs(direction).sum())

    def _evaluate(
        self, multipliers: Array, scores: Array
    ) -> tuple[float, Array, Array] | None:
        """Return the value, weights and curvature, or `None` outside the domain."""
        if (terms := self.divergence.terms(scores)) is None:
            return None
        conjugate, ratio, curvature = terms
        linear = self.means - 0.5 * self.penalty * multipliers
        value = float(self.base @ conjugate - multipliers @ linear)
        weights = self.base * ratio
        return value, weights, weights if curvature is ratio else self.base * curvature


@dataclass(frozen=True)
class Solution:
    """Weights that meet the constraints, and their multipliers."""

    weights: Array
    multipliers: Array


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
        """Return the weights nearest to the base that meet the first `size` means.

        The first feature must be 1. `start` holds multipliers for the leading features,
        and `penalty` relaxes each feature's balance as in the dual above. The result is
        `None` unless the residual fell under the tolerance.
        """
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

    def __init__(self, dual: Dual, hessian: Hessian, point: Iterate) -> None:
        hessian.prepare(point.curvature, dual.penalty)
        self._hessian = hessian
        self._slack = 0.0 if dual.exact else 1.0
        self._cost = _STEP_PER_ENTRY * dual.features.exact.size + _STEP_OVERHEAD
        self._budget = self._cost
        self._last_residual = 0.0
        self._secants: deque[tuple[Array, Array]] = deque(maxlen=_REMEMBERED_STEPS)

    def step(self, point: Iterate, residual: float) -> Array:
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

    def record(self, old: Iterate, new: Iterate) -> None:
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

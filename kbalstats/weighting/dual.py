"""The dual of one group's weighting problem.

With features Z whose first row is constant, target means m and scores a = λ'Z, the
dual is to minimise

    Σ q ψ(a) - λ'm + ½ Σ_j penalty_j λ_j².

Its gradient, Z w - m + penalty·λ, is the constraint residual. A zero penalty makes
a feature's balance exact; a positive one lets it be traded for even weights.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kbalstats._typing import Array
from kbalstats.weighting.cells import Caps
from kbalstats.weighting.divergences import Divergence
from kbalstats.weighting.features import Features

TOLERANCE = 1e-10  # on the residual; features have unit mean square


class Point(NamedTuple):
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

    def at(self, multipliers: Array, *, exact: bool) -> Point | None:
        """Return the point, or `None` outside the divergence's domain."""
        scores = self.features.scores(multipliers, exact=exact)
        if (evaluated := self._evaluate(multipliers, scores)) is None:
            return None
        _, weights, _ = evaluated
        totals = self.features.totals(weights, exact=exact)
        gradient = totals - self.means + self.penalty * multipliers
        error_bound = 0.0 if exact else float(weights @ self.features.rounding)
        return Point(multipliers, scores, *evaluated, gradient, error_bound)

    def advance(self, point: Point, step: Array, change: Array) -> Point | None:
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
            return Point(multipliers, scores, *trial, gradient, error_bound=0.0)
        # Only what has changed is multiplied, so the error shrinks with the steps.
        shift = weights - point.weights
        gradient = point.gradient + self.features.totals(shift, exact=False)
        gradient += length * self.penalty * step
        error_bound = point.error_bound + np.abs(shift) @ self.features.rounding
        return Point(multipliers, scores, *trial, gradient, error_bound)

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

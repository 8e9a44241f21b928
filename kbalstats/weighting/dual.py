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
    """The dual at some multipliers. `doubt` bounds the error of the gradient."""

    multipliers: Array
    scores: Array
    value: float
    weights: Array
    curvature: Array
    gradient: Array
    doubt: float


@dataclass(frozen=True)
class Dual:
    """The objective. Unless it is `exact`, it moves by rough products."""

    features: Features
    means: Array
    base: Array
    divergence: Divergence
    penalty: Array
    caps: Caps | None
    exact: bool = False

    def at(self, multipliers: Array, exact: bool) -> Point | None:
        """Return the point, or `None` outside the divergence's domain."""
        scores = self.features.scores(multipliers, exact)
        if (found := self._evaluate(multipliers, scores)) is None:
            return None
        value, weights, curvature = found
        totals = self.features.totals(weights, exact)
        gradient = totals - self.means + self.penalty * multipliers
        doubt = 0.0 if exact else float(weights @ self.features.rounding)
        return Point(multipliers, scores, value, weights, curvature, gradient, doubt)

    def advance(self, point: Point, step: Array, change: Array) -> Point | None:
        """Go along `step`, which adds `change` to the scores, until the value falls.

        The first try is the least of a parabola, and is halved by Armijo's rule.
        """
        slope = float(point.gradient @ step)
        bend = float(point.curvature @ change**2 + self.penalty @ step**2)
        length = -slope / bend if 0 < -slope < 2 * bend else 1.0
        # Near the solution the fall is smaller than the objective's own rounding.
        noise = 1e-14 * (1 + abs(point.value) + np.abs(point.multipliers).sum())
        if point.doubt:
            noise += np.abs(step).sum() * point.doubt
        for _ in range(100):
            multipliers = point.multipliers + length * step
            scores = point.scores + length * change
            found = self._evaluate(multipliers, scores)
            if found and found[0] <= point.value + 1e-4 * length * slope + noise:
                break
            length /= 2
        else:
            return None
        weights = found[1]
        if self.exact or self.features.is_small:
            gradient = self.features.totals(weights, exact=True) - self.means
            return Point(
                multipliers, scores, *found, gradient + self.penalty * multipliers, 0.0
            )
        # Only what has changed is multiplied, so the error shrinks with the steps.
        moved = weights - point.weights
        gradient = point.gradient + self.features.totals(moved, exact=False)
        gradient += length * self.penalty * step
        doubt = point.doubt + np.abs(moved) @ self.features.rounding
        return Point(multipliers, scores, *found, gradient, doubt)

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
        if (terms := self.divergence.terms(scores)) is None:
            return None
        conjugate, ratio, curvature = terms
        linear = self.means - 0.5 * self.penalty * multipliers
        value = float(self.base @ conjugate - multipliers @ linear)
        weights = self.base * ratio
        return value, weights, weights if curvature is ratio else self.base * curvature

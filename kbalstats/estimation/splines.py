"""Natural cubic splines of a dose, with a step of its own at any heap."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from kbalstats._typing import Array
from kbalstats.weighting.product_kernel import heaps

# A dose of this many values or fewer gets a mean at each, and is not smoothed.
FEW_VALUES = 5
# At least this many rows lie beyond each outer knot, where the curve is straight.
_TAIL_ROWS = 10


@dataclass(frozen=True)
class Spline:
    """A basis whose coefficients are the curve at the knots, and then the steps."""

    knots: Array
    steps: Array

    @classmethod
    def of(cls, doses: Array, df: int) -> Spline:
        """Put up to `df` + 1 knots among the doses outside the heaps.

        They are even in normal scores, and reach further out as they get more. Even
        quantiles would leave a long tail to one straight piece, which then bends the
        curve where most of the rows are.
        """
        values, counts = np.unique(doses, return_counts=True)
        steps = heaps(values, counts) if len(values) > FEW_VALUES else values[:0]
        is_free = ~np.isin(values, steps)
        if df + 1 >= is_free.sum():
            return cls(values[is_free], steps)
        tail = min(0.1, max(0.25 / df**2, _TAIL_ROWS / counts[is_free].sum()))
        shares = ndtr(np.linspace(ndtri(tail), -ndtri(tail), df + 1))
        knots = np.unique(quantiles(values[is_free], counts[is_free], shares))
        return cls(knots if len(knots) > 1 else values[is_free][[0, -1]], steps)

    @property
    def df(self) -> int:
        """The degrees of freedom beside the constant and the steps; 1 is a line."""
        return len(self.knots) - 1

    def __call__(self, doses: Array) -> Array:
        """Return a line of the basis for each dose."""
        from scipy.interpolate import CubicSpline

        knots, points = (
            (x - self.knots[0]) / np.ptp(self.knots) for x in (self.knots, doses)
        )
        cubic = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        inside = np.clip(points, 0.0, 1.0)
        smooth = cubic(inside) + (points - inside)[:, None] * cubic(inside, 1)
        is_heap = doses[:, None] == self.steps
        return np.hstack([smooth * ~is_heap.any(axis=1, keepdims=True), is_heap])


def quantiles(values: Array, mass: Array, shares: Array) -> Array:
    """Return those of the sorted `values` at which the mass reaches each share."""
    reached = np.cumsum(mass) / np.sum(mass)
    return values[np.searchsorted(reached, shares - 1e-12)]

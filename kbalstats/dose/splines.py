"""Natural cubic splines of a dose, and the doses at which they can be read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from kbalstats._typing import Array
from kbalstats.dose.features import heaps
from kbalstats.exceptions import OptionError

# A dose of this many values or fewer gets a mean at each, and is not smoothed.
FEW_VALUES = 5
# At least this many rows lie beyond each outer knot, where the curve is straight.
_TAIL_ROWS = 10
# A dose is near the data if some row's is within this share of the usual range.
_NEAR = 0.05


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
        """Return the basis, with a row for each dose."""
        from scipy.interpolate import CubicSpline

        start, span = self.knots[0], np.ptp(self.knots)
        knots = (self.knots - start) / span
        points = (doses - start) / span
        cubic = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        inside = np.clip(points, 0.0, 1.0)
        smooth = cubic(inside) + (points - inside)[:, None] * cubic(inside, 1)
        is_heap = doses[:, None] == self.steps
        return np.hstack([smooth * ~is_heap.any(axis=1, keepdims=True), is_heap])


def quantiles(values: Array, mass: Array, shares: Array) -> Array:
    """Return those of the sorted `values` at which the mass reaches each share."""
    reached = np.cumsum(mass) / np.sum(mass)
    return values[np.searchsorted(reached, shares - 1e-12)]


class DoseRange:
    """The doses that rows have. The usual range is the 5th to the 95th percentile."""

    def __init__(self, doses: Array, target: Array) -> None:
        values, position, counts = np.unique(
            doses, return_inverse=True, return_counts=True
        )
        self.values = values
        self.is_discrete = len(values) <= FEW_VALUES
        self.heaps = values if self.is_discrete else heaps(values, counts)
        is_free = ~np.isin(values, self.heaps)
        self._rest = values[is_free]
        self._usual = values[:0]
        if not self.is_discrete:
            mass = np.bincount(position, target)[is_free]
            self._usual = quantiles(self._rest, mass, np.array([0.05, 0.95]))

    def grid(self, size: int) -> Array:
        """Return any heaps, and about `size` doses over the rest's usual range."""
        if self.is_discrete:
            return self.values
        low, high = self._usual
        inside = self._rest[(self._rest >= low) & (self._rest <= high)]
        spread = inside if len(inside) <= size else np.linspace(low, high, size)
        return np.union1d(self.heaps, spread)

    def nearest(self, at: Array) -> Array:
        """Return for each of these the nearest dose that some row has."""
        return _nearest(self.values, at)

    def lacks_data(self, at: Array) -> Array:
        """Tell which doses lie beyond the data, or in a gap within them."""
        if self.is_discrete:
            return ~np.isin(at, self.values)
        is_far = np.abs(at - _nearest(self._rest, at)) > _NEAR * np.ptp(self._usual)
        is_beyond = (at < self.values[0]) | (at > self.values[-1])
        return (is_far | is_beyond) & ~np.isin(at, self.heaps)


def _nearest(values: Array, at: Array) -> Array:
    return values[np.searchsorted(values[:-1] / 2 + values[1:] / 2, at)]


def read_doses(at: Any) -> Array:
    """Return the distinct numbers that a user gave, in their order."""
    try:
        doses = np.atleast_1d(np.asarray(at, dtype=float))
    except (TypeError, ValueError):
        doses = np.empty(0)
    if doses.ndim > 1 or not len(doses) or not np.isfinite(doses).all():
        raise OptionError(
            f"at={at!r:.60} is not valid. It takes a dose or a list of doses, as "
            "finite numbers."
        )
    return np.array(list(dict.fromkeys(doses)))

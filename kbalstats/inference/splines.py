"""Natural cubic splines of a number, and the points at which they can be read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from kbalstats._typing import Array
from kbalstats.exceptions import OptionError
from kbalstats.naming.records import Name, Point

# A variable of this many values or fewer gets a mean at each, and is not smoothed.
FEW_VALUES = 5
# At least this many rows lie beyond each outer knot, where the curve is straight.
_TAIL_ROWS = 10
# A point is near the data if some row's is within this share of the usual range.
_NEAR = 0.05
# A value at either end is a heap if it has this share of the rows, and
# this many times as many as any other value.
_HEAP_SHARE, _HEAP_RATIO = 0.05, 3.0


@dataclass(frozen=True)
class Spline:
    """A basis whose coefficients are the curve at the knots, and then the steps."""

    knots: Array
    steps: Array

    @classmethod
    def of(cls, numbers: Array, df: int) -> Spline:
        """Put up to `df` + 1 knots among the numbers outside the heaps.

        They are even in normal scores, and reach further out as they get more. Even
        quantiles would leave a long tail to one straight piece, which then bends the
        curve where most of the rows are.
        """
        values, counts = np.unique(numbers, return_counts=True)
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

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return len(self.knots) + len(self.steps)

    def __call__(self, numbers: Array) -> Array:
        """Return the basis, with a row for each number."""
        from scipy.interpolate import CubicSpline

        start, span = self.knots[0], np.ptp(self.knots)
        knots = (self.knots - start) / span
        points = (numbers - start) / span
        cubic = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        inside = np.clip(points, 0.0, 1.0)
        smooth = cubic(inside) + (points - inside)[:, None] * cubic(inside, 1)
        is_heap = numbers[:, None] == self.steps
        return np.hstack([smooth * ~is_heap.any(axis=1, keepdims=True), is_heap])


def quantiles(values: Array, mass: Array, shares: Array) -> Array:
    """Return those of the sorted `values` at which the mass reaches each share."""
    reached = np.cumsum(mass) / np.sum(mass)
    return values[np.searchsorted(reached, shares - 1e-12)]


class ValueRange:
    """The values that rows have. The usual range is the 5th to the 95th percentile."""

    def __init__(self, numbers: Array, target: Array) -> None:
        values, position, counts = np.unique(
            numbers, return_inverse=True, return_counts=True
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
        """Return any heaps, and about `size` numbers over the rest's usual range."""
        if self.is_discrete:
            return self.values
        low, high = self._usual
        inside = self._rest[(self._rest >= low) & (self._rest <= high)]
        spread = inside if len(inside) <= size else np.linspace(low, high, size)
        return np.union1d(self.heaps, spread)

    def nearest(self, at: Array) -> Array:
        """Return for each of these the nearest value that some row has."""
        return _nearest(self.values, at)

    def lacks_data(self, at: Array) -> Array:
        """Tell which numbers lie beyond the data, or in a gap within them."""
        if self.is_discrete:
            return ~np.isin(at, self.values)
        is_far = np.abs(at - _nearest(self._rest, at)) > _NEAR * np.ptp(self._usual)
        is_beyond = (at < self.values[0]) | (at > self.values[-1])
        return (is_far | is_beyond) & ~np.isin(at, self.heaps)


def _nearest(values: Array, at: Array) -> Array:
    return values[np.searchsorted(values[:-1] / 2 + values[1:] / 2, at)]


def read_points(at: Any) -> Array:
    """Return the distinct numbers that a user gave, in their order."""
    try:
        numbers = np.atleast_1d(np.asarray(at, dtype=float))
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.ndim > 1 or not len(numbers) or not np.isfinite(numbers).all():
        raise OptionError(
            f"at={at!r:.60} is not valid. It takes a finite number, or a list of them."
        )
    return np.array(list(dict.fromkeys(numbers)))


def heaps(values: Array, counts: Array) -> Array:
    """Return the ends of the sorted `values` at which the rows pile up, as at zero."""
    ends = counts[[0, -1]]
    least = max(_HEAP_SHARE * counts.sum(), _HEAP_RATIO * counts[1:-1].max())
    return values[[0, -1]][ends >= least]


def point_names(points: Array) -> tuple[Name, ...]:
    """Name numbers with five digits, or with as many more as tell them apart."""
    for digits in range(5, 18):
        texts = [
            np.format_float_positional(point, digits, fractional=False, trim="-")
            for point in points
        ]
        if len(set(texts)) == len(texts):
            break
    return tuple(Name.of(Point(text)) for text in texts)

"""Where along a dose there are data, and so where a curve can be read."""

from __future__ import annotations

from typing import Any

import numpy as np

from kbalstats._typing import Array
from kbalstats.estimation.splines import FEW_VALUES, quantiles
from kbalstats.exceptions import OptionError
from kbalstats.weighting.product_kernel import heaps

# A dose is near the data if some row's is within this share of the usual range.
_NEAR = 0.05


class DoseRange:
    """The doses that rows have. The usual range is the 5th to the 95th percentile."""

    def __init__(self, doses: Array, target: Array) -> None:
        values, position, counts = np.unique(
            doses, return_inverse=True, return_counts=True
        )
        self.values, self.is_discrete = values, len(values) <= FEW_VALUES
        self.heaps = values if self.is_discrete else heaps(values, counts)
        self._rest, self._usual = values[~np.isin(values, self.heaps)], values[:0]
        if not self.is_discrete:
            mass = np.bincount(position, target)[~np.isin(values, self.heaps)]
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

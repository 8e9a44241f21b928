"""Products with one group's features: to the last digit, or fast.

These products wait on memory, so single precision makes them two to four times as
fast. The solver finds its way with such rough products and checks with exact ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.kernels import thresholds
from kbalstats.runtime.threads import blocks, thread_map, thread_sum

# A thread's task: this many entries repay the hand-over, and an eighth as many stay in
# the cache while they are converted to double precision.
_TASK = 2**21
# Products of entries in this range are safe from overflow and from subnormal numbers.
_LARGEST, _SMALLEST = 1e12, 1e-25


@dataclass(frozen=True)
class Features:
    """A matrix with a row for each feature and a column for each weight.

    Attributes
    ----------
    exact, rough
        The matrix, and the same in single precision where that pays.
    rounding
        By column, a bound on what a unit of weight adds to a rough product's error.
    is_small
        Whether products are too quick to be worth splitting, or rounding.
    """

    exact: Array
    rough: Array
    rounding: Array
    is_small: bool = False

    @classmethod
    def of(cls, values: Array) -> Features:
        """Prepare both precisions."""
        if values.size <= thresholds.SMALL_FEATURES_UP_TO:
            values = values.astype(float, copy=False)
            return cls(values, values, np.zeros(values.shape[1]), is_small=True)
        sizes = thread_map(
            lambda part: np.abs(values[:, part]).max(axis=0), _parts(values, _TASK // 8)
        )
        largest = np.concatenate(list(sizes), dtype=float)
        rough = values
        if largest.max() < _LARGEST:
            rough = values.astype(np.float32, copy=False)
        return cls(values, rough, np.finfo(rough.dtype).eps * largest)

    @property
    def is_rough(self) -> bool:
        """Whether rough products are in single precision."""
        return self.rough.dtype == np.float32

    def __len__(self) -> int:
        return len(self.exact)

    def leading(self, count: int) -> Features:
        """Return the first `count` features."""
        exact, rough = self.exact[:count], self.rough[:count]
        return Features(exact, rough, self.rounding, self.is_small)

    def scores(self, multipliers: Array, *, exact: bool) -> Array:
        """Return `multipliers @ features`."""
        if self.is_small:
            return multipliers @ self.exact
        values, multipliers, parts = self._operands(multipliers, exact=exact)
        pieces = thread_map(lambda part: multipliers @ values[:, part], parts)
        return np.concatenate(list(pieces), dtype=float)

    def totals(self, weights: Array, *, exact: bool) -> Array:
        """Return `features @ weights`."""
        if self.is_small:
            return self.exact @ weights
        values, weights, parts = self._operands(weights, exact=exact)
        return thread_sum(lambda p: (values[:, p] @ weights[p]).astype(float), parts)

    def _operands(
        self, vector: Array, *, exact: bool
    ) -> tuple[Array, Array, list[slice]]:
        """Return the matrix and `vector` in the precision to use, and the blocks."""
        values = self.exact if exact else self.rough
        if values.dtype == np.float64:
            return values, vector, _parts(values, _TASK)
        size = np.abs(vector)
        if exact or size.max() > _LARGEST:
            return values, vector, _parts(values, _TASK // 8)
        vector = np.where(size > _SMALLEST, vector, 0.0).astype(np.float32)
        return values, vector, _parts(values, _TASK)


def _parts(values: Array, entries: int) -> list[slice]:
    return blocks(values.shape[1], max(1024, entries // len(values)))

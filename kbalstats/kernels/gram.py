"""The interface of a kernel matrix, exact or low-rank, and its principal components.

Identical rows are merged into cells. With M the diagonal matrix of the cells'
counts, the rows' K has the spectrum of M^½ K M^½ over the cells, and a vector over
the rows enters a product with K only through its sums by cell.

Vectors are stored as the rows of an array, so that a leading set is contiguous.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.kernels.functions import Kernel

# Components under this share of the largest singular value are never used.
FLOOR = 1e-6
# Singular values closer than this, relatively, are tied.
_TIE = 1e-7
# A fall to under this share, from one singular value to the next, is a cliff.
CLIFF = 0.5


@dataclass(frozen=True)
class Components:
    """The leading principal components of K.

    Attributes
    ----------
    values
        Singular values, largest first; at least one more than `count` unless the
        spectrum ends there. The last may be rough if a cliff comes before it.
    total
        The sum of all the squared singular values.
    count
        How many components are accurate enough to use.
    complete
        Whether asking for more is pointless, since the rest are under the floor.
    vectors
        Given r and a slice of the cells, returns the first r components there. They
        have unit mean square over the rows.
    dtype
        The precision that is enough to hold them.
    """

    values: Array
    total: float
    count: int
    complete: bool
    vectors: Callable[[int, slice], Array]
    dtype: type = np.float64

    def cuts(self) -> Array:
        """Return each r that does not split a run of tied singular values."""
        return np.flatnonzero(~tied(self.values)[: above_floor(self.values)]) + 1

    def variance_explained(self, r: int) -> float:
        """Return the first r components' share of the squared singular values."""
        explained = float(np.sum(self.values[:r] ** 2))
        return min(1.0, explained / self.total) if self.total > 0 else 1.0


def tied(values: Array) -> Array:
    """Tell which singular values are tied with the next."""
    gaps = values - np.append(values[1:], 0.0)
    return gaps <= _TIE * values + 1e-13 * values[:1]


def above_floor(values: Array) -> int:
    """Count the singular values that are large enough to use."""
    return int(np.count_nonzero((values >= FLOOR * values[:1]) & (values > 0)))


class Gram(ABC):
    """A kernel matrix over cells, with the number of rows in each."""

    def __init__(self, kernel: Kernel, counts: Array) -> None:
        self.kernel = kernel
        self.counts = counts

    @abstractmethod
    def dot(self, vectors: Array) -> Array:
        """Return `vectors @ K`, with K as it is held."""

    def true_dot(self, vectors: Array) -> Array:
        """Return `vectors @ K` as near to the true K as can be afforded."""
        return self.dot(vectors)

    @abstractmethod
    def components(self, count: int) -> Components:
        """Return at least `count` components, unless there are no more."""

    def distortion(self, r: int) -> float:
        """Return the norm of the approximation's error over the r-th singular value."""
        return 0.0

    @property
    def rank(self) -> int | None:
        """The rank of the approximation to K, or `None` where K itself is used."""
        return None

    @property
    def error(self) -> float:
        """The share of K's trace that the approximation misses."""
        return 0.0

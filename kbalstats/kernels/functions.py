"""Kernel functions, each bound to the points that it is evaluated on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import OptionError
from kbalstats.runtime.threads import blocks

Index = slice | Array


class Kernel(ABC):
    """The matrix K over a set of points, a block at a time."""

    def __init__(self, points: Array) -> None:
        self.points = points

    def __len__(self) -> int:
        return len(self.points)

    @abstractmethod
    def block(self, rows: Index, columns: Index) -> Array:
        """Return `K[rows][:, columns]` as a new array."""

    @property
    @abstractmethod
    def nonnegative(self) -> bool:
        """Whether a weighted sum of the kernel is a density."""

    def diagonal(self) -> Array:
        """Return the diagonal of K."""
        parts = [self.block(part, part).diagonal() for part in blocks(len(self), 64)]
        return np.concatenate(parts)


class Gaussian(Kernel):
    """exp(-|x - x'|² / (2b))."""

    # Past this, rounding in the expanded square is visible in the kernel.
    _MAX_SQUARED_NORM = 1e8

    def __init__(self, points: Array, b: float) -> None:
        super().__init__(points)
        scaled = (points - points.mean(axis=0)) / np.sqrt(b)
        half = -0.5 * np.einsum("ij,ij->i", scaled, scaled)
        self._scaled = scaled if -half.min() > self._MAX_SQUARED_NORM else None
        # One product then gives the whole exponent, x·x' - |x|²/2 - |x'|²/2.
        self._extended = np.column_stack([scaled, half, np.ones(len(points))])
        self._swap = [*range(points.shape[1]), -1, -2]
        self._underflows = half.min() < -75

    def block(self, rows: Index, columns: Index) -> Array:
        if self._scaled is None:
            exponent = self._extended[rows][:, self._swap] @ self._extended[columns].T
        else:
            from scipy.spatial.distance import cdist

            pair = self._scaled[rows], self._scaled[columns]
            exponent = -0.5 * cdist(*pair, "sqeuclidean")
        if self._underflows:  # subnormal numbers make every later product crawl
            np.clip(exponent, -60, 0, out=exponent)
        return np.exp(exponent, out=exponent)

    @property
    def nonnegative(self) -> bool:
        return True

    def diagonal(self) -> Array:
        return np.ones(len(self))


class Polynomial(Kernel):
    """(offset + x·x')^degree. The linear kernel has offset 0 and degree 1."""

    def __init__(self, points: Array, degree: int, offset: float) -> None:
        super().__init__(points)
        self._degree, self._offset = degree, offset
        with np.errstate(over="ignore"):
            largest = self.diagonal().max()
        if not largest < 1e100:
            raise OptionError(
                f"A kernel of degree {degree} overflows on these covariates. "
                "Lower the degree, or use scale='std'."
            )

    def block(self, rows: Index, columns: Index) -> Array:
        products = self.points[rows] @ self.points[columns].T
        return (products + self._offset) ** self._degree

    @property
    def nonnegative(self) -> bool:
        return self._degree % 2 == 0

    def diagonal(self) -> Array:
        squares = np.einsum("ij,ij->i", self.points, self.points)
        return (squares + self._offset) ** self._degree


class Custom(Kernel):
    """A user's `f(A, B) -> matrix`, checked for being a kernel."""

    def __init__(self, points: Array, function: Callable[[Array, Array], Array]):
        super().__init__(points.view())
        self.points.flags.writeable = False
        self._function = function
        probe = self._spread(300)
        matrix = self.block(probe, probe)
        size = np.abs(matrix).max()
        if np.abs(matrix - matrix.T).max() > 1e-6 * size:
            raise OptionError("kernel is not symmetric: f(A, A) must equal f(A, A).T.")
        if not size or np.linalg.eigvalsh(matrix)[0] < -1e-6 * size * len(probe):
            raise OptionError(
                "kernel is not positive definite on these data. It must measure "
                "similarity, as exp(-distance) does, and not distance."
            )

    def block(self, rows: Index, columns: Index) -> Array:
        left, right = self.points[rows], self.points[columns]
        try:
            matrix = np.array(self._function(left, right), dtype=float, order="C")
        except Exception as error:
            raise OptionError(
                f"kernel failed on two arrays of rows, A and B: {error!r}. It must "
                "return the matrix of k(a, b) for every pair."
            ) from error
        if matrix.shape != (len(left), len(right)):
            raise OptionError(
                f"kernel returned shape {matrix.shape} for {len(left)} and "
                f"{len(right)} rows. It must return the matrix of every pair."
            )
        if not np.isfinite(matrix).all():
            raise OptionError("kernel returned NaN or an infinity.")
        return matrix

    @cached_property
    def nonnegative(self) -> bool:
        probe = self._spread(3000)
        parts = blocks(len(probe), 256)
        return all(self.block(probe[part], probe).min() >= 0 for part in parts)

    def _spread(self, count: int) -> Array:
        return np.linspace(0, len(self) - 1, min(count, len(self))).astype(int)


def make_kernel(
    points: Array,
    kernel: str | Callable[[Array, Array], Array],
    b: float | None,
    degree: int,
) -> Kernel:
    """Bind the kernel that the options name to `points`."""
    if callable(kernel):
        return Custom(points, kernel)
    if b is not None:
        return Gaussian(points, b)
    return Polynomial(points, *((1, 0.0) if kernel == "linear" else (degree, 1.0)))

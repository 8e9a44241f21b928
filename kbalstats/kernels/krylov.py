"""Leading singular vectors of a symmetric matrix, from products with it alone.

This is block Lanczos with full reorthogonalisation. Unlike SciPy's solvers it works
on blocks, which BLAS multiplies many times faster than single vectors, and it can
be resumed when the search over r turns out to need more components.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

from kbalstats._typing import Array
from kbalstats.kernels.gram import CLIFF, FLOOR, above_floor, tied
from kbalstats.runtime.progress import report
from kbalstats.runtime.threads import blocks, thread_each, thread_sum


class Krylov:
    """A growing orthonormal basis Q, with T = Q A Q'.

    The first basis vector is `constant`. Removing the column means of K projects
    that vector out on the left, which in this basis is dropping the first row of T.
    With `single`, the basis is held in single precision, and fewer digits are sought.
    """

    def __init__(
        self,
        multiply: Callable[[Array], Array],
        constant: Array,
        *,
        center: bool,
        width: int,
        single: bool,
        seed: int,
    ) -> None:
        self._multiply = multiply
        self._dtype = np.dtype(np.float32 if single else np.float64)
        # On the ratio of a residual to its singular value.
        self._tolerance = 1e-5 if single else 1e-7
        self._constant = constant
        self._skip = int(center)
        self._rng = np.random.default_rng(seed)
        self._length = len(constant)
        self._restart(width)

    def _restart(self, width: int) -> None:
        self._width = min(width, self._length)
        self._size, self._scale = 0, 1e-300
        self._converged = 0
        self._pace = 2.0  # products for each further value
        self._basis = np.empty((0, self._length), self._dtype)
        self._projected = np.empty((0, 0))
        start = self._rng.standard_normal((self._width, self._length))
        start[0] = self._constant
        self._next = _orthonormal(start)

    def leading(self, count: int) -> tuple[Array, Array, bool]:
        """Return converged singular values and coefficients, and whether that is all.

        There are more than `count`, unless the spectrum falls under the floor first.
        """
        least = 0
        while True:
            before = self._size
            more = self._pace * (count + 1 - self._converged)
            # The pace quickens as the basis grows, so a long stride would overshoot.
            goal = before + max(least, min(more, max(500, before // 4)))
            goal = max(goal, 1.5 * count + 5 * self._width, before or 2 * count + 80)
            self._reserve(int(goal) + self._width)
            while self._size < min(goal, self._length):
                self._step()
            values, left, converged = self._ritz(count + 1)
            values, left = values[:converged], left[:, :converged]
            exhausted = self._size == self._length
            usable = above_floor(values)
            # A block of w vectors finds at most w copies of a repeated value.
            if not exhausted and _longest_tie(values[:usable]) >= self._width - 2:
                self._restart(4 * self._width)
                continue
            if before and self._size > before:
                gained = max(converged - self._converged, 1)
                self._pace = min(max((self._size - before) / gained, 1.5), 4.0)
            self._converged = converged
            complete = usable < converged or converged == self._length - self._skip
            if converged > count or complete:
                return values, left, complete
            # A check costs the cube of the size, so checks thin out as it grows.
            least = max(1, self._size // 12)

    @property
    def basis(self) -> Array:
        """The vectors that the latest coefficients from `leading` combine."""
        return self._basis[self._skip : self._size]

    def _step(self) -> None:
        """Take the pending block into the basis, and derive the next from its image."""
        old, new = self._size, self._size + len(self._next)
        self._basis[old:new] = self._next
        self._size = new
        image = self._multiply(self._basis[old:new].astype(float, copy=False))
        # In exact arithmetic the image meets only this block and the one before.
        first = max(0, old - self._width)
        self._scale = max(np.abs(image).max(), self._scale)
        overlap = self._project_out(image, first, np.float64)
        self._projected[old:new, first:new] = overlap
        self._projected[first:new, old:new] = overlap.T
        self._leftover = image @ image.T
        self._next = image[: min(self._width, self._length - new)]
        if len(self._next):
            # Once the range of A is spent, this noise keeps the basis growing.
            noise = self._rng.random(self._next.shape) - 0.5
            self._next += 1e-15 * self._scale * noise
            for _ in range(4):
                self._next = _orthonormal(self._next)
                # To remove an overlap spoils the block's lengths by its square.
                overlap = self._project_out(self._next, 0, self._dtype.type)
                if np.abs(overlap).max() < 10 * self._tolerance:
                    break
        report(f"components of K, {new} products")

    def _reserve(self, size: int) -> None:
        if min(size, self._length) > len(self._basis):
            capacity = min(self._length, 2 * size)  # untouched memory costs nothing
            basis = np.empty((capacity, self._length), self._dtype)
            basis[: self._size] = self._basis[: self._size]
            self._basis = basis
        if size > len(self._projected):
            self._projected = np.pad(self._projected, (0, size - len(self._projected)))

    def _project_out(self, vectors: Array, first: int, dtype: type) -> Array:
        """Remove the basis, from row `first` on, from `vectors`; return the overlap."""
        basis = self._basis[first : self._size]
        parts = blocks(self._length, max(1024, 2**22 // basis[:, 0].nbytes))
        given: Array = vectors.astype(dtype, copy=False)
        overlap = thread_sum(lambda part: basis[:, part] @ given[:, part].T, parts).T

        def subtract(part: slice) -> None:
            vectors[:, part] -= overlap @ basis[:, part]

        thread_each(subtract, parts)
        return overlap

    def _ritz(self, count: int) -> tuple[Array, Array, int]:
        """Return leading singular values and left vectors, and how many converged."""
        matrix = self._projected[self._skip : self._size, : self._size]
        values, left = _leading_svd(matrix, count, self._tolerance)
        if self._size == self._length:
            return values, left, len(values)
        # Only the last block's image leaves the basis, so it alone makes residuals.
        last = len(self._leftover)
        right = matrix[:, -last:].T @ left / np.maximum(values, 1e-300)
        squares = sum(
            np.einsum("ij,ij->j", tail, self._leftover @ tail)
            for tail in (left[-last:], right)
        )
        allowed = self._tolerance * values + 1e-13 * values[0]
        # The first value under the floor ends the spectrum; its digits do not matter.
        allowed[values < FLOOR * values[0] / 2] = FLOOR * values[0] / 100
        residuals = np.sqrt(np.abs(squares))
        converged = int(np.argmin(np.append(residuals <= allowed, False)))
        if 0 < converged < len(values):
            # Past a cliff lies a crowd that converges slowly, and to cut at the cliff
            # it is enough to know roughly where the crowd begins.
            value, error = values[converged], residuals[converged]
            is_cliff = value + 2 * error < CLIFF * values[converged - 1]
            if is_cliff and 10 * error < value and value > FLOOR * values[0]:
                converged += 1
        return values, left, converged


def _leading_svd(matrix: Array, count: int, tolerance: float) -> tuple[Array, Array]:
    """Return up to 2 × `count` singular values and left vectors of a small matrix."""
    squares, vectors = np.linalg.eigh(_lower_square(matrix))
    squares, vectors = squares[::-1][: 2 * count], vectors[:, ::-1]
    # Squaring is faster than an SVD, but costs the small values their digits.
    accurate = np.count_nonzero(tolerance * squares > 1e-15 * squares[0])
    if accurate >= min(count, len(squares)):
        return np.sqrt(squares[:accurate]), vectors[:, :accurate]
    vectors, values, _ = linalg.svd(matrix, full_matrices=False, check_finite=False)
    return values[: 2 * count], vectors[:, : 2 * count]


def _lower_square(matrix: Array) -> Array:
    """Return the lower triangle of `matrix @ matrix.T`, for a matrix that is banded."""
    square = np.zeros((len(matrix), len(matrix)))
    for rows in blocks(len(matrix), 256):
        band = matrix[: rows.stop, matrix[rows].any(axis=0)]
        square[rows, : rows.stop] = band[rows] @ band.T
    return square


def _orthonormal(vectors: Array) -> Array:
    return linalg.qr(vectors.T, mode="economic", check_finite=False)[0].T


def _longest_tie(values: Array) -> int:
    """Return the length of the longest run of tied singular values."""
    ends = np.flatnonzero(~tied(values))
    return int(np.diff(ends, prepend=-1).max(initial=0))

"""The true kernel matrix: stored where it fits, recomputed where it does not."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from kbalstats._typing import Array
from kbalstats.kernels.cholesky import Factor, suits_single_precision
from kbalstats.kernels.functions import Kernel
from kbalstats.kernels.gram import Components, Gram, above_floor
from kbalstats.kernels.krylov import Krylov
from kbalstats.runtime.memory import available_memory
from kbalstats.runtime.threads import blocks, thread_sum

# Tiles of K may take this much, and less where the Lanczos basis can grow large.
_STORED_BYTES = 850e6
_SHARED_BYTES = 1.85e9
_BASIS_BYTES_PER_ROW = 50e3
_HEAD_ROWS = 64
_STRIP_ROWS = 256
_TILE_COLUMNS = 768


class Triangle:
    """The upper triangle of K, in tiles. Each tile also serves as its mirror image.

    Given `head`, the first rows H of a factor of K, the tiles hold K - H'H in single
    precision, which halves both their size and the time of a product. The rounding is
    then seven digits below what H leaves of K.
    """

    def __init__(
        self, kernel: Kernel, stored_bytes: float, head: Array | None = None
    ) -> None:
        self._kernel, self._head = kernel, head
        self._dtype = np.dtype(np.float64 if head is None else np.float32)
        self._stored: dict[tuple[int, int], Array] = {}
        size = len(kernel)
        strips = blocks(size, _STRIP_ROWS)
        # Strips shorten toward the end, so those from some start on fit the budget.
        self._store_from = size - int(np.sqrt(2 * stored_bytes / self._dtype.itemsize))
        # Each lane sums into its own array. Dealing strips there and back evens them.
        lanes = 1 if size < 700 else 2 if size < 4000 else 8
        self._lanes = [
            strips[i :: 2 * lanes] + strips[2 * lanes - 1 - i :: 2 * lanes]
            for i in range(lanes)
        ]

    def dot(self, vectors: Array) -> Array:
        """Return `vectors @ K`."""
        # BLAS is up to a third faster with the cells down the rows in single precision,
        # and with the cells across in double.
        is_single = self._head is not None
        columnwise = np.asarray(vectors.T, self._dtype, order="C" if is_single else "F")

        def lane(strips: list[slice]) -> Array:
            result = np.zeros_like(columnwise)
            for rows, columns, tile in self._tiles(strips):
                strip = columnwise[rows]
                result[columns] += tile.T @ strip if is_single else (strip.T @ tile).T
                beyond = max(columns.start, rows.stop)
                mirrored = tile[:, beyond - columns.start :]
                result[rows] += mirrored @ columnwise[beyond : columns.stop]
            return result

        result = np.ascontiguousarray(thread_sum(lane, self._lanes).T, dtype=float)
        if self._head is not None:
            result += (vectors @ self._head.T) @ self._head
        return result

    def sum_of_squares(self, counts: Array) -> float:
        """Return the squared Frobenius norm of the rows' K."""

        def lane(strips: list[slice]) -> float:
            total = 0.0
            for rows, columns, tile in self._tiles(strips):
                sums = counts[rows].astype(tile.dtype) @ tile**2
                twice = np.arange(columns.start, columns.stop) >= rows.stop
                total += sums @ (counts[columns] * (1 + twice))
            return total

        total = thread_sum(lane, self._lanes)
        if self._head is not None:  # ‖K‖² = ‖K - H'H‖² + 2 tr(H K H') - ‖H H'‖²
            weighted = self._head * counts
            total += 2 * np.vdot(self.dot(weighted), weighted)
            total -= np.sum((weighted @ self._head.T) ** 2)
        return float(total)

    def _tiles(self, strips: list[slice]) -> Iterator[tuple[slice, slice, Array]]:
        size = len(self._kernel)
        for rows in strips:
            for start in range(rows.start, size, _TILE_COLUMNS):
                columns = slice(start, min(size, start + _TILE_COLUMNS))
                tile = self._stored.get((rows.start, start))
                if tile is None:
                    tile = self._kernel.block(rows, columns)
                    if self._head is not None:
                        tile -= self._head[:, rows].T @ self._head[:, columns]
                        tile = tile.astype(self._dtype)
                    if rows.start >= self._store_from:
                        self._stored[rows.start, start] = tile
                yield rows, columns, tile


class ExactGram(Gram):
    """K itself, with its leading components to seven digits, or five if `single`."""

    def __init__(
        self,
        kernel: Kernel,
        counts: Array,
        center: bool,
        seed: int,
        *,
        single: bool = False,
    ) -> None:
        super().__init__(kernel, counts)
        self._center, self._seed = center, seed
        spare = max(0.0, _SHARED_BYTES - _BASIS_BYTES_PER_ROW * len(kernel))
        budget = min(_STORED_BYTES, spare)
        if len(kernel) > 3000:
            budget = min(budget, available_memory() / 3)
        head = None
        if single and suits_single_precision(kernel):
            factor = Factor(kernel, counts, seed)
            factor.grow(_HEAD_ROWS)
            head = factor.columns(slice(None))
        self._triangle = Triangle(kernel, budget, head)
        self._single = head is not None
        self._root = np.sqrt(counts)

    def dot(self, vectors: Array) -> Array:
        return self._triangle.dot(vectors)

    def components(self, count: int) -> Components:
        values, left, complete = self._krylov.leading(count)
        # The last converged value only shows whether the one before it is tied.
        usable = above_floor(values) if complete else len(values) - 1
        basis = self._krylov.basis
        scale = np.sqrt(self.counts.sum()) / self._root
        left = left.T.astype(basis.dtype)

        def vectors(r: int, part: slice) -> Array:
            return left[:r] @ basis[:, part] * scale[part]

        return Components(values, self._total, usable, complete, vectors)

    @cached_property
    def _krylov(self) -> Krylov:
        triangle, root, size = self._triangle, self._root, len(self._root)
        # Narrow blocks need the fewest products; wide ones the fewest passes over K.
        width = 16 if size < 3500 else 24 if size < 8000 else 64
        return Krylov(
            lambda vectors: triangle.dot(vectors * root) * root,
            root / np.linalg.norm(root),
            center=self._center,
            width=width,
            single=self._single,
            seed=self._seed,
        )

    @cached_property
    def _total(self) -> float:
        """The squared Frobenius norm of the rows' K, less its column means."""
        counts = self.counts
        total = self._triangle.sum_of_squares(counts)
        if self._center:
            total -= self.dot(counts[None])[0] ** 2 @ counts / counts.sum()
        return float(total)

"""K ≈ F'F from a few columns of K, by block randomly pivoted Cholesky.

After Chen, Epperly, Tropp and Webber, "Randomly pivoted Cholesky" (2022). Each
round draws candidates in proportion to the diagonal of E = K - F'F, keeps the most
useful of them, and adds their columns of E to the factor as one panel.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy import linalg

from kbalstats._typing import Array
from kbalstats.kernels import thresholds
from kbalstats.kernels.functions import Index, Kernel
from kbalstats.runtime.memory import require_memory
from kbalstats.runtime.progress import report
from kbalstats.runtime.threads import blocks, thread_each, thread_sum

_FIRST_PANEL = 64
_PANEL = 128
# Choosing costs the square of the number of candidates and a panel the number of cells,
# so there is a candidate to this many cells, within these limits.
_CELLS_PER_CANDIDATE, _CANDIDATES = 250, (384, 1536)
_BLOCK = 2048
# A residual diagonal this small, relative to K's, is rounding.
_SPENT = 1e-13
# A kernel whose size is this far from 1 comes too near the ends of single precision.
_SINGLE_RANGE = 1e15
_REMEDY = "Set a lower rank, as in approx=256, or use fewer rows."


class Factor:
    """A factor F, with one row for each pivot and one column for each cell.

    Panels that start at rank `single_from` or later are single precision. They describe
    only what the others left over, so their rounding is seven digits below that.

    Attributes
    ----------
    residual
        The diagonal of E.
    residual_norm
        An estimate of the Frobenius norm of the rows' E, which bounds its effect on
        every singular value.
    dtype
        The precision that suits what is built from the factor.
    """

    def __init__(
        self, kernel: Kernel, counts: Array, seed: int, single_from: float = math.inf
    ) -> None:
        self._kernel, self._counts = kernel, counts
        self._rng = np.random.default_rng(seed)
        self._panels: list[Array] = []
        self._parts = blocks(len(kernel), _BLOCK)
        self.residual = np.maximum(kernel.diagonal(), 0.0)
        self._trace = float(counts @ self.residual)
        self._noise = _SPENT * self.residual
        self._moments = np.empty((0, 1))
        self.dtype: type = np.float64
        self._single_from = single_from
        if not suits_single_precision(kernel):
            self._single_from = math.inf
        elif len(kernel) >= thresholds.SINGLE_PANELS_FROM:
            self.dtype, self._single_from = np.float32, 1
        self._draw_candidates()

    @property
    def rank(self) -> int:
        """The number of pivots."""
        return sum(map(len, self._panels))

    @property
    def error(self) -> float:
        """The share of the trace of the rows' K that the factor misses."""
        return float(self._counts @ self.residual) / self._trace

    @property
    def spent(self) -> bool:
        """Whether F'F is K to rounding, so that no pivot is left."""
        return not len(self._candidates)

    def grow_to(self, rank: int, error: float = 0.0) -> None:
        """Add panels until the factor has this rank or is within this error."""
        while self.rank < rank and self.error > error and not self.spent:
            self.grow(min(rank - self.rank, self.likely_need(self.error, error)))

    def likely_need(self, size: float, goal: float) -> int:
        """Guess how many more pivots will bring some `size` of E down to `goal`.

        On many cells a whole panel too many is costly. E tends to fall with the third
        power of the rank or faster.
        """
        if self.dtype is not np.float32 or not goal or self.rank < _PANEL:
            return _PANEL
        return max(32, math.ceil(self.rank * ((size / goal) ** (1 / 3) - 1)))

    def grow(self, most: int) -> None:
        """Add one panel of at most `most` pivots."""
        # Where memory is the limit, the one panel in double precision is kept small.
        first = _FIRST_PANEL // (2 if self.dtype is np.float32 else 1)
        size = min(most, _PANEL if self._panels else first)
        block, cells = self._candidate_block, self._candidates
        # Pivots far below the first would magnify the rounding of this round.
        least_pivot = block.diagonal().max() * (1e-4 if self._panels else 1e-9)
        if len(self._kernel) >= thresholds.CAREFUL_PIVOTS_FROM:
            useful = _most_useful(block, self._candidate_weights, size, least_pivot)
            block, cells = block[np.ix_(useful, useful)], cells[useful]
        upper, order, numerical_rank, _ = linalg.lapack.dpstrf(block, tol=least_pivot)
        size = min(size, numerical_rank)
        inverse = linalg.solve_triangular(upper[:size, :size], np.eye(size), trans="T")
        self._add_panel(cells[order[:size] - 1], inverse)
        self._draw_candidates()
        report(f"low-rank kernel, rank {self.rank}, error {self.error:.0e}")

    def columns(self, cells: Index) -> Array:
        """Return the features of some cells, `F[:, cells]`."""
        return np.concatenate([_at(p, cells) for p in self._panels], dtype=float)

    def take(self, cells: Array, above: Array, double: bool = False) -> Array:
        """Return `F[:, cells]` for many cells, under the rows `above[:, cells]`.

        The result has the factor's precision, unless it must be `double`.
        """
        shape = len(above) + self.rank, len(cells)
        dtype = np.dtype(np.float64 if double else self.dtype)
        require_memory(
            dtype.itemsize * math.prod(shape), "The penalised problem", _REMEDY
        )
        result = np.empty(shape, dtype)
        result[: len(above)] = above[:, cells]

        def copy(part: slice) -> None:
            pieces = [_at(panel, cells[part]) for panel in self._panels]
            np.concatenate(pieces, out=result[len(above) :, part])

        thread_each(copy, blocks(len(cells), _BLOCK))
        return result

    def project(self, vectors: Array) -> Array:
        """Return `vectors @ F'`."""

        def work(part: slice) -> Array:
            block, products = vectors[:, part], []
            for panel in self._panels:
                block = block.astype(panel.dtype, copy=False)
                products.append(block @ panel[:, part].T)
            return np.hstack(products)

        return thread_sum(work, self._parts)

    def combine(self, coefficients: Array) -> Array:
        """Return `coefficients @ F`."""
        shape = len(coefficients), len(self._kernel)
        require_memory(8.0 * math.prod(shape), "A product with the factor", _REMEDY)
        result = np.empty(shape)

        def work(part: slice) -> None:
            result[:, part] = self.combine_at(coefficients, part)

        thread_each(work, self._parts)
        return result

    def combine_at(
        self, coefficients: Array, part: slice, offset: Array | float = 0.0
    ) -> Array:
        """Return `coefficients @ F[:, part] + offset`."""
        # From the last panel back, so that small terms are added while they are small.
        total: Array = np.zeros((), np.float32)
        edges = np.cumsum([len(panel) for panel in self._panels])
        pieces = np.split(coefficients, edges[:-1], axis=1)
        for piece, panel in zip(pieces[::-1], self._panels[::-1], strict=True):
            product = piece.astype(panel.dtype, copy=False) @ panel[:, part]
            total = np.add(product, total, out=product)
        return np.add(total, offset, out=total)

    def moments(self) -> tuple[Array, Array]:
        """Return F M F' and F M 1, with the cells' counts in M."""
        done = 0
        for count, panel in enumerate(self._panels, start=1):
            done += len(panel)
            if done > len(self._moments):
                rows = thread_sum(partial(self._products, count), self._parts)
                self._moments = np.block(
                    [[self._moments, rows[:, 1 : 1 - len(panel) + done].T], [rows]]
                )
        return self._moments[:, 1:], self._moments[:, 0]

    def _products(self, count: int, part: slice) -> Array:
        """Return the `count`-th panel times M, times 1 and the panels up to it."""
        *earlier, panel = (panel[:, part] for panel in self._panels[:count])
        counts = self._counts[part].astype(panel.dtype)
        weighted = rooted = panel
        if counts.max() != 1 or counts.min() != 1:
            weighted, rooted = panel * counts, panel * np.sqrt(counts)
        products = [
            weighted @ other.astype(panel.dtype, copy=False).T for other in earlier
        ]
        sums = panel @ counts[:, None]
        return np.hstack([sums, *products, rooted @ rooted.T], dtype=float)

    def _draw_candidates(self) -> None:
        """Sample the next round's candidates, and measure E on them."""
        mass = np.where(self.residual > self._noise, self._counts * self.residual, 0.0)
        draws = int(np.clip(len(mass) // _CELLS_PER_CANDIDATE, *_CANDIDATES))
        if np.count_nonzero(mass) <= draws:
            cells = np.flatnonzero(mass)
            weights = self._counts[cells]
        else:
            drawn = self._rng.choice(len(mass), draws, p=mass / mass.sum())
            cells, times = np.unique(drawn, return_counts=True)
            weights = times * mass.sum() / (draws * self.residual[cells])
        self._candidates, self.residual_norm = cells, 0.0
        if not len(cells):
            return
        block = self._kernel.block(cells, cells)
        if self._panels:
            features = self.columns(cells)
            block -= features.T @ features
        self._candidate_block, self._candidate_weights = block, weights
        if not (block.diagonal() > self._noise[cells]).any():
            self._candidates = cells[:0]
        # An importance-sampling estimate off the diagonal; the diagonal is known.
        squares = block**2
        np.fill_diagonal(squares, 0.0)
        self.residual_norm = float(np.sqrt(weights @ squares @ weights + mass @ mass))

    def _add_panel(self, pivots: Array, inverse: Array) -> None:
        """Append `inverse @ E[pivots]` to the factor."""
        earlier = self._panels
        dtype = np.float32 if self.rank >= self._single_from else np.float64
        shape = len(pivots), len(self._kernel)
        require_memory(
            2.0 * np.dtype(dtype).itemsize * math.prod(shape),
            f"Raising the rank of the low-rank kernel above {self.rank}",
            _REMEDY,
        )
        new: Array = np.empty(shape, dtype)
        at_pivots = [np.ascontiguousarray(panel[:, pivots].T) for panel in earlier]
        inverse = inverse.astype(dtype)

        def work(part: slice) -> None:
            block = self._kernel.block(pivots, part)
            for features, panel in zip(at_pivots, earlier, strict=True):
                block = block.astype(panel.dtype, copy=False)
                block -= features @ panel[:, part]
            block = block.astype(dtype, copy=False)
            block = np.matmul(inverse, block, out=new[:, part])
            self.residual[part] -= np.einsum("ij,ij->j", block, block)

        if earlier and earlier[-1].dtype != dtype:
            self._noise = np.maximum(self._noise, 1e-6 * self.residual)
        thread_each(work, self._parts)
        self.residual[pivots] = 0.0
        np.maximum(self.residual, 0.0, out=self.residual)
        self._panels = [*earlier, new]


def suits_single_precision(kernel: Kernel) -> bool:
    """Tell whether the entries of K are safely within single precision's range."""
    return bool(1 / _SINGLE_RANGE < kernel.diagonal().max() < _SINGLE_RANGE)


def _most_useful(block: Array, weights: Array, count: int, least: float) -> Array:
    """Choose the candidates that, one by one, take the most from the trace of E.

    Pivot i takes Σ_j E_ij² / E_ii, which the candidates estimate. To take the largest
    E_ii would favour outliers, and need a fifth more rank for the same accuracy.
    `block` is E among the candidates, and `weights` are their sampling weights.
    """
    diagonal = block.diagonal().copy()
    squares = block**2 @ weights
    rows = np.empty((count, len(block)))
    chosen: list[int] = []
    while len(chosen) < count and diagonal.max() > least:
        # A power just under 1 gives ties to the larger pivot, which rounds better.
        gains = squares / np.maximum(diagonal, least) ** 0.95
        gains[diagonal <= least] = -np.inf
        best = int(gains.argmax())
        earlier = rows[: len(chosen)]
        row = (block[best] - earlier[:, best] @ earlier) / np.sqrt(diagonal[best])
        weighted = weights * row
        image = block @ weighted - (earlier @ weighted) @ earlier
        squares += row * (row * (row @ weighted) - 2 * image)
        diagonal -= row**2
        rows[len(chosen)] = row
        chosen.append(best)
    return np.array(chosen)


def _at(panel: Array, cells: Index) -> Array:
    return panel[:, cells] if isinstance(cells, slice) else panel.take(cells, axis=1)

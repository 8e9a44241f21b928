"""K ≈ F'F from a few columns of K, by block randomly pivoted Cholesky.

After Chen, Epperly, Tropp and Webber, "Randomly pivoted Cholesky" (2022). Each
round draws candidates in proportion to the diagonal of E = K - F'F, keeps those
that are least alike, and adds their columns of E to the factor as one panel.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from kbalstats._typing import Array
from kbalstats.kernels.functions import Index, Kernel
from kbalstats.runtime.memory import require_memory
from kbalstats.runtime.progress import report
from kbalstats.runtime.threads import blocks, thread_each, thread_sum

_FIRST_PANEL = 64
_PANEL = 128
_CANDIDATES_PER_PIVOT = 3
_BLOCK = 2048
# A residual diagonal this small, relative to K's, is rounding.
_SPENT = 1e-13
# From this many cells on, later panels are single precision. They describe only
# what the first left over, so their rounding is seven digits below that.
_SINGLE_PRECISION_FROM = 20_001


class Factor:
    """A factor F, with one row for each pivot and one column for each cell.

    Attributes
    ----------
    residual
        The diagonal of E.
    residual_norm
        An estimate of the Frobenius norm of the rows' E, which bounds its effect on
        every singular value.
    moments
        F M F', with the cells' counts in M.
    sums
        F M 1.
    """

    def __init__(self, kernel: Kernel, counts: Array, seed: int) -> None:
        self._kernel, self._counts = kernel, counts
        self._rng = np.random.default_rng(seed)
        self._panels: list[Array] = []
        self._parts = blocks(len(kernel), _BLOCK)
        self.residual = np.maximum(kernel.diagonal(), 0.0)
        self._trace = float(counts @ self.residual)
        self._noise = _SPENT * self.residual
        self.moments = np.empty((0, 0))
        self.sums = np.empty(0)
        self._draw_candidates()

    @property
    def rank(self) -> int:
        """The number of pivots."""
        return len(self.sums)

    @property
    def error(self) -> float:
        """The share of the trace of the rows' K that the factor misses."""
        return float(self._counts @ self.residual) / self._trace

    @property
    def spent(self) -> bool:
        """Whether F'F is K to rounding, so that no pivot is left."""
        return not len(self._candidates)

    @property
    def dtype(self) -> type:
        """The precision of the later panels, which suits what is built from them."""
        return np.float32 if len(self._kernel) >= _SINGLE_PRECISION_FROM else np.float64

    def grow_to(self, rank: int, error: float = 0.0) -> None:
        """Add panels until the factor has this rank or is within this error."""
        while self.rank < rank and self.error > error and not self.spent:
            self.grow(rank - self.rank)

    def grow(self, most: int) -> None:
        """Add one panel of at most `most` pivots."""
        size = min(most, _PANEL if self._panels else _FIRST_PANEL)
        # Pivots far below the first would magnify the rounding of this round.
        largest = self._among_candidates.diagonal().max()
        upper, order, found, _ = linalg.lapack.dpstrf(
            self._among_candidates, tol=largest * (1e-4 if self._panels else 1e-9)
        )
        size = min(size, found)
        inverse = linalg.solve_triangular(upper[:size, :size], np.eye(size), trans="T")
        self._add_panel(self._candidates[order[:size] - 1], inverse)
        self._draw_candidates()
        report(f"low-rank kernel, rank {self.rank}, error {self.error:.0e}")

    def columns(self, cells: Index) -> Array:
        """Return the features of some cells, `F[:, cells]`."""
        panels = [panel[:, cells] for panel in self._panels]
        return np.concatenate(panels, dtype=float)

    def take(self, cells: Array, above: Array) -> Array:
        """Return `F[:, cells]` for many cells, under the rows `above[:, cells]`."""
        shape = len(above) + self.rank, len(cells)
        # Only a row of ones is sure to pass through single precision unchanged.
        dtype = np.dtype(self.dtype if len(above) == 1 else np.float64)
        require_memory(
            dtype.itemsize * math.prod(shape), "The penalised problem", _REMEDY
        )
        result = np.empty(shape, dtype)
        result[: len(above)] = above[:, cells]

        def copy(part: slice) -> None:
            result[len(above) :, part] = self.columns(cells[part])

        thread_each(copy, blocks(len(cells), _BLOCK))
        return result

    def project(self, vectors: Array) -> Array:
        """Return `vectors @ F'`."""

        def work(part: slice) -> Array:
            return np.hstack([vectors[:, part] @ p[:, part].T for p in self._panels])

        return thread_sum(work, self._parts)

    def combine(
        self, coefficients: Array, offset: Array | float = 0.0, dtype: type = np.float64
    ) -> Array:
        """Return `coefficients @ F + offset`, working in at least `dtype`."""
        shape = len(coefficients), len(self._kernel)
        require_memory(
            np.dtype(dtype).itemsize * math.prod(shape), "The components of K", _REMEDY
        )
        result: Array = np.empty(shape, dtype)
        head, *rest = self._by_panel(coefficients)
        rest = [piece.astype(dtype) for piece in rest]

        def work(part: slice) -> None:
            total = (head @ self._panels[0][:, part] + offset).astype(dtype, copy=False)
            for piece, panel in zip(rest, self._panels[1:], strict=True):
                total += piece @ panel[:, part]
            result[:, part] = total

        thread_each(work, self._parts)
        return result

    def _by_panel(self, array: Array) -> list[Array]:
        edges = np.cumsum([len(panel) for panel in self._panels])
        return np.split(array, edges[:-1], axis=1)

    def _draw_candidates(self) -> None:
        """Sample the next round's candidates, and measure E on them."""
        mass = np.where(self.residual > self._noise, self._counts * self.residual, 0.0)
        draws = _PANEL * _CANDIDATES_PER_PIVOT
        if np.count_nonzero(mass) <= draws:
            cells = np.flatnonzero(mass)
            stands_for = self._counts[cells]
        else:
            drawn = self._rng.choice(len(mass), draws, p=mass / mass.sum())
            cells, times = np.unique(drawn, return_counts=True)
            stands_for = times * mass.sum() / (draws * self.residual[cells])
        self._candidates, self.residual_norm = cells, 0.0
        if not len(cells):
            return
        among = self._kernel.block(cells, cells)
        if self._panels:
            known = self.columns(cells)
            among -= known.T @ known
        self._among_candidates = among
        if not (among.diagonal() > self._noise[cells]).any():
            self._candidates = cells[:0]
        # An importance-sampling estimate off the diagonal; the diagonal is known.
        squares = among**2
        np.fill_diagonal(squares, 0.0)
        self.residual_norm = float(
            np.sqrt(stands_for @ squares @ stands_for + mass @ mass)
        )

    def _add_panel(self, pivots: Array, inverse: Array) -> None:
        """Append `inverse @ E[pivots]`, and update what is derived from the factor."""
        earlier = self._panels
        dtype = self.dtype if earlier else np.float64
        shape = len(pivots), len(self._kernel)
        require_memory(
            2.0 * np.dtype(dtype).itemsize * math.prod(shape),
            f"Raising the rank of the low-rank kernel above {self.rank}",
            _REMEDY,
        )
        new: Array = np.empty(shape, dtype)
        at_pivots = [np.ascontiguousarray(panel[:, pivots].T) for panel in earlier]
        inverse = inverse.astype(dtype)

        def work(part: slice) -> Array:
            block = self._kernel.block(pivots, part)
            for known, panel in zip(at_pivots, earlier, strict=True):
                block -= known @ panel[:, part]
                block = block.astype(dtype, copy=False)
            new[:, part] = block = inverse @ block
            self.residual[part] -= np.einsum("ij,ij->j", block, block)
            block *= self._counts[part].astype(dtype)
            products = [
                block @ panel[:, part].astype(dtype, copy=False).T
                for panel in (*earlier, new)
            ]
            return np.hstack([*products, block.sum(axis=1, keepdims=True)], dtype=float)

        if len(earlier) == 1 and dtype is np.float32:
            self._noise = np.maximum(self._noise, 1e-6 * self.residual)
        totals = thread_sum(work, self._parts)
        self.residual[pivots] = 0.0
        np.maximum(self.residual, 0.0, out=self.residual)
        self._panels = [*earlier, new]
        old = self.rank
        self.moments = np.pad(self.moments, (0, len(pivots)))
        self.moments[old:] = totals[:, :-1]
        self.moments[:, old:] = totals[:, :-1].T
        self.sums = np.append(self.sums, totals[:, -1])


_REMEDY = "Set a lower rank, as in approx=256, or use fewer rows."

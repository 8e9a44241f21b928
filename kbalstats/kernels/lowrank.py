"""A low-rank stand-in for K, whose rank follows the components that are asked for."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from kbalstats._typing import Array
from kbalstats.kernels.cholesky import Factor
from kbalstats.kernels.exact import Triangle
from kbalstats.kernels.functions import Kernel
from kbalstats.kernels.gram import FLOOR, Components, Gram, above_floor
from kbalstats.runtime.threads import blocks, thread_map

# One pass over the true K is affordable up to this many cells.
TRUE_PRODUCT_UP_TO = 30_000
# Beyond, the cells that the factor describes worst still get their true values.
_WORST_CELLS = 64


class RankExhausted(Exception):
    """The largest rank allowed does not resolve the components asked for."""


class LowRankGram(Gram):
    """K ≈ F'F + diag(E), where E = K - F'F.

    A component is resolved when the norm of E is at most `tolerance` times its
    singular value. The factor grows until those asked for are, or to `max_rank`.
    Then a `strict` instance raises `RankExhausted`, and any other goes on with what
    it has; `distortion` tells how far short it fell.
    """

    def __init__(
        self,
        kernel: Kernel,
        counts: Array,
        center: bool,
        seed: int,
        *,
        tolerance: float,
        max_rank: int,
        strict: bool = False,
    ) -> None:
        super().__init__(kernel, counts)
        self._center = center
        self._tolerance, self._strict = tolerance, strict
        self.max_rank = max_rank
        self.factor = Factor(kernel, counts, seed)
        self._spectrum: tuple[int, Array, Array, float] | None = None

    @property
    def rank(self) -> int:
        return self.factor.rank

    @property
    def error(self) -> float:
        return self.factor.error

    def dot(self, vectors: Array) -> Array:
        factor = self.factor
        return factor.combine(factor.project(vectors)) + vectors * factor.residual

    def true_dot(self, vectors: Array) -> Array:
        if len(self.kernel) <= TRUE_PRODUCT_UP_TO and not self.factor.spent:
            return Triangle(self.kernel, stored_bytes=0).dot(vectors)
        result = self.dot(vectors)
        if not self.factor.spent:
            worst = np.argpartition(self.factor.residual, -_WORST_CELLS)[-_WORST_CELLS:]
            result[:, worst] = sum(
                thread_map(
                    lambda part: vectors[:, part] @ self.kernel.block(worst, part).T,
                    blocks(len(self.kernel), 4096),
                )
            )
        return result

    def components(self, count: int) -> Components:
        factor = self.factor
        # Twice the rank gives the singular value that sets the goal, if a bit low.
        factor.grow_to(min(2 * count + 64, self.max_rank))
        values = self._decompose()[0]
        smallest = values[count - 1] if count <= len(values) else 0.0
        goal = self._tolerance * max(smallest, FLOOR * values[0])
        while self._may_grow() and factor.residual_norm > goal:
            self._give_up_if_hopeless(goal)
            factor.grow(self.max_rank - factor.rank)
        values, loadings, total = self._decompose()
        usable = above_floor(values)
        resolved = int(
            np.sum(self._tolerance * values[:usable] >= factor.residual_norm)
        )
        complete = factor.residual_norm <= self._tolerance * FLOOR * values[0]
        if resolved < count and not complete and not self._may_grow():
            if self._strict:
                raise RankExhausted
            resolved, complete = usable, True

        def vectors(r: int) -> Array:
            scaled = loadings[:r] * (np.sqrt(self.counts.sum()) / values[:r, None])
            mean = factor.sums / self.counts.sum() * self._center
            return factor.combine(scaled, -(scaled @ mean)[:, None], factor.dtype)

        return Components(values, total, resolved, complete, vectors)

    def distortion(self, r: int) -> float:
        return float(self.factor.residual_norm / self._decompose()[0][r - 1])

    def resolve_ridge(self, ridge: float) -> float:
        """Grow until this penalty is resolved, and return the one with distortion 1.

        A penalty turns E into a shift of about ‖E‖ / (ridge √N) in the log weights,
        and a shift of 0.05 does as much harm as a distortion of 1 in a component.
        """
        factor, unit = self.factor, 0.05 * np.sqrt(self.counts.sum())
        factor.grow_to(min(128, self.max_rank))
        while (
            self._may_grow() and factor.residual_norm > self._tolerance * ridge * unit
        ):
            factor.grow(self.max_rank - factor.rank)
        return float(factor.residual_norm / unit)

    def _may_grow(self) -> bool:
        return self.factor.rank < self.max_rank and not self.factor.spent

    def _give_up_if_hopeless(self, goal: float) -> None:
        """Spare the work where even a fall with the sixth power would not do."""
        best = self.factor.residual_norm * (self.factor.rank / self.max_rank) ** 6
        if self._strict and best > goal:
            raise RankExhausted

    def _decompose(self) -> tuple[Array, Array, float]:
        """Return singular values, loadings on F's rows, and the total of squares.

        With F M F' = R'R, and C the same matrix after centring F, the squared
        singular values are the eigenvalues of R C R'.
        """
        factor = self.factor
        if self._spectrum is None or self._spectrum[0] != factor.rank:
            # Equilibrated, since the panels differ in size by many orders.
            lengths = np.sqrt(factor.moments.diagonal())
            upper, order, rank, _ = linalg.lapack.dpstrf(
                factor.moments / np.outer(lengths, lengths)
            )
            root = np.triu(upper[:rank])[:, np.argsort(order)] * lengths
            spread = factor.moments
            if self._center:
                spread = spread - np.outer(factor.sums, factor.sums / self.counts.sum())
            squares, vectors = np.linalg.eigh(root @ spread @ root.T)
            squares = np.maximum(squares[::-1], 0.0)
            loadings = vectors[:, ::-1].T @ root
            self._spectrum = factor.rank, np.sqrt(squares), loadings, squares.sum()
        return self._spectrum[1:]

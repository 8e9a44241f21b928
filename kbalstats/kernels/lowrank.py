"""A low-rank approximation to K, whose rank follows the components asked for."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from kbalstats._typing import Array
from kbalstats.kernels import thresholds
from kbalstats.kernels.cholesky import Factor
from kbalstats.kernels.exact import Triangle
from kbalstats.kernels.functions import Kernel
from kbalstats.kernels.gram import FLOOR, Components, Gram, above_floor
from kbalstats.runtime.threads import blocks, thread_product, thread_sum

# A factor whose error is this share of the last singular value resolved gives the
# imbalance to three or four digits, so K itself has nothing to add.
_AS_GOOD_AS_TRUE = 0.02
# Where K is too large for a pass, the cells described worst still get true values.
_WORST_CELLS = 64


class RankExhausted(Exception):
    """The largest rank allowed does not resolve the components asked for."""


class _Spectrum(NamedTuple):
    """Singular values at a rank, whose vectors are `rotation @ root @ (F - mean)`."""

    rank: int
    values: Array
    rotation: Array
    root: Array
    mean: Array


class LowRankGram(Gram):
    """K ≈ F'F + diag(E), where E = K - F'F.

    A component is resolved when the norm of E is at most `tolerance` times its
    singular value. The factor grows until those asked for are, or to `max_rank`.
    Then a `strict` instance raises `RankExhausted`, and any other goes on with what
    it has; `distortion` tells how far short it fell. `true_dot` makes a pass over K
    itself on up to `true_up_to` cells.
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
        single_from: float = math.inf,
        true_up_to: int | None = None,
    ) -> None:
        super().__init__(kernel, counts)
        self._center = center
        self._tolerance, self._strict = tolerance, strict
        self.max_rank = max_rank
        self._true_up_to = true_up_to or thresholds.TRUE_PRODUCT_UP_TO
        self.factor = Factor(kernel, counts, seed, single_from)
        self._spectrum: _Spectrum | None = None
        self._norms: dict[int, float] = {}  # of E, by rank

    @property
    def rank(self) -> int:
        return self.factor.rank

    @property
    def error(self) -> float:
        return self.factor.error

    def dot(self, vectors: Array) -> Array:
        factor = self.factor
        if not factor.rank:
            factor.grow(self.max_rank)
        result = factor.combine(factor.project(vectors))
        if not factor.spent:  # or else the residual is only rounding
            for smoothed, vector in zip(result, vectors, strict=True):
                smoothed += vector * factor.residual
        return result

    def true_dot(self, vectors: Array) -> Array:
        is_close = (
            self._strict and self._spectrum and self._tolerance <= _AS_GOOD_AS_TRUE
        )
        if self.factor.spent or is_close:
            return self.dot(vectors)
        if len(self.kernel) <= self._true_up_to:
            return Triangle(self.kernel, stored_bytes=0).dot(vectors)
        result = self.dot(vectors)
        worst = np.argpartition(self.factor.residual, -_WORST_CELLS)[-_WORST_CELLS:]
        result[:, worst] = thread_sum(
            lambda part: vectors[:, part] @ self.kernel.block(worst, part).T,
            blocks(len(self.kernel), 4096),
        )
        return result

    def components(self, count: int) -> Components:
        factor = self.factor
        # Twice the rank gives the singular value that sets the goal, if a bit low.
        enough = min(2 * count + 64, self.max_rank)
        spectrum = self._spectrum
        if spectrum is None or spectrum.rank < enough:
            self._grow(enough, 0.0)
            spectrum = self._decompose()
        values = spectrum.values
        smallest = values[count - 1] if count <= len(values) else 0.0
        self._grow(self.max_rank, self._tolerance * max(smallest, FLOOR * values[0]))
        _, values, rotation, root, mean = self._decompose()
        usable = above_floor(values)
        is_resolved = self._tolerance * values[:usable] >= factor.residual_norm
        resolved = int(is_resolved.sum())
        complete = factor.residual_norm <= self._tolerance * FLOOR * values[0]
        if resolved < count and not complete and not self._may_grow():
            if self._strict:
                raise RankExhausted
            resolved, complete = usable, True
        scales = np.sqrt(self.counts.sum()) / values[:resolved, None]
        loadings = thread_product(rotation[:resolved] * scales, root)
        offsets = -(loadings @ mean)[:, None]

        def vectors(r: int, part: slice) -> Array:
            return factor.combine_at(loadings[:r], part, offsets[:r])

        total = float(values @ values)
        return Components(values, total, resolved, complete, vectors, factor.dtype)

    def distortion(self, r: int) -> float:
        return float(self.factor.residual_norm / self._decompose().values[r - 1])

    def resolve_ridge(self, ridge: float) -> float:
        """Grow until this penalty is resolved, and return the one with distortion 1.

        A penalty turns E into a shift of about ‖E‖ / (ridge √N) in the log weights,
        and a shift of 0.05 does as much harm as a distortion of 1 in a component.
        """
        factor = self.factor
        norm_per_ridge = 0.05 * np.sqrt(self.counts.sum())
        factor.grow_to(min(128, self.max_rank))
        self._grow(self.max_rank, self._tolerance * ridge * norm_per_ridge)
        return float(factor.residual_norm / norm_per_ridge)

    def _may_grow(self) -> bool:
        return self.factor.rank < self.max_rank and not self.factor.spent

    def _grow(self, rank: int, goal: float) -> None:
        """Add panels until the factor has this rank, or the norm of E is `goal`."""
        factor = self.factor
        while factor.rank < rank and not factor.spent and factor.residual_norm > goal:
            if self._strict and goal and self._best_norm() > goal:
                raise RankExhausted
            need = factor.likely_need(factor.residual_norm, goal)
            factor.grow(min(rank - factor.rank, need))
            self._norms[factor.rank] = factor.residual_norm

    def _best_norm(self) -> float:
        """Return a hopeful guess at the norm of E at the largest rank.

        It falls with a power of the rank, which rises as the rank does.
        """
        rank, norm = self.factor.rank, self.factor.residual_norm
        power = 7.0
        if earlier := [known for known in self._norms if 128 <= known <= rank / 2]:
            so_far = math.log(self._norms[earlier[-1]] / norm, rank / earlier[-1])
            power = min(power, 1 + 2 * so_far)
        return norm * (rank / self.max_rank) ** power

    def _decompose(self) -> _Spectrum:
        """Return the principal components of F'F.

        With F M F' = R'R, and C the same matrix after centring F, the squared
        singular values are the eigenvalues of R C R'.
        """
        factor = self.factor
        if self._spectrum is None or self._spectrum.rank != factor.rank:
            moments, sums = factor.moments()
            # Equilibrated, since the panels differ in size by many orders.
            lengths = np.sqrt(moments.diagonal())
            upper, order, rank, _ = linalg.lapack.dpstrf(
                moments / np.outer(lengths, lengths)
            )
            root = np.triu(upper[:rank])[:, np.argsort(order)] * lengths
            mean = sums / self.counts.sum() if self._center else np.zeros_like(sums)
            spread = thread_product(root, moments - np.outer(sums, mean))
            squares, vectors = np.linalg.eigh(thread_product(spread, root.T))
            values = np.sqrt(np.maximum(squares[::-1], 0.0))
            self._spectrum = _Spectrum(factor.rank, values, vectors.T[::-1], root, mean)
        return self._spectrum

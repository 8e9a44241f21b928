"""The constraints at each r, and the weights that meet them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kbalstats._typing import Array
from kbalstats.kernels.gram import Components, Gram
from kbalstats.runtime.memory import require_memory
from kbalstats.runtime.progress import report
from kbalstats.runtime.threads import blocks, thread_sum
from kbalstats.weighting.cells import CellProblem
from kbalstats.weighting.divergences import Divergence
from kbalstats.weighting.solver import GroupSolver

# Components are recognised again by their values at about this many cells.
_PROBES = 64
_BLOCK = 2048


class Constraints:
    """Balance on the `exact` features and the first r components, for any r.

    Components are computed when first needed, and each solve starts from the last
    solution with fewer of them.
    """

    def __init__(
        self, gram: Gram, problem: CellProblem, exact: Array, divergence: Divergence
    ) -> None:
        self._gram, self._problem, self._divergence = gram, problem, divergence
        self._fixed = np.vstack([np.ones(self.cells), exact])
        self._components: Components | None = None
        self._solver: GroupSolver | None = None
        # The last solution's multipliers, and their features at the probes.
        self._starts = np.empty((len(problem.reweighted), 0))
        self._probed = np.empty((0, 0))

    @property
    def cells(self) -> int:
        """The number of distinct rows."""
        return len(self._problem.target)

    @property
    def rows(self) -> float:
        """The number of rows, distinct or not."""
        return float(self._gram.counts.sum())

    def components(self, count: int) -> Components:
        """Return at least `count` components, unless there are no more."""
        components = self._components
        if components is None or (components.count < count and not components.complete):
            self.release()
            components = self._components = self._gram.components(count)
        return components

    def solve(self, r: int, ahead: int = 0) -> Array | None:
        """Return each group's weights over all cells, or `None` if infeasible.

        `ahead` is how many components later calls are expected to use.
        """
        size = len(self._fixed) + r
        if self._solver is None or size > len(self._probed):
            self.release()
            self._solver = self._load(max(r, ahead) if r else 0, r)
        report(f"weights for r = {r}")
        weights = self._solver.solve(size)
        self._starts = self._solver.starts
        return weights

    def release(self) -> None:
        """Free the features, which a later solve would load again."""
        self._solver = None

    def _load(self, wanted: int, needed: int) -> GroupSolver:
        """Return a solver on the fixed features and up to `wanted` components."""
        fixed, size = self._fixed, len(self._fixed)
        components = self.components(needed) if needed else None
        dtype: type = np.float64
        if components is not None:
            size += min(wanted, components.count)
            # Exact terms are promised exactly, so never pass through single precision.
            dtype = components.dtype if len(fixed) == 1 else dtype

        def block(part: slice) -> Array:
            rows = [fixed[:, part]]
            if components is not None:
                rows.append(components.vectors(size - len(fixed), part))
            return np.concatenate(rows, dtype=dtype)

        features, means = _features_by_group(block, size, dtype, self._problem)
        solver = GroupSolver(self._problem, features, means, self._divergence)
        # Components that are computed anew come with any sign.
        probed = block(slice(None, None, 1 + self.cells // _PROBES))
        if 0 < (known := self._starts.shape[1]) <= size:
            agreement = np.einsum("ij,ij->i", probed[:known], self._probed[:known])
            solver.starts = self._starts * np.sign(agreement)
        self._probed = probed
        return solver


def _features_by_group(
    block: Callable[[slice], Array], size: int, dtype: type, problem: CellProblem
) -> tuple[list[Array], Array]:
    """Return the features at each reweighted group's support, and their target means.

    They are made a block of cells at a time, and never held for all cells at once.
    """
    supports = problem.supports()
    require_memory(
        np.dtype(dtype).itemsize * size * sum(map(len, supports)),
        f"Balancing {size - 1} features",
        "Lower max_components.",
    )
    features: list[Array] = [np.empty((size, len(cells)), dtype) for cells in supports]

    def work(part: slice) -> Array:
        values = block(part)
        for in_group, cells in zip(features, supports, strict=True):
            first, last = np.searchsorted(cells, (part.start, part.stop))
            columns = cells[first:last] - part.start
            in_group[:, first:last] = values.take(columns, axis=1)
        return values @ problem.target[part]

    return features, thread_sum(work, blocks(len(problem.target), _BLOCK))

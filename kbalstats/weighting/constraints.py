"""The constraints at each r, and the weights that meet them."""

from __future__ import annotations

import numpy as np

from kbalstats._typing import Array
from kbalstats.kernels.gram import Components, Gram
from kbalstats.runtime.memory import require_memory
from kbalstats.runtime.progress import report
from kbalstats.runtime.threads import blocks, thread_each
from kbalstats.weighting.cells import CellProblem
from kbalstats.weighting.divergences import Divergence
from kbalstats.weighting.group_solver import GroupSolver

# Components are recognised again by their values at about this many cells.
_PROBES = 64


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
        self._starts = np.empty((len(problem.moved), 0))
        self._probed = np.empty((0, 0))

    @property
    def cells(self) -> int:
        """The number of distinct rows."""
        return len(self._problem.target)

    def components(self, count: int) -> Components:
        """Return at least `count` components, unless there are no more."""
        held = self._components
        if held is None or (held.count < count and not held.complete):
            self._solver = None  # its features make room for the new components
            held = self._components = self._gram.components(count)
        return held

    def solve(self, r: int, ahead: int = 0) -> Array | None:
        """Return each moved group's weights over all cells, or `None` if infeasible.

        `ahead` is how many components later calls are expected to use.
        """
        size = len(self._fixed) + r
        if self._solver is None or size > len(self._probed):
            self._solver = None
            self._solver = self._load(max(r, ahead) if r else 0, r)
        report(f"weights for r = {r}")
        weights = self._solver.solve(size)
        self._starts = self._solver.starts
        return weights

    def _load(self, wanted: int, needed: int) -> GroupSolver:
        """Return a solver on the fixed features and up to `wanted` components."""
        rows, dtype = list(self._fixed), np.dtype(float)
        if needed:
            components = self.components(needed)
            vectors = components.vectors(min(wanted, components.count))
            # Exact terms are promised exactly, so never pass through single precision.
            dtype = vectors.dtype if len(rows) == 1 else dtype
            rows += list(vectors)
        means = np.array([values @ self._problem.target for values in rows])
        solver = GroupSolver(
            self._problem,
            lambda cells: _gather(rows, cells, dtype),
            means,
            self._divergence,
        )
        # Components that are computed anew come with any sign.
        probed = np.array([values[:: 1 + self.cells // _PROBES] for values in rows])
        if 0 < (known := self._starts.shape[1]) <= len(rows):
            agreement = np.einsum("ij,ij->i", probed[:known], self._probed[:known])
            solver.starts = self._starts * np.sign(agreement)
        self._probed = probed
        return solver


def _gather(rows: list[Array], cells: Array, dtype: np.dtype) -> Array:
    """Return some cells of each row, as one array."""
    require_memory(
        dtype.itemsize * len(rows) * len(cells),
        f"Balancing {len(rows) - 1} features",
        "Lower max_components.",
    )
    result = np.empty((len(rows), len(cells)), dtype)

    def copy(part: slice) -> None:
        for into, values in zip(result[part], rows[part], strict=True):
            into[:] = values.take(cells)

    thread_each(copy, blocks(len(rows), 1 + 2**21 // len(cells)))
    return result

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
from kbalstats.weighting.solver import solve


class Constraints:
    """Balance on the `exact` features and the first r components, for any r.

    Components are computed when first needed, and each solve starts from the last
    solution with fewer of them.
    """

    def __init__(
        self, gram: Gram, problem: CellProblem, exact: Array, divergence: Divergence
    ) -> None:
        self._gram, self._problem, self._divergence = gram, problem, divergence
        self._supports = problem.supports()
        self._fixed = np.vstack([np.ones(self.cells), exact])
        self._components: Components | None = None
        self._starts: list[Array] = []
        self._load(np.empty((0, self.cells)))

    @property
    def cells(self) -> int:
        """The number of distinct rows."""
        return len(self._problem.target)

    def components(self, count: int) -> Components:
        """Return at least `count` components, unless there are no more."""
        held = self._components
        if held is None or (held.count < count and not held.complete):
            self._load(np.empty((0, self.cells)))
            held = self._components = self._gram.components(count)
        return held

    def solve(self, r: int, ahead: int = 0) -> Array | None:
        """Return each moved group's weights over all cells, or `None` if infeasible.

        `ahead` is how many components later calls are expected to use.
        """
        if r > self._loaded:
            components = self.components(r)
            starts = self._starts
            self._load(np.empty((0, self.cells)))  # free the old ones first
            self._load(components.vectors(min(max(r, ahead), components.count)))
            self._starts = starts
        report(f"weights for r = {r}")
        size = len(self._fixed) + r
        weights, starts = np.zeros(self._problem.base.shape), []
        for group, cells in enumerate(self._supports):
            start = self._starts[group]
            solution = solve(
                self._features[group][:size],
                self._means[:size],
                self._problem.base[group, cells],
                self._divergence,
                start=start if len(start) <= size else None,
            )
            if solution is None:
                return None
            weights[group, cells] = solution.weights
            starts.append(solution.multipliers)
        self._starts = starts
        return weights

    def _load(self, vectors: Array) -> None:
        """Split the features by group, and take their means over the target."""
        fixed, target = self._fixed, self._problem.target
        rows = [*fixed, *vectors]
        # Exact terms are promised exactly, so they never pass through single precision.
        dtype = vectors.dtype if len(fixed) == 1 else np.dtype(float)
        self._features = []
        for cells in self._supports:
            require_memory(
                dtype.itemsize * len(rows) * len(cells),
                f"Balancing {len(vectors)} components",
                "Lower max_components.",
            )
            self._features.append(_gather(rows, cells, dtype))
        self._means = np.array([values @ target for values in rows])
        self._loaded = len(vectors)
        self._starts = [np.empty(0) for _ in self._supports]


def _gather(rows: list[Array], cells: Array, dtype: np.dtype) -> Array:
    """Return some cells of each row, as one array."""
    result = np.empty((len(rows), len(cells)), dtype)

    def copy(part: slice) -> None:
        for into, values in zip(result[part], rows[part], strict=True):
            into[:] = values.take(cells)

    thread_each(copy, blocks(len(rows), 1 + 2**21 // len(cells)))
    return result

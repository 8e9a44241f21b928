"""Solve for every moved group at once, on the same features."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kbalstats._typing import Array
from kbalstats.weighting.cells import CellProblem
from kbalstats.weighting.divergences import Divergence
from kbalstats.weighting.solver import Solver


class GroupSolver:
    """A solver for each moved group. Each solve starts from the last that succeeded.

    `features` holds each group's, at its support, and `means` are the target's.
    """

    def __init__(
        self,
        problem: CellProblem,
        features: Sequence[Array],
        means: Array,
        divergence: Divergence,
    ) -> None:
        self._problem, self._supports = problem, problem.supports()
        caps = problem.caps or [None] * len(problem.moved)
        self._solvers = [
            Solver(values, means, base[base > 0], divergence, bounds)
            for values, base, bounds in zip(features, problem.base, caps, strict=True)
        ]
        self.starts = np.empty((len(problem.moved), 0))

    def solve(self, size: int, ridge: Array | None = None) -> Array | None:
        """Return each moved group's weights over all cells, or `None` if any has none.

        The first `size` features are balanced. A group of n rows has the penalty
        `ridge / n` on each.
        """
        weights, starts = np.zeros(self._problem.base.shape), []
        for group, solver in enumerate(self._solvers):
            start = self.starts[group]
            solution = solver.solve(
                size,
                start=start if len(start) <= size else None,
                penalty=None if ridge is None else ridge / self._problem.sizes[group],
            )
            if solution is None:
                return None
            weights[group, self._supports[group]] = solution.weights
            starts.append(solution.multipliers)
        self.starts = np.array(starts)
        return weights

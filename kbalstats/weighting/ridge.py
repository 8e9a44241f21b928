"""Weights that trade imbalance on all of K against their own unevenness.

With K = F'F, minimising D(w ‖ q) + (w - t)'K(w - t) / (2ρ) has the same dual as
balancing the rows of F, plus the penalty ρ‖λ‖²/2. Here ρ = ridge / n.
"""

from __future__ import annotations

import numpy as np

from kbalstats._typing import Array
from kbalstats.kernels.cholesky import Factor
from kbalstats.runtime.progress import report
from kbalstats.weighting.cells import CellProblem
from kbalstats.weighting.divergences import Divergence
from kbalstats.weighting.path import Path, Step
from kbalstats.weighting.solver import solve

AUTO_GRID = (1.0, 0.3, 0.1, 0.03, 0.01)


class Ridge:
    """The penalised problem, for any penalty; each solve starts from the last."""

    def __init__(
        self, factor: Factor, problem: CellProblem, exact: Array, divergence: Divergence
    ) -> None:
        self._problem, self._divergence = problem, divergence
        self.moved = problem.moved
        self._supports = problem.supports()
        fixed = np.vstack([np.ones(len(problem.target)), exact])
        self._unpenalized = len(fixed)
        self._features = [factor.take(cells, above=fixed) for cells in self._supports]
        self._means = np.append(
            fixed @ problem.target, factor.project(problem.target[None])
        )
        self._starts: list[Array | None] = [None] * len(self._supports)

    def solve(self, ridge: float) -> Array | None:
        """Return each moved group's weights over all cells, or `None` on failure."""
        report(f"weights for ridge = {ridge:g}")
        weights = np.zeros(self._problem.base.shape)
        for group, cells in enumerate(self._supports):
            penalty = np.full(len(self._means), ridge / self._problem.sizes[group])
            penalty[: self._unpenalized] = 0.0
            solution = solve(
                self._features[group],
                self._means,
                self._problem.base[group, cells],
                self._divergence,
                start=self._starts[group],
                penalty=penalty,
            )
            if solution is None:
                return None
            weights[group, cells] = solution.weights
            self._starts[group] = solution.multipliers
        return weights


def choose_ridge(
    problem: Ridge, path: Path, smallest: float
) -> tuple[Step, Array] | None:
    """Lower the penalty while the bias bound falls faster than the variance rises.

    The product of the bound and Σw² has no units to tune, and needs no outcome.
    """
    best, least = None, np.inf
    for ridge in AUTO_GRID:
        if best and ridge < smallest:
            break
        weights = problem.solve(ridge)
        if not path.add(ridge, weights) or weights is None:
            break
        step = path.last()
        assert step.imbalance is not None
        loss = step.imbalance.bias_bound * sum(1 / step.ess[g] for g in problem.moved)
        if not loss < least:
            break
        best, least = (step, weights), loss
    return best

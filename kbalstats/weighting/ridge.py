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
from kbalstats.weighting.solver import GroupSolver

AUTO_GRID = (1.0, 0.3, 0.1, 0.03, 0.01)


class Ridge:
    """The penalised problem, for any penalty; each solve starts from the last.

    `exact` features are balanced exactly, and `soft` ones penalised like the factor's.
    """

    def __init__(
        self,
        factor: Factor,
        problem: CellProblem,
        exact: Array,
        divergence: Divergence,
        soft: Array | None = None,
    ) -> None:
        self.reweighted, target = problem.reweighted, problem.target
        above = np.vstack(
            [np.ones(len(target)), exact, *([] if soft is None else [soft])]
        )
        means = np.append(above @ target, factor.project(target[None]))
        self._is_penalized = np.arange(len(means)) > len(exact)
        # Exact terms are promised exactly, so never pass through single precision.
        features = [
            factor.take(cells, above, double=len(exact) > 0)
            for cells in problem.supports()
        ]
        self._solver = GroupSolver(problem, features, means, divergence)

    def solve(self, ridge: float) -> Array | None:
        """Return each group's weights over all cells, or `None` on failure."""
        report(f"weights for ridge = {ridge:g}")
        return self._solver.solve(len(self._is_penalized), ridge * self._is_penalized)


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
        loss = step.imbalance.bias_bound * sum(
            1 / step.ess[g] for g in problem.reweighted
        )
        if not loss < least:
            break
        best, least = (step, weights), loss
    return best

"""Weights that trade imbalance on all of K against their own unevenness.

With K = F'F, minimising D(w ‖ q) + (w - t)'K(w - t) / (2ρ) has the same dual as
balancing the rows of F, plus the penalty ρ‖λ‖²/2. Here ρ = ridge / n.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kbalstats._typing import Array
from kbalstats.kernels.cholesky import Factor
from kbalstats.runtime.progress import report
from kbalstats.weighting.cells import CellProblem
from kbalstats.weighting.divergences import Divergence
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
        target = problem.target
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


class Trial(NamedTuple):
    """The weights under one penalty, the imbalance that they leave, and their Σw²."""

    ridge: float
    weights: Array
    imbalance: float
    variance: float


def choose_ridge(
    attempt: Callable[[float], Trial | None], grid: Sequence[float]
) -> Trial | None:
    """Lower the penalty while the imbalance falls faster than the variance rises.

    Their product has no units to tune, and needs no outcome. `attempt` returns `None`
    where it finds no weights.
    """
    best, least = None, np.inf
    for ridge in grid:
        trial = attempt(ridge)
        if trial is None or not (loss := trial.imbalance * trial.variance) < least:
            break
        best, least = trial, loss
    return best

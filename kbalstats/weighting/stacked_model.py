"""The stacked outcome model, for adjustment and for the errors of a guided fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.rows import Covariates
from kbalstats.data.scaling import whiten
from kbalstats.learning.prediction import Prediction
from kbalstats.learning.ridge_regression import ridge_regression
from kbalstats.learning.stack import Stack, Stacker
from kbalstats.weighting.guided import GuidedFit
from kbalstats.weighting.kernel_model import KERNEL_RIDGE, Learner, kernel_learner
from kbalstats.weighting.problem import ScaledWeights

# A column that a line in the outcome leaves this little of, relatively, is that line.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class StackedModel:
    """The stack, learned for each column. `cell` is by row of the data.

    A `quick` one has no trees, and so never needs their library.
    """

    covariates: Covariates
    cell: Array
    quick: bool = False
    label = "a stack of regressions and boosted trees"

    def prepare(
        self, fit: ScaledWeights, rows: Array, holdout: Array | None, seed: int
    ) -> Learner:
        table = replace(fit.scaled.rows, cell=self.cell[rows])
        stackers: list[Stacker] = []

        def find(members: Array, column: Array) -> Stack | None:
            if stack := _learned(fit, members, column, holdout):
                return stack
            if not stackers:
                settings = self.covariates, table, column, holdout, seed
                stackers.append(Stacker(*settings, quick=self.quick))
            return stackers[0].learn(members, column)

        return _by_column(find, self.label, fit, holdout, seed)


@dataclass(frozen=True)
class GuidedModel:
    """The stack for the outcome that guided the fit, and ridge for any other column."""

    label = "the outcome model that guided the weights"

    def prepare(
        self, fit: ScaledWeights, rows: Array, holdout: Array | None, seed: int
    ) -> Learner:
        assert isinstance(fit, GuidedFit)
        problem, outcome = fit.problem, fit.problem.outcome
        assert outcome is not None
        stacker = cache(
            lambda: Stacker(problem.covariates, problem.rows, outcome, holdout, seed)
        )

        def find(members: Array, column: Array) -> Stack | None:
            stack = _learned(fit, members, column, holdout)
            if stack is None and _line(outcome[members], column[members]):
                # A group that was not reweighted, or clusters declared after the fit.
                return stacker().learn(members, column)
            return stack

        return _by_column(find, self.label, fit, holdout, seed)


def _by_column(
    find: Callable[[Array, Array], Stack | None],
    label: str,
    fit: ScaledWeights,
    holdout: Array | None,
    seed: int,
) -> Learner:
    """Return a learner that leaves to kernel ridge any column without a stack."""
    rows, target = fit.scaled.rows, fit.scaled.estimand.target_of(fit.scaled.rows)
    exact = whiten(fit.scaled.exact, fit.scaled.counts())
    ridge = cache(lambda: kernel_learner(fit, holdout, seed))

    def learn(members: Array, outcomes: Array) -> Prediction:
        columns = range(outcomes.shape[1])
        stacks = {j: stack for j in columns if (stack := find(members, outcomes[:, j]))}
        if not stacks:
            return replace(ridge()(members, outcomes), labels=(KERNEL_RIDGE,))
        # The held-out predictions, and then each member's.
        lines = np.empty(
            (1 + len(next(iter(stacks.values())).members), *outcomes.shape)
        )
        fitted, attenuation = np.empty(outcomes.shape), np.zeros(len(columns))
        if rest := [j for j in columns if j not in stacks]:
            model = ridge()(members, outcomes[:, rest])
            fitted[:, rest], lines[..., rest] = model.fitted, model.held_out
        for j, stack in stacks.items():
            fitted[:, j], lines[..., j] = (
                stack.score,
                [stack.score, *stack.scaled_members()],
            )
            attenuation[j] = stack.attenuation_bias(
                members, rows.base_weights[members], target
            )
        if exact.size:  # terms that are balanced, and that the stack may not have seen
            model = ridge_regression(
                lambda at: exact[at].T, rows.cell, members, outcomes - lines[0], holdout
            )
            fitted, lines = fitted + model.fitted, lines + model.held_out
        return Prediction(
            fitted,
            lines[0],
            members=tuple(lines[1:]),
            attenuation=attenuation,
            labels=(label, KERNEL_RIDGE) if rest else (label,),
        )

    return learn


def _learned(
    fit: ScaledWeights, members: Array, column: Array, holdout: Array | None
) -> Stack | None:
    """Return a guided fit's own stack, if it serves for this column."""
    if not isinstance(fit, GuidedFit) or fit.problem.outcome is None:
        return None
    problem = fit.problem
    stack = fit.stacks.get(problem.rows.group[members[0]])
    is_held_out = holdout is None or (
        problem.holdout is not None and np.array_equal(holdout, problem.holdout)
    )
    line = _line(fit.problem.outcome[members], column[members])
    return stack.rescaled(*line) if stack and line and is_held_out else None


def _line(outcome: Array, column: Array) -> tuple[float, float] | None:
    """Return the intercept and slope that turn `outcome` into `column`, if any do."""
    x, y = outcome - outcome.mean(), column - column.mean()
    slope = x @ y / (x @ x or 1.0)
    if not slope or np.abs(y - slope * x).max() > _ROUNDING * np.abs(y).max():
        return None
    return column.mean() - slope * outcome.mean(), slope

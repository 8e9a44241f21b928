"""The stacked outcome model, for adjustment and for the errors of a guided fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.rows import Covariates
from kbalstats.data.scaling import line_between, whiten
from kbalstats.learning.prediction import Prediction
from kbalstats.learning.ridge_regression import ridge_regression
from kbalstats.learning.stack import Stack, Stacker
from kbalstats.weighting.guided import GuidedFit
from kbalstats.weighting.kernel_model import KERNEL_RIDGE, Learner, kernel_learner
from kbalstats.weighting.problem import ScaledWeights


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
            if not stackers:
                settings = self.covariates, table, column, holdout, seed
                stackers.append(Stacker(*settings, quick=self.quick))
            return stackers[0].learn(members, column)

        return _by_column(find, fit, holdout, seed)


@dataclass(frozen=True)
class GuidedModel:
    """The stacks that guided the fit, and a new one for any other column.

    A `quick` one, which serves only a variance, leaves those others to kernel ridge.
    """

    quick: bool = True
    label = "the outcome model that guided the weights"

    def prepare(
        self, fit: ScaledWeights, rows: Array, holdout: Array | None, seed: int
    ) -> Learner:
        assert isinstance(fit, GuidedFit)
        problem, first = fit.problem, fit.problem.outcomes[0][1]
        stacker = cache(
            lambda: Stacker(problem.covariates, problem.rows, first, holdout, seed)
        )

        def find(members: Array, column: Array) -> Stack | None:
            # A guiding outcome needs a new stack if clusters were declared since.
            outcomes = (values[members] for _, values in problem.outcomes)
            if not self.quick or any(
                line_between(y, column[members]) for y in outcomes
            ):
                return stacker().learn(members, column)
            return None

        return _by_column(find, fit, holdout, seed)


def _by_column(
    find: Callable[[Array, Array], Stack | None],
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
        stacks, labels = {}, []
        for j, column in enumerate(outcomes.T):
            guiding = _learned(fit, members, column, holdout)
            if stack := guiding or find(members, column):
                stacks[j] = stack
                labels.append(GuidedModel.label if guiding else StackedModel.label)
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
            labels=(*labels, KERNEL_RIDGE) if rest else tuple(labels),
        )

    return learn


def _learned(
    fit: ScaledWeights, members: Array, column: Array, holdout: Array | None
) -> Stack | None:
    """Return one of a guided fit's own stacks, if it serves for this column."""
    if not isinstance(fit, GuidedFit):
        return None
    if holdout is not None and not np.array_equal(holdout, fit.problem.holdout):  # type: ignore[arg-type]
        return None
    group = fit.problem.rows.group[members[0]]
    for _, outcome, stacks in fit.guides:
        if group in stacks and (
            line := line_between(outcome[members], column[members])
        ):
            return stacks[group].rescaled(*line)
    return None

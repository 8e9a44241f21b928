"""What the imbalance that remains does to an estimate, and what less balance would."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import KbalError
from kbalstats.inference.estimator import Estimator
from kbalstats.inference.study import Study
from kbalstats.runtime.progress import status_line
from kbalstats.weighting.kernel_fit import KernelFit
from kbalstats.weighting.linearization import Linearization, linearize
from kbalstats.weighting.outcome_models import KernelModel, OutcomeModel
from kbalstats.weighting.path import Step
from kbalstats.weighting.procedure import balance, subproblems
from kbalstats.weighting.stacked_model import StackedModel

# An imbalance is negligible under this share of what chance would give.
_NEGLIGIBLE = 0.02
# The search is wasteful if it then goes on to lose this share of the effective sample.
_WASTE = 0.5


def worst_bias(study: Study, estimator: Estimator) -> Array:
    """Return, by estimate, the bias bound times the norm of a kernel ridge fit."""
    weights, estimand = study.weights, study.estimand
    found, derivatives = _modelled(study, estimator, KernelModel())
    bounds = np.zeros((len(weights.parts), len(estimand.groups)))
    for line, part in zip(bounds, weights.parts, strict=True):
        share = weights.target[part.rows].sum()
        line[list(estimand.reweighted)] = share * np.array(part.fit.after.bounds)
    return np.einsum("pg,pkg,kcg->kc", bounds, found.norms, np.abs(derivatives)).ravel()


def estimated_bias(study: Study, estimator: Estimator) -> Array:
    """Return, by estimate, the imbalance left in a quick stack's predictions."""
    model = StackedModel(study.design.covariates, study.design.rows.cell, quick=True)
    found, derivatives = _modelled(study, estimator, model)
    return np.einsum("kg,kcg->kc", found.imbalance, derivatives).ravel()


@dataclass(frozen=True)
class EarlierStop:
    """The r at which the imbalance was already negligible, and what it gives.

    `label` names the subgroup, if any. The effective sizes, there and at the r that
    was chosen, are those of the `group` that loses most.
    """

    label: str
    n_components: int
    group: int
    ess: tuple[float, float]
    estimates: Array


def earlier_stops(study: Study, estimator: Estimator | None) -> list[EarlierStop]:
    """Return one for each search that spent much of the sample on nothing."""
    found, options, weights = [], study.options, study.weights
    if options.n_components is not None:
        return []
    pieces = subproblems(weights.problem)
    for part, (label, rows, problem) in zip(weights.parts, pieces, strict=True):
        if (waste := _waste(part.fit)) is None:
            continue
        step, group = waste
        r, estimates = int(step.setting), np.empty(0)
        # At large N, a cut that suited one low-rank kernel may not suit another.
        with suppress(KbalError), status_line(options.progress and None):
            if estimator is not None:
                fewer = balance(problem, options.replace(n_components=r))
                estimates = estimator(fewer, rows, options.seed)
        ess = step.ess[group], part.fit.step.ess[group]
        found.append(EarlierStop(label, r, group, ess, estimates))
    return found


def _waste(fit: KernelFit) -> tuple[Step, int] | None:
    """Return the first step with negligible imbalance, if a group lost much after."""
    enough = _NEGLIGIBLE * getattr(fit.chance, fit.criterion)
    for step in fit.steps if fit.ridge is None else []:
        if step.imbalance and getattr(step.imbalance, fit.criterion) <= enough:
            losses = 1 - np.divide(fit.step.ess, step.ess)
            return (step, int(losses.argmax())) if losses.max() >= _WASTE else None
    return None


def _modelled(
    study: Study, estimator: Estimator, model: OutcomeModel
) -> tuple[Linearization, Array]:
    """Return what a model says of the groups' values, and the estimates' slopes."""
    rows = np.arange(len(study.weights.values))
    levels, psi, _ = estimator.evaluate(study.weights, rows)
    units, seed = study.sampling.holdout, study.options.seed
    with status_line(study.options.progress and None):
        found = linearize(psi, study.weights, model, rows=rows, units=units, seed=seed)
    return found, estimator.contrasted(levels, study.estimand).derivatives

"""The population in which two arms overlap (Li, Morgan and Zaslavsky 2018)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.rows import Rows
from kbalstats.formula.design import Design
from kbalstats.kernels.functions import kernel_class
from kbalstats.learning.training import FOLDS
from kbalstats.naming.prose import Text, say
from kbalstats.options import Options
from kbalstats.weighting.base import Weighting
from kbalstats.weighting.problem import Problem
from kbalstats.weighting.propensity import logit_propensities, propensities
from kbalstats.weighting.target import Target


class OverlapTarget(Target):
    """Both arms, with each row's mass multiplied by its chance of the other arm."""

    needs_every_level = False  # since it all but leaves out a level that an arm lacks

    @property
    def name(self) -> str:
        return "ATO"

    @property
    def whom(self) -> str:
        return "the population in which the arms overlap (ATO)"

    def matched(self, groups: Sequence[str]) -> tuple[str, str]:
        return "the population in which they overlap (ATO)", "the pooled SD"

    def describe(self, design: Design, weighting: Weighting) -> list[Text]:
        if weighting.is_fixed:
            return []
        model = (
            "a penalised logistic regression on the covariates, with selected "
            f"nonlinear terms and interactions, cross-fitted in {FOLDS} folds"
        )
        if kernel_class(weighting.options).is_linear:
            model = "a logistic regression with a linear term for each covariate"
        return [
            say(
                "That population was defined by overlap weights ({@li2018}), which are "
                "the estimated probabilities of being in the other group. The "
                "propensity score came from {model}. The balancing started from these "
                "overlap weights.",
                model=model,
            )
        ]

    def find_tilt(self, problem: Problem, options: Options) -> Array:
        if kernel_class(options).is_linear:  # a plain logit makes the means agree
            chances = logit_propensities(problem, options)
        else:
            chances = propensities(problem, options)
        return np.where(problem.rows.group, chances[0], chances[1])

    def tilt_of_given(self, rows: Rows, weights: Array) -> Array:
        return weights / rows.sample_weights

    def propensities(self, rows: Rows, tilt: Array) -> Array:
        is_other = rows.group != np.arange(2)[:, None]
        return np.where(is_other, tilt, 1 - tilt)

    def influence_through_tilt(self, weighting: Weighting, gaps: Array) -> Array:
        if weighting.is_fixed:
            return np.zeros(len(gaps))
        rows = weighting.problem.rows
        chance = weighting.propensities[1]
        slopes = (1 - 2 * chance) * gaps
        if kernel_class(weighting.options).is_linear:  # a logit moves along its terms
            roots = np.sqrt(rows.sample_weights * chance * (1 - chance))
            for at, fit in weighting.scaled_parts():
                points = fit.scaled.kernel.points[fit.scaled.rows.cell]
                design = np.column_stack([np.ones(len(at)), points])
                response = roots[at] * (1 - 2 * rows.group[at]) * gaps[at]
                line = np.linalg.lstsq(roots[at, None] * design, response, rcond=None)
                slopes[at] = design @ line[0]
        return (2 * rows.group - 1) * weighting.target * slopes

"""Trajectory balancing: a cohort's ATT weights, with earlier outcomes as covariates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.columns import Column
from kbalstats.data.rows import Covariates, Rows
from kbalstats.formula.treatment import TWO_ARMS
from kbalstats.options import Options
from kbalstats.panel.cohorts import Cohort, PanelData, as_matrix
from kbalstats.weighting.balancing import KernelWeighting
from kbalstats.weighting.estimand import Estimand
from kbalstats.weighting.problem import Problem, naming

_ATT = Estimand.of_arms("ATT", TWO_ARMS, focal=1)
# Differences under this share of the outcome's size are what demeaning has rounded.
_ROUNDING = 1e-13
# A history is a few factors and much noise. Past this rank a kernel's components are
# the noise, which it is slow and no help to balance.
_MANY_UNITS, _RANK = 2_000, 768


class CohortWeighting(KernelWeighting):
    """The weights of a cohort's controls. With nothing to balance, it has no parts."""

    least_rows = 1

    @property
    def advice(self) -> str:
        return (
            "See plot_trajectories() and balance(), and consider a smaller ridge or "
            "adjust()."
        )

    @classmethod
    def fit(cls, problem: Problem, options: Options, *, rough: bool = False) -> Self:
        if not problem.covariates.vary():
            return cls.from_mass(
                problem, options, problem.estimand.before(problem.rows)
            )
        if (
            options.approx == "auto"
            and options.ridge
            and len(problem.rows) > _MANY_UNITS
        ):
            options = options.replace(approx=_RANK)
        return super().fit(problem, options, rough=rough)


@dataclass(frozen=True)
class Recipe:
    """How each cohort is weighted, and how its bias is estimated.

    Attributes
    ----------
    n_pre
        The most periods to balance, if any.
    model
        The outcome model, as `adjust` takes it.
    """

    options: Options
    demean: bool
    n_pre: int | None
    model: Any = "kernel"


@dataclass(frozen=True)
class Trajectories:
    """A cohort and its controls, in the order of `Cohort.units`, with their weights.

    Attributes
    ----------
    outcome
        By unit and period, less any mean that was taken off.
    balanced
        The periods that the weights balance.
    covariates
        As they stood before adoption.
    """

    outcome: Array
    balanced: Array
    covariates: list[Column]
    weighting: CohortWeighting

    @property
    def masses(self) -> Array:
        """A line of weights each for the cohort, its controls, and those weighted."""
        rows, weights = self.weighting.problem.rows, self.weighting.values
        before, is_control = rows.normalize(rows.sample_weights), rows.group == 0
        return np.array(
            [weights * ~is_control, before * is_control, weights * is_control]
        )

    @property
    def gaps(self) -> Array:
        """By period, the cohort's mean less the weighted controls'."""
        treated, _, weighted = self.masses
        return (treated - weighted) @ self.outcome


def weigh(panel: PanelData, cohort: Cohort, recipe: Recipe) -> Trajectories:
    """Return the weights that give the controls the cohort's history."""
    units, start = cohort.units, cohort.start
    outcome = panel.outcome[units]
    size = np.abs(outcome).max()
    if recipe.demean:
        outcome = outcome - outcome[:, :start].mean(axis=1, keepdims=True)
    balanced = np.arange(start)[::-1][: recipe.n_pre][::-1]
    balanced = balanced[np.ptp(outcome[:, balanced], axis=0) > _ROUNDING * size]
    covariates, exact = cohort.baselines(panel.columns), cohort.baselines(panel.exact)
    numeric = [column.values for column in covariates if column.levels is None]
    factors = [column.values for column in covariates if column.levels is not None]

    every, none = np.arange(len(units)), np.empty((len(units), 0))
    points = Covariates(
        np.column_stack([outcome[:, balanced], *numeric]),
        np.column_stack([none, *factors]),
    )
    group = (every >= len(cohort.controls)).astype(np.intp)
    masses = panel.sample_weights[units], panel.base_weights[units]
    rows = Rows(every, group, np.ones(len(units)), *masses)
    constraints = as_matrix(exact, len(units))
    if not points.vary():
        points = Covariates(constraints, none)
    holdout = None if panel.clusters is None else panel.clusters[units]
    problem = Problem(points, constraints, rows, _ATT, holdout=holdout)
    with naming(str(panel.periods[cohort.adoption]), "cohort of"):
        weighting = CohortWeighting.fit(problem, recipe.options)
    named = {column.name: column for column in covariates + exact}
    return Trajectories(outcome, balanced, list(named.values()), weighting)

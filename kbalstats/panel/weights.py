"""Trajectory balancing: a cohort's ATT weights, with earlier outcomes as covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.columns import Column
from kbalstats.data.rows import Covariates, Rows
from kbalstats.data.scaling import varies
from kbalstats.formula.treatment import TWO_ARMS
from kbalstats.options import Options
from kbalstats.panel.cohorts import Cohort, PanelData, baseline, filled
from kbalstats.weighting.estimand import Estimand
from kbalstats.weighting.kernel_fit import fit_kernel
from kbalstats.weighting.problem import Problem, ScaledProblem
from kbalstats.weighting.procedure import Part, Weights

_ATT = Estimand("ATT", TWO_ARMS, (1,), (0,), ((1, 0),), (0, 1))
# Differences under this share of the outcome's size are what demeaning has rounded.
_ROUNDING = 1e-13
# A history is a few factors and much noise. Past this rank a kernel's components are
# the noise, which it is slow and no help to balance.
_MANY_UNITS, _RANK = 2_000, 768


@dataclass(frozen=True)
class Recipe:
    """How each cohort is weighted. `n_pre` is the most periods to balance, if any."""

    options: Options
    demean: bool
    n_pre: int | None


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
    weights
        Without parts if there was nothing to balance.
    """

    outcome: Array
    balanced: Array
    covariates: list[Column]
    weights: Weights


def weigh(panel: PanelData, cohort: Cohort, recipe: Recipe) -> Trajectories:
    """Return the weights that give the controls the cohort's history."""
    units, start, options = cohort.units, cohort.start, recipe.options
    outcome = panel.outcome[units]
    size = np.abs(outcome).max()
    if recipe.demean:
        outcome = outcome - outcome[:, :start].mean(axis=1, keepdims=True)
    balanced = np.arange(start)[::-1][: recipe.n_pre][::-1]
    balanced = balanced[np.ptp(outcome[:, balanced], axis=0) > _ROUNDING * size]
    covariates, exact = (
        filled([baseline(column.take(units), cohort.adoption) for column in columns])
        for columns in (panel.columns, panel.exact)
    )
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
    constraints = matrix(exact, len(units))
    if not (varies(points.numeric).any() or varies(points.factors).any()):
        points = Covariates(constraints, none)
    problem = Problem(points, constraints, rows, _ATT)
    weights = Weights.from_mass(problem, _ATT.before(rows))
    if varies(points.numeric).any() or varies(points.factors).any():
        if options.approx == "auto" and options.ridge and len(units) > _MANY_UNITS:
            options = options.replace(approx=_RANK)
        fit = fit_kernel(ScaledProblem.of(problem, options), options, rough=False)
        weights = Weights(problem, fit.weights, weights.kept, (Part("", every, fit),))
    named = {column.name: column for column in covariates + exact}
    return Trajectories(outcome, balanced, list(named.values()), weights)


def matrix(columns: list[Column], length: int) -> Array:
    """Return the columns side by side, with an indicator for each level of a factor."""
    written = (values for column in columns for _, values in column.written_out())
    return np.column_stack([np.empty((length, 0)), *written])

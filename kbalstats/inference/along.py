"""An effect along a number: a spline through each row's doubly robust effect.

After Semenova and Chernozhukov (2021). The weights balance the groups overall, so an
outcome model takes off what they leave at each value. Each subgroup has its own spline.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kbalstats._typing import Array
from kbalstats.inference.coefficients import Coefficients, Influences
from kbalstats.inference.rules import df_of_loadings
from kbalstats.inference.sampling import Sampling
from kbalstats.inference.splines import FEW_VALUES, Spline, ValueRange
from kbalstats.naming.records import Name
from kbalstats.runtime.threads import own_threads
from kbalstats.weighting.base import Weighting
from kbalstats.weighting.outcome_models import OutcomeModel
from kbalstats.weighting.path import effective_size

_MOST_DEGREES = 8


@dataclass(frozen=True)
class Branch:
    """One subgroup's spline. `values` has the number by row, and NaN outside it."""

    values: Array
    spline: Spline

    @classmethod
    def of(cls, values: Array, members: Array, weighting: Weighting) -> Branch:
        """Give the `members` a spline that is as flexible as their weights allow."""
        values = np.where(members, values, np.nan)
        group = weighting.problem.rows.group
        size = min(
            effective_size(weighting.values[members & (group == arm)])
            for arm in weighting.problem.estimand.observed
        )
        degrees = int(np.clip(round(size**0.2), 2, _MOST_DEGREES))
        if range_in_target(values, weighting).is_discrete:
            degrees = FEW_VALUES
        inside = values[~np.isnan(values) & (weighting.target > 0)]
        return cls(values, Spline.of(inside, degrees))

    def projection(self, target: Array, rows: Array) -> tuple[Array, Array]:
        """Return the basis at some rows, and what turns row effects into slopes.

        Both have the shape (n_rows, n_slopes).
        """
        values = self.values[rows]
        basis = self.spline(np.nan_to_num(values)) * ~np.isnan(values)[:, None]
        moments = basis.T * target @ basis
        return basis, basis @ np.linalg.pinv(moments, hermitian=True)


class RowEffects(NamedTuple):
    """Each row's part in the doubly robust effect, its mass, and the models used."""

    effects: Array
    masses: Array
    labels: tuple[str, ...]


@dataclass(frozen=True)
class SplineSlopes:
    """The coefficients of each branch's spline in turn, as a measure to bootstrap."""

    outcome: Array
    branches: tuple[Branch, ...]
    model: OutcomeModel

    def __call__(self, weighting: Weighting, rows: Array) -> Array:
        effects = self.row_effects(weighting, rows, weighting.problem.holdout).effects
        slopes = []
        for branch in self.branches:
            basis, loadings = branch.projection(weighting.target, rows)
            is_drawn = weighting.target @ np.abs(basis) > 1e-12
            slopes.append(np.where(is_drawn, effects @ loadings, np.nan))
        return np.concatenate(slopes)

    def linearized(
        self, weighting: Weighting, sampling: Sampling
    ) -> tuple[Coefficients, RowEffects]:
        """Return the coefficients with their covariance, and what they were fit to."""
        rows, target = np.arange(len(self.outcome)), weighting.target
        by_row = self.row_effects(weighting, rows, sampling.holdout)
        slopes, columns = [], []
        for branch in self.branches:
            basis, loadings = branch.projection(target, rows)
            slopes.append(by_row.effects @ loadings)
            leverage = np.minimum(target * np.sum(loadings * basis, axis=1), 0.5)
            residuals = by_row.effects - target * (basis @ slopes[-1])
            columns.append((residuals / (1 - leverage))[:, None] * loadings)
        drawn = weighting.weighted | (target > 0)
        influences = Influences(
            np.hstack(columns)[drawn], np.flatnonzero(drawn), sampling.take(drawn)
        )
        values = np.concatenate(slopes)
        names = (Name(),) * len(values)
        covariance = influences.covariance()
        return Coefficients(names, values, covariance, influences=influences), by_row

    def row_effects(
        self, weighting: Weighting, rows: Array, holdout: Array | None
    ) -> RowEffects:
        """Return the effects of a weighting that has these `rows` of the data."""
        table, estimand = weighting.problem.rows, weighting.problem.estimand
        outcome = self.outcome[rows]
        masses = table.normalize(weighting.values * ~np.isnan(outcome))
        signs = np.zeros(table.n_groups)
        signs[list(estimand.contrasts[0])] = 1, -1
        effects = signs[table.group] * masses * np.nan_to_num(outcome)
        # An arm that is the target needs a model only for the outcomes that it lacks.
        groups = estimand.observed if np.isnan(outcome).any() else estimand.reweighted
        labels: list[str] = []
        with own_threads():
            for at, group, _, learned in weighting.predict(
                outcome[:, None], self.model, groups, holdout=holdout, rows=rows
            ):
                gaps = weighting.target[at] - masses[at] * (table.group[at] == group)
                effects[at] += signs[group] * gaps * learned.held_out[:, 0]
                labels += learned.labels
        return RowEffects(effects, masses, tuple(dict.fromkeys(labels)))


def range_in_target(values: Array, weighting: Weighting) -> ValueRange:
    """Return the range of a number among the target's rows that have it."""
    is_inside = ~np.isnan(values) & (weighting.target > 0)
    return ValueRange(values[is_inside], weighting.target[is_inside])


def degrees_of_freedom(
    branch: Branch,
    points: Array,
    masses: Array,
    weighting: Weighting,
    sampling: Sampling,
) -> Array:
    """Return them at each point, from the weights alone."""
    _, loadings = branch.projection(weighting.target, np.arange(len(masses)))
    at_points = masses[:, None] * loadings @ branch.spline(points).T
    return df_of_loadings(at_points, sampling.units(len(masses)))

"""The covariates as the learners see them, in an order that the data alone decide."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.rows import Covariates, Rows
from kbalstats.data.scaling import (
    has_two_values,
    inner_range,
    normal_scores,
    standardize,
    varies,
)
from kbalstats.runtime.threads import thread_each

# A factor's level with this share of the rows, and this many, is a variable too.
_COMMON = 0.01
_LEAST_ROWS = 10
_MANY_LEVELS = 10
# Tails are long where a variable's correlation with its normal scores is under this.
_LONG_TAILS = 0.85
# A value is pulled in to this many times the range of the middle 98%, beyond it.
_FENCE = 3.0


@dataclass(frozen=True)
class Inputs:
    """Variables, one to a row, with a column for each cell.

    Attributes
    ----------
    values, scores
        Each variable in its own shape but without wild values, and as normal scores.
        Both are standardised.
    long_tailed
        Which variables would let a few rows set the slope of a line.
    from_groups
        Which variables were computed from the rows' groups, and so cannot predict them.
    levels
        The codes of each factor of three or more levels, the commonest level first.
    owners, level_owners
        The covariate behind each row of `values` and of `levels`. Covariates are
        numbered with the numeric ones first.
    place
        Each cell's place in an order that is free of the order of rows and columns.
    covariates
        How many covariates there are.
    n_arms, contrasts, propensities
        For a model of several arms, every cell comes once for each, arm after arm.
        These variables then tell the arms apart, and these predict the arm.
    """

    values: Array
    scores: Array
    long_tailed: Array
    from_groups: Array
    levels: Array
    owners: Array
    level_owners: Array
    place: Array
    covariates: int
    n_arms: int = 1
    contrasts: tuple[int, ...] = ()
    propensities: tuple[int, ...] = ()

    @classmethod
    def of(cls, covariates: Covariates, rows: Rows, signal: Array) -> Inputs:
        """Prepare the covariates, of which every cell must be occupied.

        Learners break ties by position. So variables are turned to rise with `signal`,
        which has a value for each row, and sorted by how closely they follow it.
        """
        counts = np.bincount(rows.cell, rows.counts)
        signal = np.bincount(rows.cell, signal)
        variables = [(j, x, False) for j, x in enumerate(covariates.numeric.T)]
        factors = {}
        for owner, labels in enumerate(covariates.factors.T, start=len(variables)):
            codes = _by_frequency(labels, counts, signal)
            indicators, shares = _describe_levels(codes, rows)
            variables += [(owner, column, False) for column in indicators]
            variables += [(owner, column, True) for column in shares]
            if codes.max() > 1:
                factors[owner] = codes
        variables = [v for v in variables if varies(v[1][:, None])[0]]
        values, scores = np.empty((2, len(variables), len(counts)))

        def fill(row: int) -> None:
            column = variables[row][1]
            if has_two_values(column):  # whose normal scores are a line in it
                values[row] = scores[row] = standardize(column[:, None], counts)[:, 0]
                return
            pair = _fenced(column, counts), normal_scores(column[:, None], counts)
            values[row], scores[row] = standardize(np.column_stack(pair), counts).T

        thread_each(fill, range(len(variables)))
        strength = scores @ signal
        order = np.argsort(-np.abs(strength), kind="stable")
        for array in (values, scores):
            array *= np.where(strength < 0, -1.0, 1.0)[:, None]
            array[:] = array[order]
        agreement = np.einsum("ij,ij,j->i", values, scores, counts) / (counts.sum() - 1)
        by_size = sorted(factors, key=lambda j: (factors[j].max(), factors[j] @ signal))
        levels = np.array([factors[j] for j in by_size], int).reshape(-1, len(counts))
        return cls(
            values=values,
            scores=scores,
            long_tailed=agreement < _LONG_TAILS,
            levels=levels,
            owners=np.array([v[0] for v in variables], int)[order],
            from_groups=np.array([v[2] for v in variables], bool)[order],
            level_owners=np.array(by_size, int),
            place=_place(scores, levels),
            covariates=covariates.numeric.shape[1] + covariates.factors.shape[1],
        )

    def blind_to_groups(self) -> Inputs:
        """Return the inputs without the variables that give a row's group away."""
        if not self.from_groups.any():
            return self
        names = "values", "scores", "long_tailed", "from_groups", "owners"
        return replace(self, **{n: getattr(self, n)[~self.from_groups] for n in names})

    def in_arms(self, count: int, propensities: Array) -> Inputs:
        """Return the cells under each of `count` arms, with two more covariates.

        One is the arm. The other is the `propensities`: standardised, one to a row.
        """
        arm = np.repeat(np.arange(count), len(self.place))
        contrasts = 2.0 * (arm == np.arange(count == 2, count)[:, None]) - 1
        added = np.vstack([contrasts, np.tile(propensities, count)])
        owners = self.covariates + (np.arange(len(added)) >= len(contrasts))
        return replace(
            self,
            values=np.block([[added], [self.values] * count]),
            scores=np.block([[added], [self.scores] * count]),
            long_tailed=np.append(np.zeros(len(added), bool), self.long_tailed),
            from_groups=np.append(np.ones(len(added), bool), self.from_groups),
            levels=np.tile(self.levels, count),
            owners=np.append(owners, self.owners),
            covariates=self.covariates + 2,
            n_arms=count,
            contrasts=tuple(range(len(contrasts))),
            propensities=tuple(range(len(contrasts), len(added))),
        )

    def arms(self, cells: Array) -> Array:
        """Return an indicator of each arm, one to a row."""
        return 1.0 * (cells // len(self.place) == np.arange(self.n_arms)[:, None])

    def tame(self, variable: int) -> Array:
        """Return the variable in its own shape, unless its tails are long."""
        return (self.scores if self.long_tailed[variable] else self.values)[variable]

    def by_covariate(self, by_variable: Array) -> Array:
        """Sum a quantity over each covariate's variables."""
        return np.bincount(self.owners, by_variable, self.covariates).astype(float)

    def by_variable(self, by_covariate: Array) -> Array:
        """Share a quantity equally among each covariate's variables."""
        return by_covariate[self.owners] / np.bincount(self.owners)[self.owners]


def _describe_levels(codes: Array, rows: Rows) -> tuple[list[Array], list[Array]]:
    """Return indicators of the common levels, and the groups' shares in the rest.

    The effects of rare levels are shrunk hard, which leaves confounding by level in
    the residuals. A level's share of each group carries that part (Mundlak 1978).
    """
    sizes = np.bincount(codes[rows.cell], rows.counts)
    if len(sizes) <= 2:
        return [1.0 * codes], []
    least = max(_COMMON * sizes.sum(), _LEAST_ROWS) if len(sizes) > _MANY_LEVELS else 0
    common = np.flatnonzero(sizes >= least)
    columns = [1.0 * (codes == level) for level in common]
    if len(sizes) - len(common) >= _MANY_LEVELS:
        mass = rows.normalize(rows.sample_weights)
        # No group counts for more than its rows, so a census does not drown a sample.
        mass = rows.by_cell(mass, len(codes)) * rows.by_group()[:, None]
        table = np.array([np.bincount(codes, group) for group in mass])
        table += 2 * table.sum(axis=1, keepdims=True) / table.sum()
        shares = (table / table.sum(axis=0))[:, codes]
        return columns, list(shares[1:] if len(shares) == 2 else shares)
    return columns, []


def _by_frequency(labels: Array, counts: Array, signal: Array) -> Array:
    """Return codes that rank the levels by size, with ties broken by `signal`."""
    codes = np.unique(labels, return_inverse=True)[1]
    order = np.lexsort((np.bincount(codes, signal), -np.bincount(codes, counts)))
    return np.argsort(order)[codes]


def _fenced(column: Array, counts: Array) -> Array:
    """Pull in values so far out that the rest would look constant beside them."""
    total = counts.sum()
    low, high = inner_range(column, counts, min(max(2.5, 0.01 * total), total / 4))
    if not varies(np.array([[low], [high]]))[0]:
        return column
    return np.clip(column, low - _FENCE * (high - low), high + _FENCE * (high - low))


def _place(scores: Array, levels: Array) -> Array:
    """Rank the cells by the first variable, and then by a mix of all."""
    mix = np.zeros(scores.shape[1])
    for index, row in enumerate([*scores, *levels]):
        mix += np.cos(index + 1) * row
    return np.argsort(np.lexsort((mix, *scores[:1])))

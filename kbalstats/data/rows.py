"""Classes that store the covariates, group, weights and subgroup of each data row.

Rows that have identical covariates form a "cell". To save memory and time, the
covariates are stored only once for each cell. Each row stores the index of the cell to
which it belongs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.scaling import varies
from kbalstats.naming.records import SubgroupName


@dataclass(frozen=True)
class Covariates:
    """The covariate values, with identical rows stored only once.

    A set of rows that have identical covariates is called a cell.

    Attributes
    ----------
    numeric : ndarray of shape (n_cells, n_numeric)
        The numeric covariates.
    factors : ndarray of shape (n_cells, n_factors)
        The categorical covariates, as integer codes.
    """

    numeric: Array
    factors: Array

    def take(self, cells: Array) -> Covariates:
        """Return a copy with only the selected rows of the covariate matrices.

        `cells` contains the positions of the rows to keep.
        """
        return Covariates(numeric=self.numeric[cells], factors=self.factors[cells])

    def vary(self) -> bool:
        """Return whether at least one covariate is not constant."""
        return bool(varies(self.numeric).any() or varies(self.factors).any())


@dataclass(frozen=True)
class Rows:
    """The group (such as treated or control) and the initial weights of each data row.

    This class also records where the covariate values of each row are stored.

    Attributes
    ----------
    cell : ndarray of shape (n_rows,)
        The position at which the row's covariate values are stored in the `Covariates`
        object. That object stores identical rows only once. Rows with identical
        covariates have the same position.
    group : ndarray of shape (n_rows,)
        The number of the group to which the row belongs, from 0 to `n_groups` - 1. With
        two treatment arms, 0 is the control group and 1 is the treated group.
    counts : ndarray of shape (n_rows,)
        The number of individuals that the row represents. The count is 1 unless the
        user passed a population as a table of counts.
    sample_weights : ndarray of shape (n_rows,)
        The row's sampling weight, multiplied by the number of individuals that the row
        represents. These weights are used to describe the target population.
    base_weights : ndarray of shape (n_rows,)
        The row's weight before balancing. This weight is the product of
        `sample_weights` and the base weight that the user supplied. The balancing
        weights are chosen to be as close as possible to `base_weights`.
    n_groups : int
        The number of groups, such as treatment arms, into which the rows are divided.
    """

    cell: Array
    group: Array
    counts: Array
    sample_weights: Array
    base_weights: Array
    n_groups: int = 2

    def __len__(self) -> int:
        return len(self.cell)

    def take(self, rows: Array) -> Rows:
        """Return a copy that keeps only the data rows at the given positions.

        A position can occur more than once in `rows`.
        """
        return replace(
            self,
            cell=self.cell[rows],
            group=self.group[rows],
            counts=self.counts[rows],
            sample_weights=self.sample_weights[rows],
            base_weights=self.base_weights[rows],
        )

    def times(self, factors: Array) -> Rows:
        """Return a copy of these rows, with the weights multiplied by `factors`.

        `factors` contains one multiplier for each row. The multiplier is applied to the
        row's sampling weight and to its base weight (its weight before balancing).
        """
        return replace(
            self,
            sample_weights=self.sample_weights * factors,
            base_weights=self.base_weights * factors,
        )

    def by_group(self, mass: Array | None = None) -> Array:
        """Sum the weights of the rows within each group, such as a treatment arm.

        `mass` contains one weight per row. If `mass` is `None`, the result is the
        number of rows in each group. The result has shape (n_groups,).
        """
        return np.bincount(self.group, mass, minlength=self.n_groups)

    def count_observations(self) -> Array:
        """Count the observations with a positive sample weight in each group.

        A row of a frequency table represents `counts` observations. The result has
        shape (n_groups,).
        """
        return self.by_group(self.counts * (self.sample_weights > 0))

    def by_cell(self, mass: Array, cells: int) -> Array:
        """Sum the row weights within each combination of group and covariate values.

        `mass` contains one weight per row. `cells` is the number of distinct
        combinations of covariate values. The result has shape (n_groups, cells), where
        a group is, for example, a treatment arm.
        """
        totals = np.bincount(
            self.group * cells + self.cell, mass, self.n_groups * cells
        )
        return totals.reshape(self.n_groups, cells)

    def normalize(self, mass: Array) -> Array:
        """Rescale row weights to sum to 1 in each group, such as a treatment arm.

        `mass` contains one weight per row. If the weights of a group sum to zero, those
        weights are not changed.
        """
        totals = self.by_group(mass)
        return mass / np.where(totals > 0, totals, 1.0)[self.group]


@dataclass(frozen=True)
class Subgroups:
    """A division of the rows into subgroups by the levels of one or more variables.

    Attributes
    ----------
    variables : tuple of str
        The names of the variables that define the subgroups.
    codes : ndarray of shape (n_rows,)
        The index of each row's subgroup, or -1 if the row is in no subgroup.
    levels : tuple of tuple of str
        For each subgroup, the values of the variables that define it, such as
        ("female", "white").
    """

    variables: tuple[str, ...]
    codes: Array
    levels: tuple[tuple[str, ...], ...]

    @property
    def name(self) -> str:
        """The names of the subgroup variables joined by colons, as in "sex:race"."""
        return ":".join(self.variables)

    @property
    def labels(self) -> tuple[str, ...]:
        """A text label for each subgroup, such as "female:white"."""
        return tuple(":".join(levels) for levels in self.levels)

    def masks(self) -> dict[SubgroupName, Array]:
        """Map the name of each subgroup to a mask of its rows, of shape (n_rows,)."""
        return {name: self.codes == code for code, name in enumerate(self.names())}

    def take(self, rows: Array) -> Subgroups:
        """Return a copy that keeps only the data rows at the given positions.

        A position can occur more than once in `rows`.
        """
        return replace(self, codes=self.codes[rows])

    def present(self) -> Subgroups:
        """Drop the subgroups that contain no rows, and renumber the other subgroups.

        The method returns a copy, and does not modify this object.
        """
        used_codes = np.unique(self.codes[self.codes >= 0])
        codes = np.where(self.codes < 0, -1, np.searchsorted(used_codes, self.codes))
        levels = tuple(self.levels[code] for code in used_codes)
        return Subgroups(variables=self.variables, codes=codes, levels=levels)

    def are_unions_of(self, finer: Subgroups) -> bool:
        """Return whether each subgroup of `finer` is inside one subgroup of `self`.

        For example, subgroups by sex and race are nested in subgroups by sex. The
        method is used to decide whether weights that balance the subgroups of `finer`
        also balance the subgroups of `self`. Rows that are in no subgroup of `self` are
        ignored.
        """
        has_subgroup = self.codes >= 0
        # Assign to each finer subgroup the code of one of its rows, and then check that
        # all of its rows have that code.
        parent_codes = np.zeros(len(finer.labels), dtype=self.codes.dtype)
        parent_codes[finer.codes[has_subgroup]] = self.codes[has_subgroup]
        agrees = parent_codes[finer.codes] == self.codes
        return bool(agrees[has_subgroup].all())

    def names(self) -> list[SubgroupName]:
        """Return the name of each subgroup as a `SubgroupName` object."""
        return [SubgroupName(self.variables, levels) for levels in self.levels]

    def empty(self) -> list[SubgroupName]:
        """Return the names of the subgroups that contain no rows."""
        # The first bin counts the rows with the code -1, which are in no subgroup.
        sizes = np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]
        names = self.names()
        return [name for name, size in zip(names, sizes, strict=True) if size == 0]

    def titles(self) -> list[str]:
        """Return the name of each subgroup as text, such as "sex=female"."""
        return [str(name) for name in self.names()]

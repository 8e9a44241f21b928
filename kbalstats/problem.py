"""A weighting problem as plain arrays, and its placement in the kernel's space."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import DataError
from kbalstats.kernels.bandwidth import choose_bandwidth
from kbalstats.kernels.coordinates import Covariates, coordinates
from kbalstats.kernels.functions import Kernel, make_kernel
from kbalstats.options import Options
from kbalstats.weighting.cells import CellProblem
from kbalstats.weighting.target import Estimand


@dataclass(frozen=True)
class Rows:
    """What is known of each row, apart from its covariates and outcome.

    Attributes
    ----------
    cell
        Rows with identical covariates share a cell.
    group
        0 for control and 1 for treated.
    counts
        How many units the row stands for: 1, but for a population given as cells.
    sample_weights, base_weights
        The row's mass in the target and in the base measure. Both include `counts`,
        and the second includes the first.
    """

    cell: Array
    group: Array
    counts: Array
    sample_weights: Array
    base_weights: Array

    def __len__(self) -> int:
        return len(self.cell)

    def take(self, rows: Array) -> Rows:
        """Return some of the rows, repeats allowed."""
        return Rows(*(column[rows] for column in vars(self).values()))

    def target(self, estimand: Estimand) -> Array:
        """Return the target measure."""
        mass = self.sample_weights * np.isin(self.group, estimand.target)
        return mass / mass.sum()

    def before(self, estimand: Estimand) -> Array:
        """Return the weights before balancing, which sum to 1 in each group."""
        moved = np.isin(self.group, estimand.moved)
        return self.normalize(np.where(moved, self.base_weights, self.sample_weights))

    def normalize(self, mass: Array) -> Array:
        """Scale `mass` to sum to 1 in each group."""
        return mass / np.bincount(self.group, mass)[self.group]

    def by_cell(self, mass: Array, cells: int) -> Array:
        """Sum `mass` by group and cell."""
        flat = np.bincount(self.group * cells + self.cell, mass, minlength=2 * cells)
        return flat.reshape(2, cells)

    def share(self, weights: Array, goal: CellProblem, before: Array) -> Array:
        """Share each moved group's weights by cell among its rows, as `before` does."""
        ratios = np.ones((2, len(goal.target)))
        ratios[list(goal.moved)] = np.divide(
            weights, goal.base, out=np.zeros_like(weights), where=goal.base > 0
        )
        return before * ratios[self.group, self.cell]

    def goal(self, estimand: Estimand, cells: int) -> CellProblem:
        """Return the problem over cells."""
        target, before = self.target(estimand), self.before(estimand)
        gaps = [before * (self.group == group) - target for group in estimand.moved]
        moved = list(estimand.moved)
        return CellProblem(
            moved=estimand.moved,
            target=np.bincount(self.cell, target, minlength=cells),
            base=self.by_cell(before, cells)[moved],
            sizes=np.bincount(self.group, self.counts)[moved],
            variance=np.array(
                [np.bincount(self.cell, gap**2 / self.counts, cells) for gap in gaps]
            ),
        )


@dataclass(frozen=True)
class Problem:
    """Covariates and `exact` terms by cell, and the rows that fall in the cells."""

    covariates: Covariates
    exact: Array
    rows: Rows

    def take(self, rows: Array) -> Problem:
        """Return the problem on some of the rows, repeats allowed."""
        return Problem(self.covariates, self.exact, self.rows.take(rows))


@dataclass(frozen=True)
class Space:
    """The occupied cells as points, scaled and with the bandwidth settled."""

    points: Array
    exact: Array
    rows: Rows
    b: float | None

    @classmethod
    def of(cls, problem: Problem, options: Options) -> Space:
        """Scale the covariates of `problem`, and choose b."""
        rows, cells, counts = _occupied(problem.rows)
        points, dimension = coordinates(
            problem.covariates.take(cells),
            counts,
            scale=options.scale,
            categorical=options.categorical,
        )
        if not dimension:
            raise DataError("Every covariate is constant: there is nothing to balance.")
        # Random choices are made by position. Ordering cells by a quantity that is
        # free of row order, column order, units and labels keeps the result so too.
        offsets = points - counts @ points / counts.sum()
        squares = np.einsum("ij,ij->i", offsets, offsets)
        if not squares.max() < 1e200:
            raise DataError("The covariates are too large to square. Use scale='std'.")
        order = np.argsort(squares, kind="stable")
        points, cells, counts = points[order], cells[order], counts[order]
        position = np.empty_like(order)
        position[order] = np.arange(len(order))
        b = None
        if options.kernel == "gaussian":
            b = choose_bandwidth(options.b, points, counts, dimension, options.seed)
        return cls(points, problem.exact[cells], _relabel(rows, position), b)

    def take(self, rows: Array) -> Space:
        """Return some of the rows, keeping the scaling and b."""
        kept, cells, _ = _occupied(self.rows.take(rows))
        return Space(self.points[cells], self.exact[cells], kept, self.b)

    def counts(self) -> Array:
        """Return the number of rows in each cell."""
        return np.bincount(self.rows.cell, self.rows.counts)

    def kernel(self, options: Options) -> Kernel:
        """Return the kernel on these points."""
        return make_kernel(self.points, options.kernel, self.b, options.degree)


def _occupied(rows: Rows) -> tuple[Rows, Array, Array]:
    """Return the rows with empty cells skipped, the cells left, and their counts."""
    counts = np.bincount(rows.cell, rows.counts)
    cells = np.flatnonzero(counts)
    return _relabel(rows, np.cumsum(counts > 0) - 1), cells, counts[cells]


def _relabel(rows: Rows, labels: Array) -> Rows:
    return dataclasses.replace(rows, cell=labels[rows.cell])

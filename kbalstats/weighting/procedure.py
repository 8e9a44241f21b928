"""The whole procedure on arrays: in each subgroup, scale, trim and weight.

A fit, a bootstrap replicate and a step of the bandwidth sweep are each one call of
`balance`. It raises or returns, and never warns.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import KbalError, OverlapError, counted
from kbalstats.kernels import routes
from kbalstats.options import Options
from kbalstats.runtime.threads import own_threads
from kbalstats.weighting.guided import fit_guided, unguided
from kbalstats.weighting.imbalance import effective_size, min90
from kbalstats.weighting.kernel_fit import KernelFit, fit_kernel
from kbalstats.weighting.problem import Problem, ScaledProblem


@dataclass(frozen=True)
class Part:
    """One subgroup, or all the data: its rows that were not trimmed, and their fit."""

    label: str
    rows: Array
    fit: KernelFit


@dataclass(frozen=True)
class Weights:
    """Weights over all the rows of a problem.

    Attributes
    ----------
    values
        Sum to 1 in each group, and are 0 where a row was trimmed.
    kept
        Which rows were not trimmed.
    parts
        How they were found; empty for the weights of a rival method.
    """

    problem: Problem
    values: Array
    kept: Array
    parts: tuple[Part, ...] = ()

    @classmethod
    def from_mass(cls, problem: Problem, mass: Array) -> Weights:
        """Return weights in proportion to `mass`, with no row trimmed."""
        return cls(problem, problem.rows.normalize(mass), np.ones(len(mass), bool))

    @cached_property
    def target(self) -> Array:
        """The target measure, over the rows that were kept."""
        mass = self.problem.estimand.target_of(self.problem.rows) * self.kept
        return mass / mass.sum()

    @cached_property
    def sizes(self) -> Array:
        """The number of rows that were kept in each group."""
        return self.problem.rows.by_group(self.kept).astype(int)

    @cached_property
    def stored(self) -> Array:
        """The weights as users get them, with mean 1 over each group's kept rows."""
        return self.values * self.sizes[self.problem.rows.group]

    @cached_property
    def ess(self) -> tuple[float, ...]:
        """Each group's effective sample size."""
        return tuple(map(effective_size, self.by_group()))

    @cached_property
    def min90(self) -> tuple[int, ...]:
        """The fewest rows of each group that hold 90% of its weight."""
        return tuple(map(min90, self.by_group()))

    def by_group(self) -> list[Array]:
        """Return the weights of each group's kept rows."""
        group = self.problem.rows.group
        return [self.values[self.kept & (group == g)] for g in range(len(self.sizes))]


def balance(problem: Problem, options: Options, *, rough: bool = False) -> Weights:
    """Return the kernel balancing weights for `problem`.

    `rough` lets `approx="auto"` use a low-rank kernel on smaller data. That moves an
    estimate by thousandths of a standard error, which a bootstrap cannot see.
    """
    target, parts = problem.estimand.target_of(problem.rows), []
    with own_threads():
        prepared = []
        for label, rows, own in subproblems(problem):
            with naming(label):
                kept, fit = _prepare(own, options)
            prepared.append((label, rows[kept], fit))
        # max_weight is a multiple of the whole group's mean, so each part needs to know
        # what its weights will add up to.
        everyone = np.concatenate([rows for _, rows, _ in prepared])
        sizes = np.bincount(problem.rows.group[everyone], problem.rows.counts[everyone])
        for label, rows, fit in prepared:
            totals = sizes * target[rows].sum() / target[everyone].sum()
            with naming(label):
                parts.append(Part(label, rows, fit(totals, rough)))
    mass, kept = np.zeros(len(target)), np.zeros(len(target), dtype=bool)
    for part in parts:  # each counts by its share of the target
        mass[part.rows] = part.fit.weights * target[part.rows].sum()
        kept[part.rows] = True
    return Weights(problem, problem.rows.normalize(mass), kept, tuple(parts))


def subproblems(problem: Problem) -> Iterator[tuple[str, Array, Problem]]:
    """Yield each subgroup's label, rows and problem; without subgroups, the whole."""
    if (subgroups := problem.subgroups) is None:
        yield "", np.arange(len(problem.rows)), problem
        return
    for code, label in enumerate(subgroups.titles()):
        # A bootstrap sample may lack a subgroup altogether.
        if len(rows := np.flatnonzero(subgroups.codes == code)):
            yield label, rows, problem.take(rows)


@contextmanager
def naming(label: str) -> Iterator[None]:
    """Say in which subgroup an error arose."""
    try:
        yield
    except KbalError as error:
        if not label:
            raise
        raise type(error)(f"In the subgroup {label}: {error}") from error


def require_groups(problem: Problem, context: str = "") -> None:
    """Refuse a problem in which some group has under two rows with weight."""
    rows = problem.rows
    sizes = rows.by_group(rows.counts * (rows.base_weights > 0))
    for name, size in zip(problem.estimand.groups, sizes, strict=True):
        if size < 2:
            raise OverlapError(
                f"Each group needs two rows, and the {name} group has "
                f"{counted(int(size), 'row')}{context}."
            )


def _prepare(
    problem: Problem, options: Options
) -> tuple[Array, Callable[[Array, bool], KernelFit]]:
    """Return the rows not trimmed, and what fits them given the groups' totals."""
    require_groups(problem)
    kept, is_guided = np.ones(len(problem.rows), dtype=bool), options.method == "guided"
    # Trimming sets the estimand, so even in a guided fit it never sees the outcome.
    plain = unguided(options).replace(b=None) if is_guided else options
    if options.trimratio is not None or not is_guided:
        scaled = ScaledProblem.of(problem, plain)
    if options.trimratio is not None:
        kept = ~_trimmed(scaled, plain, options.trimratio)
        problem = problem.take(kept)
        require_groups(problem, " after trimming. Raise trimratio")
        scaled = scaled.take(kept)
    if is_guided:
        return kept, partial(fit_guided, problem, options)
    return kept, lambda totals, rough: fit_kernel(
        replace(scaled, totals=totals), options, rough
    )


def density_ratios(densities: Array, group: Array, cell: Array) -> Array:
    """Return each row's own group's density over the least of the other groups'."""
    at_rows, position = densities[:, cell], np.arange(len(cell))
    own = at_rows[group, position]
    at_rows[group, position] = np.inf
    with np.errstate(divide="ignore", invalid="ignore"):
        return own / at_rows.min(axis=0)


def _trimmed(scaled: ScaledProblem, options: Options, trimratio: float) -> Array:
    """Tell which target rows lie where their own group is too much the denser."""
    kernel, rows, estimand = scaled.kernel, scaled.rows, scaled.estimand
    kernel.require_densities("trimratio")
    masses = rows.by_cell(estimand.before(rows), len(kernel))
    densities = routes.product(kernel, scaled.counts(), options, masses)
    ratios = density_ratios(densities, rows.group, rows.cell)
    return np.isin(rows.group, estimand.target) & (ratios > trimratio)

"""The whole procedure on arrays: scale, trim, find components, choose r, weight.

A fit, a bootstrap replicate and a step of the bandwidth sweep are each one call of
`balance`. It raises or returns, and never warns.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import OptionError, OverlapError, counted
from kbalstats.kernels import routes
from kbalstats.kernels.functions import Kernel
from kbalstats.kernels.gram import Gram
from kbalstats.kernels.lowrank import LowRankGram, RankExhausted
from kbalstats.options import Options
from kbalstats.problem import Problem, Rows, Space
from kbalstats.runtime.threads import own_threads
from kbalstats.scaling import whiten
from kbalstats.weighting import search
from kbalstats.weighting.cells import CellProblem
from kbalstats.weighting.constraints import Constraints
from kbalstats.weighting.divergences import DIVERGENCES
from kbalstats.weighting.imbalance import Imbalance, effective_size, min90
from kbalstats.weighting.path import Path, Step
from kbalstats.weighting.ridge import Ridge, choose_ridge
from kbalstats.weighting.target import ESTIMANDS, GROUPS, Estimand

# Up to this many rows every r is tried.
PLAIN_SEARCH_UP_TO = 20_000

_REMEDIES = (
    "Try a larger b, a trimratio to drop rows without counterparts, a ridge penalty "
    "for approximate balance, or another estimand."
)


@dataclass(frozen=True)
class Fit:
    """Weights, and an account of how they were found. Holds nothing of size K.

    Attributes
    ----------
    kept
        Which of the problem's rows were not trimmed. Every other array is over these.
    weights
        Sum to 1 in each group.
    step, steps
        The r or penalty that was chosen, and all that were tried.
    rank, error, distortion
        Of the low-rank stand-in for K, as `Gram` defines them.
    """

    space: Space
    kept: Array
    weights: Array
    criterion: str
    n_components: int | None
    ridge: float | None
    variance_explained: float
    before: Imbalance
    step: Step
    chance: Imbalance
    steps: list[Step]
    rank: int | None
    error: float
    distortion: float

    @property
    def after(self) -> Imbalance:
        """The imbalance that the weights leave."""
        assert self.step.imbalance is not None
        return self.step.imbalance

    def stored_weights(self) -> Array:
        """Return the weights scaled to mean 1 in each group."""
        group = self.space.rows.group
        return self.weights * np.bincount(group)[group]


def balance(problem: Problem, options: Options, *, rough: bool = False) -> Fit:
    """Return the kernel balancing weights for `problem`.

    `rough` lets `approx="auto"` use a low-rank kernel on smaller data. That moves an
    estimate by thousandths of a standard error, which a bootstrap cannot see.
    """
    with own_threads():
        _require_groups(problem, "")
        space = Space.of(problem, options)
        kept = np.ones(len(problem.rows), dtype=bool)
        if options.trimratio is not None:
            kept = ~_trimmed(space, options, options.trimratio)
            _require_groups(problem.take(kept), " after trimming. Raise trimratio")
            space = space.take(kept)
        kernel, counts = space.kernel(options), space.counts()
        if options.ridge is not None:
            factor = routes.factorized(kernel, counts, options, rough)
            return _Run(space, kept, factor, options).with_ridge(factor)
        for gram in routes.routes(kernel, counts, options, rough):
            with suppress(RankExhausted):
                return _Run(space, kept, gram, options).with_components()
        raise AssertionError("the last route never runs out of rank")


def require_densities(kernel: Kernel, feature: str) -> None:
    """Refuse `feature` for a kernel whose weighted sums are not densities."""
    if not kernel.nonnegative:
        raise OptionError(
            f"{feature} needs kernel densities, and this kernel can be negative. "
            "Use the Gaussian kernel."
        )


def _require_groups(problem: Problem, context: str) -> None:
    rows = problem.rows
    sizes = np.bincount(rows.group, rows.counts * (rows.base_weights > 0), minlength=2)
    for name, size in zip(GROUPS, sizes, strict=True):
        if size < 2:
            raise OverlapError(
                f"Each group needs two rows, and the {name} group has "
                f"{counted(int(size), 'row')}{context}."
            )


def _trimmed(space: Space, options: Options, trimratio: float) -> Array:
    """Tell which target rows lie where their own group is too much the denser."""
    kernel, rows = space.kernel(options), space.rows
    require_densities(kernel, "trimratio")
    estimand = ESTIMANDS[options.estimand]
    masses = rows.by_cell(rows.before(estimand), len(kernel))
    densities = routes.product(kernel, space.counts(), options, masses)
    own, other = densities[rows.group, rows.cell], densities[1 - rows.group, rows.cell]
    return np.isin(rows.group, estimand.target) & (own > trimratio * other)


class _Sharing:
    """Turns weights by cell into weights by row."""

    def __init__(self, rows: Rows, goal: CellProblem, estimand: Estimand) -> None:
        self._rows, self._goal, self._before = rows, goal, rows.before(estimand)
        self._members = [np.flatnonzero(rows.group == group) for group in (0, 1)]

    def by_row(self, weights: Array) -> Array:
        return self._rows.share(weights, self._goal, self._before)

    def spread(self, weights: Array) -> tuple[tuple[float, ...], tuple[int, ...]]:
        by_row = self.by_row(weights)
        groups = [by_row[members] for members in self._members]
        return tuple(map(effective_size, groups)), tuple(map(min90, groups))


class _Run:
    """One attempt at the weights, with K held in one way."""

    def __init__(self, space: Space, kept: Array, gram: Gram, options: Options) -> None:
        self.space, self.kept, self.gram, self.options = space, kept, gram, options
        self.estimand = ESTIMANDS[options.estimand]
        self.goal = space.rows.goal(self.estimand, len(gram.counts))
        self.divergence = DIVERGENCES[options.divergence]
        self.exact = whiten(space.exact, gram.counts).T
        self.criterion = options.criterion or (
            "l1" if gram.kernel.nonnegative else "bias_bound"
        )
        if self.criterion != "bias_bound":
            require_densities(gram.kernel, f"criterion={self.criterion!r}")
        # Not a method of this run: a cycle would keep K alive after the fit.
        self.sharing = _Sharing(space.rows, self.goal, self.estimand)
        self.path = Path(gram, self.goal, self.criterion, self.sharing.spread)

    def with_components(self) -> Fit:
        """Balance the leading components exactly."""
        options, path = self.options, self.path
        if options.kernel == "linear" and options.n_components is None:
            return self._with_means()
        constraints = self._constraints(self.exact)
        if options.n_components is not None:
            if search.solve_at(constraints, path, options.n_components) is None:
                self._refuse(f"n_components={options.n_components}")
        elif self.gram.counts.sum() <= PLAIN_SEARCH_UP_TO:
            search.search_every_r(constraints, path, options.max_components)
        else:
            search.search_by_doubling(constraints, path, options.max_components)
        if not path.values():
            self._refuse("")
        before, step, weights = path.conclude()
        r = int(step.setting)
        explained = constraints.components(r).variance_explained(r)
        distortion = self.gram.distortion(r)
        return self._fit(before, step, weights, r, None, explained, distortion)

    def with_ridge(self, gram: LowRankGram) -> Fit:
        """Penalise the imbalance on every component."""
        ridge, path = self.options.ridge, self.path
        if len(self.exact) and self._constraints(self.exact).solve(0) is None:
            self._refuse("")
        resolved = gram.resolve_ridge(ridge if isinstance(ridge, float) else 0.1)
        problem = Ridge(gram.factor, self.goal, self.exact, self.divergence)
        chosen = None
        if not isinstance(ridge, float):
            chosen = choose_ridge(problem, path, smallest=resolved)
        elif (weights := problem.solve(ridge)) is not None:
            path.add(ridge, weights)
            chosen = path.last(), weights
        if chosen is None:
            raise OverlapError(
                f"The solver did not converge with ridge={ridge!r}. Raise the penalty."
            )
        before, step, weights = path.conclude(only=chosen)
        distortion = resolved / step.setting
        return self._fit(before, step, weights, None, step.setting, np.nan, distortion)

    def _with_means(self) -> Fit:
        """Balance all components of the linear kernel, which span the covariates.

        Taking that span directly keeps a covariate in small units from falling under
        the floor on singular values.
        """
        space, counts = self.space, self.gram.counts
        r = whiten(space.points, counts).shape[1]
        features = whiten(np.hstack([space.exact, space.points]), counts).T
        if not self.path.add(r, self._constraints(features).solve(0)):
            search.bisect(self._constraints(self.exact), self.path, 0, r)
            self._refuse(f"Mean balance on all {r} dimensions of the covariates")
        before, step, weights = self.path.conclude()
        return self._fit(before, step, weights, r, None, 1.0, 0.0)

    def _constraints(self, exact: Array) -> Constraints:
        return Constraints(self.gram, self.goal, exact, self.divergence)

    def _refuse(self, demand: str) -> NoReturn:
        """Say why there are no weights, and how far the constraints can be met."""
        if reached := [int(s.setting) for s in self.path.steps if s.feasible]:
            raise OverlapError(
                f"{demand} cannot be met: no weights do it. The largest r that can be "
                f"balanced is {max(reached)}; ask for that with n_components, or use "
                "ridge for approximate balance."
            )
        if len(self.exact):
            alone = self._constraints(self.exact).solve(0) is not None
            path = Path(self.gram, self.goal, self.criterion, self.sharing.spread)
            plain = self._constraints(self.exact[:0])
            search.bisect(plain, path, 0, self.options.max_components + 1)
            if reached := [int(s.setting) for s in path.steps if s.feasible]:
                raise OverlapError(
                    f"exact={self.options.exact!r} cannot be met"
                    f"{' together with even one component' if alone else ''}: no "
                    f"weights do it. Without it, the largest r that can be balanced "
                    f"is {max(reached)}. Name fewer terms"
                    f"{', or use ridge' if alone else ''}."
                )
        if not self.path.steps and self.options.ridge is None:
            raise OverlapError(
                "The kernel has no usable component: it finds all the rows alike, or "
                "all equally unlike. Change b, whose default is the number of "
                "covariates, or raise max_components."
            )
        raise OverlapError(
            "The groups have no overlap: no weights balance even the first component "
            f"of the kernel. {_REMEDIES}"
        )

    def _fit(
        self,
        before: Imbalance,
        step: Step,
        weights: Array,
        n_components: int | None,
        ridge: float | None,
        variance_explained: float,
        distortion: float,
    ) -> Fit:
        return Fit(
            space=self.space,
            kept=self.kept,
            weights=self.sharing.by_row(weights),
            criterion=self.criterion,
            n_components=n_components,
            ridge=ridge,
            variance_explained=variance_explained,
            before=before,
            step=step,
            chance=self.path.chance,
            steps=self.path.steps,
            rank=self.gram.rank,
            error=self.gram.error,
            distortion=distortion,
        )

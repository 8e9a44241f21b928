"""The weights of one scaled problem: find components, and choose r or a penalty."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import OverlapError
from kbalstats.kernels import routes
from kbalstats.kernels.gram import Gram
from kbalstats.kernels.lowrank import LowRankGram, RankExhausted
from kbalstats.options import Options
from kbalstats.scaling import whiten
from kbalstats.weighting import search
from kbalstats.weighting.cells import CellProblem
from kbalstats.weighting.constraints import Constraints
from kbalstats.weighting.divergences import DIVERGENCES
from kbalstats.weighting.imbalance import Imbalance, effective_size, min90
from kbalstats.weighting.path import Path, Step
from kbalstats.weighting.problem import ScaledProblem, share_out
from kbalstats.weighting.ridge import Ridge, choose_ridge

# Up to this many rows every r is tried.
PLAIN_SEARCH_UP_TO = 20_000

_REMEDIES = (
    "Try a larger b, a trimratio to drop rows without counterparts, a ridge penalty "
    "for approximate balance, or another estimand."
)


@dataclass(frozen=True)
class KernelFit:
    """Weights, and an account of how they were found. Holds nothing of size K.

    Attributes
    ----------
    weights
        Over the rows of `scaled`, summing to 1 in each group.
    step, steps
        The r or penalty that was chosen, and all that were tried.
    rank, error, distortion
        Of the low-rank stand-in for K, as `Gram` defines them.
    """

    scaled: ScaledProblem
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


def fit_kernel(scaled: ScaledProblem, options: Options, rough: bool) -> KernelFit:
    """Return the weights, by the cheapest way of holding K that is accurate enough."""
    kernel, counts = scaled.kernel, scaled.counts()
    if options.ridge is not None:
        factor = routes.factorized(kernel, counts, options, rough)
        return _Attempt(scaled, factor, options).with_ridge(factor)
    for gram in routes.routes(kernel, counts, options, rough):
        with suppress(RankExhausted):
            return _Attempt(scaled, gram, options).with_components()
    raise AssertionError("the last route never runs out of rank")


class _Sharing:
    """Turns weights by cell into weights by row."""

    def __init__(self, scaled: ScaledProblem, cells: CellProblem) -> None:
        self._rows, self._cells = scaled.rows, cells
        self._before = scaled.estimand.before(scaled.rows)
        self._members = [
            np.flatnonzero(scaled.rows.group == group)
            for group in range(scaled.rows.n_groups)
        ]

    def by_row(self, weights: Array) -> Array:
        return share_out(weights, self._cells, self._rows, self._before)

    def spread(self, weights: Array) -> tuple[tuple[float, ...], tuple[int, ...]]:
        by_row = self.by_row(weights)
        groups = [by_row[members] for members in self._members]
        return tuple(map(effective_size, groups)), tuple(map(min90, groups))


class _Attempt:
    """One attempt at the weights, with K held in one way."""

    def __init__(self, scaled: ScaledProblem, gram: Gram, options: Options) -> None:
        self.scaled, self.gram, self.options = scaled, gram, options
        self.cells = scaled.by_cell()
        self.divergence = DIVERGENCES[options.divergence]
        self.exact = whiten(scaled.exact, gram.counts).T
        self.criterion = options.criterion or (
            "l1" if gram.kernel.nonnegative else "bias_bound"
        )
        if self.criterion != "bias_bound":
            gram.kernel.require_densities(f"criterion={self.criterion!r}")
        # Not a method of this run: a cycle would keep K alive after the fit.
        self.sharing = _Sharing(scaled, self.cells)
        self.path = Path(gram, self.cells, self.criterion, self.sharing.spread)

    def with_components(self) -> KernelFit:
        """Balance the leading components exactly."""
        options, path = self.options, self.path
        if self.gram.kernel.is_linear and options.n_components is None:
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

    def with_ridge(self, gram: LowRankGram) -> KernelFit:
        """Penalise the imbalance on every component."""
        ridge, path = self.options.ridge, self.path
        if len(self.exact) and self._constraints(self.exact).solve(0) is None:
            self._refuse("")
        resolved = gram.resolve_ridge(ridge if isinstance(ridge, float) else 0.1)
        problem = Ridge(gram.factor, self.cells, self.exact, self.divergence)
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

    def _with_means(self) -> KernelFit:
        """Balance all components of the linear kernel, which span the covariates.

        Taking that span directly keeps a covariate in small units from falling under
        the floor on singular values.
        """
        points, counts = self.gram.kernel.points, self.gram.counts
        r = whiten(points, counts).shape[1]
        features = whiten(np.hstack([self.scaled.exact, points]), counts).T
        if not self.path.add(r, self._constraints(features).solve(0)):
            search.bisect(self._constraints(self.exact), self.path, 0, r)
            self._refuse(f"Mean balance on all {r} dimensions of the covariates")
        before, step, weights = self.path.conclude()
        return self._fit(before, step, weights, r, None, 1.0, 0.0)

    def _constraints(self, exact: Array) -> Constraints:
        return Constraints(self.gram, self.cells, exact, self.divergence)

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
            path = Path(self.gram, self.cells, self.criterion, self.sharing.spread)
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
    ) -> KernelFit:
        return KernelFit(
            scaled=self.scaled,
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

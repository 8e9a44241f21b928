"""Choose r, the number of components to balance, by solving for the weights at each.

The constraints are nested, so once an r is infeasible every larger one is.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import OptionError
from kbalstats.kernels.gram import CLIFF, Components, Gram
from kbalstats.runtime.memory import require_memory
from kbalstats.runtime.progress import advise, report
from kbalstats.runtime.threads import blocks, thread_sum
from kbalstats.weighting.cells import CellProblem
from kbalstats.weighting.divergences import Divergence
from kbalstats.weighting.path import Path
from kbalstats.weighting.solver import GroupSolver

# Components are recognised again by their values at about this many cells.
_PROBES = 64
_BLOCK = 2048
# Most searches on a few thousand rows end within this many components.
_FIRST_BATCH = 44
# The geometric search stops at this share of the imbalance that chance would give,
_FAR_UNDER_NOISE = 0.01
# or, past an r that makes the next step costly, at this share if chance on the
# components not yet balanced explains it.
_COSTLY = 64
_UNDER_NOISE = 0.05
# Unequal weights leave up to this many times what chance does.
_NOISE_MARGIN = 1.5
# With so few cells, of so many rows each, the search might as well run to its end.
_FEW_CELLS, _CROWDED = 1000, 20
# From this many cells, trying every r can take several seconds.
_SLOW_CELLS = 3000


class Constraints:
    """Balance on the `exact` features and the first r components, for any r.

    Components are computed when first needed, and each solve starts from the last
    solution with fewer of them.
    """

    def __init__(
        self, gram: Gram, problem: CellProblem, exact: Array, divergence: Divergence
    ) -> None:
        self._gram, self._problem, self._divergence = gram, problem, divergence
        self._fixed = np.vstack([np.ones(self.cells), exact])
        self._components: Components | None = None
        self._solver: GroupSolver | None = None
        # The last solution's multipliers, and their features at the probes.
        self._starts = np.empty((len(problem.reweighted), 0))
        self._probed = np.empty((0, 0))

    @property
    def cells(self) -> int:
        """The number of distinct rows."""
        return len(self._problem.target)

    @property
    def rows(self) -> float:
        """The number of rows, distinct or not."""
        return float(self._gram.counts.sum())

    def components(self, count: int) -> Components:
        """Return at least `count` components, unless there are no more."""
        components = self._components
        if components is None or (components.count < count and not components.complete):
            self.release()
            components = self._components = self._gram.components(count)
        return components

    def solve(self, r: int, ahead: int = 0) -> Array | None:
        """Return each group's weights over all cells, or `None` if infeasible.

        `ahead` is how many components later calls are expected to use.
        """
        size = len(self._fixed) + r
        if self._solver is None or size > len(self._probed):
            self.release()
            self._solver = self._load(max(r, ahead) if r else 0, r)
        report(f"weights for r = {r}")
        weights = self._solver.solve(size)
        self._starts = self._solver.starts
        return weights

    def release(self) -> None:
        """Free the features, which a later solve would load again."""
        self._solver = None

    def _load(self, wanted: int, needed: int) -> GroupSolver:
        """Return a solver on the fixed features and up to `wanted` components."""
        fixed, size = self._fixed, len(self._fixed)
        components = self.components(needed) if needed else None
        dtype: type = np.float64
        if components is not None:
            size += min(wanted, components.count)
            # Exact terms are promised exactly, so never pass through single precision.
            dtype = components.dtype if len(fixed) == 1 else dtype

        def block(part: slice) -> Array:
            rows = [fixed[:, part]]
            if components is not None:
                rows.append(components.vectors(size - len(fixed), part))
            return np.concatenate(rows, dtype=dtype)

        features, means = _features_by_group(block, size, dtype, self._problem)
        solver = GroupSolver(self._problem, features, means, self._divergence)
        # Components that are computed anew come with any sign.
        probed = block(slice(None, None, 1 + self.cells // _PROBES))
        if 0 < (known := self._starts.shape[1]) <= size:
            agreement = np.einsum("ij,ij->i", probed[:known], self._probed[:known])
            solver.starts = self._starts * np.sign(agreement)
        self._probed = probed
        return solver


def _features_by_group(
    block: Callable[[slice], Array], size: int, dtype: type, problem: CellProblem
) -> tuple[list[Array], Array]:
    """Return the features at each reweighted group's support, and their target means.

    They are made a block of cells at a time, and never held for all cells at once.
    """
    supports = problem.supports()
    require_memory(
        np.dtype(dtype).itemsize * size * sum(map(len, supports)),
        f"Balancing {size - 1} features",
        "Lower max_components.",
    )
    features: list[Array] = [np.empty((size, len(cells)), dtype) for cells in supports]

    def work(part: slice) -> Array:
        values = block(part)
        for in_group, cells in zip(features, supports, strict=True):
            first, last = np.searchsorted(cells, (part.start, part.stop))
            columns = cells[first:last] - part.start
            in_group[:, first:last] = values.take(columns, axis=1)
        return values @ problem.target[part]

    return features, thread_sum(work, blocks(len(problem.target), _BLOCK))


def search_every_r(constraints: Constraints, path: Path, limit: int) -> None:
    """Raise r by one until it is infeasible, or the components run out."""
    if constraints.cells >= _SLOW_CELLS:
        advise('trying every r; stop="chance" is faster')
    done, wanted = 0, _FIRST_BATCH
    while True:
        components = constraints.components(min(wanted, limit))
        available = min(components.count, limit)
        for r in _cuts(components, done, available):
            if not path.add(r, constraints.solve(r, ahead=available)):
                return
        if components.complete or available == limit:
            return
        # Components that go unused are wasted, and so is asking for them too often. A
        # search seldom ends before r is an eighth of the effective sample size.
        likely = max(int(path.least_ess / 8), available + max(available // 4, 32))
        wanted = min(likely, 4 * max(available, 8))
        done = available


def search_by_doubling(constraints: Constraints, path: Path, limit: int) -> None:
    """Double r, roughly, until it is infeasible or nothing is gained."""
    constraints.components(min(_FIRST_BATCH, limit))  # in one go, which is cheaper
    feasible = 0
    for r in _doubling_cuts(constraints, limit):
        if r > constraints.components(r).count:
            return
        if not path.add(r, constraints.solve(r, ahead=64)):
            bisect(constraints, path, feasible, r)
            return
        feasible = r
        if _is_settled(constraints, path, r):
            return


def solve_at(constraints: Constraints, path: Path, r: int) -> Array | None:
    """Return the weights at this r; if none, add the largest feasible r to `path`."""
    components = constraints.components(r)
    cuts = components.cuts()
    if r not in cuts:
        _refuse_cut(r, cuts)
    weights = constraints.solve(r)
    if not path.add(r, weights):
        bisect(constraints, path, 0, r)
    return weights


def bisect(
    constraints: Constraints, path: Path, feasible: int, infeasible: int
) -> None:
    """Find the largest feasible r between two bounds."""
    components = constraints.components(infeasible)
    while cuts := _cuts(components, feasible, min(infeasible - 1, components.count)):
        r = cuts[len(cuts) // 2]
        if path.add(r, constraints.solve(r)):
            feasible = r
        else:
            infeasible = r


def _cuts(components: Components, after: int, upto: int) -> list[int]:
    """Return each r in (after, upto] that splits no tied singular values."""
    return [r for r in components.cuts().tolist() if after < r <= upto]


def _doubling_cuts(constraints: Constraints, limit: int) -> Iterator[int]:
    """Yield the cliffs in each of (0, 1], (1, 2], (2, 4], ..., or else its end.

    At a cliff the span of the components depends least on the low-rank approximation.
    Lesser gaps are ignored, since which is widest would itself depend on the seed.
    """
    low = 0
    while low < limit:
        high = min(max(1, 2 * low), limit)
        last = low
        while last < high and (cliff := _first_cliff(constraints, last, high)):
            yield (last := cliff)
        if last == low or high == limit:
            yield from _cuts(constraints.components(last), last, high)[-1:]
        low = high


def _first_cliff(constraints: Constraints, low: int, high: int) -> int | None:
    """Return the first cliff in (low, high], computing few components beyond it."""
    for wanted in (low + 1, min(low + low // 8, high), high):
        components = constraints.components(wanted)
        values = np.append(components.values, 0.0)
        covers_range = len(components.values) > high
        for r in _cuts(components, low, high if covers_range else components.count):
            if values[r] < CLIFF * values[r - 1]:
                return r
        if covers_range:
            break
    return None


def _is_settled(constraints: Constraints, path: Path, r: int) -> bool:
    """Tell whether more components would only balance away a little noise.

    That the imbalance has stopped falling is no sign of this: an interaction that
    confounds stays as it is until r reaches its components.
    """
    # Small r are cheap, and their imbalance says little of what is to come.
    if r <= 16 or constraints.cells <= min(_FEW_CELLS, constraints.rows / _CROWDED):
        return False
    share = _FAR_UNDER_NOISE
    if r > _COSTLY:
        noise = math.sqrt(1 - constraints.components(r).variance_explained(r))
        share = min(max(share, _NOISE_MARGIN * noise), _UNDER_NOISE)
    return min(path.values()) <= share * path.value(path.chance)


def _refuse_cut(r: int, cuts: Array) -> None:
    below, above = cuts[cuts < r], cuts[cuts > r]
    if len(below) and not len(above):
        raise OptionError(
            f"n_components={r} is more than the kernel has to offer on these data. "
            f"The largest r available is {below[-1]}."
        )
    nearest = " or ".join(str(cut) for cut in (*below[-1:], *above[:1]))
    raise OptionError(
        f"n_components={r} falls between tied singular values, so the result would "
        f"depend on the order of the rows. Use {nearest or 'a larger b'}."
    )

"""Choose r, the number of components to balance.

The constraints are nested, so once an r is infeasible every larger one is.
"""

from __future__ import annotations

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import OptionError
from kbalstats.kernels.gram import Components
from kbalstats.weighting.constraints import Constraints
from kbalstats.weighting.path import Path

# Most searches on a few thousand rows end within this many components.
_FIRST_BATCH = 44
# The geometric search stops at this share of the imbalance that chance would give,
_FAR_UNDER_NOISE = 0.01
# or under that imbalance, when two doublings of r have left this share of it.
_STALLED = 0.9


def search_every_r(constraints: Constraints, path: Path, limit: int) -> None:
    """Raise r by one until it is infeasible, or the components run out."""
    done, wanted = 0, _FIRST_BATCH
    while True:
        components = constraints.components(min(wanted, limit))
        held = min(components.count, limit)
        for r in _cuts(components, done, held):
            if not path.add(r, constraints.solve(r, ahead=held)):
                return
        if components.complete or held == limit:
            return
        done, wanted = held, 2 * held


def search_by_doubling(constraints: Constraints, path: Path, limit: int) -> None:
    """Try one r in each of (0, 1], (1, 2], (2, 4], ... until nothing is gained.

    Each cut is at the widest gap in its stretch of the spectrum, where the span of
    the components depends least on rounding and on the low-rank approximation.
    """
    feasible = low = 0
    while low < limit:
        high = min(max(1, 2 * low), limit)
        components = constraints.components(min(max(low + 1, _FIRST_BATCH), limit))
        if len(components.values) <= high:
            components = constraints.components(high)
        cuts, low = _cuts(components, low, high), high
        if not cuts:
            continue
        values = np.append(components.values, 0.0)
        r = min(cuts, key=lambda cut: values[cut] / values[cut - 1])
        if r > constraints.components(r).count:
            return
        if not path.add(r, constraints.solve(r, ahead=64)):
            bisect(constraints, path, feasible, r)
            return
        feasible = r
        # Small r are cheap, and their imbalance says little of what is to come.
        if high >= 32 and _is_settled(path):
            return


def solve_at(constraints: Constraints, path: Path, r: int) -> Array | None:
    """Return the weights at this r. If there are none, `path` shows how far is."""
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
    return [r for r in components.cuts().tolist() if after < r <= upto]


def _is_settled(path: Path) -> bool:
    values, chance = path.values(), path.value(path.chance)
    if min(values) <= _FAR_UNDER_NOISE * chance:
        return True
    # A plateau above chance is real imbalance on components that are still to come.
    stalled = len(values) > 2 and min(values[-2:]) > _STALLED * min(values[:-2])
    return stalled and min(values) < chance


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

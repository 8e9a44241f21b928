"""How far weights are from the target, and how much of the sample they use."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.weighting.cells import CellProblem

_NOISE_DRAWS = 4


@dataclass(frozen=True)
class Imbalance:
    """Distances to the target, summed over the reweighted groups.

    `l1` and `l2` compare kernel densities that are scaled to sum to 1 over the rows,
    and are NaN for a kernel that can be negative. `bounds` holds each group's
    √((w - t)'K(w - t)).
    """

    l1: float
    l2: float
    bounds: tuple[float, ...]

    @property
    def bias_bound(self) -> float:
        """The worst bias for an outcome function of unit norm."""
        return sum(self.bounds)


def measure(
    dot: Callable[[Array], Array],
    counts: Array,
    target: Array,
    candidates: Sequence[Array],
    *,
    densities: bool,
) -> list[Imbalance]:
    """Measure several sets of weights in one product with K.

    Each candidate has a row for each reweighted group, over all the cells.
    """
    gaps = np.vstack([target, *candidates])
    gaps[1:] -= target
    smoothed = dot(gaps)
    target_density = smoothed[0] / (smoothed[0] @ counts) if densities else None
    distances = []
    for gap, smooth in zip(gaps[1:], smoothed[1:], strict=True):
        l1 = l2 = np.nan
        if target_density is not None:
            density = smooth + smoothed[0]
            difference = np.abs(density / (density @ counts) - target_density)
            l1, l2 = difference @ counts / 2, np.sqrt(difference**2 @ counts)
        distances.append((l1, l2, np.sqrt(max(gap @ smooth, 0.0))))
    by_candidate = np.reshape(distances, (len(candidates), -1, 3)).swapaxes(1, 2)
    return [
        Imbalance(float(l1.sum()), float(l2.sum()), tuple(bounds.tolist()))
        for l1, l2, bounds in by_candidate
    ]


def chance_weights(problem: CellProblem) -> list[Array]:
    """Return weights that miss the target as a randomised experiment's would."""
    # The draws are a reference distribution, so they do not follow the user's seed.
    rng = np.random.default_rng(0)
    draws = []
    for _ in range(_NOISE_DRAWS):
        gap = np.sqrt(problem.variance) * rng.standard_normal(len(problem.target))
        share = problem.variance / problem.variance.sum(axis=1, keepdims=True)
        draws.append(problem.target + gap - share * gap.sum(axis=1, keepdims=True))
    return draws


def typical(draws: Sequence[Imbalance]) -> Imbalance:
    """Return the root mean square of several imbalances."""
    table = np.array([(draw.l1, draw.l2, *draw.bounds) for draw in draws])
    l1, l2, *bounds = np.sqrt(np.mean(table**2, axis=0)).tolist()
    return Imbalance(l1, l2, tuple(bounds))


def effective_size(weights: Array) -> float:
    """Return Kish's effective sample size, (Σw)² / Σw²."""
    return float(weights.sum() ** 2 / (weights @ weights))


def min90(weights: Array) -> int:
    """Return the fewest rows that hold 90% of the weight."""
    cumulative = np.cumsum(np.sort(weights)[::-1])
    # Nine of ten equal weights are 90%, whichever way the sum was rounded.
    return int(np.searchsorted(cumulative, (0.9 - 1e-10) * cumulative[-1]) + 1)

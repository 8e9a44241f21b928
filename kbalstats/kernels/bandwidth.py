"""Rules that choose the Gaussian bandwidth from the distances between rows."""

from __future__ import annotations

import numpy as np

from kbalstats._typing import Array
from kbalstats.runtime.threads import blocks

# Up to this many distinct points every pair is used; beyond, a sample of pairs.
_ALL_PAIRS_UP_TO = 3_000
_SAMPLED_PAIRS = 2_000_000
_BINS = 2**15


def choose_bandwidth(
    rule: float | str | None, points: Array, counts: Array, dimension: int, seed: int
) -> float:
    """Return b for the option `rule`. The default is dim(X)."""
    if not isinstance(rule, str):
        return float(dimension if rule is None else rule)
    distances, pairs = _squared_distances(points, counts, seed)
    if not distances.any():
        return float(dimension)
    return (_median if rule == "median" else _max_variance)(distances, pairs)


def _squared_distances(points: Array, counts: Array, seed: int) -> tuple[Array, Array]:
    """Return squared distances between different rows, and the pairs at each."""
    if len(points) <= _ALL_PAIRS_UP_TO:
        from scipy.spatial.distance import pdist

        pairs = [count * counts[i + 1 :] for i, count in enumerate(counts)]
        identical = np.sum(counts * (counts - 1)) / 2
        return (
            np.append(pdist(points, "sqeuclidean"), 0.0),
            np.concatenate([*pairs, [identical]]),
        )
    rng = np.random.default_rng(seed)
    left, right = rng.choice(len(points), (2, _SAMPLED_PAIRS), p=counts / counts.sum())
    distances = np.empty(_SAMPLED_PAIRS)
    for part in blocks(_SAMPLED_PAIRS, 1 + 2**20 // points.shape[1]):
        gaps = points[left[part]] - points[right[part]]
        distances[part] = np.einsum("ij,ij->i", gaps, gaps)
    # Two draws of one cell are the same row once in `count` times.
    return distances, np.where(left == right, 1 - 1 / counts[left], 1.0)


def _median(distances: Array, pairs: Array) -> float:
    """The median heuristic, √b = the median distance, among rows that differ."""
    order = np.argsort(distances)
    order = order[distances[order] > 0]
    cumulative = np.cumsum(pairs[order])
    half = cumulative[-1] / 2
    middle = [np.searchsorted(cumulative, half, side) for side in ("left", "right")]
    return float(distances[order[middle]].mean())


def _max_variance(distances: Array, pairs: Array) -> float:
    """The b that maximises the variance of K's off-diagonal entries."""
    from scipy.optimize import minimize_scalar

    # Each narrow bin of log distance stands at its own mean, which is exact to
    # second order and makes one evaluation cost bins instead of pairs.
    logs = np.log(np.maximum(distances, 1e-9 * distances.mean()))
    bins = ((logs - logs.min()) * (_BINS / (np.ptp(logs) + 1))).astype(int)
    mass = np.bincount(bins, pairs)
    centres = np.bincount(bins, pairs * distances)[mass > 0] / mass[mass > 0]
    share = mass[mass > 0] / mass.sum()

    def loss(log_b: float) -> float:
        entries = np.exp(-centres / (2 * np.exp(log_b)))
        return float((share @ entries) ** 2 - share @ entries**2)

    # The variance can have several peaks, so a grid finds the highest first. With
    # few cells it rises for ever as b falls; the grid's end then leaves K = I to
    # within 1e-4, and nothing is gained by going on.
    apart = centres[centres > 0]
    grid = np.linspace(np.log(apart.min() / 20), np.log(apart.max() * 2), 80)
    best = int(np.argmin([loss(log_b) for log_b in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    optimum = minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-8})
    return float(np.exp(optimum.x))

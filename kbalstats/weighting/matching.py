"""Nearest-neighbour matching for `compare`, on whitened covariates by cell."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from kbalstats._typing import Array
from kbalstats.runtime.threads import blocks, own_threads, thread_map
from kbalstats.weighting.cells import CellProblem

# Distances that differ by less than this are tied. Covariates have unit variance.
_TIE = 1e-7
# Target cells for one thread to match at a time.
_BLOCK = 500


def matching(points: Array, problem: CellProblem) -> Array:
    """Give each target cell's mass to its nearest cells in each moved group.

    Tied matches share it as their rows do, so nothing depends on the row order.
    """
    from scipy.spatial import KDTree

    weights, wanted = np.zeros(problem.base.shape), np.flatnonzero(problem.target)
    parts = [wanted[part] for part in blocks(len(wanted), _BLOCK)]
    with own_threads():
        for group, cells in enumerate(problem.supports()):
            match = partial(
                _match, KDTree(points[cells]), cells, points, problem, group
            )
            for found, masses in thread_map(match, parts):
                np.add.at(weights[group], found, masses)
    return weights


def _match(
    tree: Any, cells: Array, points: Array, problem: CellProblem, group: int, at: Array
) -> tuple[Array, Array]:
    """Return the matches of the target cells `at`, and the mass that each is given."""
    nearest = tree.query(points[at])[0]
    ties = tree.query_ball_point(points[at], nearest + _TIE)
    owner = np.repeat(np.arange(len(at)), [len(tie) for tie in ties])
    found = cells[np.concatenate(list(ties))]
    base = problem.base[group, found]
    return found, base / np.bincount(owner, base)[owner] * problem.target[at][owner]

"""Find the directions in which a GLM's likelihood rises without end.

Such a direction moves some rows' linear predictors toward the infinity that fits them,
none away from it, and no other row's at all (Albert and Anderson 1984). That is a
linear programme, which is solved only for the rows that a fit already predicts almost
exactly, and only if the other rows leave some direction free.
"""

from __future__ import annotations

import numpy as np

from kbalstats._typing import Array

# A row with less than this share of the mean weight does not bound a coefficient: the
# estimate would be finite but absurd, and its sandwich error small.
_NEGLIGIBLE = 1e-4
_ZERO = 1e-9


def separated(
    coordinates: Array, sides: Array, suspects: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the separated rows, and orthonormal directions that no others bound.

    `sides` is the sign of the infinity that would fit each row, and `suspects` tells
    which rows are all but fitted.
    """
    none = np.zeros(len(sides), dtype=bool), np.empty((coordinates.shape[1], 0))
    if not suspects.any():
        return none
    counts = weights > _NEGLIGIBLE * weights.mean()
    lengths = np.linalg.norm(coordinates, axis=1, keepdims=True)
    units = coordinates / np.where(lengths > 0, lengths, 1)
    # A level that has only light rows is judged by them.
    unseen = _null_space(units[counts])
    counts |= np.abs(units @ unseen).max(axis=1, initial=0) > _ZERO
    free = _null_space(units[counts & ~suspects])
    candidates = np.flatnonzero(counts & suspects)
    if not free.size or not len(candidates):
        return none
    rows = none[0].copy()
    rows[candidates] = _can_move(sides[candidates, None] * (units[candidates] @ free))
    return (rows, _null_space(units[counts & ~rows])) if rows.any() else none


def _null_space(matrix: Array) -> Array:
    if not len(matrix):
        return np.eye(matrix.shape[1])
    _, values, right = np.linalg.svd(np.linalg.qr(matrix, mode="r"))
    return right[np.sum(values > _ZERO * values[0]) :].T


def _can_move(gains: Array) -> Array:
    """Tell which rows gain along some direction on which no row loses."""
    from scipy.optimize import linprog

    lengths = np.linalg.norm(gains, axis=1, keepdims=True)
    scaled = np.where(lengths > _ZERO, gains / np.maximum(lengths, _ZERO), 0.0)
    distinct, which = np.unique(scaled.round(10), axis=0, return_inverse=True)
    moved = np.zeros(len(distinct), dtype=bool)
    while not moved.all():
        # Enough of the directions found so far makes up for any loss in their rows.
        rest = distinct[~moved]
        best = linprog(-rest.sum(axis=0), -rest, np.zeros(len(rest)), bounds=(-1, 1))
        if best.x is None or not (gained := rest @ best.x > 1e-6).any():
            break
        moved[~moved] = gained
    return moved[which.ravel()]

"""Allow for a model that fails where a group's rows end, and the target goes on.

The held-out residual of a group's outermost row is itself an error of extrapolation.
If it is far larger than the other residuals, the outcome may be exploding along that
covariate. The error is then taken to grow in a straight line beyond the group's edge.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from kbalstats._typing import Array

# So many of a group's outermost rows are its edge, at each end of each variable.
_EDGE_ROWS = 3
# A residual counts as far as it is larger than this many standard deviations.
_ORDINARY = 3.0


def edge_influences(
    variables: Iterable[Array],
    members: Array,
    residuals: Array,
    noise: float,
    shortfall: Array,
) -> Array:
    """Return the influence of the outermost rows on the mean beyond them.

    Parameters
    ----------
    variables : iterable of ndarray of shape (n_rows,)
    members : ndarray of shape (n_members,)
        The positions of the group's rows.
    residuals : ndarray of shape (n_members,)
        Their held-out residuals, whose usual size is `noise`.
    shortfall : ndarray of shape (n_rows,)
        Each row's mass in the target, less its weight in the group.

    Returns
    -------
    ndarray of shape (n_rows,)
        A row that is at several edges gets the largest of its influences.
        Together they add at most `noise` to a standard error.
    """
    influences = np.zeros(len(shortfall))
    excess = np.sqrt(np.maximum(residuals**2 - (_ORDINARY * noise) ** 2, 0))
    if len(members) <= _EDGE_ROWS or not excess.any():
        return influences
    loadings = np.zeros(len(members))
    for values in (sign * variable for variable in variables for sign in (-1, 1)):
        knot = np.partition(values[members], -_EDGE_ROWS - 1)[-_EDGE_ROWS - 1]
        hinge = np.maximum(values - knot, 0)
        if (of_members := hinge[members]).any():
            # The loadings of the least-squares slope, times the imbalance in the hinge.
            of_edge = (shortfall @ hinge) * of_members / (of_members @ of_members)
            loadings = np.maximum(loadings, of_edge)
    influences[members] = loadings * np.sign(residuals) * excess
    # Where much of the target lies far out, a line through so few rows runs wild.
    return influences / max(np.linalg.norm(influences) / noise, 1.0)

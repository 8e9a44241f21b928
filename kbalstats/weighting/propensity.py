"""Propensity scores from a multinomial logit, which for two groups is the logit."""

from __future__ import annotations

import numpy as np
from scipy.special import log_softmax

from kbalstats._typing import Array
from kbalstats.exceptions import OverlapError

_TOLERANCE = 1e-11
_MAX_ITERATIONS = 200


def propensity(points: Array, masses: Array) -> Array:
    """Return each group's probability by cell, given the groups' `masses` there.

    statsmodels' multinomial logit takes no weights, so this is Newton's method.
    """
    design = np.column_stack([np.ones(len(points)), points])
    masses = masses / masses.sum()
    total, free = masses.sum(axis=0), range(1, len(masses))
    slopes = np.zeros((len(masses), design.shape[1]))

    def log_chances(slopes: Array) -> Array:
        return log_softmax(slopes @ design.T, axis=0)

    for _ in range(_MAX_ITERATIONS):
        chances = np.exp(logs := log_chances(slopes))
        if (logs[masses > 0] > -1e-6).all():
            break  # every row is predicted perfectly
        gradient = ((masses - total * chances) @ design)[1:].ravel()
        if np.abs(gradient).max() < _TOLERANCE:
            return np.maximum(chances, 1e-15)
        curvatures = [
            [total * chances[a] * ((a == b) - chances[b]) for b in free] for a in free
        ]
        hessian = np.block([[design.T * c @ design for c in r] for r in curvatures])
        step = np.zeros_like(slopes)
        step[1:].flat[:] = np.linalg.lstsq(hessian, gradient, rcond=None)[0]
        floor = np.sum(masses * logs) - 1e-14
        while np.sum(masses * log_chances(slopes + step)) < floor:
            step /= 2
        slopes += step
    raise OverlapError("The logit separates the groups or did not converge.")

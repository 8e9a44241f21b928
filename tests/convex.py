"""The weighting problem for a general convex solver, as an independent answer."""

import cvxpy as cp
import numpy as np

from support import ignoring

OBJECTIVES = {
    "entropy": lambda w, q: cp.sum(cp.rel_entr(w, q)),
    "empirical_likelihood": lambda w, q: -q @ cp.log(w / q),
    "quadratic": lambda w, q: cp.sum_squares((w - q) / np.sqrt(q)) / 2,
}


def minimize(objective, constraints):
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)
    with ignoring(UserWarning):  # that it stopped just short of these
        cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL", **tolerances)

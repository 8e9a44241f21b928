"""How much bias the imbalance that remains could cause."""

from __future__ import annotations

import numpy as np

from kbalstats._typing import Array
from kbalstats.estimation.estimator import Estimator
from kbalstats.estimation.linearization import linearize
from kbalstats.estimation.outcome_models import KernelModel
from kbalstats.estimation.study import Study
from kbalstats.runtime.progress import status_line


def worst_bias(study: Study, estimator: Estimator) -> Array:
    """Return, by estimate, the bias bound times the norm of a kernel ridge fit."""
    weights, estimand = study.weights, study.estimand
    rows = np.arange(len(weights.values))
    levels, psi, _ = estimator.evaluate(weights, rows)
    units, seed = study.sampling.units, study.options.seed
    with status_line(study.options.progress and None):
        found = linearize(
            psi, weights, KernelModel(), rows=rows, units=units, seed=seed
        )
    bounds = np.zeros((len(weights.parts), len(estimand.groups)))
    for line, part in zip(bounds, weights.parts, strict=True):
        share = weights.target[part.rows].sum()
        line[list(estimand.moved)] = share * np.array(part.fit.after.bounds)
    slopes = np.abs(estimator.contrasted(levels, estimand).derivatives)
    return np.einsum("pg,pkg,kcg->kc", bounds, found.norms, slopes).ravel()

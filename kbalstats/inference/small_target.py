"""Allow for a target table that has few rows or clusters, or uneven survey weights.

The table adds the variance of a weighted mean over its units, which are its clusters or
else its rows. If unit i has the share h_i of the weight, its squared residual is too
small by the factor 1 - 2 h_i + Σh² (Bell and McCaffrey 2002). The variance then has
about (Σh²)² / Σh⁴ degrees of freedom, which join the study's (Satterthwaite 1946).
"""

from __future__ import annotations

import numpy as np

from kbalstats._typing import Array
from kbalstats.inference.estimator import Estimator
from kbalstats.inference.rules import MANY_DF, df_of_loadings, satterthwaite
from kbalstats.inference.sampling import Sampling
from kbalstats.weighting.base import Weighting


def allow_for_small_target(
    influences: Array,
    df: Array,
    weighting: Weighting,
    sampling: Sampling,
    estimator: Estimator,
) -> tuple[Array, Array]:
    """Enlarge the target's `influences` in place.

    `influences` has the shape (n_rows, n_columns, n_contrasts), and `df` holds the
    study's degrees of freedom for each column and contrast in turn. The result is the
    degrees of freedom of the two samples, and which columns rest on one unit.
    """
    df = df.reshape(influences.shape[1:]).copy()
    is_lone = np.zeros(len(df), dtype=bool)
    subgroups, in_target = estimator.subgroups, weighting.target > 0
    units = sampling.units(len(in_target))
    # The covariance of clusters has the factor G / (G - 1) already.
    n_clusters = (
        len(np.unique(units[in_target])) if sampling.target_clusters else np.inf
    )
    count = len(subgroups.levels) if subgroups else 1
    for code in range(count):
        columns = slice(code, None, count)  # which run through the subgroups in turn
        rows = in_target
        if subgroups and (subgroups.codes[in_target] == code).any():
            rows = in_target & (subgroups.codes == code)
        codes, shares = _shares(units[rows], weighting.target[rows])
        is_lone[columns] = len(shares) == 1
        target_df = df_of_loadings(shares[:, None], None).item()
        if len(shares) == 1 or target_df >= MANY_DF:
            continue
        shortfall = (1 - 2 * shares + shares @ shares) / (1 - 1 / n_clusters)
        factors = 1 / np.sqrt(np.maximum(shortfall, 1e-4))
        influences[rows, columns] *= factors[codes, None, None]
        own = influences[:, columns].reshape(len(influences), -1)
        joint = joint_df(own, df[columns].ravel(), target_df, in_target, sampling)
        df[columns] = joint.reshape(df[columns].shape)
    return df.ravel(), is_lone


def is_small_target(weighting: Weighting, sampling: Sampling) -> bool:
    """Tell whether a second sample is clustered, or rests on few rows."""
    if not weighting.problem.estimand.target.is_second_sample:
        return False
    shares = weighting.target[weighting.target > 0]
    is_few = df_of_loadings(shares[:, None], None).item() < MANY_DF
    return is_few or bool(sampling.target_clusters)


def joint_df(
    influences: Array,
    study_df: Array,
    target_df: Array | float,
    in_target: Array,
    sampling: Sampling,
) -> Array:
    """Return each estimate's degrees of freedom, from those of the two samples.

    `influences` has the shape (n_rows, n_estimates).
    """
    variances = [
        sampling.take(rows).covariance(influences[rows]).diagonal()
        for rows in (~in_target, in_target)
    ]
    dfs = np.array(np.broadcast_arrays(study_df, target_df))
    joint = satterthwaite(np.array(variances), dfs)
    return np.minimum(study_df, np.where(joint < MANY_DF, joint, np.inf))


def _shares(units: Array, mass: Array) -> tuple[Array, Array]:
    """Return each row's unit, numbered from 0, and each unit's share of the mass."""
    codes = np.unique(units, return_inverse=True)[1]
    return codes, np.bincount(codes, mass) / mass.sum()

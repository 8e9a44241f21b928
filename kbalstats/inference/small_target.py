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
) -> Array:
    """Enlarge the target's `influences` in place, and return the degrees of freedom.

    `influences` has the shape (n_rows, n_columns, n_contrasts). `df` are the study's,
    with one for each column and contrast.
    """
    if not weighting.problem.estimand.target.is_second_sample:
        return df
    df = df.reshape(influences.shape[1:]).copy()
    subgroups, in_target = estimator.subgroups, weighting.target > 0
    count = len(subgroups.levels) if subgroups else 1
    for code in range(count):
        rows = in_target
        if subgroups and (subgroups.codes[in_target] == code).any():
            rows = in_target & (subgroups.codes == code)
        # The columns run through the subgroups for each value in turn.
        df[code::count] = enlarged_df(
            influences[:, code::count], df[code::count], rows, weighting, sampling
        )
    return df.ravel()


def enlarged_df(
    influences: Array, df: Array, rows: Array, weighting: Weighting, sampling: Sampling
) -> Array:
    """Do the same for estimates that all rest on these `rows` of the target.

    The first axis of `influences` is the row, and the others have the shape of `df`.
    """
    units = np.arange(rows.sum())
    if sampling.target_clusters:
        coarsest = Sampling(sampling.target_clusters).take(rows).holdout
        units = np.unique(np.asarray(coarsest), return_inverse=True)[1]
    shares = np.bincount(units, weighting.target[rows]) / weighting.target[rows].sum()
    target_df = df_of_loadings(shares[:, None], None).item()
    if target_df >= MANY_DF or len(shares) < 2:
        return df

    shortfall = 1 - 2 * shares + shares @ shares
    if sampling.target_clusters:  # whose covariance has the factor G / (G - 1) already
        shortfall *= len(shares) / (len(shares) - 1)
    factors = 1 / np.sqrt(np.maximum(shortfall, 1e-4))[units]
    influences[rows] = (influences[rows].T * factors).T

    by_row = influences.reshape(len(influences), -1)
    in_target = weighting.target > 0
    variances = [
        sampling.take(part).covariance(by_row[part]).diagonal()
        for part in (in_target, ~in_target)
    ]
    dfs = np.array([np.full(df.size, target_df), df.ravel()])
    joint = satterthwaite(np.array(variances), dfs).reshape(df.shape)
    return np.minimum(df, np.where(joint < MANY_DF, joint, np.inf))

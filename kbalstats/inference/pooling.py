"""Rubin's rules, with Barnard and Rubin's (1999) degrees of freedom."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kbalstats._typing import Array
from kbalstats.inference.coefficients import Coefficients


def combine(sets: Sequence[Coefficients], df: float) -> tuple[Coefficients, Array]:
    """Return the pooled estimates, and each one's fraction of missing information.

    Ratios are pooled as logarithms. `df` is the degrees of freedom that complete data
    would have, wherever the estimates have no fewer of their own.
    """
    count, first = len(sets), sets[0]
    values, within = map(np.array, zip(*(one.tested() for one in sets), strict=True))
    between = (1 + 1 / count) * np.atleast_2d(np.cov(values - values[0], rowvar=False))
    total = within.mean(axis=0) + between
    variance = total.diagonal()
    missing = between.diagonal() / np.where(variance > 0, variance, 1.0)
    own = [np.broadcast_to(np.minimum(one.df, df), len(variance)) for one in sets]
    complete = np.mean(own, axis=0)
    observed = (complete + 1) / (complete + 3) * complete * (1 - missing)
    pooled_df = (count - 1) * observed / (count - 1 + missing**2 * observed)

    mean = values.mean(axis=0)
    ratios = np.exp(np.where(first.is_ratio, mean, 0.0))
    pooled = replace(
        first,
        values=np.where(first.is_ratio, ratios, mean),
        covariance=total * np.outer(ratios, ratios),
        df=pooled_df,
        influences=None,
        draws=None,
    )
    return pooled, missing + (1 - missing) * 2 / (pooled_df + 3)

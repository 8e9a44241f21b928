"""Wald tests of linear hypotheses on estimates."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from kbalstats._typing import Array
from kbalstats.exceptions import OptionError, listing
from kbalstats.inference.coefficients import Coefficients


class Departure(NamedTuple):
    """Combinations of estimates, their values under the null, and their covariance."""

    values: Array
    null: Array
    covariance: Array
    df: float


class Test(NamedTuple):
    """A chi-squared statistic; or, with finite `df_denom`, `df` times an F."""

    statistic: float
    df: int
    df_denom: float
    p_value: float


def departure(found: Coefficients, hypothesis: Any) -> Departure:
    """Read a hypothesis as statsmodels does. `None` is that there is no effect at all.

    Ratios are tested as logarithms, against 1 unless another value is given.
    """
    from patsy import DesignInfo, PatsyError

    count = len(found.names)
    try:
        given = np.eye(count) if hypothesis is None else hypothesis
        read = DesignInfo(list(found.names)).linear_constraint(given)
    except (PatsyError, ValueError, TypeError) as error:
        raise OptionError(
            f"The hypothesis {hypothesis!r:.60} cannot be read. Give a matrix with "
            f"{count} columns, or equations in the names {listing(found.names)}."
        ) from error
    matrix, null = np.array(read.coefs), np.array(read.constants[:, 0])
    for i in np.flatnonzero((matrix != 0) @ found.is_ratio):
        terms = matrix[i, matrix[i] != 0]
        if len(terms) == 1 and null[i] / terms[0] >= 0:
            null[i] = terms[0] * np.log(null[i] / terms[0] or 1.0)
        elif len(terms) != 2 or terms.sum() or null[i]:
            raise OptionError(
                "A ratio can be tested against a positive number or against another "
                "ratio, as in 'a = 2' or 'a = b'."
            )
    used = matrix.any(axis=0)
    values, covariance = found.tested()
    matrix, covariance = matrix[:, used], covariance[np.ix_(used, used)]
    df = np.broadcast_to(found.df, count)[used].min()
    return Departure(matrix @ values[used], null, matrix @ covariance @ matrix.T, df)


def wald(found: Departure) -> Test:
    """Test all the combinations at once. Any that repeat others are not counted."""
    lengths = np.sqrt(np.abs(found.covariance.diagonal()))
    if not np.isfinite(lengths).all() or not (varied := lengths > 0).any():
        return Test(np.nan, len(lengths), found.df, np.nan)
    lengths = lengths[varied]
    scaled = found.covariance[np.ix_(varied, varied)] / np.outer(lengths, lengths)
    variances, directions = np.linalg.eigh(scaled)
    kept = variances > 1e-10 * variances[-1]
    gaps = ((found.values - found.null)[varied] / lengths) @ directions[:, kept]
    statistic, rank = float(gaps**2 @ (1 / variances[kept])), int(kept.sum())
    if np.isinf(found.df):
        return Test(statistic, rank, np.inf, special.chdtrc(rank, statistic))
    return Test(
        statistic, rank, found.df, special.fdtrc(rank, found.df, statistic / rank)
    )


def equal_across(found: Coefficients, positions: Array) -> Test:
    """Test that the lines of `positions`, each a subgroup's estimates, are equal."""
    positions = positions[
        np.isfinite((found.errors + found.values)[positions]).all(axis=1)
    ]
    if len(positions) < 2:
        return Test(np.nan, 0, np.inf, np.nan)
    units = np.eye(len(found.names))
    matrix = (units[positions[1:]] - units[positions[0]]).reshape(-1, len(units))
    return wald(departure(found, matrix))

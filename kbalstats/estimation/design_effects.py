"""What a simple random sample would have given, to set a survey's estimates beside."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbalstats._typing import Array
from kbalstats.estimation.estimator import Estimator
from kbalstats.weighting.procedure import Weights


class Yardsticks(NamedTuple):
    """By estimate: its rows, Kish's design effect among them, and a variance.

    That is the variance in a simple random sample of as many rows, drawn with
    replacement.
    """

    rows: Array
    kish: Array
    variances: Array


def yardsticks(estimator: Estimator, weights: Weights) -> Yardsticks:
    """Return the yardsticks of an estimator of one group's values."""
    levels, psi, blocks = estimator.evaluate(weights, np.arange(len(weights.values)))
    rows, (kish, variances) = (
        np.zeros(len(levels), int),
        np.full((2, len(levels)), np.nan),
    )
    for columns, group, members, shares in blocks:
        usable = ~np.isnan(psi[:, columns[0]]) & (weights.problem.rows.group == group)
        # ψ was divided by the subgroup's share of the weight.
        share = weights.values[members].sum() / (weights.values @ usable)
        own = share * psi[np.ix_(members, columns)]
        rows[columns], kish[columns] = len(members), len(members) * shares @ shares
        variances[columns] = shares @ own**2 / max(len(members) - 1, 1)
    return Yardsticks(rows, kish, variances)

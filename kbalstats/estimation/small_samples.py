"""Student's t for estimates that rest on few rows, or few clusters, of some group."""

from __future__ import annotations

import numpy as np

from kbalstats._typing import Array
from kbalstats.estimation.estimator import Block
from kbalstats.estimation.sampling import FEW_CLUSTERS, Sampling, totals
from kbalstats.weighting.estimand import Estimand

# With this many units in every group, the reference distribution is the normal.
_MANY_UNITS = 30


def small_sample(
    influences: Array,
    blocks: list[Block],
    derivatives: Array,
    sampling: Sampling,
    estimand: Estimand,
) -> Array:
    """Return Satterthwaite's degrees of freedom, by column and contrast.

    Each group's share of the variance is taken both from the influences and from the
    weights alone, and the lesser result is used. With two or three rows, a variance
    that is small by chance would otherwise claim the other group's degrees of freedom.

    A very small group that is not reweighted has residuals about its own mean, and its
    `influences` are enlarged to make up for that.
    """
    shape, units = derivatives.shape[:2], sampling.units
    codes = [block.rows if units is None else units[block.rows] for block in blocks]
    counts = [len(c if units is None else np.unique(c)) for c in codes]
    if min(counts, default=0) >= _MANY_UNITS:
        return np.full(shape, np.inf)
    is_few = np.zeros(shape, dtype=bool)
    variances, noises = np.zeros((2, 2, *shape))
    size = np.abs(influences).max(axis=0)  # or else fourth powers could overflow
    size[~(size > 0)] = 1.0
    for (columns, group, rows, shares), own, count in zip(
        blocks, codes, counts, strict=True
    ):
        involved = derivatives[columns, :, group] != 0
        is_few[columns] |= involved & (count < _MANY_UNITS)
        at = np.ix_(rows, columns)
        if group not in estimand.moved and 1 < count < FEW_CLUSTERS:
            influences[at] *= np.where(involved, np.sqrt(count / (count - 1)), 1.0)
        sums = totals(own, (influences[at] / size[columns]).reshape(len(rows), -1))
        expected = np.sum(totals(own, shares) ** 2)
        parts = involved * np.array(
            np.broadcast_arrays(
                np.sum(sums**2, axis=0).reshape(involved.shape), expected
            )
        )
        variances[:, columns] += parts
        noises[:, columns] += parts**2 / max(shares.sum() ** 2 / expected - 1, 1.0)
    df = np.divide(
        variances**2, noises, out=np.full(noises.shape, np.inf), where=noises > 0
    )
    most = np.inf if units is None else len(np.unique(np.concatenate(codes))) - 1
    return np.where(is_few, np.minimum(df.min(axis=0), most), np.inf)

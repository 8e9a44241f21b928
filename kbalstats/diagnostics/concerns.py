"""What a reader must be told about a fit. Each concern is warned of and summarised."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from kbalstats.design.build import Design
from kbalstats.exceptions import (
    ApproximationWarning,
    KbalWarning,
    OverlapWarning,
    listing,
)
from kbalstats.kernels.routes import DISTORTION_LIMIT
from kbalstats.weighting.kernel_fit import KernelFit

_LARGE_DIFFERENCE = 0.25
_SMALL_SAMPLE = 10
# An imbalance is real if its bias bound is this many times what chance would give.
_REAL = 2.0


class Concern(NamedTuple):
    """A message, and the kind of warning that carries it."""

    message: str
    category: type[KbalWarning]

    def prefixed(self, words: str) -> Concern:
        """Return the concern with some words before it."""
        return Concern(words + self.message, self.category)


def concerns(fit: KernelFit, differences: pd.Series) -> list[Concern]:
    """Return the concerns, given the standardised differences after weighting."""
    found = []
    if symptoms := _overlap(fit, differences):
        message = (
            f"Poor overlap: {'; '.join(symptoms)}. See balance(), and consider "
            "trimratio, ridge, exact or another estimand."
        )
        found.append(Concern(message, OverlapWarning))
    if fit.distortion > DISTORTION_LIMIT:
        fewer = "a larger ridge" if fit.ridge else "a lower max_components"
        message = (
            f"The kernel's spectrum decays too slowly for rank {fit.rank:,}, which "
            f"misses {fit.error:.2%} of its trace. The estimate may differ from the "
            "exact one by more than 0.05 standard errors. Compare two seeds, or use a "
            f"higher rank in approx=, a larger b, fewer covariates or {fewer}."
        )
        found.append(Concern(message, ApproximationWarning))
    return found


def _overlap(fit: KernelFit, differences: pd.Series) -> list[str]:
    symptoms, estimand = [], fit.scaled.estimand
    ess = {estimand.groups[group]: fit.step.ess[group] for group in estimand.moved}
    before, after = (getattr(m, fit.criterion) for m in (fit.before, fit.after))
    if fit.before.bias_bound > _REAL * fit.chance.bias_bound and after > before / 2:
        symptoms.append(f"the weights leave {after / before:.0%} of the imbalance")
    symptoms += [
        f"the effective sample size of the {group} group is {size:.1f}"
        for group, size in ess.items()
        if size < _SMALL_SAMPLE - 1e-9
    ]
    sizes = differences.abs().sort_values(ascending=False)
    if len(large := sizes[sizes > _LARGE_DIFFERENCE]):
        symptoms.append(
            f"the standardised difference stays above {_LARGE_DIFFERENCE} for "
            f"{listing(large.index, 8)} (at most {large.iloc[0]:.3g})"
        )
    elif symptoms and sizes.iloc[0] > 0.005:
        symptoms.append(f"balance is worst on {listing(sizes.index[:3])}")
    return symptoms


def absent_levels(design: Design) -> list[Concern]:
    """Name each level, or value of a binary covariate, that a survey sample lacks."""
    rows, absent = design.rows, []
    before = rows.normalize(rows.base_weights)
    sample, population = rows.by_cell(before, len(design.exact))
    for column in design.columns:
        codes, distinct = pd.factorize(column.values)
        if column.levels is None and len(distinct) > 2:
            continue
        shares = np.bincount(codes, population) * (np.bincount(codes, sample) == 0)
        for share, label in zip(shares, column.labels(distinct), strict=True):
            if share:
                absent.append(
                    (share, f"{label!r} of {column.name!r} ({100 * share:.3g}%)")
                )
    largest = [text for _, text in sorted(absent, reverse=True)]
    more = f" and {len(largest) - 10} more" * (len(largest) > 10)
    message = (
        "The sample has no row at these levels, given with their share of the "
        f"population: {', '.join(largest[:10])}{more}. No weights can represent them. "
        "Merge them with other levels, or leave them out of the population."
    )
    return [Concern(message, OverlapWarning)] if absent else []

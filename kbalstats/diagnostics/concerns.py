"""What a reader must be told about a fit. Each concern is warned of and summarised."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from kbalstats.exceptions import (
    ApproximationWarning,
    KbalWarning,
    OverlapWarning,
    listing,
)
from kbalstats.kernels.routes import DISTORTION_LIMIT
from kbalstats.procedure import Fit

_LARGE_DIFFERENCE = 0.25
_SMALL_SAMPLE = 10
# An imbalance is real if its bias bound is this many times what chance would give.
_REAL = 2.0


class Concern(NamedTuple):
    """A message, and the kind of warning that carries it."""

    message: str
    category: type[KbalWarning]


def concerns(
    fit: Fit, differences: pd.Series, ess: Mapping[str, float]
) -> list[Concern]:
    """Return the concerns, given the standardised differences after weighting."""
    found = []
    if symptoms := _overlap(fit, differences, ess):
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


def _overlap(fit: Fit, differences: pd.Series, ess: Mapping[str, float]) -> list[str]:
    symptoms = []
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
            f"{listing(large.index, 8)} (at most {large.iloc[0]:.2f})"
        )
    elif symptoms and sizes.iloc[0] > 0.005:
        symptoms.append(f"the least balanced covariates are {listing(sizes.index[:3])}")
    return symptoms

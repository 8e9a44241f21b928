"""Inference for few treated units: give their treatment to controls, and refit.

As in synthetic control, an estimate is judged by its rank among the placebos'. Each is
first divided by a scale that grows with its own estimated bias, so that a unit which
no weights can match is not taken for one with an effect.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import OptionError, OverlapError
from kbalstats.inference.coefficients import Coefficients, Ranked
from kbalstats.panel.cohorts import Cohort, PanelData
from kbalstats.panel.effects import Averages, Effects, estimate
from kbalstats.panel.weights import Recipe
from kbalstats.runtime.progress import report

# With fewer clusters of controls than this, no rank is as rare as 1 in 20.
_FEWEST_FOR_RANKS = 19
# A placebo is given at most this many controls, or as many for each treated unit.
_DONORS, _DONORS_EACH = 200, 4


@dataclass(frozen=True)
class Placebos:
    """The effects with each placebo treatment, and the clusters that could get one."""

    effects: tuple[Effects, ...]
    n_failed: int
    n_pool: int

    @classmethod
    def of(
        cls,
        panel: PanelData,
        cohorts: list[Cohort],
        recipe: Recipe,
        averages: Averages,
        count: int,
    ) -> Placebos:
        """Refit `count` times; or, for one treated cluster, with each control once."""
        treated, pool = clusters_of(panel, cohorts)
        if len(pool) < len(treated) + 2:
            raise OptionError(
                f"cov_type='placebo' gives the treatment to {len(treated)} of the "
                f"controls and needs two more, but there are {len(pool)}. Use "
                "cov_type='linearized'."
            )
        found, tried = [], 0
        for pretended in _pretended(panel, cohorts, count, recipe.options.seed):
            report(f"placebo {(tried := tried + 1)}")
            with suppress(OverlapError):
                found.append(estimate(panel, pretended, recipe, averages)[0])
        if len(found) < max(2, tried / 2):
            raise OverlapError(
                f"Only {len(found)} of {tried} placebo treatments have weights. Use "
                "ridge with fewer exact terms, or cov_type='linearized'."
            )
        return cls(tuple(found), tried - len(found), len(pool))

    @property
    def is_ranked(self) -> bool:
        """Whether there are enough for ranks. Otherwise Student's t stands in."""
        return min(self.n_pool, len(self.effects)) >= _FEWEST_FOR_RANKS

    def judge(self, actual: Effects, adjust: bool) -> Coefficients:
        """Return the actual estimates, with the placebos' mean square as variance."""
        every = actual, *self.effects
        values = np.array([one.values - adjust * one.bias for one in every])
        biases = np.array([one.clear_bias * (not adjust) for one in every])
        spread = values[1:].T @ values[1:] / len(self.effects)
        names, covariance = ("",) * len(spread), spread + np.outer(biases[0], biases[0])
        if not self.is_ranked:
            df = min(self.n_pool, len(self.effects)) - 1
            return Coefficients(names, values[0], covariance, df)
        scales = np.sqrt(spread.diagonal() + biases[1:] ** 2)
        ratios = np.abs(values[1:]) / np.where(scales > 0, scales, 1.0)
        return Ranked(names, values[0], covariance, ratios=ratios)


def clusters_of(panel: PanelData, cohorts: list[Cohort]) -> tuple[Array, Array]:
    """Return the codes of the clusters, or units, that are treated and of controls."""
    members = np.concatenate([cohort.members for cohort in cohorts])
    codes = panel.independent
    return np.unique(codes[members]), np.unique(codes[cohorts[0].controls])


def _pretended(
    panel: PanelData, cohorts: list[Cohort], count: int, seed: int
) -> Iterator[list[Cohort]]:
    """Yield cohorts of controls, in which one cluster plays each treated one's part."""
    (treated, pool), rng = clusters_of(panel, cohorts), np.random.default_rng(seed)
    controls, codes = cohorts[0].controls, panel.independent
    parts = [np.isin(treated, codes[cohort.members]) for cohort in cohorts]
    draws = [rng.choice(pool, len(treated), replace=False) for _ in range(count)]
    for drawn in rng.permutation(pool)[:count, None] if len(treated) == 1 else draws:
        rest = controls[~np.isin(codes[controls], drawn)]
        most = max(_DONORS, _DONORS_EACH * (len(controls) - len(rest)))
        rest = np.sort(rng.permutation(rest)[:most])
        yield [
            replace(
                cohort,
                members=controls[np.isin(codes[controls], drawn[part])],
                controls=rest,
            )
            for cohort, part in zip(cohorts, parts, strict=True)
        ]

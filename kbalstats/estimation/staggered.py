"""Average the cohorts' gaps: over all, by time since treatment, and by cohort."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.design.wide import Cohort, Panel
from kbalstats.estimation.coefficients import Coefficients
from kbalstats.estimation.cohort_gaps import CohortGaps
from kbalstats.estimation.sampling import Sampling, totals
from kbalstats.exceptions import KbalError
from kbalstats.runtime.memory import require_memory
from kbalstats.weighting.trajectories import Recipe, Trajectories

# From this many degrees of freedom on, the reference distribution is the normal.
_MANY = 30


@dataclass(frozen=True)
class Averages:
    """What is reported: the effect, then one for each cohort, then the event study.

    `shares` says by cohort and period how much that gap counts in each of them.
    """

    shares: Array
    event_times: Array

    @classmethod
    def of(cls, panel: Panel, cohorts: list[Cohort]) -> Averages:
        """Weigh each cohort by its size, or by its total of sample weights."""
        periods = np.arange(len(panel.periods))
        times = np.unique([t - c.start for c in cohorts for t in range(c.end)])
        shape = len(cohorts), len(periods), 1 + len(cohorts) + len(times)
        require_memory(
            8.0 * shape[2] * (shape[0] * shape[1] + 4 * len(panel.units)),
            f"An event study of {shape[0]:,} cohorts in {shape[1]:,} periods",
            "Merge periods, as days into months.",
        )
        shares = np.zeros(shape)
        for number, (own, cohort) in enumerate(zip(shares, cohorts, strict=True)):
            size, seen = (
                panel.sample_weights[cohort.members].sum(),
                periods[: cohort.end],
            )
            own[cohort.start : cohort.end, [0, 1 + number]] = size
            own[seen, 1 + len(cohorts) + seen - cohort.start - times[0]] = size
        return cls(shares / shares.sum(axis=(0, 1)), times)


@dataclass(frozen=True)
class Effects:
    """The averages, with what their errors are made of.

    Attributes
    ----------
    bias
        Its estimate, and as `clear_bias` the part that is beyond its own noise.
    covariance, adjusted_covariance
        From sampling alone: of the values, and of the values less the bias.
    """

    values: Array
    bias: Array
    clear_bias: Array
    covariance: Array
    adjusted_covariance: Array
    df: Array

    def linearized(self, adjust: bool) -> Coefficients:
        """Return the estimates less the bias, or else with the bias as an error."""
        if adjust:
            values, covariance = self.values - self.bias, self.adjusted_covariance
        else:
            values = self.values
            covariance = self.covariance + np.outer(self.clear_bias, self.clear_bias)
        return Coefficients(("",) * len(values), values, covariance, self.df)


def estimate(
    panel: Panel, cohorts: list[Cohort], recipe: Recipe, averages: Averages
) -> tuple[Effects, list[Trajectories]]:
    """Return the effects, and each cohort's weights.

    Cohorts share controls, so influences are summed by unit before they are squared.
    """
    width = averages.shares.shape[2]
    values, imbalance, reversion = np.zeros((3, width))
    influences, on_reversion = np.zeros((2, len(panel.units), width))
    borrowed, found, sizes = np.zeros((width, width)), [], []
    for cohort, shares in zip(cohorts, averages.shares, strict=True):
        with _naming(panel, cohort):
            own = CohortGaps.of(panel, cohort, recipe)
        values += own.gaps @ shares
        imbalance += own.imbalance @ shares
        reversion += own.reversion @ shares
        influences[cohort.units] += own.influences @ shares
        on_reversion[cohort.units] += own.on_reversion @ shares
        borrowed += shares.T @ (own.borrowed.T @ own.borrowed) @ shares
        found.append(own.found)
        sizes.append(own.sizes)
    used = np.unique(np.concatenate([cohort.units for cohort in cohorts]))
    sampling = Sampling(() if panel.clusters is None else (panel.clusters[used],))
    noise = sampling.covariance(on_reversion[used]).diagonal()
    clear = np.sign(reversion) * np.sqrt(np.maximum(reversion**2 - noise, 0.0))
    return Effects(
        values,
        imbalance + reversion,
        imbalance + clear,
        sampling.covariance(influences[used]) + borrowed,
        sampling.covariance((influences - on_reversion)[used]) + borrowed,
        _degrees_of_freedom(
            averages.shares.sum(axis=1), np.array(sizes), panel, cohorts
        ),
    ), found


def _degrees_of_freedom(
    shares: Array, sizes: Array, panel: Panel, cohorts: list[Cohort]
) -> Array:
    """Return Satterthwaite's from the cohorts' shares and effective sizes alone."""
    controls = len(totals(panel.independent[cohorts[0].controls], cohorts[0].controls))
    parts = np.vstack([(1 / sizes[:, 0]) @ shares, shares**2 / sizes[:, 1:]])
    own = np.where(sizes[:, 1] > 1 + 1e-9, sizes[:, 1], controls)
    each = np.maximum(np.append(sizes[:, 0].mean(), own) - 1, 1.0)
    df = parts.sum(axis=0) ** 2 / ((1 / each) @ parts**2)
    df = np.minimum(df, len(np.unique(panel.independent)) - 1)
    return np.where(df < _MANY, df, np.inf)


@contextmanager
def _naming(panel: Panel, cohort: Cohort) -> Iterator[None]:
    try:
        yield
    except KbalError as error:
        period = panel.periods[cohort.adoption]
        raise type(error)(f"In the cohort of {period}: {error}") from error

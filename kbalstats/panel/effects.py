"""Average the cohorts' gaps: over all, by time since treatment, and by cohort."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import KbalError
from kbalstats.inference.coefficients import Coefficients
from kbalstats.inference.sampling import Sampling, totals
from kbalstats.panel.cohorts import Cohort, PanelData
from kbalstats.panel.reversion import reversion
from kbalstats.panel.weights import Recipe, Trajectories, weigh
from kbalstats.runtime.memory import require_memory
from kbalstats.weighting.imbalance import effective_size
from kbalstats.weighting.linearization import linearize
from kbalstats.weighting.outcome_models import KernelModel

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
    def of(cls, panel: PanelData, cohorts: list[Cohort]) -> Averages:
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
    panel: PanelData, cohorts: list[Cohort], recipe: Recipe, averages: Averages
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
    shares: Array, sizes: Array, panel: PanelData, cohorts: list[Cohort]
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
def _naming(panel: PanelData, cohort: Cohort) -> Iterator[None]:
    try:
        yield
    except KbalError as error:
        period = panel.periods[cohort.adoption]
        raise type(error)(f"In the cohort of {period}: {error}") from error


@dataclass(frozen=True)
class CohortGaps:
    """Arrays end in an axis for the period, and units are those of `Cohort.units`.

    Attributes
    ----------
    gaps
        The cohort's mean less the weighted controls'.
    imbalance, reversion
        Two estimated biases: from what the weights leave unbalanced, and from
        regression to the mean.
    influences, on_reversion
        Each unit's, on the gaps and on the second bias.
    borrowed
        A cohort that lies in one cluster shows nothing of its own variance. It is
        given that of a cluster of controls, as the cross-product of these lines.
    sizes
        The effective number of clusters among the controls, and in the cohort.
    """

    found: Trajectories
    gaps: Array
    imbalance: Array
    reversion: Array
    influences: Array
    on_reversion: Array
    borrowed: Array
    sizes: tuple[float, float]

    @classmethod
    def of(cls, panel: PanelData, cohort: Cohort, recipe: Recipe) -> CohortGaps:
        """Find the weights, and all that follows from them."""
        found, codes = weigh(panel, cohort, recipe), panel.independent[cohort.units]
        weights, rows = found.weights, found.weights.problem.rows
        after = np.eye(2)[:, rows.group] * weights.values
        drift = reversion(found, cohort.start * recipe.demean, codes)
        # A kernel model falls back to the mean away from the controls, and would miss
        # most of a trend. So it is given only what the factor model leaves.
        rest = found.outcome - drift.expected
        linear = linearize(
            rest - after[0] @ rest,
            weights,
            KernelModel(),
            rows=np.arange(len(rows)),
            units=None if panel.clusters is None else codes,
            seed=recipe.options.seed,
        )
        influences = after[1][:, None] * (rest - after[1] @ rest)
        influences -= linear.influences[..., 0]
        borrowed, is_member = rest[:0], rows.group == 1
        if (count := len(np.unique(codes[is_member]))) > 1:
            influences[is_member] *= np.sqrt(count / (count - 1))
        else:
            borrowed = _of_one_cluster(influences, after[0], codes)
        control, treated = (effective_size(totals(codes, mass)) for mass in after)
        contrast = after[1] - after[0]
        return cls(
            found,
            contrast @ found.outcome,
            contrast @ drift.expected - linear.imbalance[:, 0],
            drift.bias,
            influences,
            drift.influences,
            borrowed,
            (control, treated),
        )


def _of_one_cluster(influences: Array, weights: Array, codes: Array) -> Array:
    """Return the mean residual of each cluster of controls, scaled to average."""
    used = weights > 0
    residuals = influences[used] / weights[used, None]
    means = totals(codes[used], residuals) / totals(
        codes[used], np.ones((used.sum(), 1))
    )
    return means / np.sqrt(len(means))

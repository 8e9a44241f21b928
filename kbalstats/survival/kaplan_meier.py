"""The weighted Kaplan-Meier curve, and the statistics that are read from it.

With d and Y the weight of the events and of the rows at risk at each time, the curve is
the product of 1 - d/Y. Any sum over its steps has, for a row whose follow-up ends at T,

    psi = sum over times up to T of (d/Y - 1{the row's event is then}) * A / (Y - d),

where A is the part of that sum from the time on. That is the exact derivative, ties
included.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array


@dataclass(frozen=True)
class FollowUp:
    """Right-censored times, sorted once so that each refit takes linear time.

    Attributes
    ----------
    times
        The distinct times, in order.
    step, event
        For each row, its place among `times`, and whether it ends in the event.
    outcome
        Each row's time, or NaN if that or the event is missing.
    """

    times: Array
    step: Array
    event: Array
    outcome: Array

    @classmethod
    def of(cls, time: Array, event: Array) -> FollowUp:
        """Sort the times. Either array may have NaN."""
        outcome = np.where(np.isnan(event), np.nan, time)
        times, step = np.unique(np.nan_to_num(outcome), return_inverse=True)
        return cls(times, step, event == 1, outcome)

    def tally(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        """Return the weight of the events at each time, and of those who outlive it."""
        step, event, size = self.step[rows], self.event[rows], len(self.times)
        events = np.bincount(step, weights * event, size)
        censored = np.bincount(step, weights * ~event, size)
        # Summed from the end and never subtracted, a small remainder keeps its digits.
        return events, censored + np.append(from_the_end(events + censored)[1:], 0.0)


class KaplanMeier:
    """The curve of some weighted rows, at each of the follow-up's times."""

    def __init__(self, follow_up: FollowUp, rows: Array, weights: Array) -> None:
        self._step, self._event = follow_up.step[rows], follow_up.event[rows]
        self._weights = weights
        self.events, self._survivors = follow_up.tally(rows, weights)
        self.at_risk = self.events + self._survivors
        self._hazard = quotient(self.events, self.at_risk)
        kept = np.where(self.events > 0, quotient(self._survivors, self.at_risk), 1.0)
        self.survival = np.cumprod(kept)

    def psi(self, remainder: Array) -> Array:
        """Return each row's psi for a sum over the curve, given A at each time."""
        leverage = quotient(remainder, self._survivors)
        expected = np.cumsum(self._hazard * leverage)
        return expected[self._step] - self._event * leverage[self._step]

    def fixed_errors(self) -> Array:
        """Return the root of the sum of (w psi)² at every time, without forming psi."""
        size = len(self.survival)
        expected = np.cumsum(quotient(self._hazard, self._survivors))
        influences = self._weights * self.psi(np.ones(size))
        ended = np.cumsum(np.bincount(self._step, influences**2, size))
        # The rows that are still followed share one psi, which is `expected`.
        squared_weights = np.bincount(self._step, self._weights**2, size)
        followed = np.append(from_the_end(squared_weights)[1:], 0)
        return self.survival * np.sqrt(ended + (expected * np.sqrt(followed)) ** 2)


@dataclass(frozen=True)
class SurvivalStatistic:
    """A statistic of censored times, with a name for each of its values."""

    names: tuple[str, ...]
    follow_up: FollowUp

    @property
    def outcome(self) -> Array:
        return self.follow_up.outcome


@dataclass(frozen=True)
class SurvivalAt(SurvivalStatistic):
    """The chance of outliving each of some times."""

    times: Array
    scale = "logit"

    def __call__(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        curve = KaplanMeier(self.follow_up, rows, weights)
        steps = self.follow_up.times
        values = np.append(1.0, curve.survival)[steps.searchsorted(self.times, "right")]
        psi = [
            curve.psi(value * (steps <= time))
            for value, time in zip(values, self.times, strict=True)
        ]
        return values, np.column_stack(psi)


class RiskBy(SurvivalAt):
    """The chance of the event by each of some times."""

    def __call__(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        values, psi = super().__call__(rows, weights)
        return 1 - values, -psi


@dataclass(frozen=True)
class RestrictedMean(SurvivalStatistic):
    """The mean time without the event up to each horizon: the area under the curve."""

    horizons: Array

    def __call__(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        curve = KaplanMeier(self.follow_up, rows, weights)
        values, psi = [], []
        for horizon in self.horizons:
            starts = np.minimum(self.follow_up.times, horizon)
            area = from_the_end(curve.survival * np.diff(starts, append=horizon))
            values.append(starts[0] + area[0])
            psi.append(curve.psi(area))
        return np.array(values), np.column_stack(psi)


def from_the_end(values: Array) -> Array:
    """Return the sum of each value and all that follow it."""
    return np.cumsum(values[::-1], axis=0)[::-1]


def quotient(top: Array, bottom: Array) -> Array:
    """Divide, with zero where no one is left at risk."""
    return top / np.where(bottom > 0, bottom, np.inf)

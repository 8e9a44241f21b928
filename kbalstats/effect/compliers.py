"""The effect among compliers, with the treatment of the formula as an instrument."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import DataError, InferenceWarning, OptionError, warn
from kbalstats.inference.requests import Errors, Inference
from kbalstats.inference.rules import Inverted, Wald
from kbalstats.options import choice
from kbalstats.report.text import alike
from kbalstats.results.analysis import Analysis
from kbalstats.results.estimates import Caption, Estimates

# Under this first-stage F, the ratio is far from normal.
_WEAK = 10


@dataclass(frozen=True, kw_only=True)
class AndersonRubin(Inverted):
    """Tests θ by the instrument's effect on outcome - θ · taken.

    `effects` are those on the outcome and on what was taken, with their `covariance`.
    Each estimate is one of `multiples` times their ratio.
    """

    effects: Array
    covariance: Array
    multiples: Array

    cause = "The instrument is weak"
    note = (
        "The test and the interval are Anderson and Rubin's, which hold however weak "
        "the instrument is. The standard error is by the delta method."
    )

    @property
    def strength(self) -> float:
        """The first stage's F statistic."""
        return float(self.effects[1] ** 2 / max(self.covariance[1, 1], 1e-300))

    @property
    def applies(self) -> Array:
        return self.multiples != 0

    @property
    def is_needed(self) -> bool:
        return self.strength < _WEAK

    def combined(self, matrix: Array) -> Wald:
        return replace(self, multiples=matrix @ self.multiples)

    def statistics(self, null: Array) -> Array:
        lines = np.column_stack([self.multiples, -null]) * np.sign(self.effects[1])
        variances = np.sum(lines @ self.covariance * lines, axis=1)
        return lines @ self.effects / np.sqrt(np.maximum(variances, 1e-300))

    def limits(self, critical: Array) -> Array:
        square = (
            np.outer(self.effects, self.effects) - critical[0] ** 2 * self.covariance
        )
        if square[1, 1] <= 0:  # the whole line, or two rays
            return np.tile([-np.inf, np.inf], (len(self.multiples), 1))
        reach = np.sqrt(max(-np.linalg.det(square), 0.0))
        ends = (square[0, 1] + np.array([-reach, reach])) / square[1, 1]
        return np.sort(np.outer(self.multiples, ends))

    def joint(self, null: Array) -> tuple[float, int] | None:
        return float(np.max(self.statistics(null) ** 2)), 1


class ComplierEstimates(Estimates):
    """The effect among compliers, from :meth:`KernelBalanceResults.late`."""

    def __init__(
        self, inference: Inference, caption: Caption, first: Estimates
    ) -> None:
        super().__init__(inference, caption)
        self._first = first

    @property
    def first_stage(self) -> Estimates:
        """The instrument's effect on what was taken."""
        return self._first


def complier_effect(
    analysis: Analysis, taken: str, outcome: str | None, errors: Errors, adjust: object
) -> ComplierEstimates:
    """Return the instrument's effect on the outcome, over that on what was taken."""
    if analysis.study.estimand.has_several_contrasts:
        raise OptionError("late takes an instrument of two arms. Keep two.")
    if str(errors.cov_type).lower() == "bootstrap":
        choice("cov_type", errors.cov_type, ("linearized", "conditional", "fixed"))
    means = (*analysis.means(outcome), *analysis.means(taken))
    if len(means) != 2 or means[0].name == means[1].name:
        raise OptionError(
            "late takes one outcome, and one other number or yes and no as taken."
        )
    # A row counts in both effects or in neither.
    lost = 0 * (means[0].outcome + means[1].outcome)
    means = tuple(replace(mean, outcome=mean.outcome + lost) for mean in means)
    inference, caption = analysis.estimate(
        "Effect among compliers", means, "difference", errors, adjust=adjust
    )
    both, name = inference.coefficients, means[1].name
    on_outcome, on_taken = both.values
    if abs(on_taken) <= 1e-12 * np.nanmax(np.abs(means[1].outcome)):
        raise DataError(f"The instrument does not move {name!r}, so no one complies.")
    rule = AndersonRubin(
        both.df.min(),
        effects=both.values,
        covariance=both.covariance,
        multiples=np.ones(1),
    )
    slopes = np.array([[1, -on_outcome / on_taken]]) / on_taken
    ratio = both.mapped([name], slopes, lambda lines: lines[:, :1] / lines[:, 1:])
    ratio, first = replace(ratio, rule=rule), both.mapped([name], np.eye(2)[1:])
    value, error = alike([on_taken, first.errors[0]])
    instrument = analysis.study.design.treatment.variable.label
    notes = [
        f"The effect of {name} is among those whom {instrument} moves to take it. It "
        f"assumes that {instrument} acts on {means[0].name} through {name} alone, and "
        f"moves no one the other way. The first stage is {value} ({error}), with F = "
        f"{rule.strength:.1f}."
    ]
    if np.isinf(ratio.interval(0.05)).any():
        notes.append(
            "The instrument is too weak to bound the effect: the 95% interval is the "
            "whole line. Do not report the estimate or its standard error alone."
        )
        warn(notes[-1], InferenceWarning)
    inference = replace(inference, measure=None)
    stage = replace(caption, quantity="First stage", outcome=name)
    return ComplierEstimates(
        replace(inference, coefficients=ratio),
        replace(caption, notes=[*notes, *caption.notes], outcome=means[0].name),
        Estimates(replace(inference, coefficients=first), stage),
    )

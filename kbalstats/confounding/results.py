"""What a confounder that was not measured could do to an effect."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.confounding.bounds import (
    e_value,
    greatest_bias,
    robustness_value,
    strength,
    variance_parts,
)
from kbalstats.confounding.data import read_benchmarks
from kbalstats.confounding.description import describe_sensitivity, sensitivity_table
from kbalstats.confounding.report import (
    Finding,
    Strength,
    confounding_summary,
    empty_benchmarks,
    plot_contours,
)
from kbalstats.exceptions import InferenceWarning, OptionError, warn
from kbalstats.inference.requests import Inference, infer
from kbalstats.inference.study import Study
from kbalstats.naming.account import Account
from kbalstats.naming.labels import GivenLabels, Labels, PaperLabels, Vocabulary
from kbalstats.naming.prose import TermSum, say
from kbalstats.naming.records import Record
from kbalstats.options import as_alpha, choice
from kbalstats.report import coefficient_tables
from kbalstats.report.sections import Exhibit, Sections
from kbalstats.report.summary import Summary, with_warnings
from kbalstats.report.table import Table
from kbalstats.results.base import Saved
from kbalstats.results.caption import Caption
from kbalstats.results.estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNEVEN = say(
    "Weights that balance components exactly are more uneven than the confounding "
    "calls for, which widens these bounds and lowers the robustness values.",
    advice="A fit with ridge='auto' gives sharper ones.",
)


class HiddenConfounding(Saved):
    """Bounds on an effect under confounders that were not measured.

    Made by :meth:`KernelBalanceResults.sensitivity`. A confounder's strength is two
    shares: `r2_y`, of the outcome's variance that the covariates leave; and `r2_d`, of
    the variation in treatment, as the mean squared weight measures it. With three or
    more arms, each number here is a Series with an entry for each contrast.

    Examples
    --------
    >>> from kbalstats import datasets, kbal
    >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
    >>> hidden = results.sensitivity(benchmark="age")
    >>> 0 < hidden.robustness_value_alpha < hidden.robustness_value < 1
    True
    """

    # What an earlier release did not store.
    _account, _vocabulary = Account(), Vocabulary()
    _outcome: Record | None = None

    def __init__(
        self,
        study: Study,
        inference: Inference,
        caption: Caption,
        benchmark: Any,
        alpha: float,
    ) -> None:
        omitted, self._alpha = read_benchmarks(benchmark, study.design), as_alpha(alpha)
        self._estimand, estimator = study.estimand, inference.estimator
        assert estimator is not None
        statistic, weighting = estimator.statistics[0], study.weighting
        left, right = coefficient_tables.error_facts(inference)
        self._sides = (
            [("Outcome", str(statistic.names[0])), *caption.left, *left],
            [*caption.right, *right],
        )
        self._effects = inference.coefficients.values
        self._limits = inference.coefficients.interval(self._alpha)
        levels, psi, _ = estimator.evaluate(weighting, np.arange(len(weighting.values)))
        variances = variance_parts(psi, weighting)
        self._scale = variances.scale
        self._strengths = {
            name: strength(psi, study, variances, columns)
            for name, columns in omitted.items()
        }
        self._notes = list(caption.notes)
        self._account = Estimates(inference, caption)._account
        self._vocabulary, self._outcome = caption.vocabulary, caption.outcome
        for part in weighting.parts[:1]:
            if part.fit.ridge is None and not part.fit.scaled.kernel.is_linear:
                self._notes.insert(0, _UNEVEN)
        self._ratios = None
        if getattr(statistic, "scale", None) == "logit" and not (levels <= 1e-12).any():
            ratio = replace(estimator, contrast="ratio")
            self._ratios = infer(study, ratio, inference.cov_type).coefficients
        for note in empty_benchmarks(self._findings()):
            warn(note, InferenceWarning)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def robustness_value(self) -> Any:
        """The least `r2_y` = `r2_d` at which a confounder could undo the effect."""
        return self._each(self._robustness(np.abs(self._effects)))

    @property
    def robustness_value_alpha(self) -> Any:
        """The same for the interval's nearer end; 0 if the interval includes 0."""
        return self._each(self._robustness(self._margins))

    @property
    def e_value(self) -> Any:
        """The E-value of the risk ratio, or `None` if the outcome is not yes or no.

        It is the least risk ratio that a confounder must have with both the treatment
        and the outcome to explain the effect away.
        """
        return self._ratios and self._each(self._e_values()[0])

    @property
    def e_value_alpha(self) -> Any:
        """The E-value of the interval's nearer end; 1 if the interval includes 1."""
        return self._ratios and self._each(self._e_values()[1])

    @property
    def benchmarks(self) -> Table:
        """Each benchmark's strength, and what a confounder as strong could do.

        The columns are `r2_y` and `r2_d`; the bounds on the effect, `lower` and
        `upper`; and those on its interval, `conf_low` and `conf_high`.
        """
        names = self._estimand.contrast_names()
        lines = {
            (strength.name, name): strength[1:]
            for name, finding in zip(names, self._findings(), strict=True)
            for strength in finding.benchmarks
        }
        index = pd.MultiIndex.from_tuples(list(lines), names=["benchmark", "contrast"])
        index = index if self._estimand.has_several_contrasts else index.droplevel(1)
        return Table(
            list(lines.values()), index, list(Strength._fields[1:]), dtype=float
        )

    def bounds(
        self, r2_y: float, r2_d: float, rho: float = 1.0, *, interval: bool = False
    ) -> tuple[Any, Any]:
        """Return the bounds on the effect under a confounder of this strength.

        Parameters
        ----------
        r2_y, r2_d
            Shares from 0 to 1; `r2_d` must be under 1.
        rho
            How well the confounder's effects on the outcome and on the weights line
            up: a correlation, of which 1 is the worst case.
        interval
            Whether to bound the confidence interval, to allow for chance too.
        """
        for name, value, least in (
            ("r2_y", r2_y, 0),
            ("r2_d", r2_d, 0),
            ("rho", rho, -1),
        ):
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if not (is_number and least <= value <= 1) or (name, value) == ("r2_d", 1):
                raise OptionError(
                    f"{name}={value!r:.60} is not valid. It takes {least} "
                    f"to {'under 1' if name == 'r2_d' else 1}."
                )
        bias = abs(rho) * greatest_bias(self._scale, r2_y, r2_d)
        is_interval = choice("interval", interval, (False, True))
        low, high = self._limits.T if is_interval else (self._effects, self._effects)
        return self._each(low - bias), self._each(high + bias)

    def summary(self) -> Summary:
        """Return the numbers, and what they mean in words that can go into a paper."""
        findings = self._findings()
        summary = confounding_summary(self._sides, findings, self._alpha, self._notes)
        return with_warnings(summary, self._warnings)

    def plot(
        self,
        *,
        contrast: str | None = None,
        labels: GivenLabels = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot contours of the bound that is nearer to zero, with the benchmarks.

        Parameters
        ----------
        contrast
            With three or more arms, which to show; by default, the first.
        labels
            What to call variables, levels and arms, as in `table_one`.
        ax
            The axes to draw on; by default, those of a new figure.
        """
        names = self._estimand.contrast_names()
        at = 0 if contrast is None else names.index(choice("contrast", contrast, names))
        naming = Labels(labels, self._vocabulary)
        finding = self._findings(naming)[at]
        points = {one.name: (one.r2_d, one.r2_y) for one in finding.benchmarks}
        numbers = (
            finding.effect,
            self._scale[at],
            self._margins[at],
            finding.robustness[0],
        )
        level = f"{100 * (1 - self._alpha):g}%"
        ax = plot_contours(
            *numbers, points, level, ax, names_arguments=not naming.for_paper
        )
        if self._estimand.has_several_contrasts:
            legend: Any = ax.get_legend()
            legend.set_title(self._estimand.contrast_arms()[at].written(naming))
            legend.get_title().set_parse_math(False)
        return ax

    @property
    def _margins(self) -> Array:
        """How far each interval is from zero."""
        return np.maximum(np.maximum(self._limits[:, 0], -self._limits[:, 1]), 0)

    def _sections(self, labels: PaperLabels) -> Sections:
        naming = Labels(labels, self._vocabulary)
        benchmarks = [TermSum(name) for name in self._strengths]
        steps = describe_sensitivity(
            benchmarks, self._alpha, has_e_value=bool(self._ratios)
        )
        return Sections(
            labels=naming,
            account=self._account.adding(aim=steps),
            warnings=self._warnings,
            results=self._exhibits(naming),
            notes=lambda: self._notes,
        )

    def _exhibits(self, labels: Labels) -> Iterator[Exhibit]:
        title = "Sensitivity to unmeasured confounding"
        if self._outcome is not None:
            title += f": {self._outcome.written(labels)}"
        yield from sensitivity_table(self._findings(labels), self._alpha, title)
        title = (
            "The bound on the effect under an unmeasured confounder of each strength"
        )
        for contrast in self._estimand.contrast_names():
            yield Exhibit(title, self.plot(contrast=contrast, labels=labels.given))

    def _robustness(self, distances: Array) -> Array:
        return robustness_value(distances, self._scale)

    def _e_values(self) -> Array:
        assert self._ratios is not None
        nearest = np.clip(1, *self._ratios.interval(self._alpha).T)
        return e_value(np.array([self._ratios.values, nearest]))

    def _each(self, values: Array) -> Any:
        if self._estimand.has_several_contrasts:
            return pd.Series(values, self._estimand.contrast_names())
        return float(values[0])

    def _findings(self, labels: Labels | None = None) -> list[Finding]:
        labels, findings = labels or Labels(), []
        robustness = self._robustness(np.array([np.abs(self._effects), self._margins]))
        for at, arms in enumerate(self._estimand.contrast_arms()):
            effect, limits, strengths = self._effects[at], self._limits[at], []
            for label, (r2_y, r2_d) in self._strengths.items():
                reach = greatest_bias(self._scale[at], r2_y, r2_d[at]) * np.array(
                    [-1, 1]
                )
                strengths.append(
                    Strength(
                        TermSum(label).written(labels),
                        r2_y,
                        r2_d[at],
                        *(effect + reach),
                        *(limits + reach),
                    )
                )
            ratio = None
            if self._ratios is not None:
                ratio = self._ratios.values[at], *self._e_values()[:, at]
            name = arms.written(labels) if self._estimand.has_several_contrasts else ""
            findings.append(
                Finding(name, effect, limits, robustness[:, at], strengths, ratio)
            )
        return findings

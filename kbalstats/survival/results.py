"""Time to an event in each arm, under one set of weights."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.confounding.results import HiddenConfounding
from kbalstats.exceptions import (
    DataError,
    InferenceWarning,
    OptionError,
    counted,
    listing,
    warn,
)
from kbalstats.inference.requests import Errors, Inference
from kbalstats.inference.statistics import Statistic
from kbalstats.options import as_alpha, choice
from kbalstats.report import coefficient_tables, facts
from kbalstats.report.grid import Facts
from kbalstats.report.labels import Labels
from kbalstats.report.summary import Summary
from kbalstats.report.table import Table, table_grid
from kbalstats.results.analysis import Analysis
from kbalstats.results.base import Saved
from kbalstats.results.estimates import Caption, Estimates, contents
from kbalstats.survival.cox import HazardRatios
from kbalstats.survival.curves import (
    ArmCurve,
    arm_curves,
    check_enough,
    describe,
    require_follow_up,
)
from kbalstats.survival.data import read_durations
from kbalstats.survival.kaplan_meier import FollowUp, RestrictedMean, RiskBy, SurvivalAt
from kbalstats.survival.report import TableRows, plot_curves, survival_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Contrast = Literal["difference", "ratio", "each"]

_ERRORS = (
    "Survival is from weighted Kaplan-Meier curves, and effects are differences but "
    "for the hazard ratio. Intervals are from {} standard errors, which {}. "
    "N and the events are counts of rows."
)
_CENSORING = (
    "Censoring is taken to be independent of the event within each arm. The weights do "
    "not correct for loss to follow-up."
)
_AVERAGE = (
    "The hazard ratio is marginal: it is from a weighted Cox model of the arms alone, "
    "with Breslow's ties. Unless hazards are proportional, it is an average that "
    "depends on the length of follow-up."
)


class Survival(Saved):
    """Weighted Kaplan-Meier curves, and the effects that are read from them.

    Made by :meth:`KernelBalanceResults.survival`. The arguments `by`, `cov_type`,
    `cov_kwds` and `cluster` are those of :meth:`KernelBalanceResults.estimate`.

    Examples
    --------
    >>> from kbalstats import datasets, kbal
    >>> results = kbal("treat ~ age + stage", datasets.make_cohort(400))
    >>> survival = results.survival("years", "died")
    >>> survival.at([2, 5]).params.index.tolist()
    ['survival at 2', 'survival at 5']
    """

    _SAVED = ("_ratio", "_curves")

    def __init__(self, analysis: Analysis, time: str, event: str) -> None:
        self._analysis, self._study = analysis, analysis.study
        self._time, self._event = time, event
        durations = read_durations(time, event, self._study.design)
        self._follow_up = FollowUp.of(*durations)
        self._notes = self._study.warn_unguided(
            zip((time, event), durations, strict=True), can_adjust=False
        )
        require_follow_up(self._study, self._follow_up, 0.0)

    def __repr__(self) -> str:
        return f"<Survival: time {self._time!r}, event {self._event!r}>"

    def at(
        self,
        times: Any,
        *,
        contrast: Contrast = "difference",
        by: Any = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        cluster: Any = None,
    ) -> Estimates:
        """Estimate the effect on the chance of outliving each of some times.

        Parameters
        ----------
        times
            One or several, in the units of the follow-up and within it in every arm.
        contrast
            Treated less control, treated over control, or ``"each"`` arm's own value.
        """
        times = _read_times(times, "times")
        statistic = SurvivalAt(_named("survival at", times), self._follow_up, times)
        errors = Errors(cov_type, cov_kwds, cluster)
        return self._up_to(times, "Survival", statistic, contrast, errors, by)

    def risk(
        self,
        times: Any,
        *,
        contrast: Contrast = "difference",
        by: Any = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        cluster: Any = None,
    ) -> Estimates:
        """Like `at`, for the risk of the event by each time: one less the survival."""
        times = _read_times(times, "times")
        statistic = RiskBy(_named("risk by", times), self._follow_up, times)
        errors = Errors(cov_type, cov_kwds, cluster)
        return self._up_to(times, "Risk", statistic, contrast, errors, by)

    def rmst(
        self,
        horizon: Any,
        *,
        contrast: Contrast = "difference",
        by: Any = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        cluster: Any = None,
    ) -> Estimates:
        """Like `at`, for the mean time without the event, up to `horizon`."""
        times = _read_times(horizon, "horizon")
        if not times.all():
            raise OptionError("The horizon must be above zero.")
        names = _named("restricted mean to", times)
        statistic = RestrictedMean(names, self._follow_up, times)
        errors = Errors(cov_type, cov_kwds, cluster)
        return self._up_to(times, "Restricted mean", statistic, contrast, errors, by)

    def hazard_ratio(
        self,
        *,
        by: Any = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        cluster: Any = None,
    ) -> Estimates:
        """Estimate the marginal hazard ratio, by a weighted Cox model of the arms."""
        ratios = Estimates(*self._hazard_ratio(Errors(cov_type, cov_kwds, cluster), by))
        _check_ratios(ratios.params)
        if (
            least := min(a.events for a in describe(self._study, self._follow_up))
        ) < 10:
            warn(
                f"An arm has only {counted(least, 'event')}, so the hazard ratio's "
                "interval may be too narrow. That of risk(contrast='ratio') allows for "
                "few events.",
                InferenceWarning,
            )
        return ratios

    def sensitivity(
        self, time: float, *, benchmark: Any = None, alpha: float = 0.05
    ) -> HiddenConfounding:
        """Ask what hidden confounding could do to the risk difference at one time.

        The rest is as in :meth:`KernelBalanceResults.sensitivity`. The E-value is that
        of the risk ratio at this time.
        """
        if len(_read_times(time, "time")) > 1:
            raise OptionError("sensitivity takes one time.")
        if not self._study.estimand.contrasts:
            raise OptionError(
                "A survey has one curve, and so no effect for sensitivity()."
            )
        return HiddenConfounding(
            self._study, *contents(self.risk(time)), benchmark, alpha
        )

    @property
    def curves(self) -> Table:
        """Each arm's curve, with a row for time zero and for each of the arm's times.

        The columns are `arm`, `time`, `survival`, its `std_error`, the pointwise 95%
        limits `conf_low` and `conf_high`, the rows `at_risk`, their weight
        `weighted_at_risk`, and the number of `events`.
        """
        tables = []
        for arm, curve in zip(self._study.estimand.names, self._curves, strict=False):
            low, high = curve.band(0.05)
            columns = {
                "arm": arm,
                "time": curve.time,
                "survival": curve.survival,
                "std_error": curve.errors,
                "conf_low": low,
                "conf_high": high,
                "at_risk": curve.at_risk,
                "weighted_at_risk": curve.weighted_at_risk,
                "events": curve.events,
            }
            tables.append(pd.DataFrame(columns))
        return Table(pd.concat(tables, ignore_index=True))

    def plot(
        self,
        times: Any = None,
        *,
        risk: bool = False,
        labels: Mapping[Any, str] | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the curves with pointwise bands, over the numbers of rows at risk.

        Parameters
        ----------
        times
            Where to give the numbers at risk. The plot ends at the last; by default,
            where the first arm's follow-up ends.
        risk
            Whether to draw one less the survival, which shows a rare event better.
        labels
            Names for the arms and for the time's column, as in `table_one`.
        alpha
            The bands have level 1 - `alpha`.
        ax
            The axes to draw on; by default, those of a new figure.
        """
        design, alpha = self._study.design, as_alpha(alpha)
        names = Labels.of(labels, design, design.columns)
        ticks = None if times is None else np.union1d(0, _read_times(times, "times"))
        if ticks is not None and len(ticks) < 2:
            raise OptionError("times must hold a time above zero.")
        is_risk = choice("risk", risk, (False, True))
        quantity = facts.with_level("Cumulative risk" if is_risk else "Survival", alpha)
        titles = names.term(self._time), quantity
        return plot_curves(
            self._curves,
            names.headings()[: len(self._curves)],
            titles,
            ticks,
            alpha,
            is_risk,
            ax,
        )

    def table(
        self,
        times: Any = None,
        *,
        labels: Mapping[Any, str] | None = None,
        alpha: float = 0.05,
    ) -> Table:
        """Set out the arms and the effects as text, in one table for a paper.

        Parameters
        ----------
        times
            Adds the survival at each, and the restricted mean to the last.
        labels
            Names for the arms, as in `table_one`.
        alpha
            Intervals have level 1 - `alpha`.
        """
        study, alpha, measures = self._study, as_alpha(alpha), []
        headings = Labels.of(labels, study.design, study.design.columns).headings()
        if times is not None:
            times = _read_times(times, "times")
            names = [f"{name}, %" for name in _named("Survival at", times)]
            measures.append(self._measure(names, self.at(times), 100))
            last = _named("Restricted mean to", times.max(keepdims=True))
            measures.append(self._measure(last, self.rmst(times.max()), 1))
        ratio, caption = self._ratio
        measures.append(TableRows(["Hazard ratio"], None, ratio.coefficients))
        arms = list(describe(study, self._follow_up))
        table = survival_table(arms, measures, study.estimand, headings, alpha)
        stance = (
            "hold the weights fixed" if ratio.holds_weights else "allow for the weights"
        )
        errors = _ERRORS.format(ratio.error_name, stance)
        table.attrs = {
            "title": "Survival",
            "notes": [errors, *caption.notes],
        }
        return table

    def summary(self, times: Any = None, alpha: float = 0.05) -> Summary:
        """Return `table` under the facts of the fit, to print or export."""
        table, (ratio, caption) = self.table(times, alpha=alpha), self._ratio
        left, right = coefficient_tables.error_facts(ratio)
        top = Facts([*caption.left, *left], [*caption.right, *right])
        return Summary(
            "Survival analysis", [top, table_grid(table)], table.attrs["notes"]
        )

    @cached_property
    def _ratio(self) -> tuple[Inference, Caption]:
        return self._hazard_ratio(Errors(), None)

    @cached_property
    def _curves(self) -> list[ArmCurve]:
        return arm_curves(self._study, self._follow_up)

    def _hazard_ratio(self, errors: Errors, by: Any) -> tuple[Inference, Caption]:
        estimand, group = self._study.estimand, self._study.design.rows.group
        if not estimand.contrasts:
            raise OptionError("A survey has one curve, and so no hazard_ratio().")
        pairs = [f"hazard ratio, {name}" for name in estimand.contrast_names()]
        names = tuple(pairs) if estimand.has_several_contrasts else ("hazard ratio",)
        statistic = HazardRatios(names, self._follow_up, group, estimand.contrasts)
        inference, caption = self._estimate(
            "Hazard ratio", statistic, "pooled", errors, by
        )
        return inference, replace(caption, notes=[_AVERAGE, *caption.notes])

    def _measure(
        self, names: Sequence[str], effects: Estimates, unit: float
    ) -> TableRows:
        inference, rows = contents(effects)[0], np.arange(len(self._study.design.used))
        assert inference.estimator is not None
        levels = inference.estimator.evaluate(self._study.weighting, rows).levels
        return TableRows(names, levels, inference.coefficients, unit)

    def _up_to(
        self,
        times: Array,
        quantity: str,
        statistic: Statistic,
        contrast: str,
        errors: Errors,
        by: Any,
    ) -> Estimates:
        """Return estimates that need follow-up as far as `times`."""
        contrast = choice("contrast", contrast, ("difference", "ratio", "each"))
        if not self._study.estimand.contrasts:
            if contrast == "ratio":
                raise OptionError("A survey has one curve, and so no contrast='ratio'.")
            contrast = "each"
        require_follow_up(self._study, self._follow_up, times.max())
        quantity += "" if contrast == "each" else f" {contrast}"
        inference, caption = self._estimate(quantity, statistic, contrast, errors, by)
        assert inference.estimator is not None
        check_enough(
            self._study, self._follow_up, times.max(), inference.estimator.subgroups
        )
        return Estimates(inference, caption)

    def _estimate(
        self,
        quantity: str,
        statistic: Statistic,
        contrast: str,
        errors: Errors,
        by: Any,
    ) -> tuple[Inference, Caption]:
        inference, caption = self._analysis.estimate(
            quantity, [statistic], contrast, errors, by=by
        )
        left = [("Time", self._time), ("Event", self._event), *caption.left]
        notes = [_CENSORING, *self._notes, *caption.notes]
        return inference, replace(caption, left=left, notes=notes, outcome=self._event)


def _read_times(times: Any, option: str) -> Array:
    """Return distinct times in the order given. A time span counts in days."""
    given = pd.Series(list(times) if pd.api.types.is_list_like(times) else [times])
    if given.dtype.kind == "m":
        given = given / pd.Timedelta(days=1)
    if given.dtype.kind not in "fiu" or not given.between(0, np.inf, "left").all():
        raise OptionError(
            f"{option}={times!r:.60} is not valid. It takes times of zero or more."
        )
    return given.drop_duplicates().to_numpy(float)


def _check_ratios(ratios: pd.Series) -> None:
    message = (
        "An arm has no events while the others are at risk, so there is no finite "
        "hazard ratio{}. Compare the arms with at() or rmst()."
    )
    if ratios.isna().all():
        raise DataError(message.format(""))
    if len(lost := ratios.index[ratios.isna()]):
        warn(message.format(f" for {listing(lost)}"), InferenceWarning)


def _named(words: str, times: Array) -> tuple[str, ...]:
    return tuple(f"{words} {time:.10g}" for time in times)

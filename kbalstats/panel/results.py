"""The results of `kpanel`: effects over all, by time since treatment and by cohort."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from kbalstats.exceptions import warn
from kbalstats.inference.coefficients import Coefficients
from kbalstats.options import as_alpha, whole
from kbalstats.panel.balance import cohort_balance, panel_concerns, paths
from kbalstats.panel.report import (
    cohort_grid,
    panel_method,
    panel_notes,
    panel_question,
    period_names,
)
from kbalstats.panel.study import PanelStudy
from kbalstats.report import axes, coefficient_tables, estimate_plots
from kbalstats.report.grid import Facts
from kbalstats.report.summary import Summary
from kbalstats.report.table import Table
from kbalstats.results.curves import CurveEstimates
from kbalstats.results.estimates import Caption, HasEstimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BALANCED = (
    "Gaps in the periods that were balanced are small by construction, so they test "
    "nothing. Use placebo(periods)."
)
_GRID = (
    "For each cohort: the earlier periods that are balanced, the controls' effective "
    "sample size, and the root mean square gap until treatment, before and after "
    "weighting."
)


class PanelResults(HasEstimates):
    """The effect of a treatment that units adopt over time, from :func:`kpanel`.

    `params` and the like hold one estimate: the mean over treated units and periods.

    Examples
    --------
    >>> from kbalstats import datasets, kpanel
    >>> data = datasets.load_castle()
    >>> kpanel("np.log(homicide) ~ law", data, unit="state", time="year").nobs
    550
    """

    def __init__(self, study: PanelStudy, adjusted: bool = False) -> None:
        self._study, self._panel, self._adjusted = study, study.panel, adjusted
        self._inference = study.inference(0, [study.panel.treatment_name], adjusted)
        self._concerns = panel_concerns(study)
        for concern in () if adjusted else self._concerns:
            warn(*concern)

    def __repr__(self) -> str:
        return f"<PanelResults: effect {self.effect:.6g} ({self.bse.iloc[0]:.4g})>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def effect(self) -> float:
        """The mean gap over all treated units and periods."""
        return float(self._coefficients.values[0])

    @property
    def bias(self) -> float:
        """The estimated bias of the unadjusted effect; see `adjust`."""
        return float(self._study.effects.bias[0])

    @property
    def cov_type(self) -> str:
        """The kind of inference: "linearized" or "placebo"."""
        return self._study.cov_type

    @property
    def nobs(self) -> int:
        """The number of units that were not dropped, times the number of periods."""
        return self._panel.outcome.size

    @property
    def weights(self) -> pd.DataFrame:
        """The weights, with a row for each unit and a column for each cohort.

        They average 1 in the cohort and among the controls, and are 0 in other cohorts.
        """
        study = self._study
        table = np.zeros((len(study.cohorts), len(self._panel.units)))
        for line, cohort, found in zip(table, study.cohorts, study.found, strict=True):
            line[cohort.units] = found.weights.stored
        return pd.DataFrame(table.T, self._panel.units.copy(), self._cohorts)

    @property
    def ess(self) -> pd.Series:
        """For each cohort, its controls' effective sample size, (Σw)² / Σw²."""
        sizes = [found.weights.ess[0] for found in self._study.found]
        return pd.Series(sizes, self._cohorts, name="ess")

    def event_study(self) -> CurveEstimates:
        """Estimate the effect by periods since treatment, where 0 is the first treated.

        Each estimate averages the cohorts that are seen then, by their size.

        Examples
        --------
        >>> from kbalstats import datasets, kpanel
        >>> data = datasets.load_castle()
        >>> results = kpanel("homicide ~ law", data, unit="state", time="year")
        >>> results.event_study().params.index[-5:].tolist()
        [0, 1, 2, 3, 4]
        """
        times = pd.Index(self._study.averages.event_times, name="event_time")
        notes = [_BALANCED] * any(len(found.balanced) for found in self._study.found)
        return self._along(1 + len(self._study.cohorts), times, notes)

    def by_cohort(self) -> CurveEstimates:
        """Estimate each cohort's mean effect, indexed by its first treated period.

        Examples
        --------
        >>> from kbalstats import datasets, kpanel
        >>> data = datasets.load_castle()
        >>> results = kpanel("homicide ~ law", data, unit="state", time="year")
        >>> results.by_cohort().params.index.tolist()
        [2006, 2007, 2008, 2009, 2010]
        """
        return self._along(1, self._cohorts, [])

    def placebo(self, periods: int = 1) -> PanelResults:
        """Test the method on the last `periods` before treatment, which are held out.

        The weights are found again as if each cohort had been treated so much earlier.

        Returns
        -------
        PanelResults
            Whose `effect` should be zero. Its `event_study` has each period's gap.

        Examples
        --------
        >>> from kbalstats import datasets, kpanel
        >>> data = datasets.load_castle()
        >>> results = kpanel("homicide ~ law", data, unit="state", time="year")
        >>> results.placebo(2).event_study().params.index[-2:].tolist()
        [0, 1]
        """
        study = self._study.held_out(whole("periods", periods))
        return PanelResults(study, self._adjusted)

    def adjust(self) -> PanelResults:
        """Return the results less their estimated bias, with errors to match.

        Controls that resemble a cohort partly by chance drift back to their own mean
        afterwards. A factor model of the controls says how far, and kernel ridge
        regression says what the imbalance that is left does. This assumes that the
        cohort differs from the controls in lasting ways, and not by a passing shock.

        Examples
        --------
        >>> from kbalstats import datasets, kpanel
        >>> data = datasets.load_castle()
        >>> results = kpanel("homicide ~ law", data, unit="state", time="year")
        >>> round(results.effect - results.bias - results.adjust().effect, 9) == 0
        True
        """
        return PanelResults(self._study, adjusted=True)

    def balance(self) -> Table:
        """Compare each cohort with its controls on earlier outcomes and covariates.

        Returns
        -------
        Table
            By cohort and term: `mean_treated`, `mean_control`, `mean_control_weighted`,
            and `smd_before` and `smd_after` in standard deviations of the controls.

        Examples
        --------
        >>> from kbalstats import datasets, kpanel
        >>> data = datasets.load_castle()
        >>> results = kpanel("homicide ~ law", data, unit="state", time="year", n_pre=2)
        >>> results.balance().loc[2007].index.tolist()
        ['homicide[2005]', 'homicide[2006]']
        """
        tables = [cohort_balance(self._study, f) for f in self._study.found]
        return Table(pd.concat(tables, keys=self._cohorts))

    def trajectories(self) -> Table:
        """Return the mean outcomes by periods since treatment.

        Returns
        -------
        Table
            `treated`, `control` and `control_weighted`. After demeaning, all three are
            shifted to the treated units' level before treatment.

        Examples
        --------
        >>> from kbalstats import datasets, kpanel
        >>> data = datasets.load_castle()
        >>> results = kpanel("homicide ~ law", data, unit="state", time="year")
        >>> results.trajectories().columns.tolist()
        ['treated', 'control', 'control_weighted']
        """
        return Table(paths(self._study))

    def plot_trajectories(self, *, ax: Axes | None = None) -> Axes:
        """Plot the mean outcome of the treated, and of the controls weighted or not.

        Examples
        --------
        >>> from kbalstats import datasets, kpanel
        >>> data = datasets.load_castle()
        >>> results = kpanel("homicide ~ law", data, unit="state", time="year")
        >>> ax = results.plot_trajectories()
        """
        label = f"Mean {self._panel.outcome_name}"
        return estimate_plots.trajectories(self.trajectories(), label, ax)

    def plot_event_study(self, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """Plot the event study, with pointwise intervals and a simultaneous band.

        Examples
        --------
        >>> from kbalstats import datasets, kpanel
        >>> data = datasets.load_castle()
        >>> results = kpanel("homicide ~ law", data, unit="state", time="year")
        >>> ax = results.plot_event_study()
        """
        ax = estimate_plots.mark_adoption(self.event_study().plot(alpha=alpha, ax=ax))
        return axes.finish(ax, estimate_plots.EVENT_TIME, ax.get_ylabel())

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the effect with its interval, and how well each cohort is matched.

        Examples
        --------
        >>> from kbalstats import datasets, kpanel
        >>> data = datasets.load_castle()
        >>> kpanel("homicide ~ law", data, unit="state", time="year").summary().title
        'Trajectory Balancing Results'
        """
        study, inference = self._study, self._inference
        sides = (
            panel_question(study),
            panel_method(study),
            coefficient_tables.error_facts(inference),
        )
        tables = [
            Facts(*([fact for side in sides for fact in side[i]] for i in (0, 1))),
            coefficient_tables.coefficient_grid(self._coefficients, as_alpha(alpha)),
            cohort_grid(study),
        ]
        notes = [*coefficient_tables.error_notes(inference), *self._notes(), _GRID]
        return Summary("Trajectory Balancing Results", tables, notes)

    @property
    def _coefficients(self) -> Coefficients:
        return self._inference.coefficients

    @property
    def _cohorts(self) -> pd.Index:
        adoptions = [cohort.adoption for cohort in self._study.cohorts]
        return self._panel.periods[adoptions].rename("cohort")

    def _notes(self) -> list[str]:
        notes = panel_notes(self._study, self._adjusted)
        return notes + [concern.message for concern in self._concerns]

    def _along(self, first: int, axis: pd.Index, notes: list[str]) -> CurveEstimates:
        names = period_names(axis)
        left, right = panel_question(self._study)
        quantity = f"Effect on {self._panel.outcome_name}"
        caption = Caption(quantity, left[1:], right, notes + self._notes())
        inference = self._study.inference(first, names, self._adjusted)
        return CurveEstimates(inference, caption, axis)

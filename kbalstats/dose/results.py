"""The results of `kdose`: weights, the dose-response curve, and outcome models."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.dose.balance import correlations, described, dose_concerns
from kbalstats.dose.curve import Response
from kbalstats.dose.outcome_model import linearized
from kbalstats.dose.report import (
    curve_notes,
    dose_diagnostics,
    dose_method,
    dose_question,
)
from kbalstats.dose.splines import DoseRange, Spline, read_doses
from kbalstats.dose.weights import DoseFit
from kbalstats.exceptions import (
    DataError,
    OptionError,
    OverlapWarning,
    listing,
    warn,
)
from kbalstats.formula import followup
from kbalstats.inference.requests import Inference
from kbalstats.inference.study import Study
from kbalstats.options import as_alpha, choice, positive, whole
from kbalstats.regression import api as regressions
from kbalstats.report import axes, coefficient_tables, estimate_plots, plots
from kbalstats.report.facts import settings_note
from kbalstats.report.grid import Facts, Grid
from kbalstats.report.labels import Labels
from kbalstats.report.summary import Summary
from kbalstats.report.table import Table
from kbalstats.results.curves import CurveEstimates
from kbalstats.results.estimates import Caption
from kbalstats.runtime.memory import within_memory
from kbalstats.runtime.progress import status_line

if TYPE_CHECKING:
    from collections.abc import Mapping

    from matplotlib.axes import Axes

# How many doses a summary, a curve and a plot have by default.
_IN_SUMMARY, _IN_CURVE, _IN_PLOT = 7, 25, 101
_MOST_DEGREES = 50
_SETTINGS = ("scale", "categorical", "divergence", "exact", "max_weight", "missing")


class DoseResults:
    """Weights under which a dose is independent of the covariates, from :func:`kdose`.

    Examples
    --------
    >>> from kbalstats import datasets, kdose
    >>> kdose("wt82_71 ~ smokeyrs | sex + race", datasets.load_nhefs()).nobs
    1566
    """

    def __init__(self, study: Study, fit: DoseFit) -> None:
        self._study, self._design, self._fit = study, study.design, fit
        self._name = study.design.treatment.variable.label
        self._n_clusters = study.checked_clusters()
        self._correlations = correlations(fit, described(study.design, None))
        self._concerns = dose_concerns(fit, self._correlations.corr_after)
        for concern in self._concerns:
            warn(*concern)

    def __repr__(self) -> str:
        return f"<DoseResults: {self._name}, {self.nobs} rows, ESS {self.ess:.1f}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def weights(self) -> pd.Series:
        """The weights on the index of the data, with mean 1; NaN at a dropped row."""
        values = self._design.spread(self._fit.weights.stored)
        return pd.Series(values, self._design.source.index.copy(), name="weights")

    @property
    def nobs(self) -> int:
        """The number of rows that were not dropped."""
        return len(self._design.used)

    @property
    def ess(self) -> float:
        """The effective sample size, (Σw)² / Σw²."""
        return self._fit.weights.ess[0]

    @property
    def min90(self) -> int:
        """The fewest rows that hold 90% of the weight."""
        return self._fit.weights.min90[0]

    @property
    def b(self) -> float | None:
        """The bandwidth of the covariates' kernel, or `None` if it is not Gaussian."""
        return self._fit.kernel.b

    @property
    def ridge(self) -> float | None:
        """The penalty that was given or chosen, or `None` for exact mean balance."""
        return self._fit.ridge

    def curve(
        self,
        at: Any = None,
        adjust: bool = True,
        *,
        outcome: str | None = None,
        df: int | None = None,
    ) -> CurveEstimates:
        """Estimate the mean outcome if everyone had each dose.

        Parameters
        ----------
        at
            The doses. By default they span the 5th to the 95th percentile.
        adjust
            Whether to take off what an outcome model puts down to the covariates,
            which removes bias that the weights leave.
        outcome
            A column or an expression; by default, the formula's outcome.
        df
            The degrees of freedom of the natural spline, where 1 is a straight line.
            By default the data choose.

        Returns
        -------
        CurveEstimates
            Indexed by dose. `t_test` compares doses, and `tidy` includes a band that
            holds for the whole curve.

        Examples
        --------
        >>> from kbalstats import datasets, kdose
        >>> results = kdose("wt82_71 ~ smokeyrs | sex + race", datasets.load_nhefs())
        >>> bool(results.curve(at=[10, 40]).t_test([-1, 1]).effect.item() < 0)
        True
        """
        doses = self._grid(_IN_CURVE) if at is None else self._checked(at)
        return self._curve(doses, adjust, outcome, df)

    def plot_curve(
        self,
        at: Any = None,
        adjust: bool = True,
        *,
        outcome: str | None = None,
        df: int | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the curve with both its bands, above a histogram of the doses.

        The arguments are those of `curve`, with one less the level as `alpha`.

        Examples
        --------
        >>> from kbalstats import datasets, kdose
        >>> results = kdose("wt82_71 ~ smokeyrs | sex + race", datasets.load_nhefs())
        >>> ax = results.plot_curve()
        """
        doses = self._grid(_IN_PLOT) if at is None else np.sort(self._checked(at))
        curve = self._curve(doses, adjust, outcome, df)
        table = pd.DataFrame(curve.tidy(alpha))
        if at is None:  # an empty row breaks the line at each gap in the data
            table = table.reindex(pd.Index(self._range.grid(_IN_PLOT), name=self._name))
        is_joined = ~table.index.isin(self._range.heaps) & (len(table) > 1)
        label = curve._caption.quantity
        ax = estimate_plots.along(table, is_joined, label, alpha, ax, False)
        return estimate_plots.add_doses(ax, self._fit.doses, doses)

    def wls(
        self,
        formula: str | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        *,
        use_t: bool | None = None,
    ) -> Any:
        """Fit a linear model with the weights; by default, the outcome on the dose.

        The arguments are those of :meth:`KernelBalanceResults.wls`.

        Examples
        --------
        >>> from kbalstats import datasets, kdose
        >>> results = kdose("wt82_71 ~ smokeyrs | sex + race", datasets.load_nhefs())
        >>> results.wls(cov_type="linearized").params.index.tolist()
        ['Intercept', 'smokeyrs']
        """
        shared = self._settings(cov_type, cov_kwds, use_t)
        return regressions.wls(self._study, formula, shared)

    def glm(
        self,
        formula: str | None = None,
        family: Any = "gaussian",
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        *,
        link: Any = None,
        offset: Any = None,
        exposure: Any = None,
        maxiter: int = 100,
        use_t: bool | None = None,
    ) -> Any:
        """Fit a generalised linear model with the weights.

        The arguments are those of :meth:`KernelBalanceResults.glm`.

        Examples
        --------
        >>> from kbalstats import datasets, kdose
        >>> results = kdose("death ~ smokeyrs | sex + race", datasets.load_nhefs())
        >>> bool(results.glm(family="binomial").params.smokeyrs > 0)
        True
        """
        shared = self._settings(cov_type, cov_kwds, use_t)
        columns = {"offset": offset, "exposure": exposure}
        return regressions.glm(
            self._study, formula, shared, family, link, columns, maxiter
        )

    def balance(self, extra: str | None = None) -> Table:
        """Return each term's correlation with the dose, before and after weighting.

        Parameters
        ----------
        extra
            More terms, such as ``"I(age**2) + age:wt71"``, to see nonlinear dependence.

        Returns
        -------
        Table
            `corr_before` and `corr_after`. A factor has a row for each level.

        Examples
        --------
        >>> from kbalstats import datasets, kdose
        >>> results = kdose("smokeintensity ~ age + sex", datasets.load_nhefs())
        >>> bool(results.balance("I(age**2)").corr_after.abs().max() < 0.02)
        True
        """
        return Table(correlations(self._fit, described(self._design, extra)))

    def plot_balance(
        self,
        extra: str | None = None,
        *,
        threshold: float | None = 0.1,
        absolute: bool = False,
        sort: bool | Literal["before", "after"] = False,
        labels: Mapping[Any, str] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the correlations with the dose, before and after weighting.

        The arguments are those of :meth:`KernelBalanceResults.plot_balance`.

        Examples
        --------
        >>> from kbalstats import datasets, kdose
        >>> results = kdose("smokeintensity ~ age + sex", datasets.load_nhefs())
        >>> ax = results.plot_balance(sort=True)
        """
        terms = described(self._design, extra)
        names = Labels(labels, self._design, (column for column, _ in terms))
        table = correlations(self._fit, terms).set_axis(["before", "after"], axis=1)
        table = plots.arranged(table, names.rows(), sort, "before")
        table.columns = ["Before weighting", "After weighting"]
        threshold = positive("threshold", threshold, (None,))
        styles = axes.BEFORE, axes.AFTER
        ax = plots.love(table, styles, ("", ""), threshold, absolute, ax)
        kind = "Absolute correlation" if absolute else "Correlation"
        return axes.finish(ax, f"{kind} with {names.term(self._name)}")

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the curve at a few doses, and the diagnostics of the weights.

        Examples
        --------
        >>> from kbalstats import datasets, kdose
        >>> kdose("wt82_71 ~ smokeyrs | sex", datasets.load_nhefs()).summary().title
        'Kernel Dose-Response Results'
        """
        alpha, options = as_alpha(alpha), self._study.options
        left, right = dose_question(self._study)
        method = dose_method(self._fit, options)
        tables: list[Grid] = []
        notes = self._notes()
        if self._design.outcome is not None:
            doses = np.unique(self._range.nearest(self._range.grid(_IN_SUMMARY)))
            curve = self._curve(doses, True, None, None)
            kind, counts = coefficient_tables.error_facts(curve._inference)
            left, right = left + kind, right + counts
            grid = coefficient_tables.coefficient_grid
            tables.append(grid(curve._coefficients, alpha, "mean", tests=False))
            notes = curve.summary().notes
        tables.insert(0, Facts(left + method[0], right + method[1]))
        tables.append(dose_diagnostics(self._fit, self._correlations))
        return Summary("Kernel Dose-Response Results", tables, notes)

    @cached_property
    def _range(self) -> DoseRange:
        return DoseRange(self._fit.doses, self._fit.weights.target)

    @cached_property
    def _own_response(self) -> tuple[str, Response]:
        return self._response(None)

    @within_memory()
    def _response(self, outcome: str | None) -> tuple[str, Response]:
        design = self._design
        source = design.source.for_caller()
        (name, values), *others = followup.outcomes(
            outcome, design, source, design.used
        )
        if others:
            raise OptionError(f"outcome={outcome!r} has several columns. Name one.")
        if np.isnan(values).any():
            raise DataError(
                f"The outcome {name!r} is missing in rows that have weights. Make it "
                "the outcome of the formula, and find the weights again."
            )
        with status_line(self._study.options.progress and None):
            return name, Response.of(self._fit, values, self._study.sampling)

    def _curve(
        self, at: Array, adjust: bool, outcome: str | None, df: int | None
    ) -> CurveEstimates:
        adjust, df = choice("adjust", adjust, (True, False)), whole("df", df, (None,))
        if df is not None and df > (most := min(_MOST_DEGREES, self.nobs // 4)):
            raise OptionError(
                f"df={df} is too many for these rows; the most is {most}."
            )
        name, response = (
            self._own_response if outcome is None else self._response(outcome)
        )
        spline = response.spline if df is None else Spline.of(self._fit.doses, df)
        found = response.curve(at, spline, adjust)
        notes = curve_notes(spline, self._range, self._name, adjust)
        left, right = dose_question(self._study)
        caption = Caption(f"Mean {name}", left[1:], right, notes + self._notes(), False)
        inference = Inference(found, "linearized", self._n_clusters)
        return CurveEstimates(inference, caption, pd.Index(at, name=self._name))

    def _grid(self, size: int) -> Array:
        doses = self._range.grid(size)
        return doses[~self._range.lacks_data(doses)]

    def _checked(self, at: Any) -> Array:
        doses, values = read_doses(at), self._range.values
        if len(empty := doses[self._range.lacks_data(doses)]):
            warn(
                f"No row has a dose at or near {listing(f'{d:g}' for d in empty)}; "
                f"{self._name!r} runs from {values[0]:g} to {values[-1]:g}. The curve "
                "there is an extrapolation, which its interval does not allow for.",
                OverlapWarning,
            )
        return doses

    def _notes(self) -> list[str]:
        settings = settings_note(self._study.options, _SETTINGS)
        return settings + [concern.message for concern in self._concerns]

    def _settings(
        self, cov_type: str | None, cov_kwds: Any, use_t: bool | None
    ) -> regressions.Settings:
        if str(cov_type).lower() in ("conditional", "bootstrap"):
            raise OptionError(
                f"cov_type={cov_type!r} is not offered with a dose. Use 'linearized'."
            )
        linearize = partial(linearized, self._fit)
        return regressions.Settings(cov_type, cov_kwds, use_t, None, linearize)

"""The results of `kbal`: weights, and inference on the effect."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from kbalstats._typing import Array
from kbalstats.design.later import regressors
from kbalstats.estimation.coefficients import INTERVALS, Coefficients
from kbalstats.estimation.estimate import Estimator
from kbalstats.estimation.outcome_models import (
    CrossFittedModel,
    KernelModel,
    LinearModel,
    OutcomeModel,
)
from kbalstats.exceptions import NoOutcomeError, OptionError
from kbalstats.options import as_alpha, choice
from kbalstats.report.summary import Summary
from kbalstats.report.table import Table
from kbalstats.results import regressions
from kbalstats.results.inference import Inference, analytic, resampled
from kbalstats.results.sensitivity import Sensitivity, bandwidth_sensitivity
from kbalstats.results.solved import Solved
from kbalstats.results.summarize import summarize
from kbalstats.results.weighting import WeightingResults
from kbalstats.runtime.progress import status_line

if TYPE_CHECKING:
    from kbalstats.model import KernelBalance


class _Tabulated(ResultsWrapper):
    """Table makers such as stargazer know a result by this base class alone."""

    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__


class KernelBalanceResults(WeightingResults, _Tabulated):
    """Kernel balancing weights, their diagnostics, and the estimated effect.

    Made by :func:`kbal` and :meth:`KernelBalance.fit`. Results never change: a method
    that changes the inference returns new ones. They can be pickled, for the same
    version of the package only.

    Examples
    --------
    >>> from kbalstats import datasets, kbal
    >>> data = datasets.load_nhefs()
    >>> results = kbal("wt82_71 ~ qsmk | age + sex + wt71", data)
    >>> results.params.index.tolist(), results.nobs
    (['qsmk'], 1566)
    """

    def __init__(
        self, model: KernelBalance, solved: Solved, inference: Inference | None
    ) -> None:
        super().__init__(solved)
        self._model, self._inference = model, inference

    def __repr__(self) -> str:
        what = "weights only"
        if self._inference is not None:
            what = ", ".join(
                f"{name} = {value:.6g}" for name, value in self.params.items()
            )
        return f"<{type(self).__name__}: {self.estimand}, {self.nobs} rows, {what}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def model(self) -> KernelBalance:
        """The model that was fitted."""
        return self._model

    @property
    def estimand(self) -> str:
        """``"ATT"``, ``"ATC"`` or ``"ATE"``."""
        return self._solved.options.estimand

    @property
    def cov_type(self) -> str:
        """The kind of standard error."""
        return (self._inference or self._solved.options).cov_type

    @property
    def effect(self) -> float:
        """The estimate: the treatment's coefficient."""
        name, params = self._design.treatment.variable.label, self.params
        if name not in params:
            raise NoOutcomeError(f"The outcome model has no term {name!r}. See params.")
        return float(params[name])

    @property
    def params(self) -> pd.Series:
        """The estimate, named after the treatment."""
        return self._series(self._coefficients.values)

    @property
    def bse(self) -> pd.Series:
        """The standard error."""
        return self._series(self._coefficients.errors)

    @property
    def tvalues(self) -> pd.Series:
        """The estimate over its standard error."""
        return self._series(self._coefficients.statistics)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value: normal, or Student's t for ``"nonrobust"``."""
        return self._series(self._coefficients.p_values)

    @property
    def remaining_bias(self) -> float:
        """An estimate of the most bias that the imbalance left can cause.

        It is the bias bound times the norm of a kernel ridge regression of the
        outcome, so it is in the outcome's units. It is no guarantee, and says nothing
        of confounders that were not measured.
        """
        return self._remaining_bias

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of `params`."""
        names = list(self._coefficients.names)
        return pd.DataFrame(self._coefficients.covariance, names, names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the lower and upper confidence limits, in columns 0 and 1."""
        return self._limits(alpha, None)

    def tidy(self, alpha: float = 0.05) -> Table:
        """Return the estimate and its inference, with a row for each coefficient.

        The columns are `estimate`, `std_error`, `statistic`, `p_value`, `conf_low`
        and `conf_high`.
        """
        limits = self.conf_int(alpha)
        columns = {
            "estimate": self.params,
            "std_error": self.bse,
            "statistic": self.tvalues,
            "p_value": self.pvalues,
            "conf_low": limits[0],
            "conf_high": limits[1],
        }
        return Table(columns).rename_axis("term")

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the summary, with a confidence interval of level 1 - `alpha`."""
        inference, bias = self._inference, None
        if inference is not None and inference.is_weighted_difference:
            bias = self.remaining_bias
        return summarize(self._solved, inference, bias, as_alpha(alpha))

    def wls(
        self,
        formula: str | None = None,
        cov_type: str = "HC2",
        cov_kwds: dict[str, Any] | None = None,
        *,
        use_t: bool | None = None,
    ) -> Any:
        """Fit a linear model with the weights, which are treated as fixed.

        Parameters
        ----------
        formula
            Such as ``"re78 ~ treat + age"``, over any columns of the data. By default,
            the outcome on the treatment. The treatment enters as 1 for treated.
        cov_type
            ``"HC0"`` to ``"HC3"``, ``"nonrobust"`` or ``"cluster"``.
        cov_kwds
            ``{"groups": column}`` for clusters; by default, those of the fit.
        use_t
            Whether to use Student's t, as in statsmodels.

        Returns
        -------
        statsmodels RegressionResults
            On the rows that have weight.
        """
        return regressions.wls(self._solved, formula, cov_type, cov_kwds, use_t)

    def glm(
        self,
        formula: str | None = None,
        family: Any = "gaussian",
        cov_type: str = "HC0",
        cov_kwds: dict[str, Any] | None = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        maxiter: int = 100,
        use_t: bool | None = None,
    ) -> Any:
        """Fit a generalised linear model with the weights, which are treated as fixed.

        Parameters
        ----------
        formula, cov_kwds, use_t
            As in `wls`.
        family
            A statsmodels family, or a name such as ``"binomial"`` or ``"poisson"``.
        cov_type
            ``"HC0"``, ``"nonrobust"`` or ``"cluster"``. statsmodels has no HC1 to HC3
            for a GLM.
        offset, exposure
            Columns, as in statsmodels.
        maxiter
            The most iterations.

        Returns
        -------
        statsmodels GLMResults
            On the rows that have weight.
        """
        columns = {"offset": offset, "exposure": exposure}
        return regressions.glm(
            self._solved, formula, family, cov_type, cov_kwds, columns, maxiter, use_t
        )

    def bootstrap(
        self,
        n_boot: int = 500,
        *,
        seed: int | None = None,
        n_jobs: int | None = None,
        cluster: Any = None,
        formula: str | None = None,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Resample the rows, and redo the whole procedure on each sample.

        Parameters
        ----------
        n_boot
            The number of replicates.
        seed
            Fixes the draws, whatever `n_jobs` is. By default, the seed of the fit.
        n_jobs
            The number of processes, as in joblib. By default, whatever
            ``joblib.parallel_config`` says, or else every core for long work.
        cluster
            A column of clusters to resample whole; by default, those of the fit.
            Without clusters, rows are resampled within each group.
        formula
            An outcome model for `wls`, to bootstrap every one of its coefficients.
        progress
            Whether to show a bar; by default, as for the fit.

        Returns
        -------
        BootstrapResults
        """
        if formula is not None and self._inference and self._inference.is_adjusted:
            raise OptionError(
                "formula= would replace the outcome model of adjust(). Leave it out, "
                "or call bootstrap on the results from before adjust()."
            )
        found = resampled(
            self._solved,
            self._estimated if formula is None else formula,
            n_boot=n_boot,
            seed=seed,
            n_jobs=n_jobs,
            cluster=cluster,
            progress=progress,
        )
        model = self._model._named(found.outcome, found.coefficients.names)
        return BootstrapResults(model, self._solved, found)

    def adjust(self, model: Any = "kernel") -> KernelBalanceResults:
        """Return the doubly robust estimate, with a linearized standard error.

        This is the weighted estimate, less the imbalance that remains in the
        predictions of an outcome model fitted within each group that moved.

        Parameters
        ----------
        model
            ``"kernel"`` for kernel ridge regression; terms such as ``"age + re74"``
            for least squares; or a regressor with `fit` and `predict`, which is
            cross-fitted on the scaled covariates.
        """
        estimator = replace(
            self._estimator, cov_type="linearized", model=self._outcome_model(model)
        )
        found = analytic(self._solved, estimator)
        named = self._model._named(found.outcome, found.coefficients.names)
        return KernelBalanceResults(named, self._solved, found)

    def bandwidth_sensitivity(
        self,
        b: Any = None,
        *,
        alpha: float = 0.05,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Sensitivity:
        """Refit at other bandwidths.

        Parameters
        ----------
        b
            The bandwidths; by default, from a quarter to four times the fitted one.
        alpha
            One less the level of the intervals. Bootstrap results get fixed-weight
            intervals here, or linearized ones if they are adjusted.
        n_jobs, progress
            As in `bootstrap`.

        Returns
        -------
        Sensitivity
            A table with `plot()`. Where there is no solution, `feasible` is false
            and `note` says why.
        """
        estimator = self._inference.estimator if self._inference else None
        return bandwidth_sensitivity(
            self._solved, estimator, b, as_alpha(alpha), n_jobs, progress
        )

    @property
    def _estimated(self) -> Inference:
        if self._inference is None:
            treatment = self._design.treatment.variable.label
            raise NoOutcomeError(
                "These weights were fitted without an outcome. Give one to wls, glm "
                f"or bootstrap(formula=), as in 'y ~ {treatment}', or fit 'y ~ "
                f"{treatment} | ...'."
            )
        return self._inference

    @property
    def _coefficients(self) -> Coefficients:
        return self._estimated.coefficients

    @property
    def _estimator(self) -> Estimator:
        if (estimator := self._estimated.estimator) is None:
            raise NoOutcomeError(
                "These results are for an outcome model. Ask this of results that were "
                "fitted as 'y ~ treat | x1 + x2'."
            )
        return estimator

    @cached_property
    def _remaining_bias(self) -> float:
        if self._estimated.bias is not None:
            return self._estimated.bias
        with status_line(self._solved.options.progress and None):
            return self._estimator.bias(self._fit, self._solved.options)

    def _outcome_model(self, model: Any) -> OutcomeModel:
        if isinstance(model, str):
            if model == "kernel":
                return KernelModel()
            return LinearModel(
                regressors(model, self._design), f"least squares on {model}"
            )
        if isinstance(model, type) or not (
            hasattr(model, "fit") and hasattr(model, "predict")
        ):
            raise OptionError(
                f"model={model!r:.60} is not valid. It takes 'kernel', terms such as "
                "'age + educ', or an instance of a regressor with fit and predict."
            )
        return CrossFittedModel(model)

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, list(self._coefficients.names), copy=True)

    def _limits(self, alpha: float, method: str | None) -> pd.DataFrame:
        limits = self._estimated.interval(as_alpha(alpha), method)
        return pd.DataFrame(limits, list(self._coefficients.names))


class BootstrapResults(KernelBalanceResults):
    """Results whose standard errors and intervals come from the bootstrap.

    The estimates are those of the whole sample, and p-values are normal.
    """

    @property
    def draws(self) -> pd.DataFrame:
        """The estimates, with a row for each replicate that had a solution."""
        return pd.DataFrame(
            self._estimated.draws, columns=list(self._coefficients.names), copy=True
        )

    @property
    def n_failed(self) -> int:
        """The number of replicates that had no solution."""
        return self._estimated.n_failed

    def conf_int(
        self,
        alpha: float = 0.05,
        method: Literal["percentile", "basic", "normal"] = "percentile",
    ) -> pd.DataFrame:
        """Return the lower and upper confidence limits, in columns 0 and 1."""
        return self._limits(alpha, choice("method", method, INTERVALS))

"""The results of `kbal`: weights, and inference on the effect."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from kbalstats._typing import Array
from kbalstats.diagnostics.assessment import Assessment
from kbalstats.effect.bandwidth import Sensitivity, bandwidth_sensitivity
from kbalstats.effect.bias import EarlierStop, earlier_stops, estimated_bias, worst_bias
from kbalstats.effect.clinical import ClinicalResults
from kbalstats.effect.main_effect import effect
from kbalstats.effect.report import effect_summary
from kbalstats.exceptions import NoOutcomeError, OptionError, listing
from kbalstats.inference.coefficients import INTERVALS, Coefficients
from kbalstats.inference.estimator import CONTRASTS, Estimator
from kbalstats.inference.requests import Inference, resampled
from kbalstats.inference.statistics import Mean
from kbalstats.inference.study import Study
from kbalstats.options import as_alpha, choice
from kbalstats.regression import api as regressions
from kbalstats.report.summary import Summary
from kbalstats.results.estimates import Estimates, HasEstimates
from kbalstats.results.relevance import GuidedResults
from kbalstats.weighting.outcome_models import read_model

if TYPE_CHECKING:
    from kbalstats.effect.model import KernelBalance


class _Tabulated(ResultsWrapper):
    """Table makers such as stargazer know a result by this base class alone."""

    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    def save(self, fname: Any, remove_data: bool = False) -> None:
        if remove_data:
            raise OptionError(
                "remove_data is not offered: every follow-up reads the data. To keep "
                "only the numbers, save weights and tidy() as CSV."
            )
        super().save(fname)


class KernelBalanceResults(ClinicalResults, GuidedResults, HasEstimates, _Tabulated):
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
        self,
        model: KernelBalance,
        study: Study,
        assessment: Assessment,
        inference: Inference | None,
    ) -> None:
        super().__init__(study, assessment)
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
        return self._study.estimand.name

    @property
    def cov_type(self) -> str:
        """The kind of standard error."""
        if self._inference is None:
            return self._study.options.standard_error
        return self._inference.cov_type

    @property
    def effect(self) -> float:
        """The estimate, where one number is the effect; otherwise see `params`."""
        name, params = self._design.treatment.variable.label, self.params
        if self._study.estimand.has_arms:
            raise NoOutcomeError(
                f"Three or more arms have no single effect. See params, which has "
                f"{listing(params.index)}."
            )
        if name not in params:
            raise NoOutcomeError(f"These estimates have no term {name!r}. See params.")
        if not self._estimated.has_effect:
            raise NoOutcomeError(
                f"The coefficient of {name!r} is not the {self.estimand} in a model "
                "that has it in other terms too, or has no intercept. See params, or "
                "use estimate(by=...) for subgroups."
            )
        return float(params[name])

    @property
    def remaining_bias(self) -> Any:
        """An estimate of the most bias that the imbalance left can cause.

        It is the bias bound times the norm of a kernel ridge regression of the
        outcome, so it is in the outcome's units. It is no guarantee, and says nothing
        of confounders that were not measured. Three or more arms have a Series.
        """
        bias = self._series(self._remaining_bias)
        return bias if self._study.estimand.has_arms else float(bias.iloc[0])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the summary, with a confidence interval of level 1 - `alpha`.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> results.summary().title
        'Kernel Balancing Results'
        """
        alpha, inference = as_alpha(alpha), self._inference
        outcome = self._model.endog_names if inference else None
        return effect_summary(
            self._study, self._assessment, inference, outcome, *self._doubts, alpha
        )

    def estimate(
        self,
        outcome: str | None = None,
        *,
        contrast: Literal["difference", "ratio", "odds_ratio"] = "difference",
        by: Any = None,
        adjust: Any = False,
        cov_type: str = "linearized",
        cov_kwds: dict[str, Any] | None = None,
    ) -> Estimates:
        """Estimate the effect on any outcomes, overall or in subgroups.

        Parameters
        ----------
        outcome
            Terms such as ``"y1 + np.log(y2)"``; by default, the formula's outcome. A
            factor gives the share of each level.
        contrast
            How the groups' means are compared. For a yes-or-no outcome these are the
            risk difference, the risk ratio and the marginal odds ratio.
        by
            A column, or a list of columns, for an effect in each subgroup and a test
            that they are equal.
        adjust
            Whether to subtract the imbalance that an outcome model still sees; or the
            model, as the method `adjust` takes it.
        cov_type, cov_kwds
            As in :func:`kbal`. The fit's clusters hold unless others are given.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> ratio = results.estimate("death", contrast="ratio")
        >>> ratio.params.round(1).to_dict()
        {'death': 1.0}
        """
        contrast = choice("contrast", contrast, CONTRASTS)
        statistics = [Mean(*found) for found in self._outcomes(outcome)]
        are_risks = all(statistic.scale == "logit" for statistic in statistics)
        quantity = f"Risk {contrast}" if are_risks else f"{contrast.title()} of means"
        quantity = "Odds ratio" if contrast == "odds_ratio" else quantity
        return self._estimates(
            quantity, statistics, contrast, by, adjust, cov_type, cov_kwds
        )

    def quantiles(
        self,
        outcome: str | None = None,
        q: Any = (0.25, 0.5, 0.75),
        *,
        by: Any = None,
        cov_type: str = "linearized",
        cov_kwds: dict[str, Any] | None = None,
    ) -> Estimates:
        """Estimate differences between the groups' quantiles at the shares `q`.

        The other arguments are those of `estimate`.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> results.quantiles(q=0.5).params.index.tolist()
        ['wt82_71, q=0.5']
        """
        settings = by, False, cov_type, cov_kwds
        return self._quantiles(
            "Difference of quantiles", outcome, q, "difference", *settings
        )

    def bootstrap(
        self,
        n_boot: int = 500,
        *,
        seed: int | None = None,
        n_jobs: int | None = None,
        cluster: Any = None,
        formula: str | None = None,
        statistic: Callable[[pd.DataFrame, pd.Series], Any] | None = None,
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
            One or two columns of clusters to resample whole; by default, the fit's.
            Without clusters, rows are resampled within each group.
        formula
            An outcome model for `wls`, to bootstrap every one of its coefficients.
        statistic
            A function ``f(data, weights)`` that returns a number or a Series. It gets
            each replicate's rows, on a fresh index, and their new weights.
        progress
            Whether to show a bar; by default, as for the fit.

        Returns
        -------
        BootstrapResults

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> def share_of_gainers(data, weights):
        ...     return ((data.wt82_71 > 0) * weights).groupby(data.qsmk).mean()
        >>> results.bootstrap(5, statistic=share_of_gainers).draws.shape
        (5, 2)
        """
        study, outcome = self._study.clustered(cluster), self._model.endog_names
        if formula is None and statistic is None:
            start = self._estimated
        elif self._inference and self._inference.adjustment:
            raise OptionError(
                "formula= and statistic= would replace the outcome model of adjust(). "
                "Leave them out, or call bootstrap on the results from before adjust()."
            )
        else:
            outcome, start = regressions.to_bootstrap(study, formula, statistic)
        found = resampled(
            study, start, n_boot=n_boot, seed=seed, n_jobs=n_jobs, progress=progress
        )
        model = self._model._for_results(outcome, found.coefficients.names, cluster)
        return BootstrapResults(model, study, self._assessment, found)

    def adjust(self, model: Any = "kernel") -> KernelBalanceResults:
        """Return the doubly robust estimate, with a linearized standard error.

        This is the weighted estimate, less the imbalance that remains in the
        predictions of an outcome model fitted within each reweighted group.

        Parameters
        ----------
        model
            ``"kernel"`` for kernel ridge regression; ``"auto"`` for the stack of
            regressions and trees that guided balancing uses; terms such as
            ``"age + re74"`` for least squares; or a regressor with `fit` and
            `predict`, which is cross-fitted on the scaled covariates.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> results.adjust("age + wt71").cov_type
        'linearized'
        """
        self._require_difference()
        cov_type = "conditional" if self.cov_type == "conditional" else "linearized"
        found = effect(self._study, cov_type, model=read_model(model, self._design))
        return KernelBalanceResults(self._model, self._study, self._assessment, found)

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
            intervals here, or linearized ones if they are adjusted or guided.
        n_jobs, progress
            As in `bootstrap`.

        Returns
        -------
        Sensitivity
            A table with `plot()`. Where there is no solution, `feasible` is false
            and `note` says why.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> results.bandwidth_sensitivity([2, 8]).feasible.tolist()
        [True, True]
        """
        study, found, cov_type, estimator = (
            self._study,
            self._inference,
            self.cov_type,
            None,
        )
        if found is not None and found.is_difference:
            estimator = self._require_difference()
            study = study if found.n_clusters else study.unclustered()
            if cov_type == "bootstrap":
                is_plain = not found.adjustment and study.options.method != "guided"
                cov_type = "fixed" if is_plain else "linearized"
        return bandwidth_sensitivity(
            study, estimator, cov_type, b, as_alpha(alpha), n_jobs, progress
        )

    @property
    def _estimated(self) -> Inference:
        if self._inference is None:
            treatment = self._design.treatment.variable.label
            raise NoOutcomeError(
                "These weights were fitted without an outcome. Give one to estimate, "
                f"as in estimate('y'), or to wls, glm or bootstrap(formula=), as in "
                f"'y ~ {treatment}'; or fit 'y ~ {treatment} | ...'."
            )
        return self._inference

    @property
    def _coefficients(self) -> Coefficients:
        return self._estimated.coefficients

    @cached_property
    def _remaining_bias(self) -> Array:
        return worst_bias(self._study, self._require_difference())

    @cached_property
    def _doubts(self) -> tuple[Array | None, list[EarlierStop]]:
        """The bias that an outcome model sees, and where the search could end."""
        study, inference, estimator, bias = self._study, self._inference, None, None
        if inference and inference.is_difference:
            estimator = self._require_difference()
            if not inference.adjustment and study.options.method != "guided":
                bias = estimated_bias(study, estimator)
        return bias, earlier_stops(study, estimator)

    def _require_difference(self) -> Estimator:
        estimator = self._estimated.estimator
        if not (self._estimated.is_difference and isinstance(estimator, Estimator)):
            raise NoOutcomeError(
                "These results are for an outcome model or a statistic. Ask this of "
                "results that were fitted as 'y ~ treat | x1 + x2'."
            )
        return estimator


class BootstrapResults(KernelBalanceResults):
    """Results whose standard errors and intervals come from the bootstrap.

    The estimates are those of the whole sample, and p-values are normal.
    """

    @property
    def draws(self) -> pd.DataFrame:
        """The estimates, with a row for each replicate that had a solution."""
        return pd.DataFrame(
            self._coefficients.draws, columns=list(self._coefficients.names), copy=True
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
        """Return the lower and upper confidence limits, in columns 0 and 1.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> results.bootstrap(5).conf_int(method="basic").shape
        (1, 2)
        """
        return self._limits(alpha, choice("method", method, INTERVALS))

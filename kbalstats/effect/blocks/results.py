"""The results of `kbal(..., block_size=)`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.source import Source
from kbalstats.diagnostics.balance import Measured
from kbalstats.effect.blocks.balance import block_terms, pooled_terms
from kbalstats.effect.blocks.fits import FittedBlocks
from kbalstats.effect.blocks.means import PooledMeans, block_means, pooled_means
from kbalstats.effect.blocks.overview import (
    Overview,
    diagnostic_facts,
    without_predictions,
)
from kbalstats.effect.blocks.regression import (
    PooledRegression,
    RegressionRequest,
    pooled_regression,
)
from kbalstats.effect.report import bias_note
from kbalstats.effect.results import KernelBalanceResults
from kbalstats.effect.sections import difference_exhibits
from kbalstats.exceptions import (
    KbalError,
    NoOutcomeError,
    OptionError,
    keeps_warnings,
    listing,
)
from kbalstats.inference.description import describe_estimator, describe_unused
from kbalstats.inference.estimator import CONTRASTS
from kbalstats.inference.requests import ErrorRequest, Inference
from kbalstats.naming.account import Account
from kbalstats.naming.labels import Labels, PaperLabels, Vocabulary
from kbalstats.naming.prose import Text
from kbalstats.naming.records import Name, TermName
from kbalstats.options import choice, whole
from kbalstats.regression.api import ModelRequest
from kbalstats.regression.description import model_name
from kbalstats.report import facts
from kbalstats.report.coefficient_tables import (
    coefficient_grid,
    error_facts,
    error_notes,
)
from kbalstats.report.grid import Facts, Grid
from kbalstats.report.journal import ArmValues
from kbalstats.report.sections import Exhibit, Sections
from kbalstats.report.summary import Summary
from kbalstats.report.table_one import GroupFacts, date_columns
from kbalstats.results.analysis import comparable, warn_of_impossible
from kbalstats.results.balance_tables import BalanceTables, TermsBySubgroup
from kbalstats.results.caption import Caption
from kbalstats.results.estimates import Estimates
from kbalstats.results.regressions import coefficient_table
from kbalstats.weighting.estimand import Estimand
from kbalstats.weighting.outcome_models import names_terms, read_adjustment

if TYPE_CHECKING:
    from statsmodels.genmod.families import Family
    from statsmodels.genmod.families.links import Link

# What to use in place of an attribute that a fit in blocks does not have.
_INSTEAD = {
    "weights": "Use with_weights(), which returns the table with a column of weights.",
    "adjust": "Pass the outcome model to estimate(adjust=...).",
    "bootstrap": (
        "Use cov_type='linearized', which accounts for the estimation of the weights."
    ),
}
# The attributes of a statsmodels regression that need all of its rows.
_NEED_ALL_ROWS = ("predict", "get_margeff", "resid", "fittedvalues", "rsquared")
_WITHOUT_BLOCKS = "To use it, fit a sample of the rows without block_size=."


class BlockResults(BalanceTables):
    """The results of a fit in blocks, which :func:`kbal` returns with `block_size`.

    The estimates, the standard errors and the balance tables describe the whole table.
    The rows and their weights stay with Dask.

    See Also
    --------
    kbal : Find kernel balancing weights.
    KernelBalanceResults : The results of a fit without blocks.

    Notes
    -----
    The rows are divided at random into blocks, and each cluster stays in one block.
    Each block is an ordinary fit. A mean in the target population is the average of the
    blocks' means, weighted by each block's share of that population.

    These options of :func:`kbal` cannot be used with blocks: `trimratio`, `max_weight`,
    two columns in `cluster`, ``cov_type="bootstrap"`` and ``cov_type="nonrobust"``. An
    option that refers to rows, such as `sample_weights`, must be a column name.

    The other analyses of :class:`KernelBalanceResults`, such as ``quantiles`` and
    ``survival``, raise an error. A saved file contains the estimates and the tables,
    but not the blocks. A loaded result therefore cannot compute new estimates.

    Examples
    --------
    >>> from kbalstats import datasets, kbal
    >>> data = datasets.load_nhefs()
    >>> results = kbal("wt82_71 ~ qsmk | age + sex + wt71", data, block_size=800)
    >>> results.nobs
    1566
    """

    def __init__(
        self,
        blocks: FittedBlocks,
        overview: Overview,
        terms: list[Measured],
        effect: PooledMeans | None,
        bias: Array | None,
    ) -> None:
        """Store the fitted blocks, and the facts and estimates pooled over them."""
        self._blocks: FittedBlocks | None = blocks
        self._names = blocks.table.names
        self._overview = overview
        self._terms = terms
        self._effect = effect
        self._bias = bias

    def __getstate__(self) -> dict[str, Any]:
        """Return the attributes to save, without the blocks that Dask keeps."""
        return super().__getstate__() | {"_blocks": None}

    def __repr__(self) -> str:
        """Return one line with the estimand, the number of rows and any estimates."""
        contents = "weights only"
        if self._effect is not None:
            contents = ", ".join(
                f"{name} = {value:.6g}" for name, value in self.params.items()
            )
        return f"<BlockResults: {self.estimand}, {self.nobs} rows, {contents}>"

    def __getattr__(self, name: str) -> NoReturn:
        """Refuse by name each attribute that only a fit without blocks has."""
        _refuse(self, name, is_known=hasattr(KernelBalanceResults, name))

    @property
    def estimand(self) -> str:
        """The name of the estimand, such as "ATT"."""
        return self._estimand.name

    @property
    def nobs(self) -> int:
        """The number of analysed rows in all the blocks."""
        return int(self._overview.sizes[list(self._estimand.observed)].sum())

    @property
    def ess(self) -> pd.Series:
        """The effective sample size of each group, (Σw)² / Σw² for weights w."""
        ess = pd.Series(self._overview.ess, self._estimand.names, name="ess")
        return ess.iloc[list(self._estimand.observed)]

    @property
    def effect(self) -> float:
        """The estimated treatment effect, as one number."""
        params = self.params
        if len(params) > 1:
            raise NoOutcomeError(
                "With three or more arms there is no single effect. Use the attribute "
                f"'params', which contains {listing(params.index)}."
            )
        return float(params.iloc[0])

    def with_weights(self, name: str = "weight") -> Any:
        """Return the table as a Dask DataFrame, with a further column of weights.

        Parameters
        ----------
        name : str, default "weight"
            The name of the new column.

        Returns
        -------
        dask.dataframe.DataFrame
            All the rows and columns of the table, in their original order. The weights
            have a mean of 1 in each arm. A row that was dropped because of a missing
            value has the weight NaN. Nothing is computed until you use the result, for
            example with its method ``to_parquet``.
        """
        if not isinstance(name, str) or name in self._names:
            raise OptionError(
                f"name={name!r:.60} must be a string that is not yet the name of a "
                "column. Choose another name for the column of weights."
            )
        factors = self._overview.sizes / self._overview.target_mass
        return self._require_blocks("with_weights()").with_weights(name, factors)

    @keeps_warnings
    def estimate(
        self,
        outcome: str | None = None,
        *,
        contrast: Literal["difference", "ratio", "odds_ratio"] = "difference",
        by: str | list[str] | None = None,
        adjust: bool | str | object = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        cluster: str | None = None,
        **refused: Any,
    ) -> Estimates:
        """Estimate the effect on one or more outcomes, overall or in subgroups.

        Parameters
        ----------
        outcome : str, optional
            One or more outcomes, such as ``"y1 + y2"``. The default is the outcome of
            the formula. A column that the fit did not use is read from the table.
        contrast : {"difference", "ratio", "odds_ratio"}, default "difference"
            How the arms' means are compared, after they have been pooled.
        by : str or list of str, optional
            The columns that define subgroups. If a block has members of a subgroup in
            the target population, it needs two rows of that subgroup in every arm.
        adjust : bool, str or regressor, optional
            An outcome model that corrects the estimate in each block, as in
            :meth:`KernelBalanceResults.estimate`.
        cov_type : str, optional
            The type of standard error. The default is ``"linearized"``.
        cov_kwds : dict, optional
            ``{"groups": column}`` may repeat the cluster column of the fit.
        cluster : str, optional
            The cluster column of the fit, which is used in any case. Other clusters are
            refused, because they were not kept whole in the blocks.
        **refused
            The options `each`, `along` and `at` are not available with blocks.

        Returns
        -------
        Estimates
            The effects in the whole table, with their standard errors.
        """
        for name, value in refused.items():
            if name not in ("each", "along", "at"):
                raise TypeError(
                    f"estimate() got an unexpected keyword argument {name!r}"
                )
            if value is not None:
                raise OptionError(
                    f"{name}= cannot be used with block_size=. To estimate effects in "
                    "subgroups, use by=."
                )
        errors = ErrorRequest(cov_type, cov_kwds, cluster)
        return self._estimates(
            outcome, choice("contrast", contrast, CONTRASTS), by, adjust, errors
        )

    @keeps_warnings
    def means(
        self,
        outcome: str | None = None,
        *,
        by: str | list[str] | None = None,
        adjust: bool | str | object = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        cluster: str | None = None,
    ) -> Estimates:
        """Estimate the mean outcome of the target population under each treatment.

        Parameters
        ----------
        outcome : str, optional
            One or more outcomes. The default is the outcome of the formula.
        by : str or list of str, optional
            The columns that define subgroups.
        adjust : bool, str or regressor, optional
            An outcome model that corrects the means in each block.
        cov_type : str, optional
            The type of standard error. The default is ``"linearized"``.
        cov_kwds : dict, optional
            ``{"groups": column}`` may repeat the cluster column of the fit.
        cluster : str, optional
            The cluster column of the fit, as in `estimate`.

        Returns
        -------
        Estimates
            The mean of each outcome in each arm, with standard errors.
        """
        errors = ErrorRequest(cov_type, cov_kwds, cluster)
        return self._estimates(outcome, "each", by, adjust, errors)

    @keeps_warnings
    def wls(
        self,
        formula: str | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        *,
        cluster: str | None = None,
        use_t: bool | None = None,
        totals: Literal["size", "equal"] | None = None,
    ) -> Estimates:
        """Fit one weighted least squares regression to the rows of all the blocks.

        Parameters
        ----------
        formula : str, optional
            A formula such as ``"y ~ treat + age"``. By default, the outcome is
            regressed on the treatment.
        cov_type : str, optional
            The type of standard error, as in :meth:`KernelBalanceResults.wls`.
            ``"nonrobust"`` is not available.
        cov_kwds : dict, optional
            ``{"groups": column}`` may repeat the cluster column of the fit.
        cluster : str, optional
            The cluster column of the fit, as in `estimate`.
        use_t : bool, optional
            Pass False to use the normal distribution even if a group is small. True is
            not available.
        totals : {"size", "equal"}, optional
            How the weights of each arm are scaled, as in
            :meth:`KernelBalanceResults.wls`.

        Returns
        -------
        Estimates
            The coefficients and their standard errors. The result is not a statsmodels
            object, because such an object keeps all the rows. It cannot make
            predictions.
        """
        model = ModelRequest(
            formula, ErrorRequest(cov_type, cov_kwds, cluster), use_t, totals
        )
        return self._regression("wls()", RegressionRequest(model=model))

    @keeps_warnings
    def glm(
        self,
        formula: str | None = None,
        family: str | Family = "gaussian",
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        *,
        link: str | Link | None = None,
        offset: str | None = None,
        exposure: str | None = None,
        maxiter: int = 100,
        cluster: str | None = None,
        use_t: bool | None = None,
        totals: Literal["size", "equal"] | None = None,
    ) -> Estimates:
        """Fit one weighted generalised linear model to the rows of all the blocks.

        Parameters
        ----------
        formula : str, optional
            The model formula, as in `wls`.
        family : str or statsmodels family, default "gaussian"
            The distribution of the outcome, such as ``"binomial"`` or ``"poisson"``.
        cov_type : {"linearized", "HC0", "cluster"}, optional
            The type of standard error, as in :meth:`KernelBalanceResults.glm`.
        cov_kwds : dict, optional
            ``{"groups": column}`` may repeat the cluster column of the fit.
        link : str or statsmodels link, optional
            The link function. By default, the family's default link is used.
        offset : str, optional
            A column that is added to the linear predictor.
        exposure : str, optional
            A column whose logarithm is added to the linear predictor.
        maxiter : int, default 100
            The maximum number of iterations.
        cluster : str, optional
            The cluster column of the fit, as in `estimate`.
        use_t : bool, optional
            Whether to use Student's t distribution, as in `wls`.
        totals : {"size", "equal"}, optional
            How the weights of each arm are scaled, as in `wls`.

        Returns
        -------
        Estimates
            The coefficients and their standard errors, as in `wls`. If a coefficient is
            infinite because of separation, an error is raised.
        """
        request = RegressionRequest(
            model=ModelRequest(
                formula, ErrorRequest(cov_type, cov_kwds, cluster), use_t, totals
            ),
            family=family,
            link=link,
            offset=offset,
            exposure=exposure,
            maxiter=whole("maxiter", maxiter),
        )
        return self._regression("glm()", request)

    def _require_blocks(self, what: str) -> FittedBlocks:
        """Return the fitted blocks. `what` names the call that needs them."""
        if self._blocks is None:
            raise KbalError(
                f"{what} needs the fitted blocks, but a saved fit with block_size= "
                "contains only its estimates and tables. Fit again with the same seed. "
                "To keep further estimates, save them with their own method save()."
            )
        return self._blocks

    def _estimates(
        self,
        outcome: str | None,
        contrast: str,
        by: Any,
        adjust: Any,
        errors: ErrorRequest,
    ) -> Estimates:
        """Estimate means in every block, pool them, and compare the arms."""
        blocks = self._require_blocks("means()" if contrast == "each" else "estimate()")
        blocks.check_errors(errors)
        if outcome is None and self._effect is None:
            raise NoOutcomeError(
                "The formula has no outcome, so you must name a column, as in "
                "outcome='y'."
            )
        regressors = adjust if names_terms(read_adjustment(adjust)) else None
        blocks.check_covariates(regressors)
        work = partial(block_means, outcome, by, adjust, errors)
        by_block = blocks.map(work, blocks.needs_of([outcome, regressors], by=by))
        pooled = pooled_means(by_block, contrast, self._estimand)
        inference = pooled.inference
        estimator = inference.estimator
        assert estimator is not None
        if contrast == "each" and estimator.model is not None:
            warn_of_impossible(estimator, inference.coefficients.values)
        return Estimates(inference, self._caption(pooled))

    def _regression(self, what: str, request: RegressionRequest) -> Estimates:
        """Fit a regression to all the blocks."""
        regression = pooled_regression(
            self._require_blocks(what), self._overview, request
        )
        model = regression.model
        outcome = TermName.of(model.endog_names)
        caption = self._base_caption(model_name(model).capitalize(), outcome)
        caption = replace(
            caption,
            left=[("Dep. Variable", model.endog_names), *caption.left],
            account=regression.account,
        )
        names = [name.variables() for name in regression.inference.coefficients.names]
        return BlockRegression(
            regression, caption.with_settings({}, set().union(*names))
        )

    def _base_caption(self, quantity: str, outcome: Any) -> Caption:
        """Return the text on the weights that accompanies any set of estimates."""
        overview = self._overview
        ess = min(overview.ess[group] for group in self._estimand.reweighted)
        largest_smd = overview.differences["after"].abs().max()
        return Caption(
            quantity,
            *overview.header,
            notes=overview.notes,
            outcome=outcome,
            pooling_settings=overview.settings | {"dep. variable": outcome},
            fit=facts.brief_facts(
                f"{overview.method_name}, in blocks", ess, largest_smd
            ),
            vocabulary=overview.vocabulary,
        )

    def _caption(self, pooled: PooledMeans) -> Caption:
        """Return the text that describes pooled means, or their contrasts."""
        overview = self._overview
        inference = pooled.inference
        estimator = inference.estimator
        assert estimator is not None
        outcomes = estimator.values()
        outcome = outcomes[0] if len(outcomes) == 1 else None
        quantity = "Mean" if estimator.contrast == "each" else estimator.measure
        treatment = overview.groups.treatment.variable.term
        has_unused = max(inference.n_unused, default=0) > overview.flow.without_outcome
        account = overview.account.adding(
            aim=describe_estimator(
                estimator, self._estimand, treatment, quantity, outcome
            ),
            estimation=[
                *pooled.account.estimation,
                *(describe_unused(inference.n_unused) if has_unused else []),
            ],
            errors=pooled.account.errors,
        )
        caption = replace(
            self._base_caption(quantity, outcome),
            notes=[*pooled.notes, *overview.notes],
            is_effect=estimator.contrast != "each",
            subgroup_positions=comparable(estimator, len(inference.coefficients.names)),
            account=account,
            arms=ArmValues.of(inference, self._estimand),
        )
        variables = [name.variables() for name in inference.coefficients.names]
        return caption.with_settings({"outcomes": outcomes}, set().union(*variables))

    def _require_effect(self) -> PooledMeans:
        """Return the pooled effect, or raise an error if the formula has no outcome."""
        if self._effect is None:
            raise NoOutcomeError(
                "These weights were fitted without an outcome. Pass an outcome to "
                "estimate(), as in estimate('y'), or pass a formula to wls() or glm()."
            )
        return self._effect

    @property
    def _get_inference(self) -> Inference:
        """The estimated effects, named after the treatment or the compared arms."""
        inference = self._require_effect().inference
        names = [Name.of(self._overview.groups.treatment.variable.term)]
        if self._estimand.has_several_contrasts:
            names = [Name.of(arms) for arms in self._estimand.contrast_arms()]
        return replace(
            inference, coefficients=replace(inference.coefficients, names=tuple(names))
        )

    def _describe(self) -> Caption:
        caption = self._caption(self._require_effect())
        left = [("Dep. Variable", str(caption.outcome)), *caption.left]
        return replace(caption, quantity="Effect", left=left)

    def _notes(self) -> list[Text]:
        """Return the notes on the remaining bias and on the weights."""
        if self._bias is None:
            return self._overview.notes
        note = bias_note(self._get_inference, self._bias, str(self._overview.outcome))
        return [note, *self._overview.notes]

    def _summarize(self, alpha: float) -> Summary:
        """Build the summary, with intervals at confidence level 1 - `alpha`."""
        overview = self._overview
        options = overview.groups.options
        left = [
            ("Dep. Variable", str(overview.outcome or "none")),
            *overview.header[0],
            *overview.method[0],
        ]
        right = [*overview.header[1], *overview.method[1]]
        left += facts.named("Sample weights", options.sample_weights)
        right += facts.named("Base weights", options.base_weights)
        estimates: list[Grid] = []
        notes: list[Text] = []
        if self._effect is not None:
            inference = self._get_inference
            errors_left, errors_right = error_facts(inference)
            left += errors_left
            right += errors_right
            estimates = [coefficient_grid(inference.coefficients, alpha)]
            notes = error_notes(inference)
        diagnostics = Facts(*diagnostic_facts(overview))
        tables = [Facts(left, right), *estimates, diagnostics]
        return Summary(
            "Kernel Balancing Results, Fitted in Blocks", tables, notes + self._notes()
        )

    def _sections(self, labels: PaperLabels) -> Sections:
        """Return the text, the tables and the figures that make up the report."""
        overview = self._overview
        naming = self._naming(labels)
        account = overview.account
        results: Iterable[Exhibit] = ()
        if overview.outcome is not None:
            account = self._account
            results = difference_exhibits(
                self._get_inference,
                self._describe(),
                naming,
                self._estimand,
                treatment=overview.groups.treatment.variable.term,
                outcome=overview.outcome,
            )
        return Sections(
            labels=naming,
            account=account,
            warnings=self._warnings,
            baseline=self._covariate_exhibits(overview.flow, naming),
            results=results,
            notes=self._notes,
        )

    @property
    def _vocabulary(self) -> Vocabulary:
        return self._overview.vocabulary

    @property
    def _estimand(self) -> Estimand:
        return self._overview.estimand

    @property
    def _column_names(self) -> list[str]:
        return self._names

    def _balance_terms(self, extra: str | None, by: Any) -> TermsBySubgroup:
        """Measure the distribution of each term, in each subgroup that `by` defines."""
        if extra is None and by is None:
            return {None: self._terms}
        blocks = self._require_blocks("A balance table with extra= or by=")
        blocks.check_covariates(extra)
        if by is not None and blocks.has_target_table:
            raise OptionError(
                "balance(by=...) cannot be used with both block_size= and a table in "
                "target=."
            )
        work = partial(block_terms, len(blocks.pickles), extra, by)
        return pooled_terms(
            blocks.map(work, blocks.needs_of([extra], by=by)), self._estimand
        )

    def _characteristics(self, extra: str | None) -> tuple[GroupFacts, list[Measured]]:
        """Return the input of Table 1: facts about the groups, and the terms."""
        terms = without_predictions(self._balance_terms(extra, None)[None])
        groups = self._overview.groups
        if extra is None:
            return groups, terms
        header = self._require_blocks("extra=").table.header
        dates = date_columns(Source(header, {}), (column for column, _ in terms))
        return replace(groups, dates=groups.dates | dates), terms

    def _weight_traces(self, labels: Labels) -> NoReturn:
        raise _unavailable("plot_weights")

    def _bootstrap(self, *_: Any, **__: Any) -> NoReturn:
        raise _unavailable("bootstrap")

    def _replicate_weights(self, *_: Any) -> NoReturn:
        raise _unavailable("replicate_weights")

    @property
    def _replicates(self) -> NoReturn:
        raise _unavailable("bootstrap")


def _refuse(result: object, name: str, *, is_known: bool) -> NoReturn:
    """Raise the error for an attribute that `result` lacks.

    `is_known` says whether the corresponding result without blocks has the attribute.
    """
    if name in dir(type(result)):
        # A property raised `NoOutcomeError`, and Python then discarded that error.
        object.__getattribute__(result, name)
    if is_known and not name.startswith("_"):
        raise _unavailable(name)
    raise AttributeError(f"{type(result).__name__!r} object has no attribute {name!r}")


def _unavailable(name: str) -> NoOutcomeError:
    """Create the error for an attribute or a method that a fit in blocks lacks."""
    advice = _INSTEAD.get(name, _WITHOUT_BLOCKS)
    return NoOutcomeError(
        f"{name!r} is not available for a fit with block_size=. {advice}"
    )


class BlockRegression(Estimates):
    """The coefficients of a weighted regression on the rows of all the blocks."""

    def __init__(self, regression: PooledRegression, caption: Caption) -> None:
        super().__init__(regression.inference, caption)
        self._model = regression.model

    def __getattr__(self, name: str) -> NoReturn:
        """Refuse by name the parts of a statsmodels result that need all the rows."""
        _refuse(self, name, is_known=name in _NEED_ALL_ROWS)

    @property
    def model(self) -> Any:
        """The names of the outcome and of the coefficients, and the family of a GLM."""
        return self._model

    @property
    def account(self) -> Account:
        """The sentences that describe the regression in a paper's Methods section."""
        return self._account

    def _exhibits(self, labels: Labels) -> Iterator[Exhibit]:
        """Yield the table of coefficients for a report."""
        return coefficient_table(self, labels)

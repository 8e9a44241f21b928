"""The model classes, which store the data and the options and have a `fit` method."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Unpack

import pandas as pd
from numpy.typing import ArrayLike

from kbalstats._typing import ColumnLike, TableLike
from kbalstats.data.frames import Snapshot, snapshot
from kbalstats.data.scaling import varies
from kbalstats.data.source import Source
from kbalstats.diagnostics.assessment import assess
from kbalstats.diagnostics.support import absent_in_design
from kbalstats.effect.data import from_arrays, parse_for_weights
from kbalstats.effect.results import BootstrapResults, KernelBalanceResults
from kbalstats.exceptions import (
    NoOutcomeError,
    OptionError,
    OverlapError,
    keeps_warnings,
)
from kbalstats.formula.building import DESIGN_OPTIONS, build
from kbalstats.formula.design import Design
from kbalstats.formula.parser import Formula, parse
from kbalstats.inference.effects import effect_of_fit
from kbalstats.inference.requests import refuse_linearizing
from kbalstats.options import (
    FIXED_WEIGHT_COV_TYPES,
    Options,
    cov_keywords,
    named_clusters,
    without_clusters,
)
from kbalstats.results.analysis import Analysis
from kbalstats.runtime.caller import user_namespace
from kbalstats.runtime.memory import within_memory
from kbalstats.storage import Storable
from kbalstats.targets.arms import estimand_of
from kbalstats.targets.request import (
    check_one_target,
    check_table_options,
    copy_of_target,
    with_target,
)
from kbalstats.targets.table import require_inside
from kbalstats.weighting.balancing import KernelWeighting
from kbalstats.weighting.base import FixedWeighting, Weighting
from kbalstats.weighting.estimand import Estimand
from kbalstats.weighting.keywords import (
    ContrastKeywords,
    EffectKeywords,
    read_options,
    with_keywords,
)


class KernelBalance(Storable):
    """A kernel balancing model (Hazlett 2020), built from arrays or pandas objects.

    As in statsmodels, create a model and then call `fit`. To create a model from a
    formula, use `from_formula`.

    Parameters
    ----------
    endog : array_like or None
        The outcome, with one value for each row. Pass None to find only the weights.
    treatment : array_like
        The treatment, with one value for each row. A numeric treatment must have two
        levels. A text or categorical treatment can have more levels.
    exog : DataFrame or array_like
        The covariates, of shape (n_rows, n_covariates), without a constant. Text and
        categorical columns are treated as factors.
    **options
        Any option of :func:`kbal`. You can pass an option here or to the `fit` method.

    Attributes
    ----------
    formula : str or None
        The formula, if the model was created from a formula.
    endog_names : str or None
        The name of the outcome.
    exog_names : list of str
        The names of the coefficients, as in statsmodels. For this model, the list
        contains only the name of the treatment variable.

    See Also
    --------
    kbal : Create and fit a model in one call, from a formula.

    Notes
    -----
    The assumptions are listed in the Notes of :func:`kbal`.

    References
    ----------
    Hazlett, C. (2020). Kernel balancing: A flexible non-parametric weighting procedure
    for estimating causal effects. Statistica Sinica, 30(3), 1155–1189.

    Examples
    --------
    >>> from kbalstats import KernelBalance, datasets
    >>> data = datasets.load_nhefs()
    >>> model = KernelBalance(data.wt82_71, data.qsmk, data[["age", "sex", "wt71"]])
    >>> model.fit(estimand="ATE").estimand
    'ATE'
    """

    # The kind of weights that `fit` finds. A subclass may replace it.
    _weighting: ClassVar[type[Weighting]] = KernelWeighting

    @with_keywords(EffectKeywords)
    def __init__(
        self,
        endog: ArrayLike | None,
        treatment: ArrayLike,
        exog: TableLike | ArrayLike,
        **options: Unpack[EffectKeywords],
    ) -> None:
        """Check the options, and prepare the data for kernel balancing.

        `endog` is the outcome, `treatment` is the treatment variable, and `exog`
        contains the covariates. These three inputs are converted to a formula and one
        table. The weights are not estimated until `fit` is called.
        """
        checked_options = read_options(options, KernelBalance.__init__)
        check_one_target(checked_options, options)
        parsed, table = from_arrays(endog, treatment, exog)
        self._prepare(None, parsed, table, checked_options)

    @classmethod
    @with_keywords(EffectKeywords)
    @keeps_warnings
    def from_formula(
        cls, formula: str, data: TableLike, **options: Unpack[EffectKeywords]
    ) -> KernelBalance:
        """Create a model from a formula and a table.

        Parameters
        ----------
        formula : str
            A formula such as ``"y ~ treat | x1 + x2"``, as described in :func:`kbal`.
        data : DataFrame or dict
            A pandas, polars or pyarrow table, or a dict of columns.
        **options
            Any option of :func:`kbal`. You can pass an option here or to the `fit`
            method.

        Returns
        -------
        KernelBalance
            The model. Call the model's `fit` method to find the weights.
        """
        model = cls.__new__(cls)
        checked_options = read_options(options, cls.from_formula)
        check_one_target(checked_options, options)
        parsed = parse(formula)
        table = snapshot(data, mentions=[formula, *checked_options.column_options])
        model._prepare(formula, parsed, table, checked_options)
        return model

    @with_keywords(EffectKeywords)
    @within_memory()
    @keeps_warnings
    def fit(self, **options: Unpack[EffectKeywords]) -> KernelBalanceResults:
        """Find the weights and estimate the effect.

        Parameters
        ----------
        **options
            Any option of :func:`kbal`. These options override the model's options for
            this fit only. By default, the model's cluster variable is used. To use a
            different cluster variable, pass it in `cluster` or `cov_kwds`. Pass
            ``cluster=None`` to fit without clusters.

        Returns
        -------
        KernelBalanceResults
            The weights, the balance diagnostics, and the estimated effect. With
            ``cov_type="bootstrap"``, the result is a :class:`BootstrapResults`.
        """
        fit_options, clusters = self._refit_options(options)
        check_one_target(fit_options, options)
        design = self._design
        cov_type = fit_options.standard_error
        check_cov_type(fit_options, has_outcome=design.outcome is not None)
        if self._weighting.is_fixed:
            refuse_linearizing(cov_type)
        if DESIGN_OPTIONS & set(options) or clusters is not self._built_with:
            design = self._build(design.source.for_caller(), fit_options, clusters)
        design, estimand, fit_options = set_target(
            design, self._parsed, fit_options, clusters, self._estimand
        )
        # This call only checks that `cov_kwds` suits the type of standard error.
        cov_keywords(
            fit_options.standard_error,
            fit_options.cov_kwds,
            fit_options.cluster is not None,
        )
        study, assessment = assess(self._weighting, design, fit_options, estimand)
        inference = effect_of_fit(study)

        names = inference.coefficients.printed if inference else self.exog_names
        outcome = design.outcome_variable.label if design.outcome_variable else None
        new_clusters = None if clusters is self._clusters else clusters
        model = self._renamed(outcome, names, new_clusters)
        analysis = Analysis(study, assessment)
        if cov_type == "bootstrap":
            return BootstrapResults(model, analysis, inference)
        return KernelBalanceResults(model, analysis, inference)

    def _refit_options(self, given: Mapping[str, Any]) -> tuple[Options, Any]:
        """Combine the options passed to `fit` (`given`) with the model's options.

        Return the combined options and the cluster variable for this fit. The user can
        pass a cluster variable as `cluster` or inside `cov_kwds`. In both cases, a
        cluster variable passed to `fit` replaces the model's cluster variable. Changing
        `cov_type` discards the model's `cov_kwds`, but keeps the model's cluster
        variable.
        """
        model_options = self._options
        changes = dict(given)
        clusters = self._clusters
        if "target" in changes and changes["target"] is None:
            changes = {"target_weights": None, "target_cluster": None} | changes
        cov_type = changes.get("cov_type", model_options.cov_type)
        if cov_type != model_options.cov_type or "cov_kwds" in changes:
            keywords = changes.get("cov_kwds") or {}
        elif "cluster" in changes:
            keywords = without_clusters(model_options.cov_kwds)
        else:
            return read_options(changes, self.fit, model_options), clusters

        if "cluster" in changes:
            clusters = changes["cluster"]
        elif _gives_clusters(keywords):
            clusters = named_clusters(keywords)
            changes["cluster"] = None
            keywords = {
                name: value for name, value in keywords.items() if value is not None
            }
        elif str(cov_type).lower() == "cluster" and not keywords:
            changes["cluster"] = clusters
        changes["cov_kwds"] = keywords
        options = read_options(changes, self.fit, model_options)
        if clusters is None:
            clusters = options.clusters
        return options, clusters

    def _estimand(self, options: Options, design: Design) -> Estimand:
        """Return the estimand, such as the ATT, when the option `target` is not set.

        `design` contains the cleaned data. Subclasses may override this method.
        """
        return estimand_of(options, design)

    def _build(self, source: Source, options: Options, clusters: Any) -> Design:
        """Evaluate the model's formula on the table `source`, and return cleaned data.

        `clusters` is the cluster variable of this fit. A dot in the formula stands for
        all unused columns. The dot never includes the cluster variable that is stored
        in the model, even if this fit uses different clusters.
        """
        return build(
            self._parsed,
            source,
            options,
            clusters=clusters,
            apart=[self._clusters],
            base_option=self._weighting.base_option,
            allow_missing_weight=not self._weighting.is_fixed,
        )

    def _prepare(
        self,
        formula: str | None,
        parsed: Formula,
        table: Snapshot | pd.DataFrame,
        options: Options,
    ) -> None:
        """Clean the data and set the model's attributes. All constructors call this.

        `formula` is the formula as the user wrote it, or None if the model was created
        from arrays. `parsed` is the parsed formula, which is evaluated on `table`.
        """
        self._parsed = parsed
        source = Source(table, user_namespace())
        self._options = options.replace(target=copy_of_target(options.target, source))
        clusters = options.clusters
        self._clusters = clusters
        # `fit` cleans the data again if its clusters differ from `_built_with`.
        self._built_with = clusters
        design = self._build(source, options, clusters)
        self._design = design
        self.formula = formula
        self.endog_names = (
            design.outcome_variable.label if design.outcome_variable else None
        )
        self.exog_names = [design.treatment.variable.label]

    def _renamed(
        self, outcome: str | None, coefficients: Sequence[str], clusters: Any = None
    ) -> KernelBalance:
        """Return this model with new names for the outcome and the coefficients.

        Packages that make regression tables read these names from ``results.model``.
        `outcome` becomes `endog_names`, and `coefficients` becomes `exog_names`. If
        `clusters` is not None, the returned model uses those clusters in later fits.
        The model is copied only if something changes.
        """
        has_same_names = (
            outcome == self.endog_names and list(coefficients) == self.exog_names
        )
        if has_same_names and clusters is None:
            return self
        model = copy.copy(self)
        model.endog_names = outcome
        model.exog_names = list(coefficients)
        model._clusters = self._clusters if clusters is None else clusters
        return model


def check_cov_type(options: Options, *, has_outcome: bool) -> None:
    """Raise an error if the type of standard error needs an outcome that is absent."""
    if has_outcome or options.cov_type in (None, *FIXED_WEIGHT_COV_TYPES):
        return
    raise NoOutcomeError(
        f"cov_type={options.standard_error!r} needs an outcome, but the formula has "
        "none. Add an outcome to the formula, as in 'y ~ treat | x1 + x2'. "
        "Alternatively, fit the weights without cov_type=, and then call "
        "bootstrap(formula=...) on the results."
    )


def set_target(
    design: Design,
    formula: Formula,
    options: Options,
    clusters: Any,
    internal_estimand: Callable[[Options, Design], Estimand] = estimand_of,
) -> tuple[Design, Estimand, Options]:
    """Determine the target population from the options `estimand` and `target`.

    `design` contains the cleaned data, and `clusters` is the user's cluster
    variable. `internal_estimand` returns the estimand if `target` is not set. The
    result has three items: the cleaned data, the estimand and the options. If `target`
    is a table, its rows are appended to the cleaned data. Such a table is a random
    sample, which adds uncertainty to the estimate. The returned options then specify
    linearized standard errors by default, to account for this uncertainty.
    """
    options = options.replace(target=copy_of_target(options.target, design.source))
    check_table_options(options)
    if options.target is None:
        estimand = internal_estimand(options, design)
    else:
        design, estimand = with_target(design, formula.covariates, options, clusters)
    if estimand.target.is_second_sample:
        _require_represented(design, estimand)
    if estimand.target.needs_linearizing:
        options = options.replace(cov_type=options.cov_type or "linearized")
    return design, estimand, options


def _gives_clusters(cov_kwds: Any) -> bool:
    """Return whether `cov_kwds` has a key for clusters, such as "groups"."""
    if not isinstance(cov_kwds, Mapping):
        return False
    return without_clusters(cov_kwds).keys() != cov_kwds.keys()


def _require_represented(design: Design, estimand: Estimand) -> None:
    """Raise an error if the arms cannot be weighted to resemble an external sample.

    The external sample is the table that the user passed as `target`. This target table
    represents the population for which the effect is estimated. `design` contains the
    cleaned rows of both the study data and the target table. Weighting is impossible if
    a level of a covariate occurs in the target table but not in one of the arms.
    Weighting is also impossible if the target mean of a covariate is outside the range
    of that covariate in an arm.
    """
    for concern in absent_in_design(design, estimand):
        raise OverlapError(str(concern.message))
    require_inside(design)


class GivenWeights(KernelBalance):
    """The model that :func:`from_weights` fits, with weights supplied by the user."""

    _weighting = FixedWeighting

    def __init__(
        self, formula: str, data: TableLike, weights: ColumnLike, options: Options
    ) -> None:
        """Read the formula and the data, and store the weights that the user supplied.

        `weights` is a column name or an array with one weight for each row. The weights
        are stored as the option `base_weights`, and `fit` uses them without any further
        balancing.
        """
        if weights is None:
            raise OptionError(
                "weights= must be the name of a column, or an array with one value "
                "for each row."
            )
        parsed = parse_for_weights(formula)
        options = options.replace(base_weights=weights)
        table = snapshot(data, mentions=[formula, *options.column_options])
        self._prepare(formula, parsed, table, options)

    @with_keywords(ContrastKeywords)
    def fit(self, **options: Unpack[ContrastKeywords]) -> KernelBalanceResults:  # type: ignore[override]
        """Estimate the effect with the supplied weights.

        Parameters
        ----------
        **options
            Any option of :func:`from_weights`, for this fit only.

        Returns
        -------
        KernelBalanceResults
            The weights, the balance diagnostics, and the estimated effect.
        """
        return super().fit(**options)

    def _estimand(self, options: Options, design: Design) -> Estimand:
        """Return the estimand, marking each group whose weights vary as reweighted.

        The weights that the user supplied can vary even in the group that defines the
        target population, such as the treated group for the ATT. That group is then
        also marked as reweighted.
        """
        estimand = super()._estimand(options, design)
        rows = design.rows
        return estimand.reweighting(
            varies(rows.base_weights[rows.group == group])
            for group in range(rows.n_groups)
        )

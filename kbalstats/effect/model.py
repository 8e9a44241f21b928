"""The model class: data and options in, results out."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import pandas as pd

from kbalstats.data.frames import Snapshot, snapshot
from kbalstats.data.source import Source
from kbalstats.diagnostics.assessment import Assessment
from kbalstats.diagnostics.support import absent_levels
from kbalstats.effect.data import from_arrays
from kbalstats.effect.main_effect import effect_of_fit
from kbalstats.effect.results import BootstrapResults, KernelBalanceResults
from kbalstats.exceptions import NoOutcomeError, OverlapError
from kbalstats.formula.design import DESIGN_OPTIONS, build
from kbalstats.formula.parser import Formula, parse
from kbalstats.inference.study import Study
from kbalstats.options import FIXED_WEIGHT_COV_TYPES, Options, named_clusters
from kbalstats.runtime.caller import user_namespace
from kbalstats.runtime.memory import within_memory
from kbalstats.weighting.estimand import Estimand
from kbalstats.weighting.keywords import EffectKeywords, read_options, showing


class KernelBalance:
    """Kernel balancing (Hazlett 2016), from arrays or pandas objects.

    Parameters
    ----------
    endog
        The outcome, or `None` for weights alone.
    treatment
        A variable with two levels, or a text or categorical one with more.
    exog
        The covariates, without a constant. Text and categorical columns are factors.
    **options
        Any option of :func:`kbal`. Each may be given here or to `fit`.

    Attributes
    ----------
    formula : str or None
        The formula, if the model was made from one.
    endog_names : str or None
        The name of the outcome.
    exog_names : list of str
        The names of the coefficients, as in statsmodels: here, the treatment.

    Examples
    --------
    >>> from kbalstats import KernelBalance, datasets
    >>> data = datasets.load_nhefs()
    >>> model = KernelBalance(data.wt82_71, data.qsmk, data[["age", "sex", "wt71"]])
    >>> model.fit(estimand="ATE").estimand
    'ATE'
    """

    @showing(EffectKeywords)
    def __init__(
        self, endog: Any, treatment: Any, exog: Any, **options: Unpack[EffectKeywords]
    ) -> None:
        checked = read_options(options, KernelBalance.__init__)
        self._prepare(None, *from_arrays(endog, treatment, exog), checked)

    @classmethod
    @showing(EffectKeywords)
    def from_formula(
        cls, formula: str, data: Any, **options: Unpack[EffectKeywords]
    ) -> KernelBalance:
        """Make a model from the arguments of :func:`kbal`.

        Examples
        --------
        >>> from kbalstats import KernelBalance, datasets
        >>> data = datasets.load_nhefs()
        >>> KernelBalance.from_formula("death ~ qsmk | age", data).endog_names
        'death'
        """
        model, checked = cls.__new__(cls), read_options(options, cls.from_formula)
        model._prepare(formula, parse(formula), snapshot(data), checked)
        return model

    @showing(EffectKeywords)
    @within_memory()
    def fit(self, **options: Unpack[EffectKeywords]) -> KernelBalanceResults:
        """Find the weights and estimate the effect.

        Parameters
        ----------
        **options
            Any option of :func:`kbal`, for this fit only. The model's clusters hold
            unless `cov_kwds` gives other ``"groups"``, or `None` for them.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> results.model.fit(b=1).b
        1.0
        """
        checked, clusters = self._refit_options(options)
        design, cov_type = self._design, checked.standard_error
        if design.outcome is None and checked.cov_type not in (
            None,
            *FIXED_WEIGHT_COV_TYPES,
        ):
            raise NoOutcomeError(
                f"cov_type={cov_type!r} needs an outcome, and there is none. "
                "Write 'y ~ treat | x1 + x2', or call bootstrap(formula=...) later."
            )
        if DESIGN_OPTIONS & set(options) or clusters is not self._built_with:
            source = design.source.for_caller()
            design = build(
                self._parsed, source, checked, clusters=clusters, apart=self._clusters
            )
        estimand = Estimand.of_treatment(checked.estimand, design)
        try:
            study = Study.of(design, checked, estimand)
        except OverlapError as error:  # an absent level may be why
            said = [concern.message for concern in absent_levels(design, estimand)]
            error.args = (" ".join([str(error), *said]),)
            raise
        absent = absent_levels(design, estimand, study.weights.kept)
        assessment = Assessment.of(study)
        assessment = replace(assessment, concerns=(*absent, *assessment.concerns))
        assessment.announce()
        kind = BootstrapResults if cov_type == "bootstrap" else KernelBalanceResults
        inference = effect_of_fit(study)
        names = inference.coefficients.names if inference else self.exog_names
        outcome = design.outcome_variable.label if design.outcome_variable else None
        declared = None if clusters is self._clusters else clusters
        return kind(
            self._for_results(outcome, names, declared), study, assessment, inference
        )

    def _refit_options(self, given: Mapping[str, Any]) -> tuple[Options, Any]:
        """Return the options of one fit, and its clusters."""
        changes, clusters = dict(given), self._clusters
        cov_type = changes.get("cov_type", self._options.cov_type)
        if cov_type != self._options.cov_type or "cov_kwds" in changes:
            keywords = changes.get("cov_kwds") or {}
            if isinstance(keywords, Mapping) and {"groups", "cluster"} & set(keywords):
                clusters = named_clusters(keywords)
                keywords = {k: v for k, v in keywords.items() if v is not None}
            elif str(cov_type).lower() == "cluster" and not keywords:
                keywords = {"groups": clusters}
            changes["cov_kwds"] = keywords
        return read_options(changes, self.fit, self._options), clusters

    def _prepare(
        self,
        formula: str | None,
        parsed: Formula,
        table: Snapshot | pd.DataFrame,
        options: Options,
    ) -> None:
        self._parsed, self._options = parsed, options
        self._clusters = self._built_with = clusters = named_clusters(options.cov_kwds)
        source = Source(table, user_namespace())
        self._design = design = build(parsed, source, options, clusters=clusters)
        self.formula = formula
        self.endog_names = (
            design.outcome_variable.label if design.outcome_variable else None
        )
        self.exog_names = [design.treatment.variable.label]

    def _for_results(
        self, outcome: str | None, coefficients: Sequence[str], clusters: Any = None
    ) -> KernelBalance:
        """Return the model under the names that table makers should find on it.

        Any `clusters` were declared since it was made, and hold for its later fits.
        """
        if (outcome, list(coefficients)) == (
            self.endog_names,
            self.exog_names,
        ) and clusters is None:
            return self
        model = copy.copy(self)
        model.endog_names, model.exog_names = outcome, list(coefficients)
        model._clusters = self._clusters if clusters is None else clusters
        return model

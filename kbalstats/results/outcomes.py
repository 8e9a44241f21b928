"""What can be asked of any weights about any outcome: estimates, models, replicates."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.rows import Subgroups
from kbalstats.data.source import Source
from kbalstats.exceptions import InferenceWarning, OptionError, listing, warn
from kbalstats.formula import followup
from kbalstats.formula.design import check_subgroups
from kbalstats.inference import bootstrap as refit
from kbalstats.inference.bootstrap import RowWeights
from kbalstats.inference.estimator import Estimator
from kbalstats.inference.requests import requested
from kbalstats.inference.statistics import Mean, Quantiles, Statistic
from kbalstats.inference.study import Study
from kbalstats.regression import api as regressions
from kbalstats.report import facts
from kbalstats.results.base import WeightingResults
from kbalstats.results.estimates import Caption, Estimates
from kbalstats.weighting.outcome_models import OutcomeModel, default_model, read_model


class OutcomeResults(WeightingResults):
    """Weights that can be applied to outcomes."""

    def means(
        self,
        outcome: str | None = None,
        *,
        by: Any = None,
        adjust: Any = False,
        cov_type: str = "linearized",
        cov_kwds: dict[str, Any] | None = None,
    ) -> Estimates:
        """Estimate each group's mean in the target, control first.

        The arguments are those of :meth:`KernelBalanceResults.estimate`.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> results.means("death").params.index.tolist()
        ['death, control', 'death, treated']
        """
        statistics = [Mean(*found) for found in self._outcomes(outcome)]
        return self._estimates(
            "Mean", statistics, "each", by, adjust, cov_type, cov_kwds
        )

    def wls(
        self,
        formula: str | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        *,
        use_t: bool | None = None,
        totals: Literal["size", "equal"] | None = None,
    ) -> Any:
        """Fit a linear model with the weights.

        Parameters
        ----------
        formula
            Such as ``"re78 ~ treat + age"``, over any columns of the data. By default,
            the outcome on the treatment. The treatment enters as 1 for treated, and
            three or more arms as a factor.
        cov_type
            ``"linearized"`` allows for how the weights were found. ``"HC0"`` to
            ``"HC3"``, ``"nonrobust"`` and ``"cluster"`` hold them fixed. The default
            is ``"cluster"`` if the fit has clusters, and otherwise ``"HC2"``.
        cov_kwds
            ``{"groups": column}``, or two columns, for clusters; by default, those of
            the fit.
        use_t
            Whether to use Student's t, as in statsmodels.
        totals
            Whether each group's weights add up to its ``"size"``, as `weights` do, or
            are ``"equal"`` in total, as in R's WeightIt. This matters only in a model
            with covariates. The default is ``"equal"`` with linearized errors, and
            otherwise ``"size"``.

        Returns
        -------
        statsmodels RegressionResults
            On the rows that have weight.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> results.wls("wt82_71 ~ qsmk + age", "linearized").params.index.tolist()
        ['Intercept', 'qsmk', 'age']
        """
        shared = self._settings(formula, cov_type, cov_kwds, use_t, totals)
        return regressions.wls(self._modelled, formula, shared)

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
        totals: Literal["size", "equal"] | None = None,
    ) -> Any:
        """Fit a generalised linear model with the weights.

        Parameters
        ----------
        formula, cov_kwds, use_t, totals
            As in `wls`.
        family
            A statsmodels family, or a name such as ``"binomial"`` or ``"poisson"``.
        cov_type
            ``"linearized"``, ``"HC0"``, ``"nonrobust"`` or ``"cluster"``. The default
            is ``"cluster"`` if the fit has clusters, and otherwise ``"HC0"``.
            statsmodels has no HC1 to HC3 for a GLM.
        link
            A statsmodels link, or a name such as ``"log"`` or ``"probit"``.
        offset, exposure
            Columns, as in statsmodels.
        maxiter
            The most iterations.

        Returns
        -------
        statsmodels GLMResults
            On the rows that have weight.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> results.glm("death ~ qsmk", "binomial", "linearized").cov_type
        'linearized'
        """
        columns = {"offset": offset, "exposure": exposure}
        shared = self._settings(formula, cov_type, cov_kwds, use_t, totals)
        return regressions.glm(
            self._modelled, formula, shared, family, link, columns, maxiter
        )

    def replicate_weights(
        self,
        n_boot: int = 500,
        seed: int | None = None,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return the weights of each bootstrap replicate, for use in other software.

        Compute a statistic once with each column as its weights. The standard
        deviation of those values is its standard error. The arguments, and the
        replicates, are those of `bootstrap`.

        Returns
        -------
        DataFrame
            On the index of the data, with a column for each replicate that had a
            solution. A row has 0 where it was not drawn, and NaN if it was dropped.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> results.replicate_weights(3, seed=1).columns.tolist()
        ['rep_1', 'rep_2', 'rep_3']
        """
        self._study.checked_clusters()
        rows = self._observed()[1]
        draws, _ = refit.bootstrap(
            self._study,
            RowWeights(len(rows)),
            self._design.outcome,
            n_boot=n_boot,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
        table = np.outer(0 * self.weights, np.ones(len(draws)))
        table[rows] = draws.T
        names = [f"rep_{number + 1}" for number in range(len(draws))]
        return pd.DataFrame(table, self._index, names)

    @property
    def _modelled(self) -> Study:
        """The study, with the table from which a model's terms are read."""
        return self._study

    def _settings(self, formula: str | None, *given: Any) -> regressions.Settings:
        return regressions.Settings(*given)

    def _observed(self) -> tuple[Source, Array]:
        """Return the table that holds the outcomes, and its rows that were used."""
        return self._design.source.for_caller(), self._design.used

    def _outcomes(self, terms: str | None) -> list[tuple[str, Array]]:
        return followup.outcomes(terms, self._design, *self._observed())

    def _header(self) -> facts.Sides:
        """Return what to say of the study above a table of estimates."""
        sizes = self._weights.sizes.tolist()
        left, right = facts.question(self._design, self._study.estimand, None, sizes)
        return left[1:], right

    def _estimates(
        self,
        quantity: str,
        statistics: Sequence[Statistic],
        contrast: str,
        by: Any,
        adjust: Any,
        cov_type: str,
        cov_kwds: dict[str, Any] | None,
    ) -> Estimates:
        """Take statistics in each group and subgroup, and contrast them."""
        study, design = self._study, self._design
        notes, subgroups = facts.notes(study, self._assessment), self._subgroups(by)
        if subgroups is not None:
            check_subgroups(subgroups, design.roles)
            if not (design.subgroups and subgroups.are_unions_of(design.subgroups)):
                notes.insert(0, _ACROSS_SUBGROUPS.format(subgroups.name))
        model = self._adjustment(adjust)
        estimator = Estimator(tuple(statistics), contrast, subgroups, model)
        inference = requested(study, estimator, cov_type, cov_kwds)
        compared = comparable(estimator, len(inference.coefficients.names))
        caption = Caption(
            quantity, *self._header(), notes, contrast != "each", compared
        )
        return Estimates(inference, caption)

    def _subgroups(self, by: Any) -> Subgroups | None:
        if by is None:
            return None
        return followup.subgroups_of(by, self._design, *self._observed())

    def _adjustment(self, adjust: Any) -> OutcomeModel | None:
        if not isinstance(adjust, bool | np.bool_ | None):
            return read_model(adjust, self._design)
        return default_model(self._study.options) if adjust else None

    def _quantiles(
        self, quantity: str, outcome: str | None, q: Any, contrast: str, *settings: Any
    ) -> Estimates:
        """Return quantiles. `settings` are the last arguments of `_estimates`."""
        levels = list(q) if pd.api.types.is_list_like(q) else [q]
        if not levels or not all(
            isinstance(p, float | np.floating) and 0 < p < 1 for p in levels
        ):
            raise OptionError(
                f"q={q!r:.60} is not valid. It takes shares between 0 and 1."
            )
        distinct = tuple(dict.fromkeys(map(float, levels)))
        statistics = [Quantiles(*found, distinct) for found in self._outcomes(outcome)]
        group = np.where(self._study.weighted, self._design.rows.group, -1)
        notes = []
        if heaped := [
            n for s in statistics for n in s.heaped(group, self._weights.values)
        ]:
            notes.append(
                f"Many rows share one value at {listing(heaped)}. A quantile moves in "
                "jumps there, so its standard error is unreliable. Estimate a share "
                "instead, as in I(y > 0)."
            )
            warn(notes[0], InferenceWarning)
        found = self._estimates(quantity, statistics, contrast, *settings)
        return _without_certainty(found, notes)


def _without_certainty(found: Estimates, notes: list[str]) -> Estimates:
    """Add notes to quantiles, and leave unknown an error that ties have made zero."""
    coefficients, result = found._coefficients, copy.copy(found)
    is_zero = coefficients.errors == 0
    covariance = np.where(is_zero | is_zero[:, None], np.nan, coefficients.covariance)
    coefficients = replace(coefficients, covariance=covariance)
    result._inference = replace(found._inference, coefficients=coefficients)
    result._caption = replace(found._caption, notes=[*notes, *found._caption.notes])
    return result


def comparable(estimator: Estimator, size: int) -> dict[str, Array]:
    """Return where each value is among `size` estimates, with a line to a subgroup."""
    if estimator.subgroups is None or (count := len(estimator.subgroups.labels)) < 2:
        return {}
    names = [name for statistic in estimator.statistics for name in statistic.names]
    positions = np.arange(size).reshape(len(names), count, -1)
    return dict(zip(names, positions, strict=True))


_ACROSS_SUBGROUPS = (
    "The weights were found for all the rows together, so check balance(by={0!r}), or "
    "fit with by={0!r} to balance within each subgroup."
)

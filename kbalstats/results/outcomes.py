"""What can be asked of any weights about any outcome: estimates, models, replicates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.design import later
from kbalstats.design.build import check_subgroups
from kbalstats.design.source import Source
from kbalstats.estimation import refit, regressions
from kbalstats.estimation.custom import RowWeights
from kbalstats.estimation.estimator import Estimator
from kbalstats.estimation.inference import requested
from kbalstats.estimation.means import Mean
from kbalstats.estimation.outcome_models import default_model, read_model
from kbalstats.estimation.quantiles import Quantiles
from kbalstats.estimation.statistic import Statistic
from kbalstats.exceptions import InferenceWarning, OptionError, listing, warn
from kbalstats.report import facts
from kbalstats.results.base import WeightingResults
from kbalstats.results.estimates import Caption, Estimates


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
        shared = regressions.Settings(cov_type, cov_kwds, use_t, totals)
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
        shared = regressions.Settings(cov_type, cov_kwds, use_t, totals)
        return regressions.glm(
            self._study, formula, shared, family, link, columns, maxiter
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
        draws, _ = refit.bootstrap(
            self._study,
            RowWeights(len(self._design.used)),
            self._design.outcome,
            n_boot=n_boot,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
        return self._on_index({f"rep_{i}": w for i, w in enumerate(draws, start=1)})

    def _observed(self) -> tuple[Source, Array]:
        """Return the table that holds the outcomes, and its rows that were used."""
        return self._design.source.for_caller(), self._design.used

    def _outcomes(self, terms: str | None) -> list[tuple[str, Array]]:
        return later.outcomes(terms, self._design, *self._observed())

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
        notes, subgroups, model = facts.notes(study, self._assessment), None, None
        if by is not None:
            subgroups = later.later_subgroups(by, design, *self._observed())
            check_subgroups(subgroups, design.roles)
            if not (design.subgroups and subgroups.are_unions_of(design.subgroups)):
                notes.insert(0, _ACROSS_SUBGROUPS.format(subgroups.name))
        if not isinstance(adjust, bool | np.bool_ | None):
            model = read_model(adjust, design)
        elif adjust:
            model = default_model(study.options)
        estimator = Estimator(tuple(statistics), contrast, subgroups, model)
        inference = requested(study, estimator, cov_type, cov_kwds)
        names, comparable = [n for s in statistics for n in s.names], {}
        if subgroups is not None and (count := len(subgroups.labels)) > 1:
            positions = np.arange(len(inference.coefficients.names))
            comparable = dict(
                zip(names, positions.reshape(len(names), count, -1), strict=True)
            )
        caption = Caption(
            quantity, *self._header(), notes, contrast != "each", comparable
        )
        return Estimates(inference, caption)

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
        if heaped := [
            n for s in statistics for n in s.heaped(group, self._weights.values)
        ]:
            warn(
                f"Many rows share one value at {listing(heaped)}. A quantile moves in "
                "jumps there, so its standard error is unreliable. Estimate a share "
                "instead, as in I(y > 0).",
                InferenceWarning,
            )
        return self._estimates(quantity, statistics, contrast, *settings)


_ACROSS_SUBGROUPS = (
    "The weights were found for all the rows together, so check balance(by={0!r}), or "
    "fit with by={0!r} to balance within each subgroup."
)

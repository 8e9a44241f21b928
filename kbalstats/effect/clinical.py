"""What a medical paper asks of a fit, beyond its effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from kbalstats.confounding.results import HiddenConfounding
from kbalstats.diagnostics.terms import measure_terms
from kbalstats.exceptions import OptionError, listing
from kbalstats.inference.estimator import Estimator
from kbalstats.inference.requests import Inference, infer
from kbalstats.inference.statistics import Mean
from kbalstats.report import facts
from kbalstats.report.labels import Labels
from kbalstats.report.table import Table
from kbalstats.report.table_one import table_one
from kbalstats.results.estimates import Caption, Estimates
from kbalstats.results.outcomes import OutcomeResults
from kbalstats.survival.results import Survival


class ClinicalResults(OutcomeResults):
    """Weights for arms, with Table 1, survival and hidden confounding."""

    _inference: Inference | None

    def table_one(
        self, labels: Mapping[Any, str] | None = None, *, extra: str | None = None
    ) -> Table:
        """Describe each arm before and after weighting, as a paper's first table does.

        Parameters
        ----------
        labels
            What to call terms, levels and arms, as in ``{"age": "Age, years",
            "sex[female]": "Women", "treated": "Quit smoking"}``.
        extra
            More terms to describe, as in `balance`.

        Returns
        -------
        Table
            N, effective N, and mean (SD) or n (%) as text, with the standardised
            differences of `balance`. A factor of two levels takes one row.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> table = results.table_one({"age": "Age"})
        >>> table.loc["Age, mean (SD)", ("Before weighting", "Treated")].item()
        '46.2 (12.2)'
        """
        terms = measure_terms(self._design, self._weights.stored, extra)
        names = Labels(labels, self._design, (column for column, _ in terms))
        return table_one(self._study, terms, names)

    def survival(self, time: str, event: str) -> Survival:
        """Compare the arms' times to an event, which may be censored.

        Censoring is taken to be independent of the event within each arm.

        Parameters
        ----------
        time
            The length of follow-up: a column, or a term such as ``"I(days / 365.25)"``.
        event
            1 or yes where follow-up ended in the event, and 0 or no where it was
            censored: a column, or a term such as ``"I(status == 2)"``.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("treat ~ age + stage", datasets.make_cohort(400))
        >>> results.survival("years", "died").hazard_ratio().params.index.tolist()
        ['hazard ratio']
        """
        return Survival(self, time, event)

    def sensitivity(
        self,
        outcome: str | None = None,
        *,
        benchmark: Any = None,
        alpha: float = 0.05,
    ) -> HiddenConfounding:
        """Ask how strong a confounder that was not measured must be to undo the effect.

        The effect is the difference in means, with its linearized interval; after
        `adjust`, the adjusted one.

        Parameters
        ----------
        outcome
            One column or term; by default, the formula's outcome.
        benchmark
            Covariates whose strength to measure, by finding the weights without them:
            ``"age"``, a group such as ``"age + sex"``, a list of those, or a dict
            that names them.
        alpha
            Intervals have level 1 - `alpha`.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> results.sensitivity(benchmark=["age", "sex"]).benchmarks.index.tolist()
        ['age', 'sex']
        """
        statistics = [Mean(*found) for found in self._outcomes(outcome)]
        if len(statistics) > 1:
            names = listing(statistic.name for statistic in statistics)
            raise OptionError(f"sensitivity takes one outcome at a time, not {names}.")
        model = getattr(getattr(self._inference, "estimator", None), "model", None)
        estimator = Estimator(tuple(statistics), model=model)
        is_conditional = self._inference and self._inference.cov_type == "conditional"
        cov_type = "conditional" if is_conditional else "linearized"
        inference = infer(self._study, estimator, cov_type)
        effect = Estimates(inference, self._caption("Difference"))
        return HiddenConfounding(self._study, effect, benchmark, alpha)

    def _estimates(self, *args: Any, **kwargs: Any) -> Estimates:
        found = super()._estimates(*args, **kwargs)
        caption = replace(found._caption, subject=self._subject())
        return Estimates(found._inference, caption)

    def _caption(self, quantity: str) -> Caption:
        notes = facts.notes(self._study, self._assessment)
        return Caption(quantity, *self._header(), notes, subject=self._subject())

    def _subject(self) -> dict[str, Any]:
        design, options = self._design, self._study.options
        return {
            "number of rows": len(design.source),
            "arms": design.groups,
            "covariates": sorted(column.name for column in design.columns),
            "method": options.method,
            "kernel": self._weights.parts[0].fit.scaled.kernel.label,
            "use of sample weights": options.sample_weights is not None,
        }

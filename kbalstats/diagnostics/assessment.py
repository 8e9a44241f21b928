"""Measure the balance of a fit once, and find what there is to say about it."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from kbalstats.diagnostics.balance import standardized_differences
from kbalstats.diagnostics.concerns import Concern, concerns
from kbalstats.diagnostics.guidance import covariate_columns, irrelevant_terms
from kbalstats.diagnostics.support import distant_distributions
from kbalstats.diagnostics.terms import measure_terms
from kbalstats.exceptions import warn
from kbalstats.inference.study import Study
from kbalstats.weighting.guided import GuidedFit

# The usual threshold of a love plot.
_VISIBLE = 0.1


@dataclass(frozen=True)
class Assessment:
    """Standardised differences by term, before and after, and the concerns.

    `spared` names the terms that a guided fit left unbalanced, having found them of
    little relevance.
    """

    differences: pd.DataFrame
    concerns: tuple[Concern, ...]
    spared: tuple[str, ...] = ()

    @classmethod
    def of(cls, study: Study) -> Assessment:
        """Assess each subgroup as if it were the whole data."""
        design, weights, estimand = study.design, study.weights, study.estimand
        overall = standardized_differences(
            measure_terms(design, weights.stored), estimand
        )
        found, spared = [], []
        for code, part in enumerate(weights.parts):
            own, prefix = overall, ""
            if design.subgroups is not None:
                terms = measure_terms(
                    design, weights.stored, among=design.subgroups.codes == code
                )
                own = standardized_differences(terms, estimand)
                prefix = f"In the subgroup {part.label}: "
            after, fit, distances = own["after"], part.fit, {}
            if isinstance(fit, GuidedFit) and not fit.unlearned:
                is_spared = after.index.isin(irrelevant_terms(design, fit))
                spared += list(after.index[is_spared & (after.abs() > _VISIBLE)])
                after = after[~is_spared]
            elif not fit.scaled.kernel.is_linear:  # which promises only means
                distances = distant_distributions(
                    covariate_columns(design), weights, part
                )
            found += [c.prefixed(prefix) for c in concerns(fit, after, distances)]
        return cls(overall, tuple(found), tuple(dict.fromkeys(spared)))

    def announce(self, prefix: str = "") -> Assessment:
        """Warn of each concern, and return the assessment."""
        for concern in self.concerns:
            warn(*concern.prefixed(prefix))
        return self

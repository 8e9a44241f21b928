"""Measure the balance of a fit once, and find what there is to say about it."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from kbalstats.diagnostics.balance import standardized_differences
from kbalstats.diagnostics.concerns import Concern, concerns
from kbalstats.diagnostics.measured import measured
from kbalstats.estimation.study import Study
from kbalstats.exceptions import warn


@dataclass(frozen=True)
class Assessment:
    """Standardised differences by term, before and after, and the concerns."""

    differences: pd.DataFrame
    concerns: tuple[Concern, ...]

    @classmethod
    def of(cls, study: Study) -> Assessment:
        """Assess each subgroup as if it were the whole data."""
        design, weights, estimand = study.design, study.weights, study.estimand
        overall = standardized_differences(measured(design, weights.stored), estimand)
        found = []
        for code, part in enumerate(weights.parts):
            own, prefix = overall, ""
            if design.subgroups is not None:
                terms = measured(
                    design, weights.stored, among=design.subgroups.codes == code
                )
                own = standardized_differences(terms, estimand)
                prefix = f"In the subgroup {part.label}: "
            found += [c.prefixed(prefix) for c in concerns(part.fit, own["after"])]
        return cls(overall, tuple(found))

    def announce(self, prefix: str = "") -> Assessment:
        """Warn of each concern, and return the assessment."""
        for concern in self.concerns:
            warn(*concern.prefixed(prefix))
        return self

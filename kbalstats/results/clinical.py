"""What a medical paper asks of the weights of a treatment."""

from __future__ import annotations

from kbalstats.results.outcomes import OutcomeResults


class ClinicalResults(OutcomeResults):
    """Weights that compare arms."""

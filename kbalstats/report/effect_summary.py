"""Lay out the summary of a kernel balancing fit."""

from __future__ import annotations

from kbalstats.diagnostics.assessment import Assessment
from kbalstats.estimation.estimator import Estimator
from kbalstats.estimation.inference import Inference
from kbalstats.estimation.study import Study
from kbalstats.report import facts
from kbalstats.report.coefficient_tables import (
    coefficient_grid,
    error_facts,
    error_notes,
)
from kbalstats.report.grid import Facts, Grid
from kbalstats.report.summary import Summary
from kbalstats.report.text import number


def effect_summary(
    study: Study,
    assessment: Assessment,
    inference: Inference | None,
    outcome: str | None,
    bias: float | None,
    alpha: float,
) -> Summary:
    """Return the summary; without `inference`, of the weights alone."""
    tables: list[Grid] = [_header(study, inference, outcome)]
    notes = []
    if inference is not None:
        tables.append(coefficient_grid(inference.coefficients, alpha))
        notes = error_notes(inference)
        if study.design.clusters and not inference.n_clusters:
            notes.append("It ignores the clusters that the model was given.")
        if not isinstance(inference.estimator, Estimator):
            notes.append("The estimates are those of the statistic that was given.")
        elif inference.estimator.contrast == "pooled":
            notes.append("The coefficients are those of weighted least squares.")
    if bias is not None:
        notes.append(
            "The imbalance that remains could bias the effect by up to about "
            f"{number(bias, 0, 3)}. This is an estimate: the bias bound times the "
            f"norm of a kernel ridge fit of {outcome}. It ignores "
            "unmeasured confounders."
        )
    tables += facts.diagnostics(study, assessment)
    notes += facts.notes(study, assessment)
    return Summary("Kernel Balancing Results", tables, notes)


def _header(study: Study, inference: Inference | None, outcome: str | None) -> Facts:
    options, weights = study.options, study.weights
    left, right = facts.question(
        study.design, study.estimand, outcome, weights.sizes.tolist()
    )
    if options.trimratio is not None:
        right.append(("Rows trimmed", str((~weights.kept).sum())))
    more_left, more_right = facts.method(study)
    left += more_left + facts.named("Sample weights", options.sample_weights)
    right += more_right + facts.named("Base weights", options.base_weights)
    more_left, more_right = error_facts(inference) if inference else ([], [])
    return Facts(left + more_left, right + more_right)

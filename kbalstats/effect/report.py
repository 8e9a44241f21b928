"""Lay out the summary of a kernel balancing fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kbalstats._typing import Array
from kbalstats.effect.estimates import EarlierStop
from kbalstats.inference.coefficients import Coefficients
from kbalstats.inference.requests import Inference
from kbalstats.inference.study import Study
from kbalstats.report import facts
from kbalstats.report.coefficient_tables import (
    coefficient_grid,
    error_facts,
    error_notes,
)
from kbalstats.report.grid import Facts, Grid
from kbalstats.report.summary import Summary
from kbalstats.report.text import number
from kbalstats.results.analysis import Analysis


def effect_summary(
    analysis: Analysis,
    inference: Inference | None,
    outcome: str | None,
    bias: Array | None,
    stops: Sequence[EarlierStop],
    overlap: Sequence[str],
    alpha: float,
) -> Summary:
    """Return the summary; without `inference`, of the weights alone."""
    study = analysis.study
    tables: list[Grid] = [_header(study, inference, outcome)]
    notes = []
    if inference is not None:
        tables.append(coefficient_grid(inference.coefficients, alpha))
        notes = error_notes(inference)
        if inference.estimator is None:
            notes.append("The estimates are those of the statistic that was given.")
        elif inference.estimator.contrast == "pooled":
            notes.append("The coefficients are those of weighted least squares.")
        if bias is not None:
            notes.append(_bias_note(inference.coefficients, bias, outcome))
    notes += [_earlier_stop_note(stop, study) for stop in stops]
    tables += facts.diagnostics(study, analysis.assessment)
    notes += [*analysis.notes(), *overlap]
    method = "Kernel Balancing" if study.weighting.parts else "Weighting"
    return Summary(f"{method} Results", tables, notes)


def _bias_note(coefficients: Coefficients, bias: Array, outcome: str | None) -> str:
    """Give the bias that is largest for its standard error."""
    errors = coefficients.errors
    ratios = np.divide(np.abs(bias), errors, out=np.zeros(len(bias)), where=errors > 0)
    worst = int(ratios.argmax())
    what = "the estimate" if len(bias) == 1 else coefficients.printed[worst]
    note = (
        f"A model of {outcome} suggests that the imbalance left in the covariates "
        f"biases {what} by {number(bias[worst], 0, 2)}"
    )
    if ratios[worst] > 1:
        note += (
            f", which is {ratios[worst]:.1f} standard errors. method='guided' balances "
            "such a model's predictions"
        )
    return f"{note}. This says nothing of unmeasured confounders."


def _earlier_stop_note(stop: EarlierStop, study: Study) -> str:
    where = f"In the subgroup {stop.label}, the" if stop.label else "The"
    values = ", ".join(number(value, 0, 3) for value in stop.estimates)
    verb = "estimate is" if len(stop.estimates) == 1 else "estimates are"
    there = f", where the {verb} {values}" if values else ""
    return (
        f"{where} imbalance was already negligible at r = {stop.n_components}"
        f"{there}. Going further cut the "
        f"effective sample size of the {study.estimand.names[stop.group]} group from "
        f"{stop.ess[0]:.0f} to {stop.ess[1]:.0f}. Consider n_components="
        f"{stop.n_components} or ridge='auto'."
    )


def _header(study: Study, inference: Inference | None, outcome: str | None) -> Facts:
    options, weighting = study.options, study.weighting
    left, right = facts.question(
        study.design, study.estimand, outcome, weighting.sizes.tolist()
    )
    if options.trimratio is not None:
        right.append(("Rows trimmed", str((~weighting.kept).sum())))
    base = weighting.base_option.replace("_", " ").capitalize()
    more_left, more_right = facts.method(study)
    left += more_left + facts.named("Sample weights", options.sample_weights)
    right += more_right + facts.named(base, options.base_weights)
    more_left, more_right = error_facts(inference) if inference else ([], [])
    return Facts(left + more_left, right + more_right)

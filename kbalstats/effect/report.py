"""Build the summary of a kernel balancing fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kbalstats._typing import Array
from kbalstats.effect.estimates import EarlierStop
from kbalstats.inference.requests import Inference
from kbalstats.inference.study import Study
from kbalstats.naming.prose import Alternatives, GroupName, Text, say
from kbalstats.naming.reading import read_name
from kbalstats.naming.records import TermName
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
    weight_notes: Sequence[Text],
    alpha: float,
) -> Summary:
    """Return the summary of a fit: a header, the estimates, diagnostics and notes.

    `analysis` contains the data, the weights and their diagnostics. `inference`
    contains the estimates, whose intervals have confidence level 1 - `alpha`. If there
    is no outcome, `inference` is None and the summary has no estimates. `weight_notes`
    contains notes about the weights, and these notes are printed last.
    """
    study = analysis.study
    tables: list[Grid] = [_header(study, inference, outcome)]
    notes: list[Text] = []
    if inference is not None:
        tables.append(coefficient_grid(inference.coefficients, alpha))
        notes = error_notes(inference)
        if inference.estimator is None:
            notes.append(
                "The estimates are values of the statistic that was passed to "
                "bootstrap()."
            )
        elif inference.estimator.contrast == "pooled":
            notes.append("The coefficients were estimated by weighted least squares.")
    else:
        notes = facts.without_outcome(study, "treatment")
    tables += facts.diagnostics(study, analysis.assessment)
    method = "Kernel Balancing" if study.weighting.parts else "Weighting"
    return Summary(f"{method} Results", tables, [*notes, *weight_notes])


def caveats(
    study: Study,
    inference: Inference | None,
    outcome: str | None,
    bias: Array | None,
    stops: Sequence[EarlierStop],
) -> list[Text]:
    """Return notes on the remaining bias and on any unneeded principal components.

    `inference` contains the estimated effects on `outcome`. `bias`, of shape
    (n_estimates,), is the estimated bias from the remaining covariate imbalance. If
    `inference` or `bias` is None, there is no note on bias.

    Each item of `stops` describes a case in which balancing fewer principal components
    would already have left a negligible imbalance. Each item produces one note.
    """
    notes = [_earlier_stop_note(stop, study) for stop in stops]
    if inference is None or bias is None:
        return notes
    return [bias_note(inference, bias, str(outcome)), *notes]


def bias_note(inference: Inference, bias: Array, outcome: str) -> Text:
    """Return a note on the bias that the remaining covariate imbalance may cause.

    `bias` contains the estimated bias of each effect in `inference`. The note reports
    the effect whose bias is largest relative to its standard error. If that bias
    exceeds one standard error, the note suggests method="guided". For a binary outcome,
    a report states the bias in percentage points.
    """
    coefficients = inference.coefficients
    is_risk = inference.estimator is not None and inference.estimator.are_risks.all()
    errors = coefficients.errors
    ratios = np.divide(np.abs(bias), errors, out=np.zeros(len(bias)), where=errors > 0)
    worst = int(ratios.argmax())
    amount: Text = number(bias[worst], 0, 2)
    if is_risk:  # A report gives risks as percentages.
        amount = Alternatives(
            amount, f"{number(100 * bias[worst], 0, 2)} percentage points"
        )
    size = ""
    advice = ""
    if ratios[worst] > 1:
        size = f", which is {ratios[worst]:.1f} standard errors"
        advice = (
            "Consider method='guided', which chooses weights that balance the "
            "predicted outcome between the groups."
        )
    contrast = say("the contrast {name}", name=coefficients.names[worst])
    return say(
        "A model of {outcome} suggests that the remaining imbalance in the covariates "
        "biases {what} by {bias}{size}. This figure is a rough estimate, and it does "
        "not include any bias from unmeasured confounders.",
        outcome=TermName.of(outcome),
        what="the estimate" if len(bias) == 1 else contrast,
        bias=amount,
        size=size,
        advice=advice,
    )


def _earlier_stop_note(stop: EarlierStop, study: Study) -> Text:
    """Return a note that suggests balancing fewer principal components.

    `stop` describes a smaller number of components at which the imbalance was already
    negligible. The note reports the estimates that are obtained with that number of
    components. The note also says how much the additional components reduced the
    effective sample size. `study` provides the names of the groups.
    """
    where: Text = "The"
    if stop.label:
        where = say("In the subgroup {name}, the", name=read_name(stop.label))
    values = ", ".join(number(value, 0, 3) for value in stop.estimates)
    subject = "estimate is" if len(stop.estimates) == 1 else "estimates are"
    count = stop.n_components
    return say(
        "{where} imbalance was already negligible at {components}{there}. Balancing "
        "more principal components reduced the effective sample size of {group} from "
        "{first:.0f} to {last:.0f}.",
        where=where,
        components=Alternatives(f"r = {count}", f"{count} components"),
        there=f", where the {subject} {values}" if values else "",
        group=GroupName(study.estimand.names[stop.group]),
        first=stop.ess[0],
        last=stop.ess[1],
        advice=f"Consider n_components={count} or ridge='auto'.",
    )


def _header(study: Study, inference: Inference | None, outcome: str | None) -> Facts:
    """Return the two columns of labelled values at the top of the summary.

    The values describe the outcome, the treatment, the estimand, the group sizes and
    the weighting method of `study`. If there are estimates (`inference`), the values
    also describe the standard errors.
    """
    options = study.options
    weighting = study.weighting
    left, right = facts.question(
        study.design, study.estimand, outcome, weighting.sizes.tolist()
    )
    if options.trimratio is not None:
        right.append(("Rows trimmed", str((~weighting.kept).sum())))
    base_label = weighting.base_option.replace("_", " ").capitalize()
    method_left, method_right = facts.method(study)
    left += method_left + facts.named("Sample weights", options.sample_weights)
    right += method_right + facts.named(base_label, options.base_weights)
    if inference:
        errors_left, errors_right = error_facts(inference)
        left += errors_left
        right += errors_right
    return Facts(left, right)

"""Sentences for a paper's Methods, written from what a fit did."""

from __future__ import annotations

from kbalstats._version import __version__
from kbalstats.diagnostics.assessment import Assessment
from kbalstats.diagnostics.guidance import (
    guided_fits,
    interacting_covariates,
    raised_penalties,
    unbalanced_scores,
)
from kbalstats.exceptions import in_words
from kbalstats.inference.requests import Inference
from kbalstats.inference.rules import Bootstrap, Placebos
from kbalstats.inference.study import Study
from kbalstats.naming.labels import Labels
from kbalstats.naming.reading import with_labels
from kbalstats.naming.records import TermName
from kbalstats.report.text import number
from kbalstats.weighting.outcome_models import least_squares_on

_ERRORS = {
    "linearized": "are linearized, and allow for how the weights were found",
    "conditional": "are linearized, and are for the effect among these very rows",
    "nonrobust": "treat the weights as fixed inverse variances",
}


def named(variable: str, labels: Labels) -> str:
    """Return a variable as a sentence calls it."""
    return TermName.of(variable).in_words(labels)


def of_weights(study: Study, assessment: Assessment, labels: Labels) -> list[str]:
    """Say how the weights were chosen, and how well they did."""
    weighting, options, design = study.weighting, study.options, study.design
    names = [column.term.in_words(labels) for column in design.columns]
    terms = in_words(names or ["no covariates"])
    fits = [part.fit for part in weighting.parts]
    if not fits:
        lines = [weighting.sentence(terms)]
    elif weighting.guides:
        outcomes = [design.outcome_variable.label] if design.outcome_variable else []
        outcomes += [name for name, _ in weighting.problem.guides]
        raised = raised_penalties(weighting)
        is_loose = raised or any(map(unbalanced_scores, guided_fits(weighting)))
        verb = "were chosen to balance" if is_loose else "balanced"
        predicted = in_words(named(name, labels) for name in outcomes)
        lines = [
            f"Weights came from kernel balancing (Hazlett 2016) on {terms}, guided by "
            f"the outcome: they {verb} a cross-fitted prediction of "
            f"{predicted}{'' if is_loose else ' closely'}, and "
            f"the covariates with a ridge penalty of {fits[0].ridge:g}."
        ]
        if interacting := interacting_covariates(design, weighting):
            covariates = in_words(term.in_words(labels) for term in interacting)
            lines.append(
                "The prediction was also balanced within subgroups of "
                f"{covariates}, wherever its imbalance in them "
                "was beyond chance."
            )
        lines += [
            f"To avoid extreme weights, all the penalties of {group} were "
            f"multiplied by {multiple:g}, which loosened its balance."
            for group, multiple in raised.items()
        ]
    else:
        kernel, settings = (
            fits[0].scaled.kernel,
            sorted({f"{f.step.setting:g}" for f in fits}),
        )
        what = f"{in_words(settings)} components of a {kernel.label} kernel exactly"
        if fits[0].ridge is not None:
            what = (
                f"a {kernel.label} kernel with a ridge penalty of {in_words(settings)}"
            )
        elif kernel.is_linear and options.n_components is None:
            what = "the means exactly"
        bandwidth = (
            "" if kernel.b is None or fits[1:] else f" (bandwidth {kernel.b:.3g})"
        )
        lines = [
            f"Weights came from kernel balancing (Hazlett 2016) on {terms}, without "
            f"use of any outcome. They balanced {what}{bandwidth}, and were otherwise "
            f"as even as the {options.divergence.replace('_', ' ')} divergence allows."
        ]
    if design.subgroups is not None:
        within = ":".join(named(name, labels) for name in design.subgroups.variables)
        lines.append(f"They were found within each level of {within}.")
    if options.exact is not None:
        exact = with_labels(options.exact, labels)
        lines.append(f"The means of {exact} were balanced exactly.")
    if options.max_weight is not None:
        cap = options.max_weight
        lines.append(f"Weights were capped at {cap:g} times the group mean.")
    if options.sample_weights is not None:
        lines.append("They include the sample weights.")
    lines += study.estimand.target.sentences(design, labels)
    estimand, after = study.estimand, assessment.differences.iloc[:, -1].abs()
    sizes = in_words(
        number(weighting.ess[g], 0)
        + (
            f" in the {labels.arm(estimand.names[g])} group"
            if estimand.contrasts
            else ""
        )
        for g in estimand.reweighted
    )
    lines.append(f"The effective sample size was {sizes}.")
    if len(after):
        measure = (
            "standardised difference" if len(estimand.groups) > 1 else "correlation"
        )
        lines.append(f"The largest {measure} after weighting was {after.max():.2f}.")
    return lines


def of_errors(inference: Inference, terms: str | None, labels: Labels) -> list[str]:
    """Say how the estimate was adjusted, and what its standard error is.

    `terms` are those of the outcome model, if the user spelt it out.
    """
    rule, kind = inference.coefficients.rule, inference.cov_type
    how = _ERRORS.get(
        kind,
        f"are robust ({inference.error_name.removeprefix('fixed, ')}), and treat the "
        "weights as fixed",
    )
    if isinstance(rule, Bootstrap):
        again = (
            "" if inference.holds_weights else ", with the weights found anew in each"
        )
        how = f"and percentile intervals are from {len(rule.draws)} bootstrap draws"
        how += again
    elif isinstance(rule, Placebos):
        how = f"are from {len(rule.draws)} placebo treatments"
        how += ", and the p-value is a rank among them" * rule.is_ranked
    lines = [f"Standard errors {how}."]
    if inference.n_clusters:
        lines.append(
            f"They allow for {in_words(map(str, inference.n_clusters))} clusters."
        )
    if inference.adjustment:
        model = inference.adjustment
        if terms is not None:
            model = least_squares_on(with_labels(terms, labels))
        lines.insert(0, f"The estimate was adjusted by {model}.")
    return lines


def of_flow(flow: list[tuple[str, int]]) -> str:
    """Say what became of the rows or units, from all of them to those used."""
    (noun, total), *lost, (_, used) = flow
    steps = [
        f"{count:,} were {why[0].lower()}{why[1:]}" for why, count in lost if count
    ]
    every = f"{total:,} {noun.split()[0].lower()}"
    if not steps:
        return f"All {every} were used."
    return f"Of {every}, {in_words(steps)}, which left {used:,}."


def of_software() -> str:
    """Name the version, and what to cite."""
    return (
        f"We used kbalstats {__version__}, which implements Hazlett, C. (2016), Kernel "
        "Balancing: A flexible non-parametric weighting procedure for estimating "
        "causal effects, working paper."
    )

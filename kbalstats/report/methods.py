"""Sentences for a paper's Methods, written from what a fit did."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable

from kbalstats._version import __version__
from kbalstats.diagnostics.assessment import Assessment
from kbalstats.diagnostics.guidance import (
    guided_fits,
    interacting_covariates,
    raised_penalties,
    unbalanced_scores,
)
from kbalstats.inference.requests import Inference
from kbalstats.inference.rules import Bootstrap, Placebos
from kbalstats.inference.study import Study
from kbalstats.report.text import number

WHOM = {
    "ATT": "the treated (ATT)",
    "ATC": "the controls (ATC)",
    "ATE": "the whole sample (ATE)",
    "ATO": "the population in which the arms overlap (ATO)",
    "target": "a target population",
}
_MARK = "\0"
_ERRORS = {
    "linearized": "are linearized, and allow for how the weights were found",
    "conditional": "are linearized, and are for the effect among these very rows",
    "nonrobust": "treat the weights as fixed inverse variances",
}


def named(name: object) -> str:
    """Mark the user's names in a sentence. Only they are relabelled."""
    return _MARK + re.sub(r"\bC\((\w+)\)", r"\1", str(name)) + _MARK


def paragraph(sentences: list[str], rename: Callable[[str], str]) -> str:
    """Join sentences, with what is marked in them renamed."""
    parts = " ".join(sentences).split(_MARK)
    parts[1::2] = map(rename, parts[1::2])
    return "".join(parts)


def in_words(names: Iterable[str]) -> str:
    """Write "a", "a and b", or "a, b and c"."""
    *first, last = list(names)
    return " and ".join(filter(None, [", ".join(first), last]))


def of_weights(study: Study, assessment: Assessment) -> list[str]:
    """Say how the weights were chosen, and how well they did."""
    weighting, options, design = study.weighting, study.options, study.design
    terms = in_words(
        [named(column.name) for column in design.columns] or ["no covariates"]
    )
    fits = [part.fit for part in weighting.parts]
    if weighting.is_fixed:
        lines = ["The weights were found elsewhere."]
    elif not fits:
        lines = [f"Kernel weights made the dose nearly independent of {terms}."]
    elif weighting.guides:
        outcomes = [design.outcome_variable.label] if design.outcome_variable else []
        outcomes += [name for name, _ in weighting.problem.guides]
        raised = raised_penalties(weighting)
        is_loose = raised or any(map(unbalanced_scores, guided_fits(weighting)))
        verb = "were chosen to balance" if is_loose else "balanced"
        lines = [
            f"Weights came from kernel balancing (Hazlett 2016) on {terms}, guided by "
            f"the outcome: they {verb} a cross-fitted prediction of "
            f"{in_words(map(named, outcomes))}{'' if is_loose else ' closely'}, and "
            f"the covariates with a ridge penalty of {fits[0].ridge:g}."
        ]
        if interacting := interacting_covariates(design, weighting):
            lines.append(
                "The prediction was also balanced within subgroups of "
                f"{in_words(map(named, interacting))}, wherever its imbalance in them "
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
    within, cap = design.subgroups and design.subgroups.name, options.max_weight
    given = {
        f"They were found within each level of {named(within)}.": within,
        f"The means of {named(options.exact)} were balanced exactly.": options.exact,
        f"No weight could pass {cap} times its group's mean.": cap,
        "They include the sample weights.": options.sample_weights,
    }
    lines += [sentence for sentence, option in given.items() if option is not None]
    estimand, after = study.estimand, assessment.differences.iloc[:, -1].abs()
    sizes = in_words(
        number(weighting.ess[g], 0)
        + f" in the {estimand.names[g]} group" * bool(estimand.contrasts)
        for g in estimand.reweighted
    )
    lines.append(f"The effective sample size was {sizes}.")
    if len(after):
        measure = (
            "standardised difference" if len(estimand.groups) > 1 else "correlation"
        )
        lines.append(f"The largest {measure} after weighting was {after.max():.2f}.")
    return lines


def of_errors(inference: Inference) -> list[str]:
    """Say how the estimate was adjusted, and what its standard error is."""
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
        model, on, terms = inference.adjustment.partition(" on ")
        lines.insert(0, f"The estimate was adjusted by {model}{on}{named(terms)}.")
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

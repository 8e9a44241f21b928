"""What a guided fit learned, by the names of the covariates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import Column
from kbalstats.diagnostics.balance import Measured, row_masses
from kbalstats.diagnostics.concerns import Concern
from kbalstats.exceptions import DataWarning
from kbalstats.formula.design import Design
from kbalstats.learning.stack import LEAST_CLUSTERS, LEAST_ROWS, Guide
from kbalstats.naming.labels import Labels
from kbalstats.naming.records import TermName, VariableName
from kbalstats.weighting.base import Weighting
from kbalstats.weighting.guided import GuidedFit

# A covariate matters with this much evidence, and this share of an equal relevance.
_EVIDENCE, _SHARE = 6.0, 0.5


@dataclass(frozen=True)
class ScoreName(VariableName):
    """The prediction of the outcome `label`, in a `group` if each has its own."""

    group: str | None = None

    def from_parts(self, labels: Labels) -> str:
        whose = "" if self.group is None else f", {labels.arm(self.group)}"
        return f"({labels.variable(self.label)} score{whose})"


def guided_fits(weighting: Weighting) -> list[GuidedFit]:
    """Return the fit of each subgroup, or none if the weights were not guided."""
    return [part.fit for part in weighting.parts if isinstance(part.fit, GuidedFit)]


def covariate_columns(design: Design) -> tuple[Column, ...]:
    """Return the columns that are covariates, and not only `exact` terms."""
    covariates = design.covariates
    return design.columns[: covariates.numeric.shape[1] + covariates.factors.shape[1]]


def relevance(design: Design, weighting: Weighting) -> pd.Series:
    """Return each covariate's relevance. Subgroups count by their target mass."""
    shares = [weighting.target[part.rows].sum() for part in weighting.parts]
    mixed = np.dot(shares, [fit.relevance for fit in guided_fits(weighting)])
    names = [column.name for column in covariate_columns(design)]
    return pd.Series(
        _in_order(design, mixed), pd.Index(names, name="term"), name="relevance"
    )


def relevant_terms(design: Design, weighting: Weighting) -> set[str]:
    """Name the lines of the balance table that matter to the outcome anywhere."""
    matters = [
        (fit.evidence > _EVIDENCE) & (fit.relevance > _SHARE / len(fit.relevance))
        for fit in guided_fits(weighting)
    ]
    flags = _in_order(design, np.any(matters, axis=0))
    pairs = zip(covariate_columns(design), flags, strict=True)
    return {name for c, is_so in pairs if is_so for name in c.levels or [c.name]}


def interacting_covariates(design: Design, weighting: Weighting) -> list[TermName]:
    """Name the covariates within whose subgroups a score was balanced too."""
    columns = covariate_columns(design)
    is_named = np.zeros(len(columns), dtype=bool)
    for fit in guided_fits(weighting):
        is_named[list(fit.interacting)] = True
    pairs = zip(columns, _in_order(design, is_named), strict=True)
    return [column.term for column, is_so in pairs if is_so]


def raised_penalties(weighting: Weighting) -> dict[str, float]:
    """Return the multiple of each penalty that was raised, by "the treated group"."""
    estimand, raised = weighting.problem.estimand, {}
    for part, fit in zip(weighting.parts, guided_fits(weighting), strict=False):
        where = f" in the subgroup {part.label}" if len(weighting.parts) > 1 else ""
        multiples = np.broadcast_to(fit.multiples, len(estimand.reweighted))
        for group, multiple in zip(estimand.reweighted, multiples, strict=True):
            if multiple > 1:
                raised[f"the {estimand.names[group]} group{where}"] = float(multiple)
    return raised


def score_terms(
    design: Design, weighting: Weighting, among: Array | None
) -> list[Measured]:
    """Return each outcome score as a term of the balance table, `among` some rows."""
    estimand = weighting.problem.estimand
    scores: dict[TermName, Array] = {}
    for part, fit in zip(weighting.parts, guided_fits(weighting), strict=False):
        for guide, group in _scores(fit):
            whose = estimand.names[group] if estimand.reweighted[1:] else None
            name = TermName((ScoreName(guide.name or "outcome", group=whose),))
            blank = np.full(len(weighting.values), np.nan)
            scores.setdefault(name, blank)[part.rows] = guide.stacks[group].score
    terms = []
    for name, score in scores.items():
        present = ~np.isnan(score) & (True if among is None else among)
        if design.rows.by_group(weighting.values * present).all():
            column = Column(name, score[present])
            terms.append((column, row_masses(design, weighting, present)))
    return terms


def _scores(fit: GuidedFit) -> Iterator[tuple[Guide, int]]:
    """Yield each outcome with each group whose score of it was balanced."""
    for guide in fit.guides:
        for group in fit.problem.estimand.reweighted:
            if group in guide.stacks:
                yield guide, group


def _in_order(design: Design, values: Array) -> Array:
    """Turn values that have the numeric covariates first into the formula's order."""
    is_factor = [column.levels is not None for column in covariate_columns(design)]
    return values[np.argsort(np.argsort(is_factor, kind="stable"))]


def guided_remedy(weighting: Weighting) -> list[str]:
    """Return guided balancing as a remedy for bias, if these data allow it."""
    problem, options = weighting.problem, weighting.options
    if options.method == "guided" or weighting.weighted.sum() < LEAST_ROWS:
        return []
    if problem.holdout is not None and len(np.unique(problem.holdout)) < LEAST_CLUSTERS:
        return []
    if problem.outcome is None and not problem.estimand.contrasts:
        return []  # guide= is only for arms
    remedy = "method='guided'"
    if names := options.not_for_guided():
        remedy += f" in place of {' and '.join(names)}"
    if problem.outcome is None:
        remedy += " with the outcome in guide="
    return [remedy]


def limits_of_learning(fit: GuidedFit) -> list[Concern]:
    """Say what there was too little to learn from, and what was done instead."""
    problem, learned, messages = fit.problem, [g.name for g in fit.guides], []
    if missed := [n or "the outcome" for n, _ in problem.outcomes if n not in learned]:
        instead = (
            "The weights follow the other outcomes."
            if learned
            else "The weights fall back to scale='rank' with a ridge penalty, and do "
            "not use the outcome."
        )
        messages.append(
            f"There is too little for method='guided' to learn {' or '.join(missed)} "
            f"from: it takes {LEAST_ROWS} rows, {LEAST_CLUSTERS} clusters if there are "
            f"any, and an outcome that varies. {instead}"
        )
    size = np.isin(problem.rows.group, problem.estimand.observed).sum()
    if learned and 2 * len(fit.relevance) > size:
        messages.append(
            f"{size:,} rows are too few to learn which of {len(fit.relevance):,} "
            "covariates matter. Unless only a few do, the estimate is biased and its "
            "interval too narrow. Keep those that you know to be confounders."
        )
    return [Concern(message, DataWarning) for message in messages]


def unbalanced_scores(fit: GuidedFit) -> list[str]:
    """Name each score that is further from its target than the estimate's own noise."""
    rows, estimand, symptoms = fit.problem.rows, fit.problem.estimand, []
    for (name, outcome, stacks), group in _scores(fit):
        stack = stacks[group]
        weights = fit.weights * (rows.group == group)
        gap = (weights - estimand.target_of(rows)) @ stack.score
        # With long tails, the rows that have weight may be noisier than the rest.
        residuals = np.nan_to_num(outcome - stack.score)
        noise = np.linalg.norm(weights * residuals)
        if abs(gap) > max(noise, stack.noise * np.linalg.norm(weights)):
            size = np.format_float_positional(abs(gap), 3, fractional=False, trim="-")
            symptoms.append(
                f"the weights leave a gap of {size} in the {name or 'outcome'} score "
                f"of the {estimand.names[group]} group"
            )
    return symptoms

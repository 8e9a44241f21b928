"""What a guided fit learned, by the names of the covariates."""

from __future__ import annotations

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import Column
from kbalstats.diagnostics.balance import Measured, row_masses
from kbalstats.formula.design import Design
from kbalstats.learning.stack import LEAST_CLUSTERS, LEAST_ROWS
from kbalstats.weighting.base import Weighting
from kbalstats.weighting.guided import GuidedFit

# A covariate matters with this much evidence, and this share of an equal relevance.
_EVIDENCE, _SHARE = 6.0, 0.5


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


def irrelevant_terms(design: Design, fit: GuidedFit) -> list[str]:
    """Name the lines of the balance table that have little to do with the outcome."""
    matters = (fit.evidence > _EVIDENCE) & (fit.relevance > _SHARE / len(fit.relevance))
    pairs = zip(covariate_columns(design), _in_order(design, matters), strict=True)
    return [name for c, kept in pairs if not kept for name in c.levels or [c.name]]


def score_terms(
    design: Design, weighting: Weighting, among: Array | None
) -> list[Measured]:
    """Return each outcome score as a term of the balance table, `among` some rows."""
    terms, estimand = [], weighting.problem.estimand
    for group in estimand.reweighted:
        score = np.full(len(weighting.values), np.nan)
        for part, fit in zip(weighting.parts, guided_fits(weighting), strict=False):
            if group in fit.stacks:
                score[part.rows] = fit.stacks[group].score
        present = ~np.isnan(score) & (True if among is None else among)
        if design.rows.by_group(weighting.values * present).all():
            name = f", {estimand.names[group]}" if estimand.reweighted[1:] else ""
            column = Column(f"(outcome score{name})", score[present])
            terms.append((column, row_masses(design, weighting.stored, present)))
    return terms


def _in_order(design: Design, values: Array) -> Array:
    """Turn values that have the numeric covariates first into the formula's order."""
    is_factor = [column.levels is not None for column in covariate_columns(design)]
    return values[np.argsort(np.argsort(is_factor, kind="stable"))]


def too_small(fit: GuidedFit) -> str:
    """Say which groups had too little to learn from, and what was done instead."""
    names = " and ".join(fit.scaled.estimand.names[group] for group in fit.unlearned)
    instead = (
        "Its weights follow what was learned from the rest."
        if fit.stacks
        else "The weights fall back to scale='rank' with a ridge penalty, and do not "
        "use the outcome."
    )
    return (
        f"There is too little in the {names} group for method='guided' to learn from: "
        f"it takes {LEAST_ROWS} rows, {LEAST_CLUSTERS} clusters if there are any, and "
        f"an outcome that varies. {instead}"
    )


def unbalanced_scores(fit: GuidedFit) -> list[str]:
    """Name each score that is further from its target than the estimate's own noise."""
    rows, estimand, symptoms = fit.problem.rows, fit.problem.estimand, []
    for group, stack in fit.stacks.items():
        weights = fit.weights * (rows.group == group)
        gap = (weights - estimand.target_of(rows)) @ stack.score
        if abs(gap) > stack.noise * np.linalg.norm(weights):
            symptoms.append(
                f"the outcome score of the {estimand.names[group]} group stays "
                f"{abs(gap):.3g} from the target's"
            )
    return symptoms

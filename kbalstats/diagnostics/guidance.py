"""What a guided fit learned, by the names of the covariates."""

from __future__ import annotations

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import Column
from kbalstats.diagnostics.balance import Measured
from kbalstats.diagnostics.terms import row_masses
from kbalstats.formula.design import Design
from kbalstats.weighting.guided import GuidedFit
from kbalstats.weighting.procedure import Weights

# A covariate matters with this much evidence, and this share of an equal relevance.
_EVIDENCE, _SHARE = 6.0, 0.5


def guided_fits(weights: Weights) -> list[GuidedFit]:
    """Return the fit of each subgroup, or none if the weights were not guided."""
    return [part.fit for part in weights.parts if isinstance(part.fit, GuidedFit)]


def covariate_columns(design: Design) -> tuple[Column, ...]:
    """Return the columns that are covariates, and not only `exact` terms."""
    covariates = design.covariates
    return design.columns[: covariates.numeric.shape[1] + covariates.factors.shape[1]]


def relevance(design: Design, weights: Weights) -> pd.Series:
    """Return each covariate's relevance. Subgroups count by their target mass."""
    shares = [weights.target[part.rows].sum() for part in weights.parts]
    mixed = np.dot(shares, [fit.relevance for fit in guided_fits(weights)])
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
    design: Design, weights: Weights, among: Array | None
) -> list[Measured]:
    """Return each outcome score as a term of the balance table, `among` some rows."""
    terms, estimand = [], weights.problem.estimand
    for group in estimand.reweighted:
        score = np.full(len(weights.values), np.nan)
        for part, fit in zip(weights.parts, guided_fits(weights), strict=False):
            if group in fit.stacks:
                score[part.rows] = fit.stacks[group].score
        present = ~np.isnan(score) & (True if among is None else among)
        if design.rows.by_group(weights.values * present).all():
            name = f", {estimand.groups[group]}" * (len(estimand.reweighted) > 1)
            column = Column(f"(outcome score{name})", score[present])
            terms.append((column, row_masses(design, weights.stored, present)))
    return terms


def _in_order(design: Design, values: Array) -> Array:
    """Turn values that have the numeric covariates first into the formula's order."""
    is_factor = [column.levels is not None for column in covariate_columns(design)]
    return values[np.argsort(np.argsort(is_factor, kind="stable"))]

"""Measure the balance of groups once, and find what there is to say about it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from kbalstats._typing import Array
from kbalstats.diagnostics.balance import measure_terms, standardized_differences
from kbalstats.diagnostics.concerns import (
    REAL,
    Concern,
    Remainder,
    announce,
    rough_kernel,
    share_left,
)
from kbalstats.diagnostics.guidance import (
    covariate_columns,
    irrelevant_terms,
    too_small,
    unbalanced_scores,
)
from kbalstats.diagnostics.support import absent_in_design, distant_distributions
from kbalstats.exceptions import DataWarning, OverlapError
from kbalstats.formula.design import Design
from kbalstats.inference.sampling import Strata
from kbalstats.inference.study import Study
from kbalstats.options import Options
from kbalstats.weighting.base import Part, Weighting
from kbalstats.weighting.estimand import Estimand
from kbalstats.weighting.guided import GuidedFit

# The usual threshold of a love plot.
_VISIBLE = 0.1


@dataclass(frozen=True)
class Assessment:
    """Differences by term, before and after weighting, and the concerns.

    `spared` names the terms that a guided fit left unbalanced, having found them of
    little relevance.
    """

    differences: pd.DataFrame
    concerns: tuple[Concern, ...]
    spared: tuple[str, ...] = ()

    @classmethod
    def of(cls, study: Study, known: Sequence[Concern] = ()) -> Assessment:
        """Assess each subgroup by itself. Any `known` concerns come first."""
        design, weighting, estimand = study.design, study.weighting, study.estimand

        def differences(among: Array | None) -> pd.DataFrame:
            terms = measure_terms(design, weighting.stored, among=among)
            return standardized_differences(terms, estimand)

        overall, concerns, spared = differences(None), list(known), []
        if not weighting.parts:
            ess = {estimand.names[g]: weighting.ess[g] for g in estimand.reweighted}
            remainder = Remainder(differences=overall["after"], ess=ess)
            concerns += remainder.concerns(weighting.advice)
        for code, part in enumerate(weighting.parts):
            after, prefix = overall["after"], ""
            if design.subgroups is not None:
                after = differences(design.subgroups.codes == code)["after"]
                prefix = f"In the subgroup {part.label}: "
            if isinstance(part.fit, GuidedFit) and not part.fit.unlearned:
                is_spared = after.index.isin(irrelevant_terms(design, part.fit))
                spared += list(after.index[is_spared & (after.abs() > _VISIBLE)])
                after = after[~is_spared]
            concerns += [c.prefixed(prefix) for c in _of_kernel_fit(study, part, after)]
        return cls(overall, tuple(concerns), tuple(dict.fromkeys(spared)))


def assess(
    kind: type[Weighting],
    design: Design,
    options: Options,
    estimand: Estimand,
    strata: Strata | None = None,
) -> tuple[Study, Assessment]:
    """Find weights of some kind for groups, assess them, and warn of each concern."""
    try:
        study = Study.fit(kind, design, options, estimand, strata)
    except OverlapError as error:  # an absent level may be why
        causes = [concern.message for concern in absent_in_design(design, estimand)]
        error.args = (" ".join([str(error), *causes]),)
        raise
    absent = absent_in_design(design, estimand, study.weighting.kept)
    assessment = Assessment.of(study, absent)
    announce(assessment.concerns)
    return study, assessment


def _of_kernel_fit(study: Study, part: Part, after: pd.Series) -> list[Concern]:
    """Return the concerns of one part, given the differences that it leaves."""
    fit, estimand, concerns = part.fit, study.estimand, []
    ess = {estimand.names[group]: fit.step.ess[group] for group in estimand.reweighted}
    if isinstance(fit, GuidedFit) and fit.unlearned:
        concerns.append(Concern(too_small(fit), DataWarning))
    if isinstance(fit, GuidedFit) and fit.stacks:
        remainder = Remainder(
            differences=after, ess=ess, symptoms=unbalanced_scores(fit)
        )
    else:
        stages = (getattr(stage, fit.criterion) for stage in (fit.before, fit.after))
        is_real = fit.before.bias_bound > REAL * fit.chance.bias_bound
        remainder = Remainder(
            differences=after, ess=ess, share=share_left(*stages, is_real=is_real)
        )
    concerns += remainder.concerns(study.weighting.advice)
    # Guided weights promise only what is relevant, and the linear kernel only means.
    is_guided = isinstance(fit, GuidedFit) and not fit.unlearned
    if not (is_guided or fit.scaled.kernel.is_linear):
        columns = covariate_columns(study.design)
        concerns += distant_distributions(columns, study.weighting, part)
    return concerns + rough_kernel(fit)

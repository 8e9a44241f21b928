"""The difference in means that a fit of arms reports."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from kbalstats.inference.estimator import Estimator
from kbalstats.inference.requests import Inference, infer
from kbalstats.inference.statistics import Mean
from kbalstats.inference.study import Study
from kbalstats.naming.records import Name, Record
from kbalstats.weighting.outcome_models import OutcomeModel


def effect(
    study: Study,
    cov_type: str,
    keywords: Mapping[str, Any] | None = None,
    model: OutcomeModel | None = None,
) -> Inference:
    """Return the effect, named after the treatment; or each contrast between arms."""
    design = study.design
    assert design.outcome is not None
    name: Record = design.treatment.variable.term
    if study.estimand.has_several_contrasts:
        name = Name()
    estimator = Estimator((Mean(name, design.outcome),), model=model)
    return infer(study, estimator, cov_type, keywords)


def effect_of_fit(study: Study) -> Inference | None:
    """Return the effect as the fit's options ask for it, if there is an outcome."""
    if study.design.outcome is None:
        return None
    options = study.options
    if options.standard_error != "fixed" or not study.design.clusters:
        return effect(study, options.standard_error, options.cov_kwds)
    # Clusters that only a model's other fits declared do not change what HC2 means.
    return replace(effect(study.unclustered(), "fixed"), ignores_clusters=True)

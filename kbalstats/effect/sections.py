"""What a fit of arms puts into a report."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from kbalstats.inference.requests import Inference
from kbalstats.naming.labels import Labels
from kbalstats.naming.records import Name, Phrase, Record
from kbalstats.report.journal import ArmValues
from kbalstats.report.sections import Exhibit
from kbalstats.results.analysis import Analysis
from kbalstats.results.caption import Caption
from kbalstats.results.estimates import Estimates
from kbalstats.results.exhibits import estimates_table


def effect_exhibits(
    analysis: Analysis, inference: Inference, caption: Caption, labels: Labels
) -> Iterator[Exhibit]:
    """Yield the effect beside each arm's own value, and a figure of several effects."""
    study, estimator = analysis.study, inference.estimator
    if estimator is None or not inference.is_difference:  # a bootstrap of a model
        yield from Estimates(inference, caption)._exhibits(labels)
        return
    if inference.levels is None:  # which an earlier release did not store
        rows = np.arange(len(study.design.used))
        inference = replace(
            inference, levels=estimator.levels(study.weighting, rows)[0]
        )
        caption = replace(caption, arms=ArmValues.of(inference, study.estimand))

    outcome = study.design.roles["outcome"].term
    names: list[Record] = [outcome]
    if study.estimand.has_several_contrasts:
        names = [Name.of(arms) for arms in study.estimand.contrast_arms()]
    treatment = study.design.treatment.variable.term
    title = Phrase(("Effect of ", treatment, " on ", outcome))
    caption = replace(caption, quantity=title)
    index = pd.Index([name.written(labels) for name in names])
    measure = estimator.measure
    table = estimates_table(inference, caption, labels, index=index, measure=measure)
    yield table
    if len(names) > 1:
        estimates = Estimates(inference, replace(caption, quantity=measure))
        yield Exhibit(table.title, estimates.plot(labels=labels.given))

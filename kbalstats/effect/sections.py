"""The table and the figure that show the estimated effect in a report."""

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
from kbalstats.weighting.estimand import Estimand


def effect_exhibits(
    analysis: Analysis, inference: Inference, caption: Caption, labels: Labels
) -> Iterator[Exhibit]:
    """Yield a table of the effect and of the mean in each arm, for a report.

    With three or more arms, a figure of the effects follows the table. `analysis`
    contains the data and the weights, and `inference` contains the estimates. `caption`
    contains the title and the notes of the estimates. `labels` contains the names that
    the user wants to display for the variables and arms.
    """
    study = analysis.study
    estimator = inference.estimator
    if estimator is None or not inference.is_difference:
        # These are bootstrap results for a regression or for a user's statistic.
        yield from Estimates(inference, caption)._exhibits(labels)
        return
    if inference.levels is None:
        # Results that were saved in an older format lack the means of the arms.
        rows = np.arange(len(study.design.used))
        arm_means, _ = estimator.levels(study.weighting, rows)
        inference = replace(inference, levels=arm_means)
        caption = replace(caption, arms=ArmValues.of(inference, study.estimand))

    roles = study.design.roles
    yield from difference_exhibits(
        inference,
        caption,
        labels,
        study.estimand,
        treatment=roles["treatment"].term,
        outcome=roles["outcome"].term,
    )


def difference_exhibits(
    inference: Inference,
    caption: Caption,
    labels: Labels,
    estimand: Estimand,
    *,
    treatment: Record,
    outcome: Record,
) -> Iterator[Exhibit]:
    """Yield the table, and any figure, of the effect of `treatment` on `outcome`."""
    estimator = inference.estimator
    assert estimator is not None
    names: list[Record] = [outcome]
    if estimand.has_several_contrasts:
        names = [Name.of(arms) for arms in estimand.contrast_arms()]
    title = Phrase(("Effect of ", treatment, " on ", outcome))
    caption = replace(caption, quantity=title)
    index = pd.Index([name.to_text(labels) for name in names])
    measure = estimator.measure
    table = estimates_table(inference, caption, labels, index=index, measure=measure)
    yield table
    if len(names) > 1:
        estimates = Estimates(inference, replace(caption, quantity=measure))
        yield Exhibit(table.title, estimates.plot(labels=labels.given))

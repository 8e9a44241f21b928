"""What a summary says of a panel, its cohorts and its inference."""

from __future__ import annotations

import numpy as np
import pandas as pd

from kbalstats.exceptions import counted, in_words
from kbalstats.inference.requests import Inference
from kbalstats.inference.rules import Bootstrap, Placebos
from kbalstats.naming.labels import Labels
from kbalstats.panel.study import PanelStudy
from kbalstats.report import facts
from kbalstats.report.coefficient_tables import (
    coefficient_grid,
    error_facts,
    error_notes,
)
from kbalstats.report.facts import settings_note, weights_given
from kbalstats.report.grid import Facts, Grid
from kbalstats.report.methods import named
from kbalstats.report.summary import Summary
from kbalstats.report.table import Table
from kbalstats.report.text import alike, number

_SETTINGS = (
    *("b", "scale", "categorical", "divergence", "n_components", "criterion"),
    *("center", "exact", "max_weight", "missing"),
)

_GUIDED = (
    "Each unit is set against its own earlier outcomes, by time weights that were "
    "learned from the controls. This assumes that, untreated, the treated would have "
    "followed the same factors as the controls, if to a different degree."
)
_GAPS = (
    "Each period is estimated from the units that have it and a baseline. Whether a "
    "row is missing must be unrelated to its outcome, given the unit's history."
)
_GRID = (
    "For each cohort: the earlier periods that are balanced, the controls' effective "
    "sample size, and the root mean square gap until treatment, before and after "
    "weighting."
)


def period_names(periods: pd.Index) -> list[str]:
    """Write periods briefly: a date without its midnight, a year without decimals."""
    if periods.dtype.kind == "f":
        return [f"{period:.15g}" for period in periods]
    return list(periods.astype(str))


def panel_question(study: PanelStudy) -> facts.Sides:
    """Return what is estimated and from which units."""
    panel, names = study.panel, period_names(study.panel.periods)
    left = [
        ("Dep. Variable", panel.outcome_name),
        ("Treatment", panel.treatment_name),
        ("Periods", f"{names[0]} to {names[-1]}"),
    ]
    right = [
        ("Treated units", str(sum(len(cohort.members) for cohort in study.cohorts))),
        ("Control units", str(len(study.cohorts[0].controls))),
        ("Units dropped", str(panel.n_dropped)),
    ]
    if study.recipe.is_guided:
        left.append(("Method", "guided"))
    if panel.uses_later:
        left.append(("Controls", "not yet treated"))
    if panel.anticipation:
        right.append(("Anticipation", counted(panel.anticipation, "period")))
    if gaps := np.isnan(panel.outcome).sum():
        right.append(("Gaps kept", f"{gaps} of {panel.outcome.size}"))
    return left, right


def panel_summary(
    study: PanelStudy, inference: Inference, notes: list[str], alpha: float
) -> Summary:
    """Return the effect with its interval, and how well each cohort is matched."""
    recipe, (left, right) = study.recipe, panel_question(study)
    kernels = [
        p.fit.scaled.kernel.label for c in study.paths for p in c.weighting.parts
    ]
    left += [
        ("Kernel", kernels[0] if kernels else "none"),
        *weights_given(recipe.options),
    ]
    baseline = {True: "yes", False: "no", "last": "by the last period"}[recipe.demean]
    right.append(("Demeaned", "by time weights" if recipe.is_guided else baseline))
    kind, counts = error_facts(inference)
    tables = [
        Facts(left + kind, right + counts),
        coefficient_grid(inference.coefficients, alpha),
        _cohort_grid(study),
    ]
    return Summary(
        "Trajectory Balancing Results", tables, [*error_notes(inference), *notes, _GRID]
    )


def _cohort_grid(study: PanelStudy) -> Grid:
    """Return each cohort's size, its weights' spread, and its earlier gaps."""
    names, rows = period_names(study.panel.periods), []
    for cohort, paths in zip(study.cohorts, study.paths, strict=True):
        masses, parts = paths.masses, paths.weighting.parts
        gaps = (masses[0] - masses[1:]) @ paths.outcome[:, : cohort.start]
        rows.append(
            [
                names[cohort.adoption],
                str(len(cohort.members)),
                str(len(paths.balanced)),
                f"{parts[0].fit.step.setting:g}" if parts else "",
                number(paths.weighting.ess[0], 1),
                *alike(np.sqrt(np.mean(gaps**2, axis=1))),
            ]
        )
    setting = "r" if study.recipe.options.ridge is None else "ridge"
    header = ["Cohort", "units", "periods", setting, "ESS", "gap before", "gap after"]
    return Grid(header, rows)


def panel_notes(
    study: PanelStudy, inference: Inference, *, adjusted: bool
) -> list[str]:
    """Return what the estimates and their errors rest on."""
    (bias,), notes, rule = (
        alike(study.effects.bias[:1]),
        [],
        inference.coefficients.rule,
    )
    source = (
        f"Regression to the mean and imbalance bias the effect by an estimated {bias}"
    )
    if study.recipe.is_guided:
        notes.append(_GUIDED)
        source = f"Imbalance in the covariates biases the effect by an estimated {bias}"
    if adjusted:
        notes.append(f"{source}, which has been taken off.")
    elif study.effects.labels:
        counts = "do not count" if isinstance(rule, Bootstrap) else "count"
        notes.append(
            f"{source}. The standard errors {counts} that; adjust() takes it off."
        )
    if study.recipe.model != "kernel" and study.effects.labels:
        notes.append(
            f"The imbalance is judged by {' and by '.join(study.effects.labels)}."
        )
    if isinstance(rule, Placebos):
        failed = f" ({rule.n_failed} more had no weights)" if rule.n_failed else ""
        use = "The controls are too few for a test by ranks."
        if rule.is_ranked:
            use = (
                "The rank p is the share of all the fits, the real one included, whose "
                "estimate is at least as large in size, once each is divided by a "
                "standard error that counts its own bias. Intervals invert that test."
            )
        notes.append(f"There are {len(rule.draws)} placebos{failed}. {use}")
    if held := study.cohorts[0].held_out:
        notes.append(
            f"This is a placebo test: treatment is dated {held} earlier than it was, "
            "and the treated periods are left out. The true effect is zero."
        )
    if np.isnan(study.panel.outcome).any():
        notes.append(_GAPS)
    return notes + settings_note(study.recipe.options, _SETTINGS)


def cohort_table(study: PanelStudy) -> Table:
    """Return the summary's table of the cohorts."""
    header, *rows = _cohort_grid(study).data
    table = Table(rows, columns=header).set_index("Cohort")
    table.attrs["notes"] = [_GRID]
    return table


def panel_method(study: PanelStudy, labels: Labels, *, adjusted: bool) -> list[str]:
    """Return a paper's sentences on the estimand and the weights."""
    panel, recipe = study.panel, study.recipe
    controls = "not yet treated" if panel.uses_later else "never treated"
    baseline = {
        True: "its mean before adoption",
        "last": "its last period before adoption",
    }
    lines = [
        f"We estimated the average effect of {named(panel.treatment_name, labels)} on "
        f"{named(panel.outcome_name, labels)} over the treated units and periods "
        f"(ATT), in {counted(len(study.cohorts), 'cohort')}, against units that were "
        f"{controls}."
    ]
    if recipe.is_guided:
        lines.append(
            "Each unit was set against a weighted mean of its own earlier outcomes, "
            "with time weights that were learned from the controls."
        )
    elif recipe.demean:
        lines.append(f"Each unit was set against {baseline[recipe.demean]}.")
    if any(paths.weighting.parts for paths in study.paths):
        terms = ["the earlier outcomes"] * (recipe.n_pre != 0) + [
            c.term.in_words(labels) for c in (*panel.columns, *panel.exact)
        ]
        lines.append(
            f"Each cohort's controls were weighted to resemble it on {in_words(terms)} "
            "(trajectory balancing; Hazlett and Xu 2018)."
        )
    lead = counted(panel.anticipation, "period")
    optional = {
        f"Only the last {recipe.n_pre} earlier periods were used.": recipe.n_pre,
        f"Effects could begin {lead} early.": panel.anticipation,
        "A unit with gaps counted in the periods that it had.": np.isnan(
            panel.outcome
        ).any(),
        "The estimated bias was subtracted.": adjusted,
        "This was a placebo test, on periods before adoption.": study.cohorts[
            0
        ].held_out,
    }
    return lines + [sentence for sentence, holds in optional.items() if holds]

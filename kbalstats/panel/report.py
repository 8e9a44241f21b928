"""What a summary says of a panel, its cohorts and its inference."""

from __future__ import annotations

import numpy as np
import pandas as pd

from kbalstats.panel.study import PanelStudy
from kbalstats.report import facts
from kbalstats.report.facts import settings_note, weights_given
from kbalstats.report.grid import Grid
from kbalstats.report.text import alike, number

_SETTINGS = (
    *("b", "scale", "categorical", "divergence", "n_components", "criterion"),
    *("center", "exact", "max_weight", "missing"),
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
    return left, right


def panel_method(study: PanelStudy) -> facts.Sides:
    """Return how the cohorts were weighted."""
    recipe = study.recipe
    kernels = [p.fit.scaled.kernel.label for f in study.found for p in f.weights.parts]
    left = [
        ("Kernel", kernels[0] if kernels else "none"),
        *weights_given(recipe.options),
    ]
    return left, [("Demeaned", "yes" if recipe.demean else "no")]


def cohort_grid(study: PanelStudy) -> Grid:
    """Return each cohort's size, its weights' spread, and its earlier gaps."""
    names, rows = period_names(study.panel.periods), []
    for cohort, found in zip(study.cohorts, study.found, strict=True):
        problem, fits = found.weights.problem, [p.fit for p in found.weights.parts]
        signs = 2 * problem.rows.group - 1
        stages = (
            problem.rows.normalize(problem.rows.sample_weights),
            found.weights.values,
        )
        gaps = (signs * np.array(stages)) @ found.outcome[:, : cohort.start]
        rows.append(
            [
                names[cohort.adoption],
                str(len(cohort.members)),
                str(len(found.balanced)),
                f"{fits[0].step.setting:g}" if fits else "",
                number(found.weights.ess[0], 1),
                *alike(np.sqrt(np.mean(gaps**2, axis=1))),
            ]
        )
    setting = "r" if study.recipe.options.ridge is None else "ridge"
    header = ["Cohort", "units", "periods", setting, "ESS", "gap before", "gap after"]
    return Grid(header, rows)


def panel_notes(study: PanelStudy, adjust: bool) -> list[str]:
    """Return what the estimates and their errors rest on."""
    (bias,), notes = alike(study.effects.bias[:1]), []
    source = (
        f"Regression to the mean and imbalance bias the effect by an estimated {bias}"
    )
    if adjust:
        notes.append(f"{source}, which has been taken off.")
    elif any(found.weights.parts for found in study.found):
        notes.append(
            f"{source}. The standard errors count that; adjust() takes it off."
        )
    if (placebos := study.placebos) is not None:
        failed = f" ({placebos.n_failed} more had no weights)" * bool(placebos.n_failed)
        notes.append(
            f"There are {len(placebos.effects)} placebos{failed}. "
            + (
                "P-values and intervals come from the estimate's rank among them."
                if placebos.is_ranked
                else "The controls are too few for a test by ranks."
            )
        )
    if held := study.cohorts[0].adoption - study.cohorts[0].start:
        notes.append(
            f"This is a placebo test: treatment is dated {held} earlier than it was, "
            "and the treated periods are left out. The true effect is zero."
        )
    return notes + settings_note(study.recipe.options, _SETTINGS)

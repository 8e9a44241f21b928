"""What a summary says of a dose, its weights and its curve."""

from __future__ import annotations

import pandas as pd

from kbalstats.dose.splines import DoseRange, Spline
from kbalstats.dose.weights import DoseFit
from kbalstats.exceptions import listing
from kbalstats.inference.study import Study
from kbalstats.options import Options
from kbalstats.report import facts
from kbalstats.report.facts import weights_given
from kbalstats.report.grid import Facts
from kbalstats.report.text import number


def dose_question(study: Study) -> facts.Sides:
    """Return what is estimated and from which rows."""
    design, outcome = study.design, study.design.outcome_variable
    left = [
        ("Dep. Variable", outcome.label if outcome else "none"),
        ("Dose", design.treatment.variable.label),
    ]
    dropped = len(design.source) - len(design.used) - len(design.weightless)
    return left, [
        ("No. Observations", str(len(design.used))),
        ("Rows dropped", str(dropped)),
    ]


def dose_method(fit: DoseFit, options: Options) -> facts.Sides:
    """Return what was solved."""
    left = [("Kernel", fit.kernel.label)]
    if fit.kernel.b is not None:
        left.append(("Bandwidth (b)", f"{fit.kernel.b:.4g}"))
    ridge = "none"
    if fit.ridge is not None:
        ridge = f"{fit.ridge:g}{' (auto)' * (options.ridge == 'auto')}"
    right = [("Features balanced", str(fit.n_features)), ("Ridge penalty", ridge)]
    return left + weights_given(options), right


def dose_diagnostics(fit: DoseFit, correlations: pd.DataFrame) -> Facts:
    """Return the dependence before and after, and how uneven the weights are."""
    weights, largest = fit.weights, correlations.abs().max()
    left = [
        ("Dependence before", number(fit.before, 4)),
        ("Dependence after", number(fit.after, 4)),
        ("Largest |corr| before", number(largest.corr_before, 4)),
        ("Largest |corr| after", number(largest.corr_after, 4)),
    ]
    right = [
        ("ESS", number(weights.ess[0], 1)),
        ("min90", str(weights.min90[0])),
        ("Largest weight", f"{number(100 * weights.values.max(), 1, 2)}%"),
    ]
    return Facts(left, right)


def curve_notes(spline: Spline, doses: DoseRange, name: str, adjust: bool) -> list[str]:
    """Return how the curve was made."""
    if doses.is_discrete and spline.df + 1 == len(doses.values):
        shape = (
            f"The dose has only {len(doses.values)} values, and each has its own mean. "
            f"To compare them as arms, use kbal with C({name}) and estimand='ATE'."
        )
    else:
        shape = (
            f"The curve is a natural spline with df={spline.df}. Its distance from a "
            "finer one counts as error."
        )
        if len(spline.steps):
            heaped = listing(f"{dose:g}" for dose in spline.steps)
            shape += f" Rows pile up at the dose {heaped}, which has its own mean."
    adjusted = "The curve is doubly robust, adjusted by kernel ridge regression."
    plain = "The curve is not adjusted. The bias that an outcome model sees is error."
    return [shape, adjusted if adjust else plain]

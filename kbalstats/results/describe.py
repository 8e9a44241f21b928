"""The parts of a summary that describe the weights."""

from __future__ import annotations

import math
from collections.abc import Sequence

from kbalstats.design.build import Design
from kbalstats.exceptions import counted
from kbalstats.report.grid import Facts
from kbalstats.report.text import number
from kbalstats.results.solved import Solved

Fact = tuple[str, str]

# Under this, an imbalance is the solver's tolerance and an error is rounding.
_ZERO = 1e-7


def study(
    design: Design, outcome: str | None, estimand: str, sizes: Sequence[int]
) -> tuple[list[Fact], list[Fact]]:
    """Return what is estimated and from which rows, for the two sides of a panel."""
    control, treated = sizes
    left = [
        ("Dep. Variable", outcome or "none"),
        ("Treatment", design.treatment.variable.label),
        ("Treated level", str(design.treatment.levels[1])),
        ("Estimand", estimand),
    ]
    right = [
        ("No. Observations", str(control + treated)),
        ("No. Treated", str(treated)),
        ("No. Control", str(control)),
        ("Rows dropped", str(len(design.source) - len(design.used))),
    ]
    return left, right


def method(solved: Solved) -> tuple[list[Fact], list[Fact]]:
    """Return what was solved, for the left and right of the top panel."""
    options, fit = solved.options, solved.fit
    kernel = "custom" if callable(options.kernel) else options.kernel.capitalize()
    if options.kernel == "polynomial":
        kernel += f", degree {options.degree}"
    left = [("Kernel", kernel)]
    if fit.space.b is not None:
        rule = f" ({options.b})" if isinstance(options.b, str) else ""
        left.append(("Bandwidth (b)", f"{fit.space.b:.4g}{rule}"))
    left.append(("Divergence", options.divergence.replace("_", " ")))
    if fit.ridge is None:
        share = fit.variance_explained
        places = 4 if 0.9999 < share < 1 - _ZERO else 2
        right = [
            ("Components (r)", str(fit.n_components)),
            ("Variance explained", f"{share:.{places}%}"),
        ]
    else:
        right = [
            ("Ridge penalty", f"{fit.ridge:g}{' (auto)' * (options.ridge == 'auto')}")
        ]
    exact = fit.rank is None or fit.error < 1e-12
    held = "exact" if exact else f"rank {fit.rank}, error {fit.error:.0e}"
    return left, [*right, ("Kernel matrix", held)]


def diagnostics(solved: Solved) -> Facts:
    """Return the imbalance before and after, beside the spread of the weights."""
    fit, largest = solved.fit, solved.differences.abs().max()
    pairs = {
        "L1": (fit.before.l1, fit.after.l1),
        "Bias bound": (fit.before.bias_bound, fit.after.bias_bound),
        "Largest |SMD|": (largest["before"], largest["after"]),
    }
    left = [
        (f"{name} {stage}", number(value * (value > _ZERO), 4, 2))
        for name, pair in pairs.items()
        for stage, value in zip(("before", "after"), pair, strict=True)
        if not math.isnan(value)
    ]
    right = []
    for index in solved.design.weighted_groups:
        name = solved.design.groups[index]
        heaviest = fit.weights[fit.space.rows.group == index].max()
        right += [
            (f"ESS, {name}", number(fit.step.ess[index], 1)),
            (f"min90, {name}", str(fit.step.min90[index])),
            (f"Largest weight, {name}", f"{number(100 * heaviest, 1, 2)}%"),
        ]
    return Facts(left, right)


def notes(solved: Solved) -> list[str]:
    """Return what else a reader needs to know of the weights, concerns included."""
    options, fit, found = solved.options, solved.fit, []
    if trimmed := int((~fit.kept).sum()):
        found.append(
            f"Trimming at a density ratio of {options.trimratio:g} removed "
            f"{counted(trimmed, 'row')}. This changes the estimand: the results "
            "describe only the rows that remain."
        )
    if options.exact is not None:
        found.append(f"Means are balanced exactly on {options.exact}.")
    searched = options.n_components is None and options.kernel != "linear"
    if searched and fit.n_components == options.max_components:
        found.append(f"The search stopped at max_components={options.max_components}.")
    settings = [
        f"{name}={value!r}"
        for name in ("scale", "categorical", "criterion", "center", "missing")
        if (value := getattr(options, name)) != getattr(type(options), name)
    ]
    if settings:
        found.append(f"Fitted with {', '.join(settings)}.")
    return found + [concern.message for concern in solved.concerns]


def named(label: str, option: object) -> list[Fact]:
    """Return a fact for an option that takes a column, if it was given."""
    if option is None:
        return []
    name = option if isinstance(option, str) else getattr(option, "name", None)
    return [(label, "given" if name is None else str(name))]


def effect_label(design: Design, estimand: str, alpha: float) -> str:
    """Return the label of an axis of effects."""
    assert design.outcome_variable is not None
    level = f"{100 * (1 - alpha):g}%"
    return f"{estimand} on {design.outcome_variable.label}, with {level} interval"


def limits(alpha: float) -> list[str]:
    """Return the headings of the two ends of an interval."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]

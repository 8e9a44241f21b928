"""The summary of a sensitivity analysis, in words for a paper, and its contours."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kbalstats._typing import Array
from kbalstats.confounding.bounds import greatest_bias
from kbalstats.report import axes, coefficient_tables
from kbalstats.report.facts import Sides
from kbalstats.report.grid import Facts, Grid
from kbalstats.report.summary import Summary
from kbalstats.report.table import together
from kbalstats.report.text import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Strength(NamedTuple):
    """A benchmark, and the bounds under a confounder as strong."""

    name: str
    r2_y: float
    r2_d: float
    lower: float
    upper: float
    conf_low: float
    conf_high: float


class Finding(NamedTuple):
    """All that is said of one contrast.

    Attributes
    ----------
    robustness
        The robustness values of the effect and of its interval.
    ratio
        The risk ratio, its E-value and its interval's, if the outcome is a risk.
    """

    contrast: str
    effect: float
    limits: Array
    robustness: Array
    benchmarks: Sequence[Strength]
    ratio: tuple[float, float, float] | None


def confounding_summary(
    sides: Sides, findings: Sequence[Finding], alpha: float, notes: Sequence[str]
) -> Summary:
    """Return the tables, and a note that reads each contrast out."""
    level, ends = f"{100 * (1 - alpha):g}%", coefficient_tables.limits(alpha)
    effects, ratios, benchmarks = [], [], []
    for found in findings:
        name, shares = found.contrast, map(_percent, found.robustness)
        effects.append(
            [name or "difference", *together([found.effect, *found.limits]), *shares]
        )
        if found.ratio:
            ratios.append([name or "risk ratio", *(number(v, 2) for v in found.ratio)])
        for one in found.benchmarks:
            label = ", ".join(filter(None, [one.name, name]))
            benchmarks.append(
                [label, _percent(one.r2_y), _percent(one.r2_d), *together(one[3:])]
            )
    pair = ["estimate", "interval"]
    tables = [
        Facts(*sides),
        Grid(
            ["", "estimate", *ends, *pair], effects, [""] * 4 + ["Robustness value"] * 2
        ),
    ]
    if ratios:
        tables.append(
            Grid(["", "estimate", *pair], ratios, ["", "", "E-value", "E-value"])
        )
    if benchmarks:
        spans = ["", *(s for s in ("Strength", "Bounds", "With chance") for _ in pair)]
        header = ["As strong as", "outcome", "treatment", "lower", "upper", *ends]
        tables.append(Grid(header, benchmarks, spans))
    sentences = [_sentences(found, level) for found in findings]
    sentences += [_e_value(found, level) for found in findings if found.ratio]
    if any(0 in one[1:3] for found in findings for one in found.benchmarks):
        sentences.append(
            "A strength of 0% means that leaving the covariates out made no gain that "
            "noise did not hide. It is no evidence that such a confounder is harmless."
        )
    return Summary("Sensitivity to hidden confounding", tables, [*sentences, *notes])


def _sentences(found: Finding, level: str) -> str:
    whole, part = map(_percent, found.robustness)
    effect = together([found.effect, *found.limits])[0]
    which = f" for {found.contrast}" * bool(found.contrast)
    first = (
        f"An unmeasured confounder would have to explain {whole} of the remaining "
        "variation in both the outcome and the treatment to bring the estimated "
        f"{'risk ' * bool(found.ratio)}difference of {effect}{which} to zero"
    )
    interval = (
        f"explaining {part} would be enough for the {level} interval to include zero"
        if found.robustness[1] > 0
        else f"the {level} interval includes zero without any confounding"
    )
    if not found.benchmarks:
        return f"{first}. {interval[0].upper()}{interval[1:]}."
    worst = max(found.benchmarks, key=lambda one: one.upper)
    lower, upper = together(worst[3:])[:2]
    return (
        f"{first}, and {interval}. A confounder as strong as {worst.name} would leave "
        f"the estimate between {lower} and {upper}."
    )


def _e_value(found: Finding, level: str) -> str:
    assert found.ratio is not None
    ratio, whole, part = (number(value, 2) for value in found.ratio)
    which = f" for {found.contrast}" * bool(found.contrast)
    return (
        f"To explain away the risk ratio of {ratio}{which}, a confounder would need a "
        f"risk ratio of {whole} with both the treatment and the outcome (the E-value); "
        + (
            f"for the {level} interval to include 1, of {part}."
            if found.ratio[2] > 1
            else f"the {level} interval already includes 1."
        )
    )


def _percent(share: float) -> str:
    return f"{100 * share:.{1 if share >= 0.001 or not share else 3}f}%"


def plot_contours(
    effect: float,
    scale: float,
    edge: float,
    robustness: float,
    benchmarks: Mapping[str, tuple[float, float]],
    level: str,
    ax: Axes | None,
) -> Axes:
    """Draw the bound that is nearer to zero.

    `edge` is the bias at which the interval reaches zero, and `benchmarks` holds pairs
    of r2_d and r2_y.
    """
    from matplotlib.ticker import MaxNLocator

    ax = axes.canvas(ax, 5.6, 5.2)
    largest = np.max([(1.6 * robustness,) * 2, *benchmarks.values()], axis=0)
    limits = np.clip(1.25 * largest, 0.01, 0.99)
    # The contours bend sharply near the axes, so the grid is finer there.
    r2_d, r2_y = np.meshgrid(*(limit * np.linspace(0, 1, 150) ** 2 for limit in limits))
    biases = greatest_bias(np.array(scale), r2_y, r2_d)
    bound = effect - np.copysign(biases, effect)
    levels = np.asarray(MaxNLocator(9).tick_values(*np.quantile(bound, [0.01, 0.99])))
    # Zero has a line of its own, and a level near the estimate would hug the axes.
    is_clear = np.abs(levels - effect) > 0.1 * biases.max()
    levels = levels[is_clear & (np.abs(levels) > 1e-9 * np.abs(levels).max())]
    lines = ax.contour(
        r2_d, r2_y, bound, levels, colors="0.6", linewidths=0.7, linestyles="-"
    )
    ax.plot([], [], color="0.6", linewidth=0.7, label="Bound on the effect")
    ax.clabel(lines, fmt="%.4g", fontsize="x-small", colors="0.3")
    for size, dashes, label in (
        (abs(effect), "-", "Bound reaches zero"),
        (edge, "--", f"{level} interval reaches zero"),
    ):
        if size > 0:
            ax.contour(r2_d, r2_y, biases, [size], colors=axes.RED, linestyles=dashes)
            ax.plot([], [], color=axes.RED, linestyle=dashes, label=label)
    ax.plot(robustness, robustness, "o", color=axes.RED, label="Robustness value")
    for position, (name, point) in enumerate(benchmarks.items()):
        marker = axes.MARKERS[1:][position % 5]
        color = (axes.BLUE, axes.GREEN, axes.ORANGE, axes.PINK)[position % 4]
        label = axes.wrapped(f"As strong as {name}")
        ax.plot(*point, marker, color=color, clip_on=False, zorder=4, label=label)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    return axes.finish(
        ax,
        "Share of the variation in treatment (r2_d)",
        "Share of the outcome's residual variance (r2_y)",
        2,
    )

"""The bound on an effect, against the two strengths of a hidden confounder."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from kbalstats.estimation.hidden_bias import bias
from kbalstats.report import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    biases = bias(np.array(scale), r2_y, r2_d)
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

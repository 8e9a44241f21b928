"""Plots along a dose or through time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.report import axes
from kbalstats.report.axes import BLUE, GREY, GUIDE, RED

if TYPE_CHECKING:
    from matplotlib.axes import Axes

EVENT_TIME = "Periods since treatment began"
_BINS = 60
# The histogram of the doses takes this share of the height, under the curve.
_FOOT = 0.18


def along(
    table: pd.DataFrame,
    is_joined: Array,
    label: str,
    alpha: float,
    ax: Axes | None,
    shows_null: bool,
) -> Axes:
    """Draw a tidy table of estimates: a line where `is_joined`, and otherwise points.

    A row without an estimate breaks the line.
    """
    ax, level = axes.canvas(ax), f"{100 * (1 - alpha):g}%"
    if shows_null:
        ax.axhline(0, **GUIDE)
    line, points = table[is_joined], table[~is_joined]
    kinds = ("band", "simultaneous band", 0.15, 1), ("conf", "pointwise", 0.3, 3.5)
    for prefix, name, opacity, width in kinds:
        ends, legend = [f"{prefix}_low", f"{prefix}_high"], f"{level} {name}"
        if len(line):
            shade: dict[str, Any] = {"color": BLUE, "alpha": opacity, "linewidth": 0}
            ax.fill_between(line.index, *line[ends].T.to_numpy(), label=legend, **shade)
        if len(points):
            bars: dict[str, Any] = {"color": BLUE, "alpha": 0.55, "linewidth": width}
            legend = "" if len(line) else legend
            ax.vlines(points.index, *points[ends].T.to_numpy(), label=legend, **bars)
    ax.plot(line.index, line.estimate.to_numpy(), color=BLUE)
    ax.plot(points.index, points.estimate.to_numpy(), "o", color=BLUE)
    return axes.finish(ax, str(table.index.name), label)


def add_doses(ax: Axes, doses: Array, shown: Array) -> Axes:
    """Put a histogram of the doses under a curve that is drawn at `shown`."""
    reach = 0.15 * (np.ptp(shown) or np.ptp(doses))
    left = min(max(doses.min(), shown.min() - reach), shown.min())
    right = max(min(doses.max(), shown.max() + reach), shown.max())
    values, counts = np.unique(
        doses[(doses >= left) & (doses <= right)], return_counts=True
    )
    width = (right - left) / _BINS
    if len(values) > 2 * _BINS:
        counts, edges = np.histogram(doses, _BINS, (left, right))
        values = edges[:-1] + width / 2
    else:  # bins would hold unequal numbers of the values
        width = min(width, np.diff(values).min(initial=width))
    low, high = ax.get_ylim()
    heights = 0.9 * _FOOT * counts / counts.max(initial=1)
    style: dict[str, Any] = {"color": "0.7", "transform": ax.get_xaxis_transform()}
    ax.bar(values, heights, width, label="Rows at each dose", **style)
    ax.set_ylim(low - (high - low) * _FOOT / (1 - _FOOT), high)
    return axes.finish(ax, ax.get_xlabel(), ax.get_ylabel())


def mark_adoption(ax: Axes) -> Axes:
    """Part the periods before treatment from those after, on an axis of event time."""
    from matplotlib.ticker import MaxNLocator

    ax.axvline(-0.5, linestyle=":", **GUIDE)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def trajectories(paths: pd.DataFrame, label: str, ax: Axes | None) -> Axes:
    """Draw the treated, the weighted controls and the controls, by event time."""
    ax = axes.canvas(ax)
    styles: dict[str, dict[str, Any]] = {
        "treated": {"label": "Treated", "color": RED, "marker": "o"},
        "control_weighted": {
            "label": "Weighted controls",
            "color": BLUE,
            "marker": "D",
        },
        "control": {"label": "Controls", "color": GREY, "linestyle": "--"},
    }
    for name, style in styles.items():
        ax.plot(paths.index, paths[name].to_numpy(), markersize=4, **style)
    return axes.finish(mark_adoption(ax), EVENT_TIME, label)

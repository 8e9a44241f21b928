"""Plots of several estimates with their intervals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.inference.splines import FEW_VALUES
from kbalstats.report import axes
from kbalstats.report.axes import BLUE, GUIDE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 60
# The histogram of the rows takes this share of the height, under the curve.
_FOOT = 0.18


def forest(
    names: Sequence[str],
    values: Array,
    limits: Array,
    label: str,
    ax: Axes | None,
    *,
    is_ratio: bool = False,
    shows_null: bool = True,
    benchmark: float | None = None,
) -> Axes:
    """Draw a line for each estimate, with its interval."""
    from matplotlib import ticker

    ax, y = axes.canvas_of_rows(ax, names, 0.4), np.arange(len(names))
    if shows_null:
        ax.axvline(int(is_ratio), **GUIDE)
    if benchmark is not None:
        ax.axvline(
            benchmark, color=axes.RED, linestyle="--", label=f"Benchmark, {benchmark:g}"
        )
    # An interval without an end, as for a ratio with no events, gets an arrow there.
    is_open = np.isinf(limits) | (is_ratio & (limits == 0))
    ends = np.append(limits[~is_open & ~np.isnan(limits)], 1.0 * is_ratio)
    edges = ends.min(), ends.max()
    reach = np.ptp(ends) / 5 or 1.0
    edges = (
        (edges[0] / 2, edges[1] * 2)
        if is_ratio
        else (edges[0] - reach, edges[1] + reach)
    )
    ax.hlines(y, *np.where(is_open, edges, limits).T, color=axes.BLUE)
    is_shown = np.isfinite(values) & ~(is_ratio & (values == 0))
    ax.plot(np.where(is_shown, values, np.nan), y, "o", color=axes.BLUE)
    for edge, marker, rows in zip(edges, "<>", is_open.T, strict=True):
        if rows.any():
            ax.plot(np.full(rows.sum(), edge), y[rows], marker, color=axes.BLUE)
    for row in y[np.isnan(values) & ~is_open.any(axis=1)]:
        ax.text(
            0.02, row, "no solution", transform=ax.get_yaxis_transform(), va="center"
        )
    if is_ratio:
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        steps = (1, 2, 5) if high / low < 1000 else (1,)
        is_wide = high / low > 6
        ax.xaxis.set_major_locator(
            ticker.LogLocator(subs=steps)
            if is_wide
            else ticker.MaxNLocator(7, steps=[1, 2, 5])
        )
        ax.xaxis.set_minor_locator(ticker.NullLocator())
        ax.xaxis.set_major_formatter("{x:g}")
    return axes.finish(ax, label)


def forest_table(
    table: pd.DataFrame, numbers: Array, label: str, ax: Axes | None, *, is_ratio: bool
) -> Axes:
    """Draw a forest plot, with columns of text to its right."""
    widths = [5.6 * max(map(len, [name, *cells])) + 10 for name, cells in table.items()]
    ax = axes.canvas(ax, 5.2 + sum(widths) / 72, 1.2 + 0.27 * len(table))
    is_heading = table.iloc[:, 0].to_numpy() == ""
    forest(table.index, numbers[:, 0], numbers[:, 1:], label, ax, is_ratio=is_ratio)
    for text in list(ax.texts):
        text.remove()
    for tick, is_bold in zip(ax.get_yticklabels(), is_heading, strict=True):
        tick.set_fontweight("bold" if is_bold else "normal")
    ax.tick_params(axis="y", length=0)
    for shift, (name, cells) in zip(np.cumsum(widths), table.items(), strict=True):
        for row, cell in enumerate([name, *cells], start=-1):
            ax.annotate(
                cell,
                (1, row),
                (shift, 0),
                xycoords=("axes fraction", "data"),
                textcoords="offset points",
                ha="right",
                va="center",
                fontsize="small",
                fontweight="bold" if row < 0 else "normal",
                annotation_clip=False,
            )
    return ax


def by_bandwidth(
    table: pd.DataFrame, label: str, fitted: float, ax: Axes | None
) -> Axes:
    """Draw the effect against b; without an outcome, the imbalance."""
    from matplotlib.ticker import NullLocator

    ax, b = axes.canvas(ax), table.index.to_numpy()
    values = table["effect" if "effect" in table else "l1_after"]
    series = (
        table["contrast"].to_numpy() if "contrast" in table else np.full(len(b), "")
    )
    names = list(dict.fromkeys(series))
    if "effect" in table:
        ax.axhline(0, **GUIDE)
    for number, name in enumerate(names):
        in_series, color = series == name, axes.color_of(number)
        x = b[in_series] * 1.08 ** (number - (len(names) - 1) / 2)
        if "effect" in table:
            ax.vlines(
                x, table.conf_low[in_series], table.conf_high[in_series], color=color
            )
        marker = axes.MARKERS[number % len(axes.MARKERS)]
        ax.plot(
            x, values[in_series].to_numpy(), marker, color=color, label=axes.entry(name)
        )
    ax.axvline(fitted, linestyle=":", label=f"Fitted b = {fitted:.4g}", **GUIDE)
    if len(failed := b[values.isna()]):
        along: dict[str, Any] = {
            "transform": ax.get_xaxis_transform(),
            "label": "No solution",
        }
        ax.plot(failed, np.full(len(failed), 0.04), "x", color=axes.RED, **along)
    ax.set_xscale("log")
    if len(b := np.unique(b)) <= 12:
        ax.set_xticks(b, [f"{value:.3g}" for value in b])
        ax.xaxis.set_minor_locator(NullLocator())
    return axes.finish(ax, "Bandwidth, b", label)


def along(
    table: pd.DataFrame,
    is_joined: Array,
    label: str,
    alpha: float,
    ax: Axes | None,
    *,
    shows_null: bool,
) -> Axes:
    """Draw a tidy table of estimates: a line where `is_joined`, and otherwise points.

    A row without an estimate breaks the line.
    """
    from matplotlib.ticker import MaxNLocator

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
    if table.index.dtype.kind in "iu":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.plot(line.index, line.estimate.to_numpy(), color=BLUE)
    ax.plot(points.index, points.estimate.to_numpy(), "o", color=BLUE)
    return axes.finish(ax, str(table.index.name), label)


def along_each(
    curves: Mapping[str, pd.DataFrame], label: str, alpha: float, ax: Axes | None
) -> Axes:
    """Draw several tidy tables of estimates, each with its pointwise intervals."""
    ax = axes.canvas(ax)
    ax.axhline(0, **GUIDE)
    for number, (name, table) in enumerate(curves.items()):
        table = table.sort_index()
        color = axes.color_of(number)
        marker = axes.MARKERS[number % len(axes.MARKERS)]
        ends = table[["conf_low", "conf_high"]].T.to_numpy()
        style: dict[str, Any] = {"color": color, "marker": marker, "markersize": 3}
        if len(table) > FEW_VALUES:
            ax.fill_between(table.index, *ends, color=color, alpha=0.15, linewidth=0)
        else:
            ax.vlines(table.index, *ends, color=color, alpha=0.55)
            style |= {"linestyle": "", "markersize": 6}
        ax.plot(table.index, table.estimate.to_numpy(), label=axes.entry(name), **style)
    label = f"{label}, with pointwise {100 * (1 - alpha):g}% intervals"
    return axes.finish(ax, str(table.index.name), label)


def as_numbers(points: pd.Index) -> pd.Index:
    """Return the positions of points on an axis, where dates are matplotlib's days."""
    from matplotlib.dates import date2num

    if not isinstance(points, pd.DatetimeIndex):
        return points
    return pd.Index(date2num(points.to_pydatetime()), name=points.name)


def with_dates(ax: Axes, points: pd.Index) -> Axes:
    """Mark the horizontal axis with dates, if that is what the points are."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if isinstance(points, pd.DatetimeIndex):
        locator = AutoDateLocator(points.tz, minticks=4, maxticks=9)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, points.tz))
    return ax


def add_rows(ax: Axes, observed: Array, shown: Array, noun: str) -> Axes:
    """Put a histogram of the rows' values under a curve that is drawn at `shown`."""
    reach = 0.15 * (np.ptp(shown) or np.ptp(observed))
    left = min(max(observed.min(), shown.min() - reach), shown.min())
    right = max(min(observed.max(), shown.max() + reach), shown.max())
    values, counts = np.unique(
        observed[(observed >= left) & (observed <= right)], return_counts=True
    )
    width = (right - left) / _BINS
    if len(values) > 2 * _BINS:
        counts, edges = np.histogram(observed, _BINS, (left, right))
        values = edges[:-1] + width / 2
    else:  # bins would hold unequal numbers of the values
        width = min(width, np.diff(values).min(initial=width))
    low, high = ax.get_ylim()
    heights = 0.9 * _FOOT * counts / counts.max(initial=1)
    style: dict[str, Any] = {"color": "0.7", "transform": ax.get_xaxis_transform()}
    ax.bar(values, heights, width, label=f"Observations at each {noun}", **style)
    ax.set_ylim(low - (high - low) * _FOOT / (1 - _FOOT), high)
    return axes.finish(ax, ax.get_xlabel(), ax.get_ylabel())

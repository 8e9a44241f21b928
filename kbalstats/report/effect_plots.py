"""Plots of several estimates with their intervals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.report import axes
from kbalstats.report.axes import GUIDE

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    ax.hlines(y, *limits.T, color=axes.BLUE)
    ax.plot(values, y, "o", color=axes.BLUE)
    for row in y[np.isnan(values)]:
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
        own, color = series == name, axes.COLORS[number % len(axes.COLORS)]
        x = b[own] * 1.08 ** (number - (len(names) - 1) / 2)
        if "effect" in table:
            ax.vlines(x, table.conf_low[own], table.conf_high[own], color=color)
        marker = axes.MARKERS[number % len(axes.MARKERS)]
        ax.plot(x, values[own].to_numpy(), marker, color=color, label=name)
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

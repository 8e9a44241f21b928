"""Plots of several estimates with their intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kbalstats.report import axes
from kbalstats.report.axes import GUIDE

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def by_method(
    table: pd.DataFrame, label: str, benchmark: float | None, ax: Axes | None
) -> Axes:
    """Draw a line for each row of `table`."""
    ax, y = axes.canvas_of_rows(ax, table.index, 0.4), np.arange(len(table))
    ax.axvline(0, **GUIDE)
    if benchmark is not None:
        ax.axvline(
            benchmark, color=axes.RED, linestyle="--", label=f"Benchmark, {benchmark:g}"
        )
    ax.hlines(y, table.conf_low, table.conf_high, color=axes.BLUE)
    ax.plot(table.effect.to_numpy(), y, "o", color=axes.BLUE)
    for row in y[table.effect.isna()]:
        ax.text(
            0.02, row, "no solution", transform=ax.get_yaxis_transform(), va="center"
        )
    return axes.finish(ax, label)


def by_bandwidth(
    table: pd.DataFrame, label: str, fitted: float, ax: Axes | None
) -> Axes:
    """Draw the effect against b; without an outcome, the imbalance."""
    from matplotlib.ticker import NullLocator

    ax, b = axes.canvas(ax), table.index.to_numpy()
    if "effect" in table:
        ax.axhline(0, **GUIDE)
        ax.vlines(b, table.conf_low, table.conf_high, color=axes.BLUE)
    values = table["effect" if "effect" in table else "l1_after"]
    ax.plot(b, values.to_numpy(), "o", color=axes.BLUE)
    ax.axvline(fitted, linestyle=":", label=f"Fitted b = {fitted:.4g}", **GUIDE)
    if len(failed := b[values.isna()]):
        along: dict[str, Any] = {
            "transform": ax.get_xaxis_transform(),
            "label": "No solution",
        }
        ax.plot(failed, np.full(len(failed), 0.04), "x", color=axes.RED, **along)
    ax.set_xscale("log")
    if len(b) <= 12:
        ax.set_xticks(b, [f"{value:.3g}" for value in b])
        ax.xaxis.set_minor_locator(NullLocator())
    return axes.finish(ax, "Bandwidth, b", label)

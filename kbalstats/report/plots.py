"""Plots of one set of weights. Each takes finished numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.exceptions import OptionError
from kbalstats.options import choice, positive
from kbalstats.report import axes
from kbalstats.report.axes import AFTER, BEFORE, GUIDE
from kbalstats.weighting.path import min90

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CRITERIA = {"l1": "L1 imbalance", "l2": "L2 imbalance", "bias_bound": "Bias bound"}

_LINES: dict[tuple[int, str], dict[str, Any]] = {
    (0, "before"): {"color": axes.RED, "linestyle": ":", "linewidth": 1.8},
    (1, "before"): {"color": axes.PINK, "linestyle": "-.", "linewidth": 1.4},
    (0, "after"): {"color": axes.BLUE, "linestyle": "--", "linewidth": 2.2},
    (1, "after"): {"color": axes.ORANGE, "linewidth": 2.6, "zorder": 1.9},
}
_BARS: dict[tuple[int, str], dict[str, Any]] = {
    (0, "before"): {"facecolor": "white", "edgecolor": axes.RED},
    (1, "before"): {"facecolor": "white", "edgecolor": axes.PINK, "hatch": "...."},
    (0, "after"): {"facecolor": axes.BLUE, "edgecolor": "white", "hatch": "///"},
    (1, "after"): {"color": axes.ORANGE},
}


class Trace(NamedTuple):
    """A group at a stage: "before", "after", or "target" if it is not reweighted.

    The two groups of a pair have styles of their own. `name` is ready to display, and
    `rows` is what to call the group's rows.
    """

    name: str
    group: int
    stage: str
    is_paired: bool
    rows: str = "rows"

    @property
    def label(self) -> str:
        return self.name + ("" if self.stage == "target" else f", {self.stage}")

    @property
    def line(self) -> dict[str, Any]:
        if self.stage == "target":
            return {"color": "black", "linewidth": 1.1, "zorder": 3}
        if self.is_paired:
            return _LINES[self.group, self.stage]
        color = axes.COLORS[self.group % len(axes.COLORS)]
        return {"color": color, "linestyle": ":" if self.stage == "before" else "-"}

    @property
    def bar(self) -> dict[str, Any]:
        if self.stage != "target" and self.is_paired:
            return _BARS[self.group, self.stage]
        color = self.line["color"]
        return {
            "facecolor": "white" if self.stage == "before" else color,
            "edgecolor": color,
        }


def arranged(
    differences: pd.DataFrame, names: Mapping[str, str], sort: Any, usual: str
) -> pd.DataFrame:
    """Return the rows that have `names`, under them.

    `sort` names the column whose largest comes first; if true, it is the `usual` one.
    """
    shown = differences.loc[list(names)].rename(index=dict(names))
    if not (column := choice("sort", sort, (False, True, *differences.columns))):
        return shown
    sizes = shown[usual if column is True else column].abs().to_numpy()
    return shown.iloc[np.argsort(-sizes, kind="stable")]


def love(
    differences: pd.DataFrame,
    styles: Sequence[Mapping[str, Any]],
    label: str,
    *,
    threshold: float | None,
    absolute: bool,
    ax: Axes | None,
) -> Axes:
    """Draw each column of differences, with a line for each term."""
    threshold = positive("threshold", threshold, (None,))
    if differences.empty:
        raise OptionError(
            "There is no term whose balance to plot. Name some in extra=."
        )
    count = len(styles)
    ax = axes.canvas_of_rows(ax, differences.index, 0.26 if count < 3 else 0.42)
    ax.grid(axis="y", color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.axvline(0, **GUIDE)
    if threshold is not None:
        for edge in (threshold,) if absolute else (-threshold, threshold):
            ax.axvline(edge, linestyle=":", **GUIDE)
    shifts = np.linspace(-0.25, 0.25, count) if count > 2 else np.zeros(count)
    for (name, values), style, shift in zip(
        differences.items(), styles, shifts, strict=True
    ):
        x, y = values.abs() if absolute else values, np.arange(len(values)) + shift
        ax.plot(x.to_numpy(), y, linestyle="", markersize=5, label=name, **style)
    return axes.finish(ax, label)


def before_and_after(
    differences: pd.DataFrame,
    names: Mapping[str, str],
    label: str,
    *,
    threshold: float | None,
    absolute: bool,
    sort: Any,
    ax: Axes | None,
) -> Axes:
    """Draw the love plot of one set of weights, from columns "before" and "after"."""
    shown = arranged(differences, names, sort, "before")
    shown.columns = ["Before weighting", "After weighting"]
    return love(
        shown, (BEFORE, AFTER), label, threshold=threshold, absolute=absolute, ax=ax
    )


def difference_label(
    arms: Sequence[str], *, absolute: bool, with_target: bool = False
) -> str:
    """Return what the axis of a love plot shows, for these arms."""
    if with_target:
        return "Largest standardised mean difference among the arms and the target"
    if len(arms) > 2:
        return "Largest standardised mean difference between arms"
    if absolute:
        return "Absolute standardised mean difference"
    return f"Standardised mean difference ({arms[1]} \N{MINUS SIGN} {arms[0]})"


def weights(groups: Mapping[Trace, Array], ax: Axes | None) -> Axes:
    """Draw each group's weights from the largest down; of a few groups, with min90."""
    ax = axes.canvas(ax)
    for trace, values in groups.items():
        ordered, color = np.sort(values)[::-1], trace.line["color"]
        ranks = np.unique(np.geomspace(1, len(ordered), 3000).round().astype(int))
        ax.plot(
            ranks,
            ordered[ranks - 1],
            color=color,
            label=trace.name,
            marker=axes.MARKERS[trace.group % len(axes.MARKERS)],
            markersize=3,
            linewidth=0.8,
        )
        if len(groups) <= len(axes.COLORS):
            held, dashes = min90(values), ("--", "-.")[trace.group % 2]
            label = f"min90 = {held:,} of {len(ordered):,} {trace.rows}"
            ax.axvline(held, color=color, linestyle=dashes, label=label)
    ax.axhline(1, linestyle=":", **GUIDE)
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter("{x:,.0f}")
    return axes.finish(ax, "Rank of the weight, largest first", "Weight (mean 1)", 2)


def path(
    steps: pd.DataFrame, criterion: str, before: float, chosen: float, ax: Axes | None
) -> Axes:
    """Draw the imbalance at each r, or each penalty, that was tried."""
    from matplotlib.ticker import MaxNLocator

    ax, by_ridge = axes.canvas(ax), steps.index.name == "ridge"
    values, symbol = steps.loc[steps.feasible, criterion], "ridge" if by_ridge else "r"
    ax.axhline(before, color=axes.RED, linestyle=":", label="Before weighting")
    ax.plot(values.index, values, color=axes.BLUE, marker=".", label="After weighting")
    ring: dict[str, Any] = {
        "marker": "o",
        "markersize": 11,
        "markerfacecolor": "none",
        "linestyle": "",
    }
    ax.plot(
        chosen,
        values[chosen],
        color="black",
        label=f"Chosen {symbol} = {chosen:g}",
        **ring,
    )
    if not steps.feasible.all():
        edge = steps.index[~steps.feasible][-1 if by_ridge else 0]
        ax.axvline(
            edge, linestyle="--", label=f"No solution at {symbol} = {edge:g}", **GUIDE
        )
    if min(before, values.min()) > 0:
        ax.set_yscale("log")
    if by_ridge:
        ax.set_xscale("log")
    else:
        ax.set_xlim(left=0)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    x = "Ridge penalty" if by_ridge else "Components balanced, r"
    return axes.finish(ax, x, CRITERIA[criterion], 2)


def densities_along(
    name: str, x: Array, curves: Mapping[Trace, Array], ax: Axes | None
) -> Axes:
    """Draw each kernel density against the only covariate."""
    ax, shown = axes.canvas(ax), axes.thinned(np.argsort(x))
    for curve, values in curves.items():
        ax.plot(x[shown], values[shown], label=curve.label, **curve.line)
    return axes.finish(
        ax, name, "Kernel density (mean 1 over the rows)", _columns(curves)
    )


def densities_against(
    groups: Sequence[str], before: Array, after: Array, ax: Axes | None
) -> Axes:
    """Draw the first group's density against the second's. Each array holds the two."""
    ax, shown = axes.canvas(ax, 5.2, 5.0), axes.thinned(np.argsort(after[1]))
    for (y, x), label, style in ((before, "Before", BEFORE), (after, "After", AFTER)):
        dots: dict[str, Any] = {
            "linestyle": "",
            "markersize": 2.5,
            "markeredgewidth": 0.5,
            "alpha": 0.6,
        }
        ax.plot(x[shown], y[shown], label=f"{label} weighting", **dots, **style)
    ax.axline((0, 0), slope=1, label="Equal densities", **GUIDE)
    y_label, x_label = (
        f"Kernel density of the {name} group at each row" for name in groups
    )
    return axes.finish(ax, x_label, y_label)


def distribution_functions(
    name: str, x: Array, curves: Mapping[Trace, Array], ax: Axes | None
) -> Axes:
    """Draw cumulative shares at the distinct values `x`."""
    ax = axes.canvas(ax)
    for curve, shares in curves.items():
        # Keeping the first value at each of many heights keeps every visible jump.
        rises = np.searchsorted(shares, np.linspace(0, 1, 2000)[1:-1])
        shown = np.unique([0, *rises, *axes.thinned(np.arange(len(x)))])
        points = np.append(x[0], x[shown]), np.append(0, shares[shown])
        ax.step(*points, where="post", label=curve.label, **curve.line)
    return axes.finish(ax, name, "Share at or below", _columns(curves))


def shares(
    name: str, levels: Sequence[str], curves: Mapping[Trace, Array], ax: Axes | None
) -> Axes:
    """Draw the share of each level as bars."""
    ax, size = (
        axes.canvas_of_rows(ax, levels, max(0.6, 0.14 * len(curves))),
        0.8 / len(curves),
    )
    for position, (curve, values) in enumerate(curves.items()):
        y = np.arange(len(levels)) - 0.4 + size * (position + 0.5)
        ax.barh(y, values, 0.9 * size, label=curve.label, **curve.bar)
    return axes.finish(ax, "Share", name, _columns(curves))


def _columns(curves: Mapping[Trace, Array]) -> int:
    return 2 if len(curves) in (2, 4) else 3


def propensities(arms: Sequence[tuple[str, Array]], ax: Axes | None) -> Axes:
    """Draw each arm's histogram. Of two arms, the second hangs below the axis."""
    ax, edges, is_pair = axes.canvas(ax), np.linspace(0, 1, 41), len(arms) == 2
    for number, (name, chances) in enumerate(arms):
        shares = np.histogram(chances, edges)[0] / len(chances)
        color = axes.COLORS[number % len(axes.COLORS)]
        sign, label = -1 if is_pair and number else 1, f"{name} (n = {len(chances):,})"
        ax.stairs(sign * shares, edges, fill=is_pair, color=color, label=label)
    ax.axhline(0, **axes.GUIDE)
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * abs(share):g}%")
    chance = "of treatment" if is_pair else "of the row's own arm"
    return axes.finish(ax, f"Estimated chance {chance}", "Share of the arm's rows")

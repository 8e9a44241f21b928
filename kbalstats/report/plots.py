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

# A love plot in a report has at most this many rows, of this height in inches.
_ROWS_ON_PAGE, _ROW_HEIGHT = 40, 0.19


class Differences(NamedTuple):
    """A love plot: columns "before" and "after", the rows' names, the axis label."""

    table: pd.DataFrame
    names: Mapping[str, str]
    label: str


class Trace(NamedTuple):
    """A group at a stage: "before", "after", or "target" if it is not reweighted.

    `name` is ready to display, and `rows` is what to call the group's rows. An arm has
    its own colour at every stage, and a group that is no arm has an `other_color`.
    """

    name: str
    group: int
    stage: str
    rows: str = "rows"
    other_color: str | None = None

    @property
    def label(self) -> str:
        stage = "" if self.stage == "target" else f", {self.stage}"
        return axes.entry(self.name + stage)

    @property
    def color(self) -> str:
        return self.other_color or axes.color_of(self.group)

    @property
    def line(self) -> dict[str, Any]:
        if self.stage == "target":
            return {"color": self.color, "linewidth": 1.3, "zorder": 3}
        is_odd = self.group % 2
        if self.stage == "before":
            dashes = "-." if is_odd else ":"
            return {"color": self.color, "linestyle": dashes, "linewidth": 1.5}
        if is_odd:
            return {"color": self.color, "linewidth": 2.6, "zorder": 1.9}
        return {"color": self.color, "linestyle": "--", "linewidth": 2.2}

    @property
    def bar(self) -> dict[str, Any]:
        is_odd = self.group % 2
        if self.stage == "before":
            hatch = "...." if is_odd else ""
            return {"facecolor": "white", "edgecolor": self.color, "hatch": hatch}
        hatch = "///" if self.stage == "after" and not is_odd else ""
        return {"facecolor": self.color, "edgecolor": "white", "hatch": hatch}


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


def love_pages(differences: Differences) -> list[Axes]:
    """Draw the love plot in figures that each fit a page, and share their scale."""
    shown = arranged(differences.table, differences.names, True, "before")
    shown.columns = ["Before weighting", "After weighting"]
    # Without colours, which in a report belong to the arms.
    styles = BEFORE | {"color": axes.GREY}, AFTER | {"color": "black"}
    count = -(-len(shown) // _ROWS_ON_PAGE)
    pages = []
    for rows in np.array_split(np.arange(len(shown)), count):
        page = shown.iloc[rows]
        ax = axes.canvas(None, 7.4, max(1.3 + _ROW_HEIGHT * len(page), 2.4))
        love(
            page,
            styles,
            differences.label,
            threshold=0.1,
            absolute=False,
            ax=ax,
        )
        names = [axes.wrapped(name, 60) for name in page.index]
        ax.set_yticks(range(len(page)), names, parse_math=False, fontsize=9)
        pages.append(ax)
    limits = np.array([ax.get_xlim() for ax in pages])
    for ax in pages:
        ax.set_xlim(limits.min(), limits.max())
    return pages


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


def weights(groups: Mapping[Trace, Array], ax: Axes | None, *, in_words: bool) -> Axes:
    """Draw each group's weights from the largest down; of a few groups, with min90.

    `in_words` spells out what min90 is.
    """
    ax = axes.canvas(ax)
    for trace, values in groups.items():
        ordered, color = np.sort(values)[::-1], trace.color
        ranks = np.unique(np.geomspace(1, len(ordered), 3000).round().astype(int))
        ax.plot(
            ranks,
            ordered[ranks - 1],
            color=color,
            label=axes.entry(trace.name),
            marker=axes.MARKERS[trace.group % len(axes.MARKERS)],
            markersize=3,
            linewidth=0.8,
        )
        if len(groups) <= (2 if in_words else len(axes.COLORS)):
            held, dashes = min90(values), ("--", "-.")[trace.group % 2]
            label = f"min90 = {held:,} of {len(ordered):,} {trace.rows}"
            if in_words:
                label = f"{held:,} of {len(ordered):,} hold 90% of the weight"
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


def propensities(arms: Mapping[Trace, Array], ax: Axes | None) -> Axes:
    """Draw each arm's histogram. Of two arms, the second hangs below the axis."""
    ax, edges, is_pair = axes.canvas(ax), np.linspace(0, 1, 41), len(arms) == 2
    for number, (arm, chances) in enumerate(arms.items()):
        shares = np.histogram(chances, edges)[0] / len(chances)
        sign = -1 if is_pair and number else 1
        label = axes.entry(f"{arm.name} (n = {len(chances):,})")
        ax.stairs(sign * shares, edges, fill=is_pair, color=arm.color, label=label)
    ax.axhline(0, **axes.GUIDE)
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * abs(share):g}%")
    chance = "of treatment" if is_pair else "of the arm that was received"
    return axes.finish(ax, f"Estimated chance {chance}", "Share of the arm")

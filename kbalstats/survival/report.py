"""A survival analysis as a journal sets it out: its table and its curves."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.inference.coefficients import Coefficients
from kbalstats.report import axes
from kbalstats.report.table import Table, together
from kbalstats.survival.curves import Arm, ArmCurve
from kbalstats.weighting.estimand import Estimand

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHES = ("--", "-", "-.", ":")
# In points: from the axis down to the table's heading, and between its lines.
_TABLE_TOP, _LINE = 42, 13


class TableRows(NamedTuple):
    """Rows of the table: values by row and arm, their contrasts, and a multiplier."""

    names: Sequence[str]
    levels: Array | None
    effects: Coefficients
    unit: float = 1.0


def survival_table(
    arms: Sequence[Arm],
    measures: Sequence[TableRows],
    estimand: Estimand,
    headings: Sequence[str],
    alpha: float,
) -> Table:
    """Return a column for each arm, and an effect and a p-value for each contrast."""
    order, count = estimand.shown, len(estimand.contrasts)
    medians = [arm.median for arm in arms]
    described = {
        "N": [str(arm.size) for arm in arms],
        "Effective N": [f"{arm.effective:.1f}" for arm in arms],
        "Events": [str(arm.events) for arm in arms],
        "Median survival": [cell or "not reached" for cell in together(medians)],
    }
    lines = {
        name: [cells[arm] for arm in order] + [""] * 2 * count
        for name, cells in described.items()
    }
    for names, levels, estimates, unit in measures:
        effects = unit * np.column_stack([estimates.values, estimates.interval(alpha)])
        for row, name in enumerate(names):
            by_arm = (
                np.full(len(arms), np.nan) if levels is None else unit * levels[row]
            )
            lines[name] = together(by_arm[order])
            for at in range(row * count, (row + 1) * count):
                # To the arms' own decimals, unless the effect needs more.
                value, low, high = together(
                    effects[at], 3 if levels is None else 2, by_arm
                )
                effect = f"{value} ({low} to {high})" if value else "not estimable"
                lines[name] += [effect, _p_value(estimates.p_values[at])]
    pair = f"Effect ({100 * (1 - alpha):g}% CI)", "P"
    columns = pd.Index([*(headings[arm] for arm in order), *pair])
    if estimand.has_several_contrasts:
        spans = [f"{headings[a]} vs {headings[b]}" for a, b in estimand.contrasts]
        nested = [("", arm) for arm in headings] + [(s, c) for s in spans for c in pair]
        columns = pd.MultiIndex.from_tuples(nested)
    return Table(list(lines.values()), list(lines), columns)


def _p_value(p: float) -> str:
    return "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def plot_curves(
    curves: Sequence[ArmCurve],
    arms: Sequence[str],
    names: tuple[str, str],
    ticks: Array | None,
    alpha: float,
    is_risk: bool,
    ax: Axes | None,
) -> Axes:
    """Draw each arm's survival, or one less it. `names` are those of the two axes."""
    from matplotlib.ticker import MaxNLocator

    ax = axes.canvas(ax, 6.4, 4.4 + 0.2 * len(arms))
    end = min(curve.time[-1] for curve in curves) if ticks is None else ticks.max()
    if ticks is None:
        even = MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]).tick_values(0, end)
        ticks = np.array([tick for tick in even if 0 <= tick <= end])
    for curve, arm, color, dashes in zip(
        curves, arms, cycle(axes.COLORS), cycle(_DASHES)
    ):
        lines = np.array([curve.survival, *curve.band(alpha)])
        # Keeping the first time at each of many heights keeps every visible step.
        falls = np.searchsorted(-curve.survival, np.linspace(-1, 0, 2000), "right")
        shown = np.union1d(falls, axes.thinned(np.arange(len(curve.time))))
        shown = shown[shown < curve.time.searchsorted(end, "right")]
        x = np.append(curve.time[shown], min(end, curve.time[-1]))
        middle, one, other = (1 - lines if is_risk else lines)[
            :, np.append(shown, shown[-1])
        ]
        ax.step(x, middle, where="post", color=color, linestyle=dashes, label=arm)
        ax.fill_between(
            x, one, other, step="post", color=color, alpha=0.18, linewidth=0
        )
    ax.set_xticks(ticks)
    ax.set_xlim(-0.04 * end, 1.02 * end)
    ax.set_ylim(0, None if is_risk else 1.02)
    _numbers_at_risk(ax, curves, arms, ticks)
    return axes.finish(ax, *names)


def _numbers_at_risk(
    ax: Axes, curves: Sequence[ArmCurve], arms: Sequence[str], ticks: Array
) -> None:
    def write(words: str, x: float, line: int, shift: float = 0, **style: Any) -> None:
        ax.annotate(
            words,
            (x, 0),
            (shift, -_TABLE_TOP - _LINE * line),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            fontsize="small",
            parse_math=False,
            annotation_clip=False,
            **style,
        )

    counts = [curve.count_at(ticks) for curve in curves]
    left, shift = min(ticks[0], 0), -12 - 2.7 * len(str(np.max(counts)))
    write("No. at risk", left, 0, shift, ha="right", fontweight="bold")
    for line, (arm, numbers) in enumerate(zip(arms, counts, strict=True), start=1):
        write(axes.wrapped(arm, 200), left, line, shift, ha="right")
        for tick, count in zip(ticks, numbers, strict=True):
            write(str(count), tick, line, ha="center")

"""A panel's means and gaps over time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from kbalstats.naming.labels import Labels
from kbalstats.panel.study import PanelStudy
from kbalstats.report import axes
from kbalstats.report.axes import GUIDE

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TimeAxis(NamedTuple):
    """Where each event time lies, and the edge between before treatment and after."""

    positions: pd.Index
    edge: Any

    @classmethod
    def of(cls, study: PanelStudy, labels: Labels) -> TimeAxis:
        """Return calendar time for one cohort, if its periods are numbers or dates."""
        times, periods = study.averages.event_times, study.panel.periods
        if isinstance(periods, pd.PeriodIndex):
            periods = periods.to_timestamp()
        if study.cohorts[1:] or periods.dtype.kind not in "iufM":
            return cls(pd.Index(times, name="Periods since treatment began"), -0.5)
        first = study.cohorts[0].first
        last, then = periods[first - 1], periods[first]
        name = labels.variable(str(periods.name))
        return cls(periods[times + first].rename(name), last + (then - last) / 2)

    def place(self, table: pd.DataFrame) -> pd.DataFrame:
        """Put a table by event time on this axis."""
        return pd.DataFrame(table).set_axis(self.positions)

    def mark(self, ax: Axes) -> Axes:
        """Draw the edge, and label the axis."""
        from matplotlib.ticker import MaxNLocator

        ax.axvline(self.edge, linestyle=":", **GUIDE)
        if self.positions.dtype.kind in "iu":
            ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        return axes.finish(ax, str(self.positions.name), ax.get_ylabel())


def plot_paths(
    paths: pd.DataFrame, label: str, labels: Labels, ax: Axes | None
) -> Axes:
    """Draw the treated, the weighted controls and the controls."""
    ax = axes.canvas(ax)
    controls = weighted = labels.arm("control")
    if controls == "control":
        controls, weighted = "Controls", "controls"
    treated = axes.entry(labels.heading("treated"))
    styles: dict[str, dict[str, Any]] = {
        "treated": {"label": treated, "color": axes.color_of(1), "marker": "o"},
        "control_weighted": {
            "label": f"Weighted {weighted}",
            "color": axes.color_of(0),
            "marker": "D",
        },
        "control": {
            "label": axes.entry(controls),
            "color": axes.color_of(0),
            "linestyle": ":",
        },
    }
    for name, style in styles.items():
        ax.plot(paths.index, paths[name].to_numpy(), markersize=4, **style)
    return axes.finish(ax, "", label)


def plot_among_placebos(
    gaps: pd.DataFrame, label: str, labels: Labels, ax: Axes | None
) -> Axes:
    """Draw the first column over the others."""
    ax, values = axes.canvas(ax), gaps.to_numpy()
    ax.axhline(0, **GUIDE)
    lines = ax.plot(gaps.index, values[:, 1:], color="0.7", linewidth=0.7, alpha=0.7)
    lines[0].set_label(f"{len(lines)} placebos")
    ax.plot(
        gaps.index,
        values[:, 0],
        color=axes.color_of(1),
        linewidth=2.2,
        label=axes.entry(labels.heading("treated")),
    )
    return axes.finish(ax, "", label)

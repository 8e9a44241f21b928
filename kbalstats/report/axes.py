"""What every plot shares. matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kbalstats._typing import Array
from kbalstats.report import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours. Series differ in marker or line too, for greyscale.
BLUE, ORANGE, GREEN, RED, PINK = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7"
GREY = "#666666"
COLORS, MARKERS = (BLUE, ORANGE, GREEN, PINK, RED, "#56B4E9"), "o^svDx"
BEFORE: dict[str, Any] = {"marker": "o", "color": RED, "markerfacecolor": "none"}
AFTER: dict[str, Any] = {"marker": "D", "color": BLUE}
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 1}

# matplotlib leaves out of a legend whatever starts with an underscore.
_SHIELD = "\N{ZERO WIDTH SPACE}"
_LABEL_WIDTH = 34
_MOST_POINTS = 3_000


def canvas(ax: Axes | None, width: float = 6.4, height: float = 4.2) -> Axes:
    """Return `ax`, or the axes of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def canvas_of_rows(ax: Axes | None, names: Iterable[str], height: float) -> Axes:
    """Return axes with a labelled line for each name, the first at the top."""
    labels = [wrapped(name) for name in names]
    lines = max(label.count("\n") for label in labels) + 1
    longest = max(text.width(line) for label in labels for line in label.split("\n"))
    tall = 1.3 + len(labels) * max(height, 0.08 + 0.16 * lines)
    ax = canvas(ax, 5.4 + 0.075 * longest, min(max(tall, 2.6), 200))
    ax.set_yticks(range(len(labels)), labels, parse_math=False)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    return ax


def finish(ax: Axes, x: str, y: str = "", columns: int = 3) -> Axes:
    """Label the axes, and put the legend above them where it hides nothing."""
    ax.set_xlabel(wrapped(x, 64), parse_math=False)
    ax.set_ylabel(wrapped(y, 48), parse_math=False)
    if ax.get_legend_handles_labels()[0]:
        legend = ax.legend(
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=columns,
            frameon=False,
            fontsize="small",
            columnspacing=1.2,
        )
        for label in legend.get_texts():
            label.set_parse_math(False)
            label.set_text(label.get_text().removeprefix(_SHIELD))
    return ax


def entry(name: str) -> str:
    """Return a user's name as the label of an artist that `finish` will list."""
    return _SHIELD + name if name.startswith("_") else name


def color_of(group: int) -> str:
    """Return the colour that a group has in every figure."""
    return COLORS[group % len(COLORS)]


def shades_of(color: str, count: int) -> list[str]:
    """Return a colour from dark to light, for the parts of one group."""
    from matplotlib.colors import to_hex, to_rgb

    if count == 1:
        return [color]
    rgb = np.array(to_rgb(color))
    steps = np.linspace(-0.6, 0.6, count)  # toward black, or toward white
    return [to_hex(rgb + step * (1 - rgb if step > 0 else rgb)) for step in steps]


def wrapped(name: str, size: int = _LABEL_WIDTH) -> str:
    """Break a long name into lines."""
    return "\n".join(text.wrap(text.readable(name), size))


def thinned(order: Array | Sequence[int]) -> Array:
    """Return evenly spaced members of `order`, few enough for a vector file."""
    count = min(len(order), _MOST_POINTS)
    return np.asarray(order)[np.linspace(0, len(order) - 1, count).round().astype(int)]

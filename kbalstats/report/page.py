"""Fit a table on a portrait page: smaller type, then wrapped names, then panels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from kbalstats.report import text

# A run of columns under one heading, which is never split between panels.
Span = tuple[str, list[int]]

# The size of the type, and the space between two columns, in points.
_STYLES = ((10, 12.0), (9, 8.0), (8, 6.0))
# Widths in ems, a little over those of Computer Modern and Times.
_WIDTHS = {" .,:;'!il[]j": 0.31, "()ftrsI": 0.41, "0123456789": 0.505, "mw%MW": 0.92}
_WIDTH_OF = {c: width for letters, width in _WIDTHS.items() for c in letters}
# In points: the least to which a column of text is narrowed by wrapping.
_NARROWEST = 64.0


class TablePanel(NamedTuple):
    """Some of a table's columns, the first always among them. Widths are in points."""

    spans: list[Span]
    widths: dict[int, float]
    wrapped: set[int]

    def shown(self, rows: Sequence[Sequence[str]]) -> list[Sequence[str]]:
        """Return the rows, less those whose values are all in other panels."""
        columns = list(self.widths)[1:]
        return [row for row in rows if any(row[c] for c in columns) or not any(row[1:])]


class Layout(NamedTuple):
    """The size of type and the gap between columns, in points, and the panels."""

    size: int
    gap: float
    panels: list[TablePanel]


def lay_out(
    rows: Sequence[Sequence[str]], spans: list[Span], room: float, stretch: float
) -> Layout:
    """Return the largest type in which the table is at most `room` points wide.

    `stretch` allows for a font that is wider than Computer Modern.
    """
    ems = [stretch * max(map(_ems, column)) for column in zip(*rows, strict=True)]
    for size, gap in _STYLES:
        widths = [size * width for width in ems]
        for name, columns in spans:
            have = sum(widths[c] + gap for c in columns) - gap
            short = min(size * stretch * _ems(name), room / 2) - have
            for column in columns:
                widths[column] += max(short, 0) / len(columns)
        if sum(widths) + gap * len(widths) <= room:
            break
    # Of the ways to make the fewest panels, take the most even.
    least = [min(width, stretch * _NARROWEST) + gap for width in widths]
    panels = min((_split(spans, least, room * k / 20) for k in range(10, 21)), key=len)
    return Layout(size, gap, [_panel(p, widths, room, gap) for p in panels])


def total_width(spans: Sequence[Span], widths: Sequence[float]) -> float:
    """Return the sum of the widths of the columns under some spans."""
    return sum(widths[column] for _, columns in spans for column in columns)


def _split(spans: list[Span], widths: list[float], room: float) -> list[list[Span]]:
    """Deal the spans into panels that fit `room`, each starting with the first."""
    first, *others = spans
    panels = [[first]]
    for span in others:
        taken = total_width([*panels[-1], span], widths)
        if taken > room and len(panels[-1]) > 1:
            panels.append([first])
        panels[-1].append(span)
    return panels


def _panel(
    spans: list[Span], widths: list[float], room: float, gap: float
) -> TablePanel:
    """Narrow the widest columns alike, until all fit."""
    natural = {c: widths[c] for _, columns in spans for c in columns}
    remaining = room - gap * len(natural)
    ordered = sorted(natural.values())
    while ordered and ordered[0] * len(ordered) <= remaining:
        remaining -= ordered.pop(0)
    limit = remaining / len(ordered) if ordered else room
    narrowed = {column: min(width, limit) for column, width in natural.items()}
    wrapped = {column for column, width in natural.items() if width > limit}
    return TablePanel(spans, narrowed, wrapped)


def _ems(cell: str) -> float:
    """Estimate how wide some text is set. Two spaces at its start indent by an em."""
    indent = 0.4 if cell.startswith("  ") else 0.0
    return indent + sum(
        _WIDTH_OF.get(c, 0.56 if c.islower() or c == "_" else 0.79 * text.width(c))
        for c in cell
    )

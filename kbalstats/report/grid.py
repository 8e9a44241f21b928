"""Tables of finished strings, laid out as text, LaTeX, HTML, CSV and Word.

statsmodels' own tables escape nothing in HTML, little in LaTeX, and do not quote CSV.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

from kbalstats.report import latex, page, text
from kbalstats.report.page import Span

WIDTH = 78  # of statsmodels' summaries
_GAP = 2


class Grid:
    """Rows that each start with a name, under a header.

    `spans` gives each column a second heading above the first. Neighbours with the
    same one share it. A name that starts with two spaces is indented.
    """

    def __init__(
        self,
        header: Sequence[str],
        rows: Sequence[Sequence[str]],
        spans: Sequence[str] | None = None,
    ) -> None:
        self._header = [text.one_line(cell) for cell in header]
        self._rows = [[text.readable(cell) for cell in row] for row in rows]
        self._spans = [text.one_line(cell) for cell in spans or ()]

    @property
    def data(self) -> list[list[str]]:
        """The cells, header included."""
        return [list(row) for row in (self._spans, self._header, *self._rows) if row]

    def __str__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Return the table in at most 78 columns, continued below if need be."""
        return "\n".join(["=" * WIDTH, *self.lines(), "=" * WIDTH])

    def as_latex(self) -> str:
        """Return LaTeX that fits a portrait page. It needs the `booktabs` package."""
        return latex.tabulars(*self._for_page(latex.ROOM))

    def to_docx(self, path: Any) -> None:
        """Write a Word file, or add the table to a `docx.Document`."""
        from kbalstats.report import word

        with word.opened(path) as document:
            room = word.room(document)
            word.add_tables(document, *self._for_page(room, word.STRETCH))

    def as_html(self) -> str:
        """Return an HTML table."""
        lines = ['<table class="simpletable">']
        if self._spans:
            cells = (
                f'<th colspan="{len(columns)}">{text.for_html(name)}</th>'
                for name, columns in self._groups(0)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        if self._header:
            lines.append(_html_row(self._header, self._alignment(), "th"))
        lines += [_html_row(row, self._alignment(), "td") for row in self._rows]
        return "\n".join([*lines, "</table>"])

    def as_csv(self) -> str:
        """Return the cells as CSV."""
        return text.as_csv(self.data)

    def _repr_html_(self) -> str:
        return self.as_html()

    def lines(self) -> list[str]:
        """Return the text between the two heavy rules."""
        sizes = [
            _GAP + max(map(text.width, column))
            for column in zip(self._header, *self._rows, strict=True)
        ]
        groups = self._groups(1)
        for name, columns in groups:
            short = _GAP + text.width(name) - sum(sizes[c] for c in columns)
            sizes[columns[0]] += max(short, 0)
        # A long name takes a line of its own; sooner, if that saves a second panel.
        room = WIDTH - min(sizes[0] - _GAP, 14 if sum(sizes[1:]) <= WIDTH - 14 else 32)
        panels: list[list[Span]] = [[]]
        for group in groups:
            taken = page.total_width([*panels[-1], group], sizes)
            if panels[-1] and taken > room:
                panels.append([])
            panels[-1].append(group)
        lines = []
        for panel in panels:
            lines += ["", *self._panel(panel, sizes)]
        return lines[1:]

    def _panel(self, groups: list[Span], sizes: list[int]) -> list[str]:
        """Return the lines of text for the names and some groups of columns."""
        columns = [column for _, members in groups for column in members]
        slack = WIDTH - sum(sizes[c] for c in (0, *columns))
        extra = min(max(slack, 0) // max(len(columns), 1), 6)
        size = {column: sizes[column] + extra for column in columns}
        first = WIDTH - sum(size.values())

        def line(name: str, cells: list[tuple[str, int]]) -> list[str]:
            values = "".join(text.pad(cell, room, right=True) for cell, room in cells)
            if text.width(name) <= first:
                return [(text.pad(name, first) + values).rstrip()]
            return [*text.wrap(name, WIDTH), (" " * first + values).rstrip()]

        lines = []
        if self._spans:
            lines += line("", [(n, sum(size[c] for c in cs)) for n, cs in groups])
        for row in (self._header, *self._rows):
            lines += line(row[0], [(row[c], size[c]) for c in columns])
            if row is self._header:
                lines.append("-" * WIDTH)
        return lines

    def _for_page(
        self, room: float, stretch: float = 1.0
    ) -> tuple[list[str], list[list[str]], str, page.Layout]:
        """Return the header, rows, alignment and layout for `room` points of width."""
        cells = [row for row in (self._header, *self._rows) if row]
        layout = page.lay_out(cells, self._groups(0), room, stretch)
        return self._header, self._rows, self._alignment(), layout

    def _groups(self, start: int) -> list[Span]:
        """Return the runs of columns under one span; one with none stands alone."""
        spans = self._spans or [""] * len(self._alignment())
        runs = itertools.groupby(range(start, len(spans)), lambda c: spans[c] or c)
        return [(key if isinstance(key, str) else "", list(run)) for key, run in runs]

    def _alignment(self) -> str:
        return "l" + "r" * (len(self._header) - 1)


class Facts(Grid):
    """Labelled values in two columns, as at the top of a statsmodels summary."""

    def __init__(
        self, left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]]
    ) -> None:
        sides = [[(f"{label}:", value) for label, value in s] for s in (left, right)]
        pairs = itertools.zip_longest(*sides, fillvalue=("", ""))
        super().__init__((), [[*first, *second] for first, second in pairs])

    def lines(self) -> list[str]:
        half = (WIDTH - 3) // 2
        long, sides = [], []
        for start, size in ((0, half), (2, WIDTH - 3 - half)):
            side = []
            for label, value in (row[start : start + 2] for row in self._rows):
                if text.width(label + value) < size:
                    side.append(label + text.pad(value, size - len(label), right=True))
                else:
                    long += text.wrap(f"{label} {value}", WIDTH, "    ")
            sides.append(side)
        pairs = itertools.zip_longest(*sides, fillvalue=" " * half)
        return long + [line for a, b in pairs if (line := f"{a}   {b}".rstrip())]

    def _groups(self, start: int) -> list[Span]:
        return [("", [0, 1]), ("", [2, 3])]

    def _alignment(self) -> str:
        return "lrlr"


def _html_row(cells: Sequence[str], alignment: str, tag: str) -> str:
    parts = [
        f'<th style="text-align: left">{content.replace("  ", "&emsp;", 1)}</th>'
        if side == "l"
        else f'<{tag} style="text-align: right">{content}</{tag}>'
        for content, side in zip(map(text.for_html, cells), alignment, strict=True)
    ]
    return f"<tr>{''.join(parts)}</tr>"

"""Tables as LaTeX that needs only `booktabs`, and fits a portrait page."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

from kbalstats.exceptions import OptionError
from kbalstats.report import text
from kbalstats.report.page import Layout, TablePanel

# Lengths here are points of a 10-point article, whose line has 345. They are written as
# ems, and this many fit at 11 and 12 points too, where small type is less small.
ROOM = 310.0
_SIZES = {9: r"\small", 8: r"\footnotesize"}
# A tabular cannot break across pages, so a longer one is continued in another.
_PAGE_HEIGHT = 420


def tabulars(
    header: Sequence[str], rows: Sequence[Sequence[str]], alignment: str, layout: Layout
) -> str:
    """Return one `tabular`, or several if the table is too wide or long for one."""
    pieces = max(math.ceil(len(rows) * (layout.size + 2) / _PAGE_HEIGHT), 1)
    length = max(math.ceil(len(rows) / pieces), 1)
    parts = [
        _tabular(header, rows[start : start + length], alignment, panel, layout)
        for panel in layout.panels
        for start in range(0, max(len(rows), 1), length)
    ]
    if len(parts) > 1 or layout.size in _SIZES:
        parts = ["\\noindent" + part for part in parts]
    body = "\n\\endgraf\\medskip\n".join(parts)
    if layout.size not in _SIZES:
        return body
    padding = layout.gap / 2 / layout.size
    style = rf"{_SIZES[layout.size]}\setlength{{\tabcolsep}}{{{padding:.2f}em}}"
    return f"{{{style}%\n{body}}}"


def footnotes(notes: Sequence[str]) -> str:
    """Return notes in small type, to stand under a table."""
    body = "\n\n".join(map(text.for_latex, notes))
    return (
        f"\\begin{{minipage}}{{\\linewidth}}\\footnotesize\n{body}\n\\end{{minipage}}"
    )


def _tabular(
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    alignment: str,
    panel: TablePanel,
    layout: Layout,
) -> str:
    def cell(row: Sequence[str], column: int) -> str:
        content = text.for_latex(row[column].lstrip())
        if row[column].startswith("  "):
            content = r"\quad " + content
        if column:  # minus signs within a cell, as in "4.2 (-4.7 to 13.1)"
            content = re.sub(r"(?<![^ (])-(?=\d)", "$-$", content)
        if column not in panel.wrapped:
            return content
        # A name without spaces may break after its punctuation.
        content = re.sub(r"(?<! )(\\_|[:.(/])(?=[^\d ])", r"\1\\allowbreak{}", content)
        return rf"\rightskip=0pt plus 1fil\hangindent=1em\relax {content}"

    def line(row: Sequence[str]) -> str:
        return " & ".join(cell(row, column) for column in panel.widths) + r" \\"

    kinds = "".join(
        f"p{{{_width(column, panel, layout)}}}"
        if column in panel.wrapped
        else alignment[column]
        for column in panel.widths
    )
    lines = [rf"\begin{{tabular}}{{{kinds}}}", r"\toprule"]
    if any(name for name, _ in panel.spans):
        cells, rules, end = [], [], 0
        for name, columns in panel.spans:
            title = text.for_latex(name)
            cells.append(rf"\multicolumn{{{len(columns)}}}{{c}}{{{title}}}")
            if name:
                rules.append(rf"\cmidrule(lr){{{end + 1}-{end + len(columns)}}}")
            end += len(columns)
        lines += [" & ".join(cells) + r" \\", " ".join(rules)]
    if header:
        lines += [line(header), r"\midrule"]
    return "\n".join(
        [*lines, *map(line, panel.shown(rows)), r"\bottomrule", r"\end{tabular}"]
    )


def _width(column: int, panel: TablePanel, layout: Layout) -> str:
    """Return the width of a wrapped column. If it is alone, it takes the rest."""
    if len(panel.wrapped) > 1:
        return f"{panel.widths[column] / layout.size:.1f}em"
    taken = sum(width + layout.gap for width in panel.widths.values())
    ems = (taken - panel.widths[column]) / layout.size
    return rf"\dimexpr\linewidth-{ems:.1f}em\relax"


def floated(body: str, caption: str | None, label: str | None, title: str) -> str:
    """Return a numbered table if it has a caption or a label; else the body."""
    if caption is None and label is None:
        return body
    if label is not None and not re.fullmatch(r"[\w:.\-/ ]+", str(label)):
        raise OptionError(f"label={label!r:.60} takes letters, digits and : . - _ /.")
    words = text.one_line(title if caption is None else caption)
    lines = [rf"\caption{{{text.for_latex(words)}}}"]
    lines += [] if label is None else [rf"\label{{{label}}}"]
    return "\n".join(
        [r"\begin{table}[htbp]\centering", *lines, r"\smallskip", body, r"\end{table}"]
    )

"""Put any result into a report, as its table and its figure."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from kbalstats.exceptions import OptionError
from kbalstats.naming.labels import Labels
from kbalstats.naming.reading import read_name
from kbalstats.report.document import Document
from kbalstats.report.summary import Summary
from kbalstats.report.table import Table
from kbalstats.results.estimates import Estimates, HasEstimates, contents
from kbalstats.results.side_by_side import journal_table, side_by_side


def add_all(document: Document, results: Any, labels: Labels) -> None:
    """Add one result, a list, or a dict by title."""
    for title, result in _titled(results):
        add(document, result, title, labels)


def add(document: Document, result: Any, title: str | None, labels: Labels) -> None:
    """Add a result. A subject's own kind says how, with `_exhibit`."""
    if isinstance(result, pd.DataFrame):
        table = result if isinstance(result, Table) else Table(result)
        document.table(_relabelled(table, labels), title)
    elif isinstance(result, Summary):
        document.table(result, title)
    elif isinstance(result, HasEstimates):
        estimates = (
            result if isinstance(result, Estimates) else Estimates(*contents(result))
        )
        document.table(table := journal_table(estimates, labels.given), title)
        figure = estimates.plot(labels=labels.given)
        document.figure(figure, title or table.attrs["title"])
    elif hasattr(result, "_exhibit"):
        result._exhibit(document, title, labels.given)
    elif hasattr(result, "figure"):
        document.figure(result, title or result.get_title(), close=False)
    elif hasattr(result, "bse"):
        document.table(
            side_by_side({"Estimate": result}, labels=labels.given),
            title or "Regression",
        )
    else:
        raise OptionError(
            f"include has a {type(result).__name__}. It takes results, tables, "
            "summaries and plots."
        )


def notes_of(results: Any) -> list[str]:
    """Return what the included estimates say of themselves."""
    captions = (
        contents(r)[1] for _, r in _titled(results) if isinstance(r, HasEstimates)
    )
    return [note for caption in captions for note in caption.notes]


def _relabelled(table: Table, labels: Labels) -> Table:
    """Return a user's table, in whose headings the names are read as ours print."""

    def rename(text: Any) -> Any:
        if not isinstance(text, str):
            return text
        return read_name(text, labels.vocabulary.arms).written(labels)

    renamed = table.rename(index=rename, columns=rename)
    return renamed.rename_axis([rename(name) for name in table.index.names])


def _titled(results: Any) -> list[tuple[str | None, Any]]:
    if isinstance(results, Mapping):
        return [(str(title), result) for title, result in results.items()]
    return [
        (None, r) for r in (results if isinstance(results, list | tuple) else [results])
    ]

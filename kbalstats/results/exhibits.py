"""The tables and figures that fits and estimates put into a report."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pandas as pd

from kbalstats.inference.requests import Inference
from kbalstats.naming.account import Flow
from kbalstats.naming.labels import Labels
from kbalstats.naming.prose import Text, listed
from kbalstats.naming.records import Name, Phrase, Record, written
from kbalstats.report import plots
from kbalstats.report.coefficient_tables import error_notes
from kbalstats.report.journal import estimate_columns
from kbalstats.report.sections import Exhibit
from kbalstats.report.table import Table
from kbalstats.results.caption import Caption


def estimates_table(
    inference: Inference,
    caption: Caption,
    labels: Labels,
    *,
    index: pd.Index | None = None,
    measure: str | None = None,
    of_errors: Sequence[Text] | None = None,
) -> Exhibit:
    """Return the estimates with their intervals, after any values of the arms.

    By default the rows have the estimates' names, and the `measure` is their quantity.
    The notes `of_errors` are by default those of a summary.
    """
    coefficients, arms = inference.coefficients, caption.arms
    title = written(caption.quantity, labels)
    if measure is None:
        measure = "Estimate" if isinstance(caption.quantity, Phrase) else title
    # A phrase, such as "Effect on y", names the outcome already.
    if (outcome := _outcome(caption)) and not isinstance(caption.quantity, Phrase):
        title += f": {outcome.written(labels)}"
    subgroups = (name.subgroup for name in coefficients.names)
    if headings := dict.fromkeys(s.heading(labels) for s in subgroups if s):
        title += f", by {next(iter(headings)) if len(headings) == 1 else 'subgroup'}"

    are_ratios, unit = coefficients.is_ratio.all(), caption.unit(coefficients)
    notes: list[Text] = ["CI, confidence interval; SE, standard error."]
    if are_ratios:
        notes = ["CI, confidence interval."]
    if unit != 1:
        measure += ", percentage points"
    if whom := caption.account.population:
        notes.append(Phrase(("The estimates are for ", whom, ".")))
    numbers = estimate_columns(
        measure,
        coefficients,
        unit=unit,
        share_unit=caption.outcome is not None,
        has_tests=caption.is_effect,
    )
    errors = None if are_ratios else coefficients.errors
    columns = arms.columns(labels, errors) if arms else {}
    columns |= {("", heading): cells for heading, cells in numbers.items()}
    if index is None:
        index = pd.Index(
            [_row_name(name, caption, labels) for name in coefficients.names]
        )
    table = Table(columns, index)
    notes += error_notes(inference) if of_errors is None else of_errors
    table.attrs["notes"] = footnotes(notes, caption.notes, labels)
    return Exhibit(title, table)


def _outcome(caption: Caption) -> Record | None:
    """Return the one outcome of some estimates, without a point such as a quantile."""
    return Name.of(caption.outcome).outcome


def _row_name(name: Name, caption: Caption, labels: Labels) -> str:
    """Return an estimate's name, less an outcome that the table's title gives."""
    parts = [part for part in name.parts if Name.of(part) != Name.of(_outcome(caption))]
    is_labelled = labels.whole(str(name)) is not None
    return (name if is_labelled or not parts else Name.of(*parts)).written(labels)


def footnotes(
    brief: Sequence[Text], others: Iterable[Text], labels: Labels
) -> list[str]:
    """Return a table's notes, with the `brief` ones run together as the first."""
    first = listed(brief, " ").written(labels)
    rest = (written(note, labels) for note in others)
    return list(dict.fromkeys(filter(None, [first, *rest])))


def flow_table(flow: Flow, labels: Labels) -> Iterator[Exhibit]:
    """Yield the numbers that were excluded, if any were."""
    if not (flow.losses or flow.without_outcome):
        return
    noun = written(flow.noun, labels)
    counts = {
        "In the data": flow.total,
        **{f"Excluded {reason}": count for reason, count in flow.losses.items()},
        "Analysed": flow.analysed,
    }
    if flow.without_outcome:
        counts["  Of those, without the outcome"] = flow.without_outcome
    table = Table({"N": [f"{count:,}" for count in counts.values()]}, list(counts))
    yield Exhibit(f"Flow of {noun} through the analysis", table)


def balance_figures(differences: plots.Differences) -> Iterator[Exhibit]:
    """Yield the love plot, in as many parts as will keep it legible on a page."""
    title = "Covariate balance before and after weighting"
    pages = plots.love_pages(differences)
    for number, ax in enumerate(pages, start=1):
        part = f" (part {number} of {len(pages)})" if pages[1:] else ""
        yield Exhibit(title + part, ax)


def weights_figure(ax: Any) -> Exhibit:
    """Return the plot of the weights under its title."""
    return Exhibit("Distribution of the weights, from the largest to the smallest", ax)

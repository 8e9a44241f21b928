"""Read the times and events of a survival analysis."""

from __future__ import annotations

import numpy as np
from pandas.api.types import infer_dtype

from kbalstats._typing import Array
from kbalstats.data.source import Source
from kbalstats.exceptions import (
    DataError,
    DataWarning,
    FormulaError,
    counted,
    listing,
    warn,
)
from kbalstats.formula.design import Design
from kbalstats.formula.followup import available, read_terms
from kbalstats.formula.parser import Term
from kbalstats.formula.terms import Evaluator
from kbalstats.formula.variables import Variable


def read_durations(time: str, event: str, design: Design) -> tuple[Array, Array]:
    """Return the times and the events over the rows used, with NaN where missing."""
    design = design.for_outcomes()
    source, rows = design.source.for_caller(), design.positions
    duration = _variable(time, "time", design, source)
    status = _variable(event, "event", design, source)
    kind = infer_dtype(source.raw(duration.column)) if duration.column else ""
    if kind.startswith(("date", "per")):
        raise DataError(
            f"The time {time!r} holds dates. Give the length of follow-up, such as "
            "the last date less the first."
        )
    terms: list[Term] = [(duration,), (status,)]
    _, present, gaps = available(terms, source, rows, design.engine)
    evaluator = Evaluator(source, rows[present], design.engine)
    times, events = np.full((2, len(design.used)), np.nan)
    present = np.flatnonzero(present)
    times[present], events[present] = map(evaluator.outcome, (duration, status))
    gaps.add(status.label, np.isnan(events[: len(rows)]), rows)  # "NA" among yes and no
    _check(times, events, duration.label, status.label)
    if lost := int(
        np.sum((np.isnan(times + events) & (design.rows.base_weights > 0))[: len(rows)])
    ):
        warn(
            f"The survival analysis loses {counted(lost, 'row')} with missing values "
            f"({gaps.describe()}), so balance no longer holds among the rest. Drop "
            "those rows first, and find the weights again.",
            DataWarning,
        )
    return times, events


def _variable(text: str, role: str, design: Design, source: Source) -> Variable:
    """Return the one variable that `text` names, refusing one that was balanced."""
    terms = read_terms(text, design, source)
    if len(terms) > 1 or len(terms[0]) > 1:
        raise FormulaError(
            f"The {role} {text!r} must be one variable. Wrap arithmetic in I(...)."
        )
    variable = terms[0][0]
    balanced = {column.name for column in design.columns} | design.dotted
    if variable.label in balanced or (variable.names and variable.names <= balanced):
        raise FormulaError(
            f"The {role} {variable.label!r} was balanced as a covariate, which takes "
            "away the effect on it. Leave it out of the formula of the weights."
        )
    return variable


def _check(times: Array, events: Array, time: str, event: str) -> None:
    codes = np.unique(events[~np.isnan(events)])
    if not np.isin(codes, (0, 1)).all():
        terms = (f"I({event} == {code:g})" for code in codes)
        advice = (
            f"Say which is the event: {' or '.join(terms)}."
            if len(codes) < 10
            else "The time comes first, and then the event."
        )
        raise DataError(
            f"The event {event!r} holds {listing(float(f'{c:g}') for c in codes)}. It "
            f"must be 1 or yes for an event, and 0 or no where censored. {advice}"
        )
    if negative := int(np.sum(times < 0)):
        raise DataError(
            f"The time {time!r} is negative in {counted(negative, 'row')}. It is the "
            "length of follow-up, so it must be zero or more."
        )
    if 1 not in codes:
        raise DataError(f"The event {event!r} happens in no row.")

"""Read the times and events of a survival analysis."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from kbalstats._typing import Array
from kbalstats.data.columns import read_labels
from kbalstats.data.levels import key
from kbalstats.data.missing import DROP_FIRST, lost_rows
from kbalstats.data.source import Source
from kbalstats.exceptions import (
    DataError,
    DataWarning,
    FormulaError,
    counted,
    listing,
    warn,
)
from kbalstats.formula.design import Design, check_roles
from kbalstats.formula.followup import available, read_terms, regressors
from kbalstats.formula.terms import Evaluator
from kbalstats.formula.variables import Variable
from kbalstats.survival.follow_up import FollowUp


class Endpoint(NamedTuple):
    """The arguments of `survival`, as the user gave them."""

    time: str
    event: str
    cause: Any = None
    entry: str | None = None
    censoring: str | None = None


def read_follow_up(endpoint: Endpoint, design: Design) -> tuple[FollowUp, Array]:
    """Return the follow-up of the rows used, and their codes of events."""
    design, size = design.for_outcomes(), len(design.used)
    source, rows = design.source.for_caller(), design.positions
    texts = {"time": endpoint.time, "event": endpoint.event}
    texts |= {} if endpoint.entry is None else {"entry": endpoint.entry}
    variables = {
        role: _variable(text, role, design, source) for role, text in texts.items()
    }
    _, present, gaps = available(
        [(v,) for v in variables.values()], source, rows, design.engine
    )
    evaluator, cause = Evaluator(source, rows[present], design.engine), endpoint.cause
    values = {role: np.full(size, np.nan) for role in variables}
    for role, variable in variables.items():
        if role == "event" and cause is not None:
            read, cause = _causes(
                evaluator.single(variable, role), variable.label, cause
            )
        else:
            read = evaluator.outcome(variable, role)
        values[role][np.flatnonzero(present)] = read
    times, codes, entry = values["time"], values["event"], values.get("entry")
    label = variables["event"].label
    gaps.add(label, np.isnan(codes[: len(rows)]), rows)  # "NA" among yes and no
    if cause is None:
        _check_codes(codes, label)
    for role in sorted(values.keys() - {"event"}):
        if negative := int(np.sum(values[role] < 0)):
            raise DataError(
                f"The {role} {variables[role].label!r} is negative in "
                f"{counted(negative, 'row')}. It counts from the start of follow-up, "
                "so it must be zero or more."
            )
    follow_up = FollowUp.of(
        times,
        np.where(np.isnan(codes), np.nan, codes == (1 if cause is None else cause)),
        competing=np.abs(codes) > 0,
        entry=entry,
        censoring=_censoring_terms(endpoint, variables, design),
    )
    if late := int(np.sum(follow_up.first > follow_up.step)):
        raise DataError(
            f"The entry {endpoint.entry!r} is at or after the exit {endpoint.time!r} "
            f"in {counted(late, 'row')}, which are then never at risk. Both count from "
            "the same origin. Mend those rows, or drop them before the weights are "
            "found."
        )
    is_lost = np.isnan(follow_up.outcome) & (design.rows.base_weights > 0)
    if lost := int(is_lost[: len(rows)].sum()):
        warn(lost_rows("The survival analysis", lost, gaps, DROP_FIRST), DataWarning)
    return follow_up, codes


def _censoring_terms(
    endpoint: Endpoint, variables: dict[str, Variable], design: Design
) -> Array | None:
    if endpoint.censoring is None:
        return None
    source = design.source.for_caller()
    terms = read_terms(endpoint.censoring, design, source)
    for role in ("time", "event"):
        check_roles(terms, {role: variables[role]})
    own = replace(design, used=design.positions)
    return regressors(endpoint.censoring, own, "The model of censoring")


def _causes(values: pd.Series, name: str, cause: Any) -> tuple[Array, float]:
    """Return codes that are 0 where a row was censored, and the code of `cause`."""
    labels = read_labels(values, name).cat
    keys = [key(level) for level in labels.categories]
    is_censored = [
        k in (0, "no", "none", "false") or str(k).startswith("censor") for k in keys
    ]
    causes = [
        level
        for level, k, skip in zip(labels.categories, keys, is_censored, strict=True)
        if k is not None and not skip
    ]
    if not pd.api.types.is_scalar(cause) or key(cause) not in map(key, causes):
        raise DataError(
            f"cause={cause!r:.60} never occurs in {name!r}, whose events are "
            f"{listing(causes)}. 0 stands for censoring."
        )
    if not any(is_censored):
        warn(
            f"No row of {name!r} is 0 or 'censored', so all of {listing(causes)} count "
            "as events. If one of them stands for censoring, code it as 0.",
            DataWarning,
        )
    are_words = any(isinstance(k, str) for k in keys)
    numbers = 1.0 + np.arange(len(keys)) if are_words else np.array(keys, dtype=float)
    codes = np.where(
        is_censored, 0.0, np.where([k is None for k in keys], np.nan, numbers)
    )
    return np.append(codes, np.nan)[labels.codes], codes[keys.index(key(cause))]


def _variable(text: str, role: str, design: Design, source: Source) -> Variable:
    """Return the one variable that `text` names, refusing one that was balanced."""
    terms = read_terms(text, design, source)
    if len(terms) > 1 or len(terms[0]) > 1:
        raise FormulaError(
            f"The {role} {text!r} must be one variable. Wrap arithmetic in I(...)."
        )
    variable = terms[0][0]
    balanced = {column.name for column in design.columns} | design.dotted
    kind = infer_dtype(source.raw(variable.column)) if variable.column else ""
    if kind.startswith(("date", "per")):
        raise DataError(
            f"The {role} {text!r} holds dates. Give the length of follow-up, such as "
            "the last date less the first."
        )
    is_balanced = variable.label in balanced or set() < variable.names <= balanced
    if is_balanced and role != "entry":
        raise FormulaError(
            f"The {role} {variable.label!r} was balanced as a covariate, which takes "
            "away the effect on it. Leave it out of the formula of the weights."
        )
    return variable


def _check_codes(events: Array, event: str) -> None:
    """Refuse codes that are not 0 and 1, and never guess what they mean."""
    codes = np.unique(events[~np.isnan(events)])
    if not np.isin(codes, (0, 1)).all():
        terms = " or ".join(f"I({event} == {code:g})" for code in codes)
        causes = " or ".join(f"cause={code:g}" for code in codes if code)
        advice = f"Say which is the event: {terms}."
        if len(codes) >= 10:
            advice = "The time comes first, and then the event."
        elif len(codes) > 2:
            advice = (
                "If these are competing risks, with 0 for censoring, name one: "
                f"{causes}. Censoring the others would overstate its risk."
            )
        raise DataError(
            f"The event {event!r} holds {listing(float(f'{c:g}') for c in codes)}. It "
            f"must be 1 or yes for an event, and 0 or no where censored. {advice}"
        )
    if 1 not in codes:
        raise DataError(f"The event {event!r} happens in no row.")

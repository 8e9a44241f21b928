"""What a Methods section says of a survival analysis."""

from __future__ import annotations

from kbalstats.naming.prose import TermSum, Text, say
from kbalstats.naming.records import TermName
from kbalstats.survival.data import Endpoint


def describe_endpoint(endpoint: Endpoint) -> list[Text]:
    """Define the time and the event, the curves, and what is assumed of censoring."""
    time, event = TermName.of(endpoint.time), TermName.of(endpoint.event)
    sentences: list[Text] = []
    if endpoint.cause is None:
        sentences.append(
            say(
                "Follow-up time was given by {time}, and the event by {event}. We used "
                "weighted Kaplan-Meier curves ({@kaplan1958}).",
                time=time,
                event=event,
            )
        )
    else:
        sentences.append(
            say(
                "Follow-up time was given by {time}, and the event of interest was "
                "cause {cause} of {event}, with the other causes as competing events. "
                "We used weighted Aalen-Johansen curves of cumulative incidence "
                "({@aalen1978}).",
                time=time,
                event=event,
                cause=str(endpoint.cause),
            )
        )
    if endpoint.entry is not None:
        sentences.append(
            say(
                "Entry was delayed until {entry}, and was assumed to be independent of "
                "the event.",
                entry=TermName.of(endpoint.entry),
            )
        )
    if endpoint.censoring is None:
        sentences.append(
            "Censoring was assumed to be independent of the event within each group."
        )
    else:
        sentences.append(
            say(
                "Censoring was assumed to be independent of the event given the group "
                "and {terms}. We corrected for it by inverse probability of censoring "
                "weights ({@robins2000}), from a Cox model of censoring in each group.",
                terms=TermSum(endpoint.censoring),
            )
        )
    return sentences


def describe_table(time: float, *, is_risk: bool, has_effects: bool) -> list[Text]:
    """Say what the table of a report holds, beside the hazard ratio."""
    measure = "cumulative incidence" if is_risk else "probability of survival"
    compared = ", and their differences between the groups" if has_effects else ""
    return [
        f"We estimated the {measure} at time {time:.10g} and the restricted mean time "
        f"without the event up to then{compared}."
    ]

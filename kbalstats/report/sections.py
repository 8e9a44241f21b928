"""What a result hands to the builder of a report."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from kbalstats.naming.account import Account
from kbalstats.naming.labels import Labels
from kbalstats.naming.prose import Text


class Exhibit(NamedTuple):
    """A table, a summary or the axes of a figure, with its title.

    A figure that `is_borrowed` from the user stays open after it has been drawn.
    """

    title: str
    content: Any
    is_borrowed: bool = False


@dataclass(frozen=True, kw_only=True)
class Sections:
    """One result's parts of a report.

    The exhibits come from generators, so nothing is drawn unless a report is written.

    Attributes
    ----------
    labels
        The user's labels, as they apply to this result's names.
    account
        Its Methods; `None` for a user's own table or figure.
    baseline
        Of a fit, what describes the data, the balance and the weights.
    notes
        Gives what a reader must know besides the `warnings` and the tables' own notes.
    """

    labels: Labels
    account: Account | None = None
    warnings: Sequence[Text] = ()
    baseline: Iterable[Exhibit] = ()
    results: Iterable[Exhibit] = ()
    notes: Callable[[], Sequence[Text]] = tuple

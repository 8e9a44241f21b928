"""Assemble a Methods section from the accounts that results give of themselves.

This module knows no method and reads no option. It orders sentences, leaves out what
has been said, and lists the works that were cited.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from kbalstats.naming.account import Account, Sentences
from kbalstats.naming.labels import Labels
from kbalstats.naming.prose import citations
from kbalstats.naming.records import written
from kbalstats.naming.references import REFERENCES

_OF_THE_FIT = ("design", "data", "weights", "balance", "software")
_UNRECORDED = "Its methods were not recorded, and are not described here."


class Described(NamedTuple):
    """A result's `account`, the `labels` for its names, and any `title` it has."""

    account: Account
    labels: Labels
    title: str | None = None


class Methods(NamedTuple):
    """The paragraphs of a Methods section, and its list of references."""

    paragraphs: list[str]
    references: list[str]

    def __str__(self) -> str:
        references = "\n".join(["References", *self.references])
        return "\n\n".join(
            [*self.paragraphs, *([references] if self.references else [])]
        )


def assemble(main: Described, included: Sequence[Described]) -> Methods:
    """Return the Methods of a fit, with a paragraph for each included result."""
    writer, account = _Writer(main), main.account
    topics = [
        [*account.aim, *account.design],
        account.data,
        [*account.weights, *account.balance],
        [*account.estimation, *account.errors],
    ]
    paragraphs = [writer.text(sentences, main.labels) for sentences in topics]
    for number, described in enumerate(included, start=1):
        title = f" ({described.title})" if described.title else ""
        paragraphs += writer.further(described, f"Additional analysis {number}{title}")
    paragraphs.append(writer.text(account.software, main.labels))
    references = sorted(REFERENCES[key].entry for key in writer.cited)
    return Methods(list(filter(None, paragraphs)), references)


def has_other_weights(main: Described, other: Described) -> bool:
    """Tell whether a result is known to come from another fit than the main one."""
    return bool(other.account.weights) and _of_fit(other) != _of_fit(main)


def _of_fit(described: Described) -> list[str]:
    """Return what is said of the fit. Only the main fit adds to its `balance`."""
    account, labels = described.account, described.labels
    topics = account.design, account.data, account.weights, account.software
    return [_joined(sentences, labels) for sentences in topics]


def _joined(sentences: Sentences, labels: Labels) -> str:
    return " ".join(filter(None, (written(sentence, labels) for sentence in sentences)))


class _Writer:
    """Writes sentences, and remembers what has been cited and said."""

    def __init__(self, main: Described) -> None:
        self.cited: set[str] = set()
        self._main = main
        # For each passage, the analysis of which it was first said.
        self._said = {
            (
                topic,
                _joined(getattr(main.account, topic), main.labels),
            ): "the main analysis"
            for topic in (*_OF_THE_FIT, "errors")
        }

    def text(self, sentences: Sentences, labels: Labels) -> str:
        """Return some sentences as a paragraph."""
        self.cited.update(key for sentence in sentences for key in citations(sentence))
        return _joined(sentences, labels)

    def further(self, described: Described, heading: str) -> Iterable[str]:
        """Yield the paragraph of an included result, and those of its parts."""
        account, labels = described.account, described.labels
        name = heading[0].lower() + heading[1:]
        passages = [f"{heading}.", self.text(account.aim, labels) or _UNRECORDED]
        if has_other_weights(self._main, described):
            passages += [
                "This analysis had its own weights.",
                self._once(described, "design", "The comparison was that of {}.", name),
                self._once(described, "data", "The data were those of {}.", name),
                self._once(
                    described, "weights", "The weights were found as in {}.", name
                ),
                self._once(described, "balance", "", name),
                self._once(described, "software", "", name),
            ]
        elif account.weights:
            passages.append("We used the weights of the main analysis.")
        passages.append(self.text(account.estimation, labels))
        passages.append(
            self._once(described, "errors", "Inference was as in {}.", name)
        )
        yield " ".join(filter(None, passages))
        for title, part in account.parts:
            yield from self.further(Described(part, labels), f"{heading}, part {title}")

    def _once(self, described: Described, topic: str, repeat: str, name: str) -> str:
        """Return a topic's passage, or the `repeat` if it has been said of another."""
        passage = self.text(getattr(described.account, topic), described.labels)
        if not passage:
            return ""
        first = self._said.setdefault((topic, passage), name)
        return passage if first == name else repeat.format(first)

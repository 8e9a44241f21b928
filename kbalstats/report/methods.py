"""Assemble a Methods section from the accounts that results give of themselves.

This module knows no method and reads no option. It orders sentences, leaves out what
has been said, and lists the works that were cited.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from kbalstats.naming.account import Account, Sentences
from kbalstats.naming.labels import Labels
from kbalstats.naming.prose import citations, listed
from kbalstats.naming.references import REFERENCES

# The topics of a fit, each with what is said if an earlier fit had the same passage.
_OF_THE_FIT = {
    "design": "The comparison and its assumptions were as described for {}.",
    "data": "The sample size and the covariates were as described for {}.",
    "weights": "The weights were estimated by the same procedure as in {}.",
    "balance": "",
    "software": "",
}
_MAIN = "the main analysis"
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
        [*account.estimation, *account.errors, *account.tests],
    ]
    paragraphs = [writer.text(sentences, main.labels) for sentences in topics]
    for number, described in enumerate(included, start=1):
        title = f" ({described.title})" if described.title else ""
        paragraphs += writer.further(described, f"Additional analysis {number}{title}")
    paragraphs.append(writer.text(account.software, main.labels))
    references = sorted(REFERENCES[key].entry for key in writer.cited)
    return Methods(list(filter(None, paragraphs)), references)


def _joined(sentences: Sentences, labels: Labels) -> str:
    return listed(sentences, " ").written(labels)


class _Writer:
    """Writes sentences, and remembers what has been cited and said."""

    def __init__(self, main: Described) -> None:
        self.cited: set[str] = set()
        self._main = main.account
        topics = [getattr(main.account, name) for name in (*_OF_THE_FIT, "errors")]
        inference = [*main.account.errors, *main.account.tests]
        self._first_said_of = {
            _joined(sentences, main.labels): _MAIN for sentences in (*topics, inference)
        }

    def text(self, sentences: Sentences, labels: Labels) -> str:
        """Return some sentences as a paragraph."""
        self.cited.update(key for sentence in sentences for key in citations(sentence))
        return _joined(sentences, labels)

    def further(self, described: Described, heading: str) -> Iterable[str]:
        """Yield the paragraph of an included result, and those of its parts."""
        account, labels = described.account, described.labels
        name = heading[0].lower() + heading[1:]
        passages = [f"{heading}.", self.text(account.aim, labels)]
        if not (account.aim or account.weights):
            passages.append(_UNRECORDED)
        if account.weights and account.has_other_weights(self._main):
            passages.append("This analysis had its own weights.")
            for topic, repeat in _OF_THE_FIT.items():
                passage = self.text(getattr(account, topic), labels)
                passages.append(self._once(passage, repeat, name))
        elif account.weights:
            passages.append("The weighting was that of the main analysis.")
        passages.append(self.text(account.estimation, labels))
        passages.append(self._inference(account, labels, name))
        yield " ".join(filter(None, passages))
        for title, part in account.parts:
            yield from self.further(Described(part, labels), f"{heading}, part {title}")

    def _inference(self, account: Account, labels: Labels, name: str) -> str:
        """Return the errors and the tests, less whatever has been said of another."""
        errors = self.text(account.errors, labels)
        tests = self.text(account.tests, labels)
        both = " ".join(filter(None, [errors, tests]))
        if (brief := self._once(both, "Inference was as in {}.", name)) != both:
            return brief
        errors = self._once(errors, "Standard errors were found as in {}.", name)
        return " ".join(filter(None, [errors, tests]))

    def _once(self, passage: str, repeat: str, name: str) -> str:
        """Return a passage on the analysis `name`, or the `repeat` if it is not new."""
        first = self._first_said_of.setdefault(passage, name)
        return passage if first == name or not passage else repeat.format(first)

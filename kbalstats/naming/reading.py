"""Make records of names that reach the package as text.

Those are the names of statsmodels' coefficients, of a user's own statistics and tables,
and of what an earlier release stored. Estimates carry records, not text.
"""

from __future__ import annotations

import re
from collections.abc import Collection

from kbalstats.naming.labels import Labels
from kbalstats.naming.records import (
    ArmsName,
    Name,
    Point,
    Record,
    SubgroupName,
    TermName,
    VariableName,
)

_LEVEL = re.compile(r"(?P<label>[^\[]+|.+\))\[(?P<level>.*)\]")
_NUMBER = re.compile(r"-?[\d.]+")


class CodedLevel(VariableName):
    """A level that a regression sets against the first, which patsy marks "T."."""

    def from_parts(self, labels: Labels) -> str:
        level = str(self.level)
        if labels.for_paper or labels.qualified(self.label, level) is not None:
            return super().from_parts(labels)
        return f"{labels.variable(self.label)}[T.{labels.level(self.label, level)}]"


def read_name(text: str | Record, arms: Collection[str] = ()) -> Name:
    """Return the record that prints as `text`, such as "y, sex=male, treated"."""
    if isinstance(text, Record):
        return Name.of(text)
    return Name.of(*(read_part(part, arms) for part in split(text, ", ") if text))


def read_part(text: str, arms: Collection[str] = ()) -> Record:
    """Return the arms, the number, the subgroup or the term that prints as `text`."""
    if all(group in arms for group in text.split(" vs ")):
        return ArmsName(tuple(text.split(" vs ")))
    if _NUMBER.fullmatch(text):
        return Point(text)
    variables, *levels = split(text, "=")
    if levels:
        return read_subgroup(variables, "=".join(levels))
    return read_term(text)


def read_subgroup(variables: str, levels: str) -> SubgroupName:
    """Return the subgroup whose variables, and whose levels, are joined by colons."""
    names = split(variables, ":")
    values = levels.split(":", len(names) - 1)
    if len(values) < len(names):  # the colon is part of one column's name
        return SubgroupName((variables,), (levels,))
    return SubgroupName(tuple(names), tuple(values))


def read_term(text: str) -> TermName:
    """Return the term that prints as `text`, such as "age:sex[male]"."""
    variables: list[VariableName] = []
    for variable in split(text, ":"):
        match = _LEVEL.fullmatch(variable)
        label, level = match.groups() if match else (variable, None)
        if level is not None and level.startswith("T."):
            variables.append(CodedLevel(label, level.removeprefix("T.")))
        else:
            variables.append(VariableName(label, level))
    return TermName(tuple(variables))


def with_labels(formula: str, labels: Labels) -> str:
    """Return a sum of terms as the user wrote it, but with each under its label."""
    terms = [term.strip().strip("`") for term in split(formula, "+")]
    labelled = [read_term(term).in_words(labels) for term in terms]
    return formula if labelled == terms else " + ".join(labelled)


def split(text: str, separator: str) -> list[str]:
    """Cut `text` at each separator that stands outside all brackets."""
    pieces: list[str] = []
    for piece in text.split(separator):
        if pieces and _is_open(pieces[-1]):
            pieces[-1] += separator + piece
        else:
            pieces.append(piece)
    return pieces


def _is_open(text: str) -> bool:
    return sum(map(text.count, "([")) > sum(map(text.count, ")]"))

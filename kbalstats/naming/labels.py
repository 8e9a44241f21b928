"""A user's labels. Each one applies to a variable, a level of a variable, or an arm."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from kbalstats.exceptions import OptionError
from kbalstats.naming.notation import (
    in_notation,
    is_condition,
    is_expression,
    is_numeral,
)

# The type of the option `labels`.
GivenLabels = Mapping[Any, str] | None

OUR_GROUPS = ("control", "treated", "target", "sample", "population", "weighted")
# What follows a variable in the name of the indicator that it was filled in.
MISSING = "_missing"
_AS_NUMBER = {"False": "0", "True": "1"}
_AS_ANSWER = {"0": "no", "False": "no", "1": "yes", "True": "yes"}
_AS_FACTOR = re.compile(r"C\(`?([^,()`]+)`?\)")


@dataclass(frozen=True)
class Vocabulary:
    """What a study calls things, which settles what a label refers to.

    Attributes
    ----------
    arms
        For each group, its level of the `treatment`.
    variables
        The columns that the study read.
    words
        Names of the package's own, each with what a paper calls it.
    """

    treatment: str = ""
    arms: Mapping[str, str] = field(default_factory=dict)
    variables: frozenset[str] = frozenset()
    words: tuple[tuple[str, str], ...] = ()

    def including(self, variables: Iterable[str]) -> Vocabulary:
        """Return the vocabulary with some more variables."""
        return replace(self, variables=self.variables.union(variables))


class PaperLabels(dict[Any, str]):
    """The option `labels`, with the request that a name without one is put in words."""


class Labels:
    """Looks up a user's labels, and keeps the package's name for whatever has none.

    A key such as ``"sex[female]"`` names that level of that variable. A bare level,
    such as ``1``, names an arm if the treatment has that level. Otherwise it names the
    variable that is called so, or else that level of any factor.

    Attributes
    ----------
    for_paper
        Whether the text is for a paper, which shows no code.
    """

    def __init__(
        self, given: GivenLabels = None, vocabulary: Vocabulary | None = None
    ) -> None:
        if not isinstance(given, Mapping | None):
            raise OptionError(
                f"labels={given!r:.60} is not valid. It takes a dict, such as "
                "{'age': 'Age, years', 'treated': 'Surgery'}."
            )
        self.for_paper = isinstance(given, PaperLabels)
        spelt = {_spelt(key): str(text) for key, text in (given or {}).items()}
        self.given = PaperLabels(spelt) if self.for_paper else spelt
        self.vocabulary = vocabulary or Vocabulary()

    def variable(self, name: str) -> str:
        """Return a variable's label. That of C(x) is the label of x."""
        default = self._without_code(name) if self.for_paper else name
        if not self.given:
            return default
        if self.is_arm(name) and name not in self.vocabulary.variables:
            return default
        return self.given.get(name, self.given.get(bare(name), default))

    def qualified(self, variable: str, level: str) -> str | None:
        """Return the label that was given to this level of this very variable."""
        if not self.given:
            return None
        spellings = variable, bare(variable), f"C({variable})"
        keys = [f"{name}[{level}]" for name in spellings]
        return next((self.given[key] for key in keys if key in self.given), None)

    def level(self, variable: str, level: str) -> str:
        """Return the label of a variable's level."""
        if (label := self.qualified(variable, level)) is not None:
            return label
        if self.for_paper and is_condition(variable):
            return _AS_ANSWER.get(level, level)
        is_treatment = bare(variable) == bare(self.vocabulary.treatment)
        is_taken = self.is_arm(level) or level in self.vocabulary.variables
        if is_taken and not is_treatment:
            return level
        if is_treatment and level not in self.given:
            return self.given.get(_AS_NUMBER.get(level, level), level)
        return self.given.get(level, level)

    def arm(self, group: str) -> str:
        """Return a group's label, which is looked up by its role or by its level."""
        if group in self.given:
            return self.given[group]
        level = self.vocabulary.arms.get(group, group)
        label = self.qualified(self.vocabulary.treatment, level)
        if label is not None:
            return label
        return self.given.get(
            level, self.given.get(_AS_NUMBER.get(level, level), group)
        )

    def heading(self, group: str) -> str:
        """Return the same, with a capital if the word is ours and not the user's."""
        label = self.arm(group)
        if label in OUR_GROUPS:
            return self.given.get(label.title(), label.title())
        return label

    def for_another_treatment(self) -> PaperLabels:
        """Return the labels with each arm's tied to its level of this treatment."""
        vocabulary = self.vocabulary
        others = {key: text for key, text in self.given.items() if not self.is_arm(key)}
        arms = {
            f"{vocabulary.treatment}[{level}]": self.arm(group)
            for group, level in vocabulary.arms.items()
            if self.arm(group) != group
        }
        return PaperLabels(others | arms)

    def whole(self, text: str) -> str | None:
        """Return the label that was given to a whole name, such as "y, sex=male"."""
        return None if is_numeral(text) or self.is_arm(text) else self.given.get(text)

    def is_arm(self, key: str) -> bool:
        """Tell whether a key names an arm, by its role or by its level."""
        arms = self.vocabulary.arms
        numbers = map(_AS_NUMBER.get, arms.values())
        return key in {*arms, *arms.values(), *numbers}

    def _without_code(self, variable: str) -> str:
        if is_expression(variable):
            return in_notation(variable, self.variable)
        columns = self.vocabulary.variables
        if variable in columns:
            return variable
        filled = variable.removesuffix(MISSING)
        if filled != variable and (filled in columns or is_expression(filled)):
            return f"{self.variable(filled)} missing"
        return dict(self.vocabulary.words).get(variable, variable)


def bare(variable: str) -> str:
    """Return x for the variable C(x), and any other variable as it is."""
    match = _AS_FACTOR.fullmatch(variable)
    return match[1] if match else variable


def _spelt(key: Any) -> str:
    """Return a key as a level is printed, where 1.0 is 1."""
    return str(int(key) if isinstance(key, float) and key.is_integer() else key)


def for_paper(given: GivenLabels) -> PaperLabels:
    """Return the option `labels`, checked, as a report passes it on."""
    return PaperLabels(Labels(given).given)

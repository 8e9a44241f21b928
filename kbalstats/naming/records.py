"""The names of terms and estimates. A name becomes text only when it is displayed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from kbalstats.naming.labels import Labels, bare
from kbalstats.naming.notation import TIMES

_NO_LABELS = Labels()


class Record(ABC):
    """A name, or a part of one. `str` gives it as it is printed without labels."""

    def written(self, labels: Labels) -> str:
        """Return the text to display."""
        whole = labels.whole(str(self)) if labels.given else None
        return self.from_parts(labels) if whole is None else whole

    @abstractmethod
    def from_parts(self, labels: Labels) -> str:
        """Return the text, with each part under its own label."""

    def __str__(self) -> str:
        return self.from_parts(_NO_LABELS)


@dataclass(frozen=True)
class VariableName(Record):
    """A variable of a formula, such as ``np.log(age)``, or one of its levels.

    Attributes
    ----------
    suffix
        What follows the label and is no level, such as the number of a spline's piece.
    columns
        The columns of the data that the variable reads.
    """

    label: str
    level: str | None = None
    suffix: str = ""
    columns: frozenset[str] = field(default=frozenset(), compare=False)

    def from_parts(self, labels: Labels) -> str:
        name = labels.variable(self.label) + self._suffix(labels)
        if self.level is None:
            return name
        if (own := labels.qualified(self.label, self.level)) is not None:
            return own
        level = labels.level(self.label, self.level)
        return f"{name}: {level}" if labels.for_paper else f"{name}[{level}]"

    def _suffix(self, labels: Labels) -> str:
        if labels.for_paper and self.suffix.startswith("["):
            return f" ({self.suffix[1:-1]})"
        return self.suffix


@dataclass(frozen=True)
class TermName(Record):
    """A variable, or the product of several."""

    variables: tuple[VariableName, ...]

    @classmethod
    def of(cls, label: str, columns: Iterable[str] = (), suffix: str = "") -> TermName:
        """Return the name of one variable."""
        return cls((VariableName(label, None, suffix, frozenset(columns)),))

    @classmethod
    def product(cls, terms: Iterable[TermName]) -> TermName:
        """Return the name of an interaction."""
        return cls(tuple(variable for term in terms for variable in term.variables))

    @property
    def columns(self) -> frozenset[str]:
        """The columns of the data that the term reads."""
        return frozenset().union(*(variable.columns for variable in self.variables))

    def at(self, level: object) -> TermName:
        """Return the name of a level of this one variable."""
        (variable,) = self.variables
        return TermName((replace(variable, level=str(level)),))

    def without_levels(self) -> TermName:
        """Return the factor that a level belongs to."""
        return TermName(tuple(replace(v, level=None) for v in self.variables))

    def in_words(self, labels: Labels) -> str:
        """Return the text for a paper, in which C(x) is x."""
        if (whole := labels.whole(str(self))) is not None:
            return whole
        variables = (
            v if v.label in labels.given else replace(v, label=bare(v.label))
            for v in self.variables
        )
        return TermName(tuple(variables)).from_parts(labels)

    def from_parts(self, labels: Labels) -> str:
        is_column = labels.for_paper and str(self) in labels.vocabulary.variables
        if is_column:  # whose name only looks like a product or a level
            return labels.variable(str(self))
        sign = f" {TIMES} " if labels.for_paper else ":"
        return sign.join(variable.written(labels) for variable in self.variables)


@dataclass(frozen=True)
class SubgroupName(Record):
    """The rows at one level of each of some variables, as in "sex=female"."""

    variables: tuple[str, ...]
    levels: tuple[str, ...]

    def heading(self, labels: Labels) -> str:
        """Return the variables alone."""
        sign = " and " if labels.for_paper else ":"
        return sign.join(map(labels.variable, self.variables))

    def level(self, labels: Labels) -> str:
        """Return the levels alone."""
        sign = " and " if labels.for_paper else ":"
        return sign.join(map(labels.level, self.variables, self.levels))

    def from_parts(self, labels: Labels) -> str:
        if not labels.for_paper:
            return f"{self.heading(labels)}={self.level(labels)}"
        pairs = zip(self.variables, self.levels, strict=True)
        return " and ".join(VariableName(*pair).from_parts(labels) for pair in pairs)


@dataclass(frozen=True)
class LevelName(Record):
    """A subgroup by its levels alone, for where its variables have been named."""

    subgroup: SubgroupName

    def from_parts(self, labels: Labels) -> str:
        return self.subgroup.level(labels)


@dataclass(frozen=True)
class ArmsName(Record):
    """One group, or a group and the one that it is set against."""

    groups: tuple[str, ...]

    def from_parts(self, labels: Labels) -> str:
        return " vs ".join(map(labels.arm, self.groups))


@dataclass(frozen=True)
class Point(Record):
    """Where or how an estimate is taken, in our own words, as in "survival at 1"."""

    text: str

    def from_parts(self, labels: Labels) -> str:
        return self.text.replace("q=", "quantile ") if labels.for_paper else self.text


@dataclass(frozen=True)
class Name(Record):
    """An estimate's outcome, point, subgroup and contrast, as far as it has them."""

    parts: tuple[Record, ...] = ()

    @classmethod
    def of(cls, *parts: Record | None) -> Name:
        """Return the name that has these parts in turn. A part may be a whole name."""
        flat: list[Record] = []
        for part in parts:
            if isinstance(part, Name):
                flat += part.parts
            elif part is not None:
                flat.append(part)
        return cls(tuple(flat))

    @property
    def outcome(self) -> TermName | None:
        """The outcome; or, for a coefficient, its term."""
        return next((part for part in self.parts if isinstance(part, TermName)), None)

    @property
    def subgroup(self) -> SubgroupName | None:
        """The subgroup."""
        subgroups = (part for part in self.parts if isinstance(part, SubgroupName))
        return next(subgroups, None)

    def overall(self) -> Name:
        """Return the name without its subgroup."""
        return Name(tuple(p for p in self.parts if not isinstance(p, SubgroupName)))

    def variables(self) -> set[str]:
        """Return the variables of the outcome and of the subgroup."""
        outcome = self.outcome.variables if self.outcome else ()
        by = self.subgroup.variables if self.subgroup else ()
        return {*(variable.label for variable in outcome), *by}

    def from_parts(self, labels: Labels) -> str:
        return ", ".join(written(part, labels) for part in self.parts)


@dataclass(frozen=True)
class Phrase(Record):
    """Our own words around some names, as in "Effect on y"."""

    parts: tuple[str | Record, ...]

    def from_parts(self, labels: Labels) -> str:
        return "".join(written(part, labels) for part in self.parts)


def written(name: str | Record, labels: Labels) -> str:
    """Return a record under its labels, or our own words as they are."""
    return name if isinstance(name, str) else name.written(labels)


def crossed(first: Iterable[Record], second: Iterable[Record | None]) -> list[Name]:
    """Return every name of `first`, followed by every one of `second`."""
    second = list(second)
    return [Name.of(one, other) for one in first for other in second]

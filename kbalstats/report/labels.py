"""What terms, levels and arms are called in a table or figure for publication."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

from kbalstats.data.columns import Column
from kbalstats.exceptions import DataWarning, listing, suggest, warn
from kbalstats.formula.design import Design
from kbalstats.formula.treatment import TWO_ARMS
from kbalstats.report.relabel import read_labels_option


class Labels:
    """A user's names, with the package's own for whatever they leave out."""

    def __init__(
        self,
        given: Any,
        columns: Iterable[Column],
        arms: Mapping[str, Any],
        names: Iterable[str],
    ) -> None:
        """`arms` has each arm's level, and `names` are the columns of the data."""
        self._given = read_labels_option(given)
        self._arms, self._columns = arms, list(columns)
        known = {*names, *arms, *map(str, arms.values())}
        for column in self._columns:
            levels = column.levels or ()
            known |= {column.name, *levels, *map(column.label, levels)}
        if unknown := [name for name in self._given if name not in known]:
            warn(
                f"labels has {listing(unknown)}, but no column, level or arm is called "
                f"so.{suggest(unknown[0], known)}",
                DataWarning,
            )

    @classmethod
    def of(cls, given: Any, design: Design, columns: Iterable[Column]) -> Labels:
        """Return the labels of some columns, and of a design's arms."""
        levels = (*design.treatment.levels, "target")
        arms = dict(zip(design.groups, levels, strict=False))
        return cls(given, columns, arms, design.source.names)

    def arms(self) -> list[str]:
        """Return each arm's name, which is looked up by its role or by its level."""
        return [
            self._given.get(group, self._given.get(str(level), group))
            for group, level in self._arms.items()
        ]

    def headings(self) -> list[str]:
        """Return the arms' names, with a capital where they are not the user's own."""
        return [
            arm.title() if arm in (*TWO_ARMS, "target", "sample", "population") else arm
            for arm in self.arms()
        ]

    def term(self, name: str) -> str:
        """Return a term's name. That of C(x) is x's."""
        bare = _bare(name)
        return self._given.get(name, self._given.get(bare, bare))

    def level(self, column: Column, level: str) -> str:
        """Return the name of a level, for where it stands under its factor's."""
        return self._given.get(level, self.term(column.label(level)))

    def alone(self, column: Column, level: str) -> str:
        """Return the name of a level, for where it stands by itself."""
        return self._given.get(
            level, f"{self.term(column.name)}: {self.level(column, level)}"
        )

    def shown_levels(self, column: Column) -> tuple[str, ...]:
        """Return a factor's levels. Of two, only the labelled one or the second."""
        levels = column.levels or ()
        if len(levels) != 2:
            return levels
        is_first = levels[0] in self._given and levels[1] not in self._given
        return levels[:1] if is_first else levels[1:]

    def rows(self) -> dict[str, str]:
        """Return the rows of a balance table that a figure shows, with their names."""
        rows = {}
        for column in self._columns:
            if column.levels is None:
                rows[column.name] = self.term(column.name)
            for level in self.shown_levels(column):
                names = {column.name, _bare(column.name), level, column.label(level)}
                is_named = names & set(self._given)
                rows[level] = self.alone(column, level) if is_named else level
        return rows


def _bare(name: str) -> str:
    return re.sub(r"^C\(([^,()]+)\)$", r"\1", name)

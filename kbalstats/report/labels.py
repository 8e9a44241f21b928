"""What covariates and their levels are called in a table or figure for publication."""

from __future__ import annotations

from collections.abc import Iterable

from kbalstats.data.columns import Column
from kbalstats.exceptions import DataWarning, listing, suggest, warn
from kbalstats.naming.labels import Labels, bare
from kbalstats.naming.prose import OBSERVATIONS
from kbalstats.naming.records import TermName


def warn_of_unknown(
    labels: Labels, columns: Iterable[Column], names: Iterable[str]
) -> None:
    """Warn of labels that nothing takes. `names` are the data's columns and groups."""
    vocabulary = labels.vocabulary
    known = {OBSERVATIONS, *names, *vocabulary.arms, *vocabulary.arms.values()}
    factors = set()
    known |= {f"{vocabulary.treatment}[{level}]" for level in vocabulary.arms.values()}
    for column in columns:
        if column.levels is not None:
            factors.add(bare(column.name))
        for term in (column.term, *(column.level_terms or ())):
            known.add(str(term))
            for variable in term.variables:
                known |= {variable.label, str(variable), str(variable.level)}
                for name in (bare(variable.label), f"C({variable.label})"):
                    known.add(f"{name}[{variable.level}]")

    def is_known(key: str) -> bool:
        # Another column's levels are not at hand, but subgroups of it may need them.
        column, bracket, _ = key.partition("[")
        is_other_level = bracket and bare(column) in known - factors
        return key in known or labels.is_arm(key) or bool(is_other_level)

    if unknown := [key for key in labels.given if not is_known(key)]:
        warn(
            f"labels has {listing(unknown)}, but no column, level or arm is called "
            f"so.{suggest(unknown[0], known)}",
            DataWarning,
        )


def term_label(column: Column, labels: Labels) -> str:
    """Return a term's name. That of C(x) is the name of x."""
    if len(column.term.variables) > 1:
        return column.term.written(labels)
    return column.term.in_words(labels)


def level_label(level: TermName, labels: Labels) -> str:
    """Return the name of a level, for where it stands under its factor's."""
    variable, *others = level.variables
    if others:
        return level.written(labels)
    return labels.level(variable.label, str(variable.level))


def lone_level_label(column: Column, level: TermName, labels: Labels) -> str:
    """Return the name of a level, for where it stands by itself."""
    if _has_own_label(level, labels):
        return level.written(labels)
    return f"{term_label(column, labels)}: {level_label(level, labels)}"


def shown_levels(column: Column, labels: Labels) -> tuple[TermName, ...]:
    """Return a factor's levels. Of two, only the labelled one or the second."""
    levels = column.level_terms or ()
    if len(levels) != 2:
        return levels
    first, second = (_has_own_label(level, labels) for level in levels)
    return levels[:1] if first and not second else levels[1:]


def row_labels(columns: Iterable[Column], labels: Labels) -> dict[str, str]:
    """Return the rows of a balance table that a figure shows, with their names."""
    rows = {}
    for column in columns:
        if column.levels is None:
            rows[column.name] = term_label(column, labels)
        for level in shown_levels(column, labels):
            rows[str(level)] = str(level)
            if level.written(labels) != str(level):
                rows[str(level)] = lone_level_label(column, level, labels)
    return rows


def _has_own_label(level: TermName, labels: Labels) -> bool:
    variable, *others = level.variables
    if others:
        return labels.whole(str(level)) is not None
    return labels.qualified(variable.label, str(variable.level)) is not None

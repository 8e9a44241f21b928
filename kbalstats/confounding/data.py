"""Find the columns that named covariates gave rise to."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from kbalstats.data.columns import Column
from kbalstats.exceptions import OptionError, listing, suggest
from kbalstats.formula.design import Design


def read_benchmarks(benchmark: Any, design: Design) -> dict[str, set[str]]:
    """Return a name for each group of covariates, and the columns that go with them."""
    if benchmark is None:
        return {}
    if not isinstance(benchmark, Mapping):
        groups = benchmark if isinstance(benchmark, list | tuple) else [benchmark]
        benchmark = {" + ".join(_names(group, design)): group for group in groups}
    return {
        str(label): {
            c for name in _names(group, design) for c in _columns(name, design)
        }
        for label, group in benchmark.items()
    }


def _names(group: Any, design: Design) -> list[str]:
    """Return the covariates in a group, which is a list or a sum such as 'a + b'."""
    if isinstance(group, list | tuple) and group:
        return [name for member in group for name in _names(member, design)]
    if not isinstance(group, str):
        raise OptionError(
            f"benchmark has {group!r:.60}. It takes a covariate, a group such as "
            "'age + sex', or a list or dict of those."
        )
    if group in {*design.source.names, *(column.name for column in design.columns)}:
        return [group]
    # A plus outside back-ticks and brackets.
    pieces = re.findall(r"(?:`[^`]*`|\((?:[^()]|\([^()]*\))*\)|[^+])+", group)
    return [piece.strip().strip("`") for piece in pieces or [group]]


def _columns(name: str, design: Design) -> list[str]:
    """Return the covariate's own columns, and its transforms and interactions."""

    def mentions(column: Column) -> bool:
        variables = (variable.label for variable in column.term.variables)
        spellings = {label.replace(" ", "") for label in (column.name, *variables)}
        return name in column.term.columns or name.replace(" ", "") in spellings

    if not (matching := [column.name for column in design.columns if mentions(column)]):
        terms = [column.name for column in design.columns]
        raise OptionError(
            f"benchmark has {name!r}, which is not a covariate of the fit."
            f"{suggest(name, terms)} They are {listing(terms, 12)}."
        )
    return matching

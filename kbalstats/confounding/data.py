"""Find the columns that named covariates gave rise to."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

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
    longer = [other for other in design.source.names if name in other and other != name]
    pattern = rf"(?<![\w.]){re.escape(name.replace(' ', ''))}(_missing)?(?![\w.(])"

    def mentions(term: str) -> bool:
        for other in sorted(longer, key=len, reverse=True):
            term = term.replace(other, "_")
        # What stands in square brackets or quotes is a level, not a column.
        bare = re.sub(r"\[.*?\]|'.*?'", "", term.replace(" ", ""))
        return bool(re.search(pattern, bare))

    terms = [column.name for column in design.columns]
    if not (matching := [term for term in terms if term == name or mentions(term)]):
        raise OptionError(
            f"benchmark has {name!r}, which is not a covariate of the fit."
            f"{suggest(name, terms)} They are {listing(terms, 12)}."
        )
    return matching

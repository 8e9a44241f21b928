"""Give any table or plot the user's names, wherever ours appear in it."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, cast

import pandas as pd

from kbalstats.exceptions import Function, OptionError
from kbalstats.report.axes import wrapped

_DOC = "`labels` renames terms, levels and arms, as in `table_one`."


def read_labels_option(labels: Any) -> dict[str, str]:
    """Return the option `labels` as text by name."""
    if not isinstance(labels, Mapping | None):
        raise OptionError(
            f"labels={labels!r:.60} is not valid. It takes a dict, such as "
            "{'age': 'Age, years', 'treated': 'Surgery'}."
        )
    return {str(name): str(label) for name, label in (labels or {}).items()}


def renamer(labels: Any) -> Callable[[Any], Any]:
    """Return what replaces each whole name within a text."""
    given = read_labels_option(labels)
    given = {
        n.title(): v for n, v in given.items() if n in ("treated", "control")
    } | given
    names = "|".join(map(re.escape, sorted(filter(None, given), key=len, reverse=True)))
    # A name inside brackets or a number is part of something else, and one that
    # follows "the" is a word of ours.
    pattern = re.compile(
        rf"(?<![\w.(])(?<!\bthe )(?:C\(({names})\)|({names}))(?![\w(]|\.\w)"
    )

    def rename(text: Any) -> Any:
        if not names or not isinstance(text, str):
            return text
        return pattern.sub(lambda match: given[match[1] or match[2]], text)

    return rename


def relabelled(thing: Any, labels: Any) -> Any:
    """Return a renamed copy of a table, or rename a plot's axes in place."""
    rename = renamer(labels)
    if not labels:
        return thing
    if isinstance(thing, pd.DataFrame):
        table = thing.rename(index=rename, columns=rename)
        table.index = table.index.set_names([rename(n) for n in table.index.names])
        return table
    for axis in (thing.xaxis, thing.yaxis):
        ticks = [tick.get_text() for tick in axis.get_ticklabels()]
        if not any(re.fullmatch(r"[-−\d.,%]*", t) for t in ticks):
            renamed = [wrapped(rename(t.replace("\n", " "))) for t in ticks]
            axis.set_ticks(axis.get_ticklocs(), renamed, parse_math=False)
    legend = thing.get_legend()
    for text in (
        thing.xaxis.label,
        thing.yaxis.label,
        *(legend.get_texts() if legend else ()),
    ):
        text.set_text(rename(text.get_text()))
    return thing


def labelled(method: Function) -> Function:
    """Add the option `labels` to a method that returns a table or a plot."""

    @wraps(method)
    def call(*arguments: Any, labels: Any = None, **keywords: Any) -> Any:
        return relabelled(method(*arguments, **keywords), labels)

    signature = inspect.signature(method)
    option = inspect.Parameter("labels", inspect.Parameter.KEYWORD_ONLY, default=None)
    vars(call)["__signature__"] = signature.replace(
        parameters=[*signature.parameters.values(), option]
    )
    first, _, rest = inspect.cleandoc(method.__doc__ or "").partition("\n\n")
    call.__doc__ = "\n\n".join([first, _DOC, rest])
    return cast(Function, call)

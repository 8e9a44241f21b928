"""Read a two-level column as control and treated."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.design.columns import YES_NO, key, read_labels
from kbalstats.design.variables import Variable
from kbalstats.exceptions import DataError, OptionError, listing

_PAIRS = (
    (0.0, 1.0),
    *YES_NO,
    ("control", "treated"),
    ("control", "treatment"),
    ("untreated", "treated"),
)


@dataclass(frozen=True)
class Treatment:
    """The treatment variable, and how its control and treated levels are spelt."""

    variable: Variable
    levels: tuple[Any, Any]


def is_missing(values: pd.Series, name: str) -> Array:
    """Tell which rows have no treatment, counting text such as "NA"."""
    labels = read_labels(values, name).cat
    blank = [key(level) is None for level in labels.categories]
    return np.array([*blank, True])[labels.codes.to_numpy()]


def read_treatment(
    values: pd.Series, variable: Variable, treated: Any, dropped: int
) -> tuple[Array, Treatment]:
    """Return 0 for each control row and 1 for each treated."""
    name = variable.label
    labels = read_labels(values, name).cat
    keys = [key(level) for level in labels.categories]
    spelling = dict(zip(keys[::-1], labels.categories[::-1], strict=True))
    found = listing(reversed(spelling.values()))
    if len(spelling) == 1:
        after = " once rows with missing values are dropped" * bool(dropped)
        raise DataError(
            f"The treatment {name!r} has only one level{after}: {found}. It needs two."
        )
    if len(spelling) > 2:
        raise DataError(
            f"The treatment {name!r} has {len(spelling):,} levels: {found}. It needs "
            f"two. Keep two groups, or split it, as in I({name} > 0). If {name!r} is "
            "the outcome, the formula is 'y ~ treat | x1 + x2'."
        )
    pair: tuple[Any, ...] = next((p for p in _PAIRS if set(p) == set(keys)), ())
    if treated is not None:
        chosen = key(treated)
        if chosen not in spelling and pair and isinstance(treated, bool | np.bool_):
            chosen = pair[int(treated)]
        if chosen not in spelling:
            raise OptionError(
                f"treated={treated!r} is not a level of {name!r}, which has {found}."
            )
        pair = next(k for k in spelling if k != chosen), chosen
    elif not pair:
        raise DataError(
            f"The treatment {name!r} has the levels {found}, which do not say which is "
            f"treated. Name it, as in treated={spelling[keys[-1]]!r}."
        )
    by_level = np.array([k == pair[1] for k in keys], dtype=np.intp)
    control, treated = (spelling[k] for k in pair)
    return by_level[labels.codes.to_numpy()], Treatment(variable, (control, treated))

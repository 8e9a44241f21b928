"""Stop numbers and dates from becoming the levels of a factor unnoticed."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.hints import in_formula
from kbalstats.exceptions import DataError, DataWarning, listing, warn

_FORMATTED = r"[-+−(]?\s*[$€£¥]?\s*[-+−]?[.,]?\d[\d.,'’\s]*[%$€£¥]?\)?"
_WITH_UNIT = r"[-+]?\d[\d.,]*\s*[^\W\d]+\.?"
_YEAR = r"(1[89]|20)\d\d"
_MONTH = (
    "(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|"
    "sep(t|tember)?|oct(ober)?|(nov|dec)(ember)?)"
)
_DATE_WORD = (
    r"(mon|tue|wed|thu|fri|sat|sun)([a-z]{0,3}day)?|st|nd|rd|th|of|[ap]m|utc|gmt"
)
_DATE = "|".join(
    [
        r"\d{1,4}([-/.])(\d{1,2}|[a-z]{3})\1\d{1,4}(,?[ t]\d.*)?",
        rf"(?=.*\d)({_DATE_WORD}|[\d\W])*{_MONTH}({_DATE_WORD}|[\d\W])*",
        rf"\d\d?\.? [^\W\d]{{3,10}}\.? {_YEAR}|{_YEAR}[年년].*[月월].*",
        rf"{_YEAR}[-/](0[1-9]|1[0-2])|(0?[1-9]|1[0-2])[-/]{_YEAR}",
    ]
)
_PERIOD = rf"{_YEAR}\W?[qmw]\d\d?|q\d\W?{_YEAR}"
_CLOCK = r"\d\d?:[0-5]\d(:[0-5]\d(\.\d+)?)?( ?[ap]m)?"
# With more levels than these, labels that look like measurements probably are.
_SEVERAL, _MANY = 10, 20


def check_text(name: str, values: list[Any], keys: list[Any], counts: Array) -> None:
    """Refuse text that is mostly numbers or dates.

    `keys` are the distinct `values` as floats, folded text or `None` for a blank.
    """
    present = np.array([k is not None for k in keys])
    numeric = np.array([isinstance(k, float) for k in keys])

    def matching(pattern: str) -> Array:
        match = re.compile(pattern).fullmatch
        return np.array([isinstance(k, str) and bool(match(k)) for k in keys])

    def dominate(kind: Array) -> bool:
        by_rows = 2 * counts[kind].sum() >= counts[present].sum()
        by_levels = kind.sum() > _SEVERAL and 2 * kind.sum() >= present.sum()
        return by_rows or by_levels

    def message(kind: Array, what: str, remedy: str) -> str:
        examples = listing([v for v, hit in zip(values, kind, strict=True) if hit], 4)
        return (
            f"Column {name!r} holds {what}: {examples}. {remedy} If these are the "
            f"labels of a factor, write C({in_formula(name)})."
        )

    convert = f"Convert them with pd.to_datetime(data[{name!r}], format=...)."
    dates = matching(_DATE) | [isinstance(v, dt.date) for v in values]
    if dominate(dates) and not all(_is_season(k) for k in keys if k is not None):
        raise DataError(message(dates, "dates as text", convert))
    periods = matching(_PERIOD) | (matching(_CLOCK) & (present.sum() > _SEVERAL))
    if dominate(periods):
        what = "periods or times of day, each taken as a level"
        return warn(message(periods, what, convert), DataWarning)
    formatted = matching(_FORMATTED) | (matching(_WITH_UNIT) & (present.sum() > _MANY))
    if not dominate(numeric | formatted):
        return None
    if formatted.any():
        remedy = (
            "Read the file with read_csv(..., thousands=',') or read_csv(..., "
            "decimal=','), as fits, and strip any currency sign, percent sign or unit."
        )
        what = "numbers as text whose reading is not certain"
        raise DataError(message(formatted, what, remedy))
    remedy = "If they mark missing values, use read_csv(..., na_values=[...])."
    raise DataError(message(present & ~numeric, "numbers mixed with words", remedy))


def check_categories(
    name: str, factor: pd.Series, declared: Collection[Any], keys: list[Any]
) -> None:
    """Point out a categorical that is a number with a few value labels, or none."""
    numeric = [k for k in keys if isinstance(k, float)]
    labels = [v for v in declared if isinstance(v, str) and re.search(r"[^\d.]", v)]
    remedies = (
        "If it comes from read_stata or read_spss, read the file with "
        f"convert_categoricals=False. If the numbers are codes, write "
        f"C({in_formula(name)})."
    )
    if len(numeric) == len(keys) > 100:
        raise DataError(
            f"Column {name!r} is categorical, with {len(keys):,} levels that are all "
            f"numbers. Convert it with .astype(float). {remedies}"
        )
    # Those readers leave a value without a label as a number, and do not make it text.
    is_mixed = len({isinstance(v, str) for v in declared}) == 2
    is_scale = labels or factor.cat.ordered or any(k % 1 for k in numeric)
    if len(numeric) >= max(2, len(labels)) and (
        is_mixed or (is_scale and len(numeric) > _SEVERAL)
    ):
        labelled = f", beside {listing(labels, 3)}," if labels else ""
        warn(
            f"Column {name!r} is categorical, so each of its {len(numeric):,} "
            f"numbers{labelled} is a level of a factor. {remedies}",
            DataWarning,
        )


def check_precision(name: str, labels: pd.Series) -> None:
    """Point out identifiers that have more digits than their floats can hold."""
    if labels.dtype in ("float32", "float64"):
        limit = 2.0 ** (np.finfo(labels.dtype).nmant + 1)
        if labels.abs().between(limit, 1e30, "neither").any():
            warn(
                f"Column {name!r} holds labels as {labels.dtype}, which rounds numbers "
                f"above {limit:,.0f}, so that different ones may have merged. Read it "
                "as text or as 'Int64'.",
                DataWarning,
            )


def _is_season(text: Any) -> bool:
    """Tell a span of two years, as in 2010-11, from a month."""
    span = re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", str(text))
    return bool(span and (int(span[1]) + 1) % 100 == int(span[2]))

"""From a statistic's value in each group to what is reported, with its derivatives."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import DataError
from kbalstats.weighting.estimand import Estimand

CONTRASTS = ("difference", "ratio", "odds_ratio")


class Contrasted(NamedTuple):
    """Values by statistic and contrast, and their derivatives by group as well."""

    values: Array
    derivatives: Array


def contrast_names(kind: str, estimand: Estimand) -> list[str]:
    """Return what tells the contrasts apart, which is nothing if there is one."""
    if kind == "pooled":
        return [""]
    if kind == "each":
        names = [estimand.groups[group] for group in estimand.observed]
    else:
        names = estimand.contrast_names()
    return names if len(names) > 1 else [""]


def contrast(kind: str, levels: Array, estimand: Estimand) -> Contrasted:
    """Apply one of `CONTRASTS` to `levels`, which are by statistic and group.

    "each" reports every group's own value. A "pooled" statistic has one value, which
    stands in every group and which the rows of every group move.
    """
    units = np.eye(levels.shape[1])
    if kind in ("pooled", "each"):
        shown = list(estimand.observed)
        matrix = units[shown] if kind == "each" else units[shown].sum(0, keepdims=True)
        values = levels[:, shown[: len(matrix)]]
        return Contrasted(values, np.broadcast_to(matrix, (len(levels), *matrix.shape)))
    top, bottom = map(list, zip(*estimand.contrasts, strict=True))
    signs = units[top] - units[bottom]
    if kind == "difference":
        values = levels[:, top] - levels[:, bottom]
        return Contrasted(values, np.broadcast_to(signs, (len(levels), *signs.shape)))
    rest = 1 - levels if kind == "odds_ratio" else np.ones(levels.shape)
    odds = levels / rest
    values = odds[:, top] / odds[:, bottom]
    return Contrasted(values, values[..., None] * signs / (levels * rest)[:, None])


def require_defined(
    kind: str, levels: Array, names: list[str], estimand: Estimand
) -> None:
    """Refuse a ratio of values that have no logarithm, or no odds."""
    if kind not in ("ratio", "odds_ratio"):
        return
    bad = (levels <= 1e-100) | ((levels >= 1 - 1e-15) & (kind == "odds_ratio"))
    for index, group in np.argwhere(bad)[:1]:
        needs = "above 0" if kind == "ratio" else "between 0 and 1"
        raise DataError(
            f"contrast={kind!r} needs values {needs}, and {names[index]!r} is "
            f"{round(levels[index, group], 12):.4g} in the {estimand.groups[group]} "
            "group. Use contrast='difference'."
        )

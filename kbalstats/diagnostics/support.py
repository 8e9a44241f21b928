"""Find the levels of the target that a reweighted group lacks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.design.build import Design
from kbalstats.diagnostics.concerns import Concern
from kbalstats.exceptions import OverlapWarning
from kbalstats.weighting.estimand import Estimand

_SHOWN = 10
# Among many covariates, some rare level falls in one arm alone by chance. Levels that
# hold less of the target than this bias the effect by as small a share of its range.
_NEGLIGIBLE = 0.005


def absent_levels(
    design: Design, estimand: Estimand, kept: Array | None = None
) -> list[Concern]:
    """Name each level, or value of a binary covariate, that no weights can represent.

    `kept` tells which rows are left after trimming.
    """
    kept = np.ones(len(design.used), dtype=bool) if kept is None else kept
    parts = {"": kept}
    if (by := design.subgroups) is not None:
        parts = {
            f"In the subgroup {label}: ": kept & (by.codes == code)
            for code, label in enumerate(by.labels)
        }
    found, least = [], 0 if estimand.name == "population" else _NEGLIGIBLE
    for prefix, among in parts.items():
        rows, cells = design.rows.take(among), len(design.exact)
        if not rows.by_group().all():  # which is refused for its own reason
            continue
        target = np.bincount(rows.cell, estimand.target_of(rows), cells)
        held = rows.by_cell(rows.base_weights, cells)
        for group in estimand.moved:
            if absent := sorted(_absent(design, target, held[group], least)):
                message = _message(absent[::-1], estimand, group)
                found.append(Concern(prefix + message, OverlapWarning))
    return found


def _absent(
    design: Design, target: Array, held: Array, least: float
) -> Iterator[tuple[float, str]]:
    """Yield the share and the name of each level, given two measures over the cells."""
    for column in design.columns:
        # The first cells show most numbers not to be binary, at no cost.
        if column.levels is None and len(np.unique(column.values[:100])) > 2:
            continue
        codes, distinct = pd.factorize(column.values)
        shares = np.bincount(codes, target) * (np.bincount(codes, held) == 0)
        if (column.levels or len(distinct) == 2) and shares.sum() > least:
            for share, label in zip(shares, column.labels(distinct), strict=True):
                if share:
                    yield share, f"{label!r} of {column.name!r}"


def _message(absent: list[tuple[float, str]], estimand: Estimand, group: int) -> str:
    levels = ", ".join(
        f"{name} ({100 * share:.3g}%)" for share, name in absent[:_SHOWN]
    )
    more = f" and {len(absent) - _SHOWN} more" * (len(absent) > _SHOWN)
    who, target = f"{estimand.groups[group]} group", "target"
    if estimand.name == "population":
        who, target = "sample", "population"
    return (
        f"The {who} has no row at these levels, given with their share of the "
        f"{target}: {levels}{more}. No weights can represent them. Merge them with "
        f"other levels, or leave them out of the {target}."
    )

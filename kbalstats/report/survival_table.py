"""The results of a survival analysis in one table, as a journal sets them out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.diagnostics.balance import shown_order
from kbalstats.estimation.at_risk import Arm
from kbalstats.estimation.coefficients import Coefficients
from kbalstats.report.table import Table, together
from kbalstats.weighting.estimand import Estimand


class Measure(NamedTuple):
    """Rows of the table: values by row and arm, their contrasts, and a multiplier."""

    names: Sequence[str]
    levels: Array | None
    effects: Coefficients
    unit: float = 1.0


def survival_table(
    arms: Sequence[Arm],
    measures: Sequence[Measure],
    estimand: Estimand,
    headings: Sequence[str],
    alpha: float,
) -> Table:
    """Return a column for each arm, and an effect and a p-value for each contrast."""
    order, count = shown_order(estimand), len(estimand.contrasts)
    medians = [arm.median for arm in arms]
    described = {
        "N": [str(arm.size) for arm in arms],
        "Effective N": [f"{arm.effective:.1f}" for arm in arms],
        "Events": [str(arm.events) for arm in arms],
        "Median survival": [cell or "not reached" for cell in together(medians)],
    }
    lines = {name: cells[order] + [""] * 2 * count for name, cells in described.items()}
    for names, levels, found, unit in measures:
        effects = unit * np.column_stack([found.values, found.interval(alpha)])
        for row, name in enumerate(names):
            own = np.full(len(arms), np.nan) if levels is None else unit * levels[row]
            lines[name] = together(own)[order]
            for at in range(row * count, (row + 1) * count):
                # To the arms' own decimals, unless the effect needs more.
                value, low, high = together(
                    effects[at], 3 if levels is None else 2, own
                )
                effect = f"{value} ({low} to {high})" if value else "not estimable"
                lines[name] += [effect, _p_value(found.p_values[at])]
    pair = f"Effect ({100 * (1 - alpha):g}% CI)", "P"
    columns = pd.Index([*headings[order], *pair])
    if estimand.has_arms:
        spans = [f"{headings[a]} vs {headings[b]}" for a, b in estimand.contrasts]
        nested = [("", arm) for arm in headings] + [(s, c) for s in spans for c in pair]
        columns = pd.MultiIndex.from_tuples(nested)
    return Table(list(lines.values()), list(lines), columns)


def _p_value(p: float) -> str:
    return "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"

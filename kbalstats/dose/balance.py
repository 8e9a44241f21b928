"""How far a dose depends on the covariates, before and after weighting."""

from __future__ import annotations

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import Column
from kbalstats.data.scaling import standardize, varies
from kbalstats.diagnostics.concerns import Concern
from kbalstats.dose.weights import DoseFit
from kbalstats.exceptions import OverlapWarning, listing
from kbalstats.formula.design import Design
from kbalstats.formula.followup import extra_columns

_LARGE_CORRELATION = 0.15
_SMALL_SAMPLE = 10
# A dependence is real if it is this many times what chance would give.
_REAL = 2.0


def described(design: Design, extra: str | None) -> list[tuple[Column, Array]]:
    """Return the covariates by row, then `extra` terms, each with the rows it has."""
    every = np.ones(len(design.used), dtype=bool)
    found = {c.name: (c.take(design.rows.cell), every) for c in design.columns}
    for column, present in () if extra is None else extra_columns(extra, design):
        found.setdefault(column.name, (column, present))
    return list(found.values())


def correlations(fit: DoseFit, terms: list[tuple[Column, Array]]) -> pd.DataFrame:
    """Return each term's correlation with the dose, and a factor's at each level."""
    stages, lines = (fit.weights.target, fit.weights.values), {}
    for column, present in terms:
        for name, values in column.written_out():
            pair = np.column_stack([values, fit.doses[present]])
            lines[name] = [_correlation(pair, mass[present]) for mass in stages]
    index = pd.Index(list(lines), name="term")
    return pd.DataFrame(list(lines.values()), index, ["corr_before", "corr_after"])


def dose_concerns(fit: DoseFit, after: pd.Series) -> list[Concern]:
    """Return what a reader must be told, given the correlations after weighting."""
    symptoms, sizes = [], after.abs().sort_values(ascending=False)
    if fit.before > _REAL * fit.chance and fit.after > fit.before / 2:
        left = fit.after / fit.before
        symptoms.append(f"the weights leave {left:.0%} of the dependence")
    if (ess := fit.weights.ess[0]) < _SMALL_SAMPLE:
        symptoms.append(f"the effective sample size is {ess:.1f}")
    if len(large := sizes[sizes > _LARGE_CORRELATION]):
        symptoms.append(
            f"the correlation with the dose stays above {_LARGE_CORRELATION} for "
            f"{listing(large.index, 8)} (at most {large.iloc[0]:.2f})"
        )
    message = (
        f"Poor overlap: {'; '.join(symptoms)}. The adjusted curve then leans on its "
        "outcome model. See balance(), and consider ridge, exact or a narrower range "
        "of doses."
    )
    return [Concern(message, OverlapWarning)] if symptoms else []


def _correlation(pair: Array, mass: Array) -> float:
    pair, mass = pair[mass > 0], mass[mass > 0]
    if not varies(pair).all():
        return np.nan
    # Shares that add up to 2 make the variance's divisor 1.
    scaled = standardize(pair, counts := 2 * mass / mass.sum())
    return float(counts @ scaled.prod(axis=1))

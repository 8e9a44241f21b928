"""A panel as arrays by unit and period, and its cohorts."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import Column


@dataclass(frozen=True)
class Cohort:
    """The units that are first treated in one period, and their controls.

    Attributes
    ----------
    members, controls
        Positions among the panel's units.
    adoption
        The position of that period.
    start, end
        The periods whose gaps are effects. They run from `adoption` to the last, but
        for a test on periods that are held out.
    """

    members: Array
    controls: Array
    adoption: int
    start: int
    end: int

    @property
    def units(self) -> Array:
        """The controls, then the members."""
        return np.append(self.controls, self.members)

    def among(self, units: Array) -> Cohort:
        """Return the cohort as it lies among a bootstrap's units."""
        members, controls = (
            np.flatnonzero(np.isin(units, group))
            for group in (self.members, self.controls)
        )
        return replace(self, members=members, controls=controls)

    def baselines(self, columns: Iterable[Column]) -> list[Column]:
        """Return terms at `units` as they stood before adoption, with gaps filled."""
        return _filled([baseline(c.take(self.units), self.adoption) for c in columns])


@dataclass(frozen=True)
class PanelData:
    """Clean input, with a line for each unit.

    Attributes
    ----------
    outcome, columns, exact, regressors
        By unit and period; the last are the terms of an outcome model. Only the
        outcome is sure to have no gaps.
    start
        The first treated period, or the number of periods if there is none.
    base_weights
        These include the sample weights.
    """

    outcome_name: str
    treatment_name: str
    units: pd.Index
    periods: pd.Index
    outcome: Array
    start: Array
    columns: tuple[Column, ...]
    exact: tuple[Column, ...]
    sample_weights: Array
    base_weights: Array
    clusters: Array | None
    n_dropped: int
    regressors: tuple[Column, ...] = ()

    @property
    def independent(self) -> Array:
        """A code for each unit, which is shared within a cluster."""
        return np.arange(len(self.units)) if self.clusters is None else self.clusters

    def take(self, units: Array) -> PanelData:
        """Return a bootstrap's units, among which copies share a cluster."""
        terms: dict[str, Any] = {
            name: tuple(column.take(units) for column in getattr(self, name))
            for name in ("columns", "exact", "regressors")
        }
        arrays = {
            name: getattr(self, name)[units]
            for name in ("units", "outcome", "start", "sample_weights", "base_weights")
        }
        return replace(self, **terms, **arrays, clusters=self.independent[units])

    def cohorts(self) -> list[Cohort]:
        """Return the cohorts, earliest first."""
        end = len(self.periods)
        controls = np.flatnonzero((self.start == end) & (self.base_weights > 0))
        return [
            Cohort(np.flatnonzero(self.start == start), controls, start, start, end)
            for start in np.unique(self.start[self.start < end]).tolist()
        ]


def baseline(column: Column, before: Array | int) -> Column:
    """Return each unit's mean `before` a period; of a factor, its last level.

    Later values are never used, since the treatment may have changed them.
    """
    periods = np.arange(column.values.shape[1])
    is_known = ~column.missing() & (periods < np.reshape(before, (-1, 1)))
    last = column.values[np.arange(len(is_known)), (is_known * periods).argmax(axis=1)]
    if column.levels is not None:
        return replace(column, values=np.where(is_known.any(axis=1), last, -1))
    # Measured from one of its own values, a constant keeps every digit.
    total = np.where(is_known, column.values - last[:, None], 0.0).sum(axis=1)
    counts = is_known.sum(axis=1)
    return replace(column, values=last + total / np.where(counts, counts, np.nan))


def _filled(columns: list[Column]) -> list[Column]:
    """Give gaps in numbers the median and an indicator, and gaps in factors a level."""
    filled = []
    for column in columns:
        missing = column.missing()
        if not missing.any():
            filled.append(column)
        elif column.levels is not None:
            levels = (*column.levels, f"{column.name}[(missing)]")
            filled.append(Column(column.name, column.values % len(levels), levels))
        elif not missing.all():
            values = np.where(missing, np.nanmedian(column.values), column.values)
            filled.append(replace(column, values=values))
            filled.append(Column(f"{column.name}_missing", missing.astype(float)))
    return filled


def as_matrix(columns: list[Column], length: int) -> Array:
    """Return the columns side by side, with an indicator for each level of a factor."""
    written = (values for column in columns for _, values in column.written_out())
    return np.column_stack([np.empty((length, 0)), *written])

"""What else a bootstrap can measure: a user's function, or the weights themselves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.exceptions import OptionError
from kbalstats.weighting.procedure import Weights


@dataclass(frozen=True)
class UserStatistic:
    """`function(data, weights)` on `frame`, which has the first rows used."""

    function: Callable[[pd.DataFrame, pd.Series], Any]
    frame: pd.DataFrame
    labels: pd.Index | None = None

    def series(self, weights: Weights, rows: Array) -> pd.Series:
        """Return the function's result under its own names."""
        group, observed = weights.problem.rows.group, weights.problem.estimand.observed
        shown = np.flatnonzero(weights.kept & np.isin(group, observed))
        # Copies of a row would share a label, and pandas would pair each with each.
        data = self.frame.iloc[rows[shown]].reset_index(drop=True)
        try:
            found = self.function(
                data, pd.Series(weights.stored[shown], name="weights")
            )
        except Exception as error:
            raise OptionError(f"statistic(data, weights) failed: {error!r}") from error
        try:
            if found is None:
                raise TypeError("it returned None")
            result = pd.Series(
                {"statistic": found}
                if np.ndim(found) == 0 and not isinstance(found, dict)
                else found,
                dtype=float,
            )
            if result.empty or not result.index.is_unique:
                raise ValueError("it has no values, or repeats a name")
        except (TypeError, ValueError) as error:
            raise OptionError(
                f"statistic must return a number or a Series of numbers: {error}"
            ) from error
        return result.mask(np.isinf(result))

    def __call__(self, weights: Weights, rows: Array, seed: int) -> Array:
        return self.series(weights, rows).reindex(self.labels).to_numpy()


@dataclass(frozen=True)
class RowWeights:
    """The total weight of the copies of each of the first `size` rows used."""

    size: int

    def __call__(self, weights: Weights, rows: Array, seed: int) -> Array:
        return np.bincount(rows, weights.stored, self.size)[: self.size].copy()

"""The weighted mean."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array


@dataclass(frozen=True)
class Mean:
    """The mean of an outcome, which for a yes-or-no outcome is a risk."""

    name: str
    outcome: Array

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def scale(self) -> str:
        is_binary = (self.outcome == 0) | (self.outcome == 1) | np.isnan(self.outcome)
        return "logit" if is_binary.all() else "identity"

    def __call__(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        # Measured from one of its own values, a constant has exactly no spread.
        origin = self.outcome[rows[np.argmax(weights)]]
        offsets = self.outcome[rows] - origin
        mean = weights @ offsets
        return np.array([origin + mean]), (offsets - mean)[:, None]

"""Tell a target table from another, while allowing for imputed values in it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.formula.design import Design
from kbalstats.storage import Storable

# Imputations of one table may differ in a mean by this many SDs, or standard errors.
_DEVIATIONS, _ERRORS = 0.1, 2.0


@dataclass(frozen=True, repr=False)
class Profile(Storable):
    """A table's size, and for each term its mean and how far another's may be."""

    size: int
    means: dict[str, float]
    margins: dict[str, float]

    @classmethod
    def of(cls, design: Design, mass: Array, size: int) -> Profile:
        """Describe the rows of a design that have `mass`, which sums to 1."""
        shares = np.bincount(design.rows.cell, mass, len(design.exact))
        reach = max(_DEVIATIONS, _ERRORS * np.sqrt(mass @ (mass / design.rows.counts)))
        means, margins = {}, {}
        for column in design.columns:
            for term, values in column.written_out():
                mean = float(shares @ values)
                means[str(term)] = mean
                margins[str(term)] = reach * np.sqrt(shares @ (values - mean) ** 2)
        return cls(size, means, margins)

    def resembles(self, other: Profile) -> bool:
        """Tell whether the two could be imputations of one table."""
        return self.size == other.size and all(
            abs(self.means[name] - other.means[name])
            <= max(self.margins[name], other.margins[name], 1e-9)
            for name in self.means.keys() & other.means.keys()
        )

    def __repr__(self) -> str:
        means = ", ".join(f"{name} {mean:.3g}" for name, mean in self.means.items())
        return f"a table of {self.size:,} rows with the means {means}"

"""A scale that pulls in the long tails of an outcome, and the way back to its mean.

The scale is z = asinh((y - centre) / width), as in Johnson (1949). It is linear near
the centre and logarithmic far from it, so it suits outcomes of either sign.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kbalstats._typing import Array

# The candidates: centres as quantiles, and widths in mean absolute deviations. A still
# smaller width would only set apart a heap of equal values, such as zero costs.
_CENTRES = (0, 0.1, 0.25, 0.5, 0.75, 0.9, 1)
_WIDTHS = (0.5, 1, 2, 4)
# Keeps sinh(z) finite.
_LARGEST_Z = 30


class Expanded(NamedTuple):
    """Predicted means of the outcome, and their derivatives in the predictions."""

    means: Array
    slopes: Array


@dataclass(frozen=True)
class Compression:
    """The scale z, less its mean `origin` and over its standard deviation `unit`."""

    centre: float
    width: float
    origin: float
    unit: float

    @classmethod
    def of(cls, outcome: Array) -> Compression:
        """Return the scale on which the outcome is most nearly normal."""

        def log_likelihood(candidate: tuple[float, float]) -> float:
            centre, width = candidate
            z = np.arcsinh((outcome - centre) / width)
            log_jacobian = -np.log(np.hypot(width, outcome - centre))
            return float(log_jacobian.mean() - np.log(z.std()))

        deviation = np.abs(outcome - np.median(outcome)).mean()
        centres = np.quantile(outcome, _CENTRES)
        widths = deviation * np.array(_WIDTHS)
        centre, width = max(itertools.product(centres, widths), key=log_likelihood)
        z = np.arcsinh((outcome - centre) / width)
        return cls(centre, width, origin=z.mean(), unit=z.std())

    def compress(self, outcome: Array) -> Array:
        """Return the outcome on this scale."""
        z = np.arcsinh((outcome - self.centre) / self.width)
        return (z - self.origin) / self.unit

    def expand(self, predictions: Array, residuals: Array) -> Expanded:
        """Turn predictions on this scale into means, by smearing (Duan 1983).

        The mean of sinh(z + e) over the residuals e follows from the addition formula.
        """
        z = np.clip(self.origin + self.unit * predictions, -_LARGEST_Z, _LARGEST_Z)
        mean_cosh = np.cosh(self.unit * residuals).mean()
        mean_sinh = np.sinh(self.unit * residuals).mean()
        smeared = mean_cosh * np.sinh(z) + mean_sinh * np.cosh(z)
        derivative = mean_cosh * np.cosh(z) + mean_sinh * np.sinh(z)
        return Expanded(
            means=self.centre + self.width * smeared,
            slopes=self.width * self.unit * derivative,
        )

"""The dose-response curve: a weighted spline of the outcome on the dose.

To adjust, what an outcome model puts down to the covariates is first taken off each
outcome. Averaged over the covariates, that part is zero at every dose.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.scaling import whiten
from kbalstats.dose.outcome_model import degrees_of_freedom, learn
from kbalstats.dose.splines import FEW_VALUES, Spline
from kbalstats.dose.weights import DoseFit
from kbalstats.inference.coefficients import Coefficients
from kbalstats.inference.sampling import Sampling
from kbalstats.inference.statistics import FULL_LEVERAGE
from kbalstats.regression.least_squares import Basis
from kbalstats.weighting.imbalance import effective_size

_DEGREES = (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20)
# A spline's bias is judged by one with this many more degrees of freedom.
_FINER = 2
_ROWS_PER_DEGREE = 10


@dataclass(frozen=True)
class Response:
    """An outcome, taken apart by a model of it. Arrays are by row.

    Attributes
    ----------
    adjusted
        The outcome less the part that depends on the covariates.
    optimism
        How much larger the model's residual is without the row or its cluster.
    profiles, shapes
        That part is Σ_j profiles_j(x) shapes_j(a), of which the first shape is 1.
    """

    fit: DoseFit
    sampling: Sampling
    outcome: Array
    adjusted: Array
    optimism: Array
    profiles: Array
    shapes: Array

    @classmethod
    def of(cls, fit: DoseFit, outcome: Array, sampling: Sampling) -> Response:
        """Fit the model. The dose's own effect is a spline that is hardly shrunk."""
        every = np.arange(len(outcome))
        degrees = min(_DEGREES[-1], round(0.8 * len(outcome) ** (1 / 3)))
        own = whiten(Spline.of(fit.doses, degrees)(fit.doses), np.ones(len(every)))
        products, model = learn(fit, outcome[:, None], every, sampling, own)
        assert model.slopes is not None
        profiles = products.by_dose_feature(model.slopes[0, : len(products)])
        shapes = products.dose.at(every)
        adjusted = outcome - np.sum(profiles * shapes, axis=1)
        optimism = (model.fitted - model.held_out)[:, 0]
        return cls(fit, sampling, outcome, adjusted, optimism, profiles, shapes)

    @cached_property
    def spline(self) -> Spline:
        """The spline that suits the adjusted outcome, by Hannan and Quinn's criterion.

        That outcome shows the curve's shape without the weights, and with less noise.
        """
        doses, target = self.fit.doses, self.fit.weights.target
        if len(np.unique(doses)) <= FEW_VALUES:
            return Spline.of(doses, FEW_VALUES)
        size = effective_size(target)
        most = max(1, self.fit.weights.ess[0] / _ROWS_PER_DEGREE)
        splines = [Spline.of(doses, df) for df in _DEGREES if df <= most]
        cost = 2 * np.log(np.log(size)) / size

        def loss(spline: Spline) -> float:
            residuals = _Smoother(spline, doses, target).residuals(self.adjusted)
            return target @ residuals**2 * np.exp(cost * spline.df)

        return min(splines, key=loss)

    def curve(self, at: Array, spline: Spline, adjust: bool) -> Coefficients:
        """Return the curve at some doses.

        The variance is that of a finer spline, and the distance from that one's
        adjusted curve counts as error. So the bands allow both for smoothing and for
        the dependence that the weights leave.
        """
        weights, target = self.fit.weights.values, self.fit.weights.target
        doses = self.fit.doses
        smoother = _Smoother(spline, doses, weights)
        finer = _Smoother(Spline.of(doses, spline.df + _FINER), doses, weights)
        values = smoother.at(at) @ smoother.solve(
            self.adjusted if adjust else self.outcome
        )
        reading = finer.at(at)
        error = values - reading @ finer.solve(self.adjusted)
        residuals = finer.left_out(self.adjusted) + self.optimism
        influences = (weights * residuals)[:, None] * finer.coordinates
        influences += target[:, None] * (self.profiles @ finer.solve(self.shapes).T)
        covariance = reading @ self.sampling.covariance(influences) @ reading.T
        loadings = weights[:, None] * (finer.coordinates @ reading.T)
        return Coefficients(
            _names(at),
            values,
            covariance + np.outer(error, error),
            degrees_of_freedom(loadings, self.sampling),
        )


def _names(doses: Array) -> tuple[str, ...]:
    """Write the doses with five digits, or as many more as tell them apart."""
    for digits in range(5, 18):
        names = tuple(
            np.format_float_positional(d, digits, True, False, "-") for d in doses
        )
        if len(set(names)) == len(names):
            break
    return names


class _Smoother:
    """Weighted least squares on a spline, in coordinates that are orthonormal."""

    def __init__(self, spline: Spline, doses: Array, weights: Array) -> None:
        self._spline, self._weights = spline, weights
        matrix = spline(doses)
        self._directions = Basis(matrix, self._weights).directions
        self.coordinates = matrix @ self._directions

    def at(self, doses: Array) -> Array:
        return self._spline(doses) @ self._directions

    def solve(self, outcomes: Array) -> Array:
        return (self.coordinates.T * self._weights) @ outcomes

    def residuals(self, outcome: Array) -> Array:
        return outcome - self.coordinates @ self.solve(outcome)

    def left_out(self, outcome: Array) -> Array:
        """Return the residuals, each from the fit without its row."""
        leverage = self._weights * np.sum(self.coordinates**2, axis=1)
        residuals = self.residuals(outcome)
        # A row that is fitted exactly shows nothing, so the others' spread stands in.
        is_alone = leverage > FULL_LEVERAGE
        spread = np.sqrt(self._weights @ residuals**2)
        return np.where(is_alone, spread, residuals / (1 - leverage * ~is_alone))

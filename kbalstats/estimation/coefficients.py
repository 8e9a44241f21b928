"""Estimates with their covariance, and the tests and intervals that follow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from kbalstats._typing import Array

INTERVALS = ("percentile", "basic", "normal")


@dataclass(frozen=True)
class Coefficients:
    """Named estimates. `df` is infinite where the reference is the normal."""

    names: tuple[str, ...]
    values: Array
    covariance: Array
    df: float = np.inf

    @classmethod
    def single(
        cls, name: str, value: float, variance: float, df: float = np.inf
    ) -> Coefficients:
        """Return one estimate."""
        return cls((name,), np.array([value]), np.array([[variance]]), df)

    @property
    def errors(self) -> Array:
        """The standard errors."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def statistics(self) -> Array:
        """The estimates over their standard errors."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.values / self.errors

    @property
    def p_values(self) -> Array:
        """Two-sided p-values."""
        tail = -np.abs(self.statistics)
        return 2 * (
            special.ndtr(tail) if np.isinf(self.df) else special.stdtr(self.df, tail)
        )

    def interval(self, alpha: float) -> Array:
        """Return a line of lower and upper limits for each estimate."""
        normal = np.isinf(self.df)
        quantile = (
            special.ndtri(alpha / 2) if normal else special.stdtrit(self.df, alpha / 2)
        )
        return self.values[:, None] + np.outer(self.errors, [quantile, -quantile])

    def bootstrap_interval(self, draws: Array, alpha: float, method: str) -> Array:
        """Return limits from `draws`, which are NaN where a replicate had no value."""
        if method == "normal":
            return self.interval(alpha)
        limits = np.full((len(self.names), 2), np.nan)
        for line, column in zip(limits, draws.T, strict=True):
            if len(column := column[~np.isnan(column)]) > 1:
                line[:] = np.quantile(column, [alpha / 2, 1 - alpha / 2])
        return (
            limits
            if method == "percentile"
            else 2 * self.values[:, None] - limits[:, ::-1]
        )

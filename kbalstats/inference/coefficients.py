"""Estimates with their covariance, and the tests and intervals that follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from kbalstats._typing import Array

INTERVALS = ("percentile", "basic", "normal")
# A share is rare if its error is that of fewer events than this.
_FEW_EVENTS = 10


@dataclass(frozen=True)
class Coefficients:
    """Named estimates. Any attribute after `covariance` may be one value for all.

    Attributes
    ----------
    df
        Degrees of freedom; infinite where the reference is the normal.
    scales
        "log" for a ratio, whose interval and test of 1 are made on that scale; "logit"
        for a share, whose interval is; or "identity".
    sizes
        Effective sample sizes, which bound a share that is estimated at 0 or 1.
    influences
        By row used and estimate, where the covariance came from them.
    draws
        By replicate and estimate, where it came from a bootstrap.
    whole
        What a share of 1 comes to: the population's size, for a count.
    """

    names: tuple[str, ...]
    values: Array
    covariance: Array
    df: Array | float = np.inf
    scales: Array | str = "identity"
    sizes: Array | float = np.inf
    influences: Array | None = None
    draws: Array | None = None
    whole: float = 1.0

    @classmethod
    def without_errors(cls, names: Sequence[str], values: Array) -> Coefficients:
        """Return estimates whose covariance is not yet known."""
        return cls(tuple(names), values, np.full((len(names), len(names)), np.nan))

    @property
    def errors(self) -> Array:
        """The standard errors."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def is_ratio(self) -> Array:
        """Which estimates are tested against 1, on the log scale."""
        return np.broadcast_to(np.asarray(self.scales) == "log", len(self.names))

    @property
    def is_normal(self) -> bool:
        """Whether no test uses Student's t."""
        return bool(np.isinf(self.df).all())

    def tested(self) -> tuple[Array, Array]:
        """Return the values and their covariance, with ratios as logarithms."""
        ratios = np.where(self.is_ratio, self.values, 1.0)
        values = np.where(self.is_ratio, np.log(ratios), self.values)
        if self.draws is not None and self.is_ratio.any():
            logs = np.log(np.where(self.is_ratio, self.draws, 1.0))
            return values, covariance_of(np.where(self.is_ratio, logs, self.draws))
        return values, self.covariance / np.outer(ratios, ratios)

    @property
    def statistics(self) -> Array:
        """The distance from no effect, in standard errors."""
        values, covariance = self.tested()
        with np.errstate(divide="ignore", invalid="ignore"):
            return values / np.sqrt(covariance.diagonal())

    @property
    def p_values(self) -> Array:
        """Two-sided p-values."""
        return two_sided(self.statistics, self.df)

    def interval(self, alpha: float, method: str | None = None) -> Array:
        """Return a line of limits for each estimate; of draws, percentiles."""
        if self.draws is not None and method != "normal":
            return self._from_draws(self.draws, alpha, method == "basic")
        values, covariance = self.tested()
        df = np.where(np.isinf(self.df), 1.0, self.df)
        tail = np.where(
            np.isinf(self.df), special.ndtri(alpha / 2), special.stdtrit(df, alpha / 2)
        )
        reach = np.outer(tail * np.sqrt(covariance.diagonal()), [1, -1])
        limits = values[:, None] + reach
        with np.errstate(over="ignore"):
            limits[self.is_ratio] = np.exp(limits[self.is_ratio])
        sizes = np.broadcast_to(self.sizes, len(values))
        for i in np.flatnonzero(np.broadcast_to(self.scales, len(values)) == "logit"):
            share, margin = values[i] / self.whole, reach[i] / self.whole
            limits[i] = self.whole * _share_limits(share, margin, sizes[i], alpha)
        return limits

    def _from_draws(self, draws: Array, alpha: float, is_basic: bool) -> Array:
        limits = np.full((len(self.names), 2), np.nan)
        for line, column in zip(limits, draws.T, strict=True):
            if len(column := column[~np.isnan(column)]) > 1:
                line[:] = np.quantile(column, [alpha / 2, 1 - alpha / 2])
        return 2 * self.values[:, None] - limits[:, ::-1] if is_basic else limits


@dataclass(frozen=True)
class Ranked(Coefficients):
    """Estimates whose tests and intervals come from the placebos' `ratios` to scale."""

    ratios: Array = field(kw_only=True)

    @property
    def p_values(self) -> Array:
        as_large = self.ratios >= np.nan_to_num(np.abs(self.statistics))
        return (1 + as_large.sum(axis=0)) / (1 + len(self.ratios))

    def interval(self, alpha: float, method: str | None = None) -> Array:
        """Return the effects that the test would not reject, which may be all."""
        rank = int(alpha * (1 + len(self.ratios)) + 1e-9)
        reach = np.full(len(self.values), np.inf)
        if rank:
            reach = np.sort(self.ratios, axis=0)[-rank] * self.errors
        return self.values[:, None] + np.outer(reach, [-1, 1])


def two_sided(statistics: Array, df: Array | float) -> Array:
    """Return p-values from Student's t, or from the normal where `df` is infinite."""
    tail, is_normal = -np.abs(statistics), np.isinf(df)
    student = special.stdtr(np.where(is_normal, 1.0, df), tail)
    return 2 * np.where(is_normal, special.ndtr(tail), student)


def covariance_of(draws: Array) -> Array:
    """Return the covariance of the columns, each pair over the draws that have both."""
    return pd.DataFrame(draws).cov().to_numpy()


def _share_limits(share: float, reach: Array, size: float, alpha: float) -> Array:
    """Return limits inside 0 to 1. With no events they are Clopper and Pearson's."""
    if np.isnan(reach).any():
        return reach
    if 1e-9 < share < 1 - 1e-9:
        limits = special.expit(special.logit(share) + reach / (share * (1 - share)))
        rare, z = min(share, 1 - share), special.ndtri(1 - alpha / 2)
        if (z * rare) ** 2 < _FEW_EVENTS * reach[1] ** 2:
            # A few events may all have light weights by chance. The score limit lets
            # those that were missed have a typical weight, which is 1 / size.
            half = z**2 / (2 * size)
            far = share + np.sign(0.5 - share) * (half + np.hypot(half, reach[1]))
            limits = np.clip([min(limits[0], far), max(limits[1], far)], 0, 1)
        return limits
    edge = 1 - (alpha / 2) ** (1 / size)
    low, high = np.clip(share + reach, 0, 1)
    return np.array([0, max(edge, high)] if share < 0.5 else [min(1 - edge, low), 1])

"""The rules that estimates are judged by: normal or t, an inverted test, or refits.

P-values, intervals, bands and tests all ask the estimates' one rule.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special

from kbalstats._typing import Array
from kbalstats.inference.sampling import totals
from kbalstats.naming.prose import Text

INTERVALS = ("percentile", "basic", "normal")
# From this many degrees of freedom on, the reference distribution is the normal.
MANY_DF = 30
# Where one row dominates, its left-out residual is already much enlarged.
_FEWEST_DF = 4.0
_BAND_DRAWS = 20_000

# Takes a line of estimates for each draw, and returns the same for other estimates.
Transformation = Callable[[Array], Array]


@dataclass(frozen=True)
class Wald:
    """Student's t on `df` degrees of freedom, or the normal where they are infinite."""

    df: Array | float = np.inf

    @property
    def is_ranked(self) -> bool:
        """Whether p-values are ranks among placebos."""
        return False

    def describe(self, df: Array, *, has_tests: bool) -> list[Text]:
        """Return its sentences in a Methods section, for estimates with these `df`."""
        subject = "Confidence intervals"
        if has_tests:
            subject += " and two-sided P values"
        return [f"{subject} were based on {_distribution(df)}."]

    def p_values(self, statistics: Array) -> Array:
        """Return two-sided p-values for distances in standard errors."""
        tail, is_normal = -np.abs(statistics), np.isinf(self.df)
        student = special.stdtr(np.where(is_normal, 1.0, self.df), tail)
        return 2 * np.where(is_normal, special.ndtr(tail), student)

    def critical(self, alpha: float) -> Array:
        """Return how many standard errors each interval reaches on either side."""
        is_normal = np.isinf(self.df)
        student = special.stdtrit(np.where(is_normal, 1.0, self.df), alpha / 2)
        return -np.where(is_normal, special.ndtri(alpha / 2), student)

    def critical_together(self, alpha: float, covariance: Array) -> Array:
        """Return the same for intervals that all cover with chance 1 - `alpha`."""
        return self.critical(_pointwise_alpha(covariance, alpha))

    def mapped(self, jacobian: Array, function: Transformation) -> Wald:
        """Return the rule for a function of the estimates, with these derivatives."""
        return Wald(np.where(jacobian != 0, self.df, np.inf).min(axis=1))


@dataclass(frozen=True)
class Inverted(Wald, ABC):
    """A test that does not rest on the standard error. Intervals hold what it accepts.

    Ratios are on the log scale here. A function of the estimates falls back to `Wald`.
    A summary prints the `note`, and a Methods section the `method`.
    """

    cause: ClassVar[str]
    note: ClassVar[str]
    method: ClassVar[Text]

    @property
    def is_needed(self) -> bool:
        """Whether the standard error would mislead."""
        return bool(self.applies.any())

    @property
    @abstractmethod
    def applies(self) -> Array:
        """Which estimates are judged so, and not by their standard errors."""

    @abstractmethod
    def combined(self, matrix: Array) -> Wald:
        """Return the rule for linear combinations of the estimates."""

    @abstractmethod
    def statistics(self, null: Array) -> Array:
        """Return each estimate's distance from `null`, as a t statistic would."""

    @abstractmethod
    def limits(self, critical: Array) -> Array:
        """Return the two values at which that distance is `critical`."""

    @abstractmethod
    def joint(self, null: Array) -> tuple[float, int] | None:
        """Return the chi-square for all of `null` and its df, if the test applies."""


@dataclass(frozen=True, kw_only=True)
class Refitted(Wald):
    """A rule that rests on refits.

    Attributes
    ----------
    draws
        By refit that had a solution, and by estimate.
    key
        A checksum of which refits those were. Draws with one key can be paired.
    seed
        That of the draws, if it was recorded.
    """

    draws: Array
    n_failed: int
    key: int
    seed: int | None = None

    def covariance(self) -> Array:
        """Return the covariance of the estimates."""
        return covariance_of(self.draws)

    def beside(self, other: Self) -> Self:
        """Return the rule for these estimates followed by others of the same refits."""
        return replace(self, draws=np.hstack([self.draws, other.draws]))


@dataclass(frozen=True, kw_only=True)
class Bootstrap(Refitted):
    """Percentile intervals, and normal p-values."""

    def describe(self, df: Array, *, has_tests: bool) -> list[Text]:
        sentences: list[Text] = ["Confidence intervals were percentile intervals."]
        if has_tests:
            sentences.append(f"Two-sided P values were based on {_distribution(df)}.")
        return sentences

    def percentiles(self, alpha: float) -> Array:
        """Return a line of limits for each estimate."""
        limits = np.full((self.draws.shape[1], 2), np.nan)
        for line, column in zip(limits, self.draws.T, strict=True):
            if len(column := column[~np.isnan(column)]) > 1:
                line[:] = np.quantile(column, [alpha / 2, 1 - alpha / 2])
        return limits

    def mapped(self, jacobian: Array, function: Transformation) -> Wald:
        return replace(self, draws=function(self.draws))


@dataclass(frozen=True, kw_only=True)
class Placebos(Refitted):
    """Draws under no effect. With finite `df` they are too few, and t stands in.

    Each estimate is divided by a scale that grows with its own estimated bias, so that
    a unit which no weights can match is not taken for one with an effect. `biases` has
    a line for the real estimates, and then one for each draw.
    """

    biases: Array

    @property
    def is_ranked(self) -> bool:
        return bool(np.isinf(self.df).all())

    def describe(self, df: Array, *, has_tests: bool) -> list[Text]:
        if not self.is_ranked:
            too_few = "The controls were too few for a test by ranks."
            return [too_few, *super().describe(df, has_tests=has_tests)]
        return [
            "The P value was the rank of the absolute estimate among the placebo "
            "estimates, each divided by a standard error that included its own "
            "estimated bias. Confidence intervals were found by inverting that test."
        ]

    def covariance(self) -> Array:
        spread = self.draws.T @ self.draws / len(self.draws)
        return spread + np.outer(self.biases[0], self.biases[0])

    def p_values(self, statistics: Array) -> Array:
        if not self.is_ranked:
            return super().p_values(statistics)
        return _rank(self._ratios(), statistics)

    def p_value_together(self, statistics: Array) -> float:
        """Return the rank of the largest statistic among each placebo's largest."""
        largest = np.nan_to_num(np.abs(statistics)).max()
        return float(_rank(self._ratios().max(axis=1), largest))

    def critical(self, alpha: float) -> Array:
        if not self.is_ranked:
            return super().critical(alpha)
        return _critical_ratio(self._ratios(), alpha)

    def critical_together(self, alpha: float, covariance: Array) -> Array:
        if not self.is_ranked:
            return super().critical_together(alpha, covariance)
        return _critical_ratio(self._ratios().max(axis=1), alpha)

    def mapped(self, jacobian: Array, function: Transformation) -> Wald:
        # The draws lie about zero, and not about the estimates, so they map linearly.
        return replace(
            self, draws=self.draws @ jacobian.T, biases=self.biases @ jacobian.T
        )

    def beside(self, other: Self) -> Self:
        biases = np.hstack([self.biases, other.biases])
        return replace(super().beside(other), biases=biases)

    def _ratios(self) -> Array:
        scales = np.sqrt(np.mean(self.draws**2, axis=0) + self.biases[1:] ** 2)
        return np.abs(self.draws) / np.where(scales > 0, scales, 1.0)


def satterthwaite(variances: Array, dfs: Array | float) -> Array:
    """Return the degrees of freedom of sums of independent variances, over axis 0."""
    noise = np.sum(variances**2 / dfs, axis=0)
    infinite = np.full(noise.shape, np.inf)
    return np.divide(variances.sum(axis=0) ** 2, noise, out=infinite, where=noise > 0)


def reference_df(df: Array | float, clusters: float) -> Array:
    """Return `df` held under the number of clusters, and infinite once it is large."""
    df = np.minimum(df, clusters - 1)
    return np.where(df < MANY_DF, df, np.inf)


def df_of_loadings(loadings: Array, clusters: Array | None) -> Array:
    """Return the degrees of freedom of like errors summed with these loadings."""
    squares = loadings**2 if clusters is None else totals(clusters, loadings**2)
    return reference_df(np.maximum(satterthwaite(squares, 1), _FEWEST_DF), len(squares))


def covariance_of(draws: Array) -> Array:
    """Return the covariance of the columns, each pair over the draws that have both."""
    return pd.DataFrame(draws).cov().to_numpy(copy=True)


def _distribution(df: Array) -> str:
    """Name the reference distribution of estimates with these degrees of freedom."""
    finite = df[np.isfinite(df)]
    if not len(finite):
        return "the normal distribution"
    ends = dict.fromkeys(f"{round(n, 1):g}" for n in (finite.min(), finite.max()))
    degrees = "degree" if list(ends) == ["1"] else "degrees"
    student = f"Student's t distribution with {' to '.join(ends)} {degrees} of freedom"
    if len(finite) == len(df):
        return student
    return (
        "the normal distribution or, for estimates that rested on few observations, "
        f"on {student}"
    )


def _rank(ratios: Array, statistics: Array) -> Array:
    as_large = ratios >= np.nan_to_num(np.abs(statistics))
    return (1 + as_large.sum(axis=0)) / (1 + len(ratios))


def _critical_ratio(ratios: Array, alpha: float) -> Array:
    """Return the ratio beyond which the test rejects; infinite if it never does."""
    rank = int(alpha * (1 + len(ratios)) + 1e-9)
    return np.sort(ratios, axis=0)[-rank] if rank else np.array(np.inf)


def _pointwise_alpha(covariance: Array, alpha: float) -> float:
    """Return the alpha at which normal intervals all cover with chance 1 - `alpha`.

    It lies between Bonferroni's and `alpha`, which also bound the simulation's error.
    """
    errors = np.sqrt(covariance.diagonal())
    varied = np.flatnonzero(errors > 0)
    if len(varied) < 2:
        return alpha
    scaled = covariance[np.ix_(varied, varied)] / np.outer(*[errors[varied]] * 2)
    variances, axes = np.linalg.eigh(scaled)
    kept = variances > 1e-8 * variances[-1]
    # Fixing the signs makes the draws a continuous function of the covariance.
    root = axes[:, kept] * np.copysign(np.sqrt(variances[kept]), axes[0, kept])
    # The draws stand in for an integral, so they do not follow the user's seed.
    noise = np.random.default_rng(0).standard_normal((kept.sum(), _BAND_DRAWS))
    largest = np.abs(root[:, ::-1] @ noise).max(axis=0)
    pointwise = 2 * special.ndtr(-np.quantile(largest, 1 - alpha))
    return float(np.clip(pointwise, alpha / len(varied), alpha))

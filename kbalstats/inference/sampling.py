"""The sampling design, and the one routine that turns influences into a covariance."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from kbalstats._typing import Array
from kbalstats.exceptions import DataError, InferenceWarning, OptionError, warn

FEW_CLUSTERS = 10


@dataclass(frozen=True)
class Strata:
    """The stratum of each row. The population's rows have strata of their own.

    Attributes
    ----------
    sizes
        By stratum, how many units were drawn: clusters, or else rows.
    unsampled
        By stratum, one less the sampling fraction. A known population has 0.
    is_declared
        Whether there is more to the design than a sample and a known population.
    df
        Units less strata, where that is small.
    """

    codes: Array
    sizes: Array
    unsampled: Array
    is_declared: bool
    df: float

    def take(self, rows: Array) -> Strata:
        """Return some of the rows. How many units were drawn stays as it is."""
        return replace(self, codes=self.codes[rows])


@dataclass(frozen=True)
class Sampling:
    """How the rows were drawn: one by one, or in clusters of one or two kinds.

    Any `strata` hold the clusters. A target that is a second sample may have its own
    `target_clusters`, whose codes are -1 at the study's rows.
    """

    clusters: tuple[Array, ...] = ()
    strata: Strata | None = None
    target_clusters: tuple[Array, ...] = ()

    @property
    def holdout(self) -> Array | None:
        """The coarsest clusters, which a model must hold out whole."""
        return min(self.clusters, key=_count, default=None)

    @property
    def df(self) -> float:
        """The most degrees of freedom that the design allows."""
        return np.inf if self.strata is None else self.strata.df

    def take(self, rows: Array) -> Sampling:
        """Return the design of some of the rows."""
        clusters = tuple(codes[rows] for codes in self.clusters)
        of_target = tuple(codes[rows] for codes in self.target_clusters)
        return Sampling(clusters, self.strata and self.strata.take(rows), of_target)

    def samples(self) -> list[tuple[Array, Sampling]]:
        """Return the rows of the study and of a clustered target, and their designs."""
        in_target = self.target_clusters[0] >= 0
        study = Sampling(self.clusters).take(~in_target)
        target = Sampling(self.target_clusters).take(in_target)
        samples = [(~in_target, study), (in_target, target)]
        return [(rows, sampling) for rows, sampling in samples if rows.any()]

    def units(self, length: int) -> Array:
        """Return for each of `length` rows its coarsest cluster, or its own code."""
        of_study = np.arange(length) if self.holdout is None else self.holdout
        if not self.target_clusters:
            return of_study
        of_target = min(self.target_clusters, key=lambda codes: _count(codes + 1))
        return np.where(of_target < 0, of_study, of_study.max() + 1 + of_target)

    def counts(self) -> tuple[int, ...]:
        """Return the number of clusters of each kind."""
        return tuple(map(_count, self.clusters))

    def covariance(self, influences: Array) -> Array:
        """Return the covariance of the sums of the columns of `influences`.

        Two kinds of cluster add, less their intersection (Cameron, Gelbach and Miller
        2011). Where that leaves no variance, the intersection is not taken off.
        """
        if self.target_clusters:  # the two samples are independent
            parts = [own.covariance(influences[rows]) for rows, own in self.samples()]
            return np.sum(parts, axis=0)
        if self.strata is not None and self.strata.is_declared:
            return _within(self.strata, self.holdout, influences)
        if not self.clusters:
            return influences.T @ influences
        total = np.sum([_between(c, influences) for c in self.clusters], axis=0)
        if len(self.clusters) == 1:
            return total
        first, second = self.clusters
        net = total - _between(first * (second.max() + 1) + second, influences)
        return net if (net.diagonal() > 0)[total.diagonal() > 0].all() else total

    def check(self, group: Array, who: str = "A group") -> None:
        """Refuse clusters that cannot give a variance, and warn of very few."""
        counts = [
            _count(c[group == g]) for c in self.clusters for g in np.unique(group)
        ]
        if (fewest := min(counts, default=FEW_CLUSTERS)) < 2:
            raise DataError(
                "All the rows of a group lie in one cluster, so their variance cannot "
                "be estimated. Cluster at a finer level."
            )
        if fewest < FEW_CLUSTERS:
            warn(
                f"{who} spans only {fewest} clusters. Standard errors from so few "
                "are usually too small.",
                InferenceWarning,
            )


def merge_samplings(
    samplings: Sequence[Sampling], places: Sequence[Array], size: int
) -> Sampling:
    """Return one design for `size` rows, of which each sampling has some `places`."""
    different = OptionError(
        "The estimates allow for different clusters or strata, so they have no joint "
        "covariance. Give each the same cluster=, and a cov_type that uses it."
    )

    def merged(codes: Iterable[Array]) -> Array:
        every = np.full(size, -1)
        for known, rows in zip(codes, places, strict=True):
            if ((every[rows] >= 0) & (every[rows] != known)).any():
                raise different
            every[rows] = known
        return every

    def merged_target() -> tuple[Array, ...]:
        if len({len(s.target_clusters) for s in samplings}) > 1:
            raise different
        ways = zip(*(s.target_clusters for s in samplings), strict=True)
        return tuple(map(merged, ways))

    declared = [s.strata for s in samplings if s.strata and s.strata.is_declared]
    if len({len(s.clusters) for s in samplings}) > 1 or 0 < len(declared) < len(places):
        raise different
    clusters = tuple(map(merged, zip(*(s.clusters for s in samplings), strict=True)))
    if not declared:
        return Sampling(clusters, None, merged_target())
    return Sampling(
        clusters, replace(declared[0], codes=merged(s.codes for s in declared))
    )


def totals(codes: Array, columns: Array) -> Array:
    """Return the sums of `columns` over the rows of each code that occurs."""
    labels = np.unique(codes, return_inverse=True)[1]
    members = sparse.csr_array((np.ones(len(codes)), (labels, np.arange(len(codes)))))
    return members @ columns


def _between(codes: Array, influences: Array) -> Array:
    sums = totals(codes, influences)
    return sums.T @ sums * len(sums) / (len(sums) - 1)


def _within(strata: Strata, clusters: Array | None, influences: Array) -> Array:
    """Sum (1 - f) n / (n - 1) times the scatter of the n units of each stratum.

    A unit that was drawn, but is not among these rows, has an influence of zero.
    """
    sums, codes, sizes = influences, strata.codes, strata.sizes
    if clusters is not None:
        sums = totals(clusters, influences)
        codes = codes[np.unique(clusters, return_index=True)[1]]
    present = np.bincount(codes, minlength=len(sizes))
    means = np.zeros((len(sizes), sums.shape[1]))
    means[present > 0] = totals(codes, sums)
    # A lone unit has no stratum to vary about, so it is measured from zero.
    means *= ((sizes > 1) / sizes)[:, None]
    factors = strata.unsampled * sizes / np.maximum(sizes - 1, 1)
    scatter = np.vstack([sums - means[codes], means])
    scatter *= np.sqrt(np.append(factors[codes], factors * (sizes - present)))[:, None]
    return scatter.T @ scatter


def _count(codes: Array) -> int:
    return int(np.count_nonzero(np.bincount(codes)))

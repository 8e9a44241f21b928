"""The sampling design, and the one routine that turns influences into a covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kbalstats._typing import Array
from kbalstats.design.build import Design
from kbalstats.exceptions import DataError, InferenceWarning, warn

FEW_CLUSTERS = 10


@dataclass(frozen=True)
class Sampling:
    """How the rows were drawn: one by one, or in clusters of one or two kinds."""

    clusters: tuple[Array, ...] = ()

    @classmethod
    def of(cls, design: Design) -> Sampling:
        """Return what was declared of the design's rows."""
        return cls(design.clusters)

    @property
    def units(self) -> Array | None:
        """The coarsest clusters, which a model must hold out whole."""
        return min(self.clusters, key=_count, default=None)

    @property
    def df(self) -> float:
        """The most degrees of freedom that the design allows."""
        return np.inf

    def take(self, rows: Array) -> Sampling:
        """Return the design of some of the rows."""
        return Sampling(tuple(codes[rows] for codes in self.clusters))

    def counts(self) -> tuple[int, ...]:
        """Return the number of clusters of each kind."""
        return tuple(map(_count, self.clusters))

    def covariance(self, influences: Array) -> Array:
        """Return the covariance of the sums of the columns of `influences`.

        Two kinds of cluster add, less their intersection (Cameron, Gelbach and Miller
        2011). Where that leaves no variance, the intersection is not taken off.
        """
        if not self.clusters:
            return influences.T @ influences
        total = np.sum([_between(c, influences) for c in self.clusters], axis=0)
        if len(self.clusters) == 1:
            return total
        first, second = self.clusters
        net = total - _between(first * (second.max() + 1) + second, influences)
        return net if (net.diagonal() > 0)[total.diagonal() > 0].all() else total

    def check(self, group: Array) -> None:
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
                f"A group spans only {fewest} clusters. Standard errors from so few "
                "are usually too small.",
                InferenceWarning,
            )


def totals(codes: Array, columns: Array) -> Array:
    """Return the sums of `columns` over the rows of each code that occurs."""
    labels = np.unique(codes, return_inverse=True)[1]
    members = sparse.csr_array((np.ones(len(codes)), (labels, np.arange(len(codes)))))
    return members @ columns


def _between(codes: Array, influences: Array) -> Array:
    sums = totals(codes, influences)
    return sums.T @ sums * len(sums) / (len(sums) - 1)


def _count(codes: Array) -> int:
    return int(np.count_nonzero(np.bincount(codes)))

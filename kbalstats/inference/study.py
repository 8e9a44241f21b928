"""A design with its weights: what every later question starts from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kbalstats._typing import Array
from kbalstats.formula.design import Design
from kbalstats.formula.followup import with_clusters
from kbalstats.inference.sampling import Sampling, Strata
from kbalstats.options import Options
from kbalstats.runtime.progress import status_line
from kbalstats.weighting.condense import condense
from kbalstats.weighting.estimand import Estimand
from kbalstats.weighting.problem import Problem
from kbalstats.weighting.procedure import Weights, balance


@dataclass(frozen=True)
class Study:
    """What all the results of one fit share."""

    design: Design
    options: Options
    weights: Weights
    strata: Strata | None = None

    @classmethod
    def of(
        cls,
        design: Design,
        options: Options,
        estimand: Estimand,
        strata: Strata | None = None,
    ) -> Study:
        """Find the weights."""
        problem = Problem.of(design, estimand, Sampling.of(design).holdout)
        with status_line(options.progress):
            weights = balance(condense(problem, options), options)
        return cls(design, options, replace(weights, problem=problem), strata)

    @property
    def estimand(self) -> Estimand:
        """The groups, their target and the contrasts."""
        return self.weights.problem.estimand

    @property
    def sampling(self) -> Sampling:
        """How the rows were drawn."""
        return Sampling(self.design.clusters, self.strata)

    @property
    def weighted(self) -> Array:
        """Which rows have both weight and an outcome to be weighted."""
        observed = np.isin(self.design.rows.group, self.estimand.observed)
        return observed & (self.weights.values > 0)

    def clustered(self, clusters: Any, needed: Array | None = None) -> Study:
        """Return the study with other clusters, if any are given.

        They may be missing outside the rows `needed`, which by default are all.
        """
        if clusters is None:
            return self
        needed = np.ones(len(self.design.used), bool) if needed is None else needed
        return replace(self, design=with_clusters(self.design, clusters, needed))

    def unclustered(self) -> Study:
        """Return the study without its clusters."""
        return replace(self, design=replace(self.design, clusters=()))

    def checked_clusters(self) -> tuple[int, ...]:
        """Count the clusters that have weight, refusing or warning of too few."""
        if not self.design.clusters:
            return ()
        sampling = self.sampling.take(self.weighted)
        sampling.check(self.design.rows.group[self.weighted])
        return sampling.counts()

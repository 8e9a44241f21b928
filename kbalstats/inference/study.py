"""A design with its weighting: what every follow-up starts from."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kbalstats._typing import Array
from kbalstats.data.frames import SamplingUnits
from kbalstats.data.hints import named_in
from kbalstats.data.scaling import line_between
from kbalstats.exceptions import InferenceWarning, OptionError, listing, warn
from kbalstats.formula.design import Design
from kbalstats.formula.followup import guides, with_clusters
from kbalstats.inference.sampling import Sampling, Strata
from kbalstats.options import Options, warn_of_unused
from kbalstats.runtime.progress import status_line
from kbalstats.weighting.base import Weighting
from kbalstats.weighting.estimand import Estimand
from kbalstats.weighting.problem import Problem


@dataclass(frozen=True)
class Study:
    """What all the results of one fit share. Only a survey has `strata`."""

    design: Design
    weighting: Weighting
    strata: Strata | None = None

    @classmethod
    def fit(
        cls,
        kind: type[Weighting],
        design: Design,
        options: Options,
        estimand: Estimand,
        strata: Strata | None = None,
    ) -> Study:
        """Find weights of some kind, warning of any option that it has no use for."""
        problem = Problem.of(design, estimand, Sampling(design.clusters).holdout)
        if options.guide is not None:
            problem = replace(problem, guides=guides(options.guide, design))
        with status_line(options.progress):
            weighting = kind.fit(kind.simplify(problem, options), options)
        for reason, names in kind.unused_options(options).items():
            warn_of_unused(options.changed(names), reason)
        return cls(design, replace(weighting, problem=problem), strata)

    @property
    def options(self) -> Options:
        """The options of the fit."""
        return self.weighting.options

    @property
    def estimand(self) -> Estimand:
        """The groups, their target and the contrasts."""
        return self.weighting.problem.estimand

    @property
    def sampling(self) -> Sampling:
        """How the rows were drawn."""
        return Sampling(self.design.clusters, self.strata)

    @property
    def has_outcomes(self) -> Array:
        """Which rows were kept and belong to a group with outcomes."""
        observed = np.isin(self.design.rows.group, self.estimand.observed)
        return observed & self.weighting.kept

    @property
    def units(self) -> SamplingUnits:
        """The rows that were sampled, which those of a known population were not."""
        is_sampled = self.estimand.target_is_sampled
        design = self.design if is_sampled else self.design.for_outcomes()
        return SamplingUnits(design.source.table, design.used)

    @property
    def columns(self) -> set[str]:
        """The names of the data's columns that the fit used."""
        design, options = self.design, self.options
        terms = [c.name for c in design.columns] + [
            c.removesuffix("_missing") for c in design.screened
        ]
        given = options.by, options.sample_weights, options.base_weights
        terms += [
            n
            for g in given
            for n in (g if isinstance(g, list) else [g])
            if isinstance(n, str)
        ]
        names = {*design.source.names, *design.for_outcomes().source.names}
        return {*design.reserved, *design.dotted, *named_in(terms, names)}

    def rows_described(self) -> dict[str, int]:
        """Return what must be the same of the rows, in fits that are pooled."""
        design = self.design.for_outcomes()
        return {
            "number of rows": len(design.source),
            "number of rows without missing values": len(design.positions),
        }

    def clustered(self, clusters: Any, needed: Array | None = None) -> Study:
        """Return the study with other clusters, if any are given.

        They may be missing outside the rows `needed`, which by default are all.
        """
        if clusters is None:
            return self
        if self.strata is not None:
            raise OptionError("A survey's clusters are given to kpop, as cluster=.")
        needed = np.ones(len(self.design.used), bool) if needed is None else needed
        return replace(self, design=with_clusters(self.design, clusters, needed))

    def warn_unguided(
        self, outcomes: Iterable[tuple[str, Array]], *, can_adjust: bool = True
    ) -> list[str]:
        """Warn of outcomes that guided weights were not chosen for, and return that."""
        guiding = self.weighting.guides
        others = [
            name
            for name, values in outcomes
            if guiding and not any(line_between(guide, values) for guide in guiding)
        ]
        if not others:
            return []
        adjust = ", or give adjust='auto' to estimate or means" if can_adjust else ""
        message = (
            f"These weights were guided by another outcome than {listing(others)}, so "
            "they may leave its confounders unbalanced, and intervals may miss. Fit "
            f"again with it in guide={adjust}."
        )
        warn(message, InferenceWarning)
        return [message]

    def unclustered(self) -> Study:
        """Return the study without its clusters."""
        return replace(self, design=replace(self.design, clusters=()))

    def checked_clusters(self) -> tuple[int, ...]:
        """Count the clusters that have weight, refusing or warning of too few."""
        if not self.design.clusters:
            return ()
        sampling = self.sampling.take(self.weighting.weighted)
        sampling.check(self.design.rows.group[self.weighting.weighted])
        return sampling.counts()

"""A panel with its weights and estimates: what every later question starts from."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import DataError, DataWarning, counted, listing, warn
from kbalstats.inference.bootstrap import Refits
from kbalstats.inference.coefficients import Coefficients
from kbalstats.inference.requests import Inference
from kbalstats.inference.sampling import FEW_CLUSTERS
from kbalstats.panel.cohorts import Cohort, PanelData
from kbalstats.panel.data import PanelSource
from kbalstats.panel.effects import Averages, Effects, estimate_effects
from kbalstats.panel.refits import (
    PlaceboFits,
    clusters_of,
    replicate_effects,
    resample_units,
)
from kbalstats.panel.weights import Recipe, Trajectories, weigh
from kbalstats.runtime.progress import status_line
from kbalstats.runtime.threads import own_threads
from kbalstats.weighting.outcome_models import names_terms


@dataclass(frozen=True)
class PanelStudy:
    """What all the results of one fit share. `paths` has an entry for each cohort."""

    source: PanelSource
    panel: PanelData
    cohorts: list[Cohort]
    recipe: Recipe
    averages: Averages
    effects: Effects
    paths: list[Trajectories]
    placebos: PlaceboFits | None
    n_placebos: int

    @classmethod
    def of(
        cls,
        source: PanelSource,
        panel: PanelData,
        cohorts: list[Cohort],
        recipe: Recipe,
        *,
        cov_type: str | None,
        n_placebos: int,
    ) -> PanelStudy:
        """Fit. Inference is by placebo if few are treated and controls are to spare."""
        treated, controls = map(len, clusters_of(panel, cohorts))
        if controls < 2:
            raise DataError(
                "The controls that have weight lie in one unit or cluster, so their "
                "variance cannot be estimated. Cluster at a finer level."
            )
        if cov_type is None and treated < FEW_CLUSTERS and controls > 2 * treated:
            cov_type = "placebo"
        averages, placebos = Averages.of(panel, cohorts), None
        with own_threads():
            with status_line(recipe.options.progress):
                paths = [weigh(panel, cohort, recipe) for cohort in cohorts]
                effects = estimate_effects(
                    panel, cohorts, paths, recipe, averages.shares
                )
            if cov_type == "placebo":
                placebos = PlaceboFits.of(panel, cohorts, recipe, averages, n_placebos)
        return cls(
            source,
            panel,
            cohorts,
            recipe,
            averages,
            effects,
            paths,
            placebos,
            n_placebos,
        )

    @property
    def cov_type(self) -> str:
        """The kind of inference."""
        return "linearized" if self.placebos is None else "placebo"

    def held_out(self, periods: int) -> PanelStudy:
        """Refit on the periods before adoption, as if it had come so many earlier."""
        short = [cohort for cohort in self.cohorts if cohort.adoption <= periods]
        cohorts = [
            replace(cohort, start=cohort.adoption - periods, end=cohort.adoption)
            for cohort in self.cohorts[len(short) :]
        ]
        if short:
            message = (
                f"Holding out {counted(periods, 'period')} leaves no earlier one for "
                f"{units_of(self.panel, short)}."
            )
            if not cohorts:
                raise DataError(f"{message} Hold out fewer.")
            warn(f"{message} The test is of the later cohorts.", DataWarning)
        return self._refit(self.panel, cohorts, self.recipe)

    def with_model(self, model: Any) -> PanelStudy:
        """Return the study with its bias estimated by a model that `adjust` takes."""
        model, panel = "kernel" if model is True else model, self.panel
        if model == self.recipe.model:
            return self
        if names_terms(model):
            panel = replace(panel, regressors=self.source.columns(model))
        return self._refit(panel, self.cohorts, replace(self.recipe, model=model))

    def inference(self, *, adjust: bool, refits: Refits | None = None) -> Inference:
        """Return all the averages, without names; with `refits`, bootstrapped."""
        panel, cov_type = self.panel, self.cov_type
        if refits is not None:
            coefficients, cov_type = self._bootstrap(refits, adjust=adjust), "bootstrap"
        elif self.placebos is not None:
            coefficients = self.placebos.judge(self.effects, adjust=adjust)
        else:
            coefficients = self.effects.linearized(adjust=adjust)
        return Inference(
            coefficients,
            cov_type,
            () if panel.clusters is None else (len(np.unique(panel.clusters)),),
            units=self.source.units,
            nobs=panel.outcome.size,
            drawn="whole units",
        )

    def treated_clusters(self) -> Array:
        """Count the treated units or clusters that each average rests on."""
        codes = [self.panel.independent[cohort.members] for cohort in self.cohorts]
        counted_in = self.averages.shares.sum(axis=1).T > 0
        return np.array(
            [
                len(np.unique(np.concatenate(list(itertools.compress(codes, line)))))
                for line in counted_in
            ]
        )

    def _bootstrap(self, refits: Refits, *, adjust: bool) -> Coefficients:
        measure = partial(replicate_effects, adjust=adjust)
        with own_threads():
            rule = resample_units(
                self.panel, self.cohorts, self.recipe, measure, refits
            )
        # Copies of one treated unit show nothing of its variance.
        rule.draws[:, self.treated_clusters() < 2] = np.nan
        values = self.effects.centre(adjust=adjust)[0]
        return Coefficients(("",) * len(values), values, rule.covariance(), rule)

    def _refit(
        self, panel: PanelData, cohorts: list[Cohort], recipe: Recipe
    ) -> PanelStudy:
        return self.of(
            self.source,
            panel,
            cohorts,
            recipe,
            cov_type=self.cov_type,
            n_placebos=self.n_placebos,
        )


def require_history(panel: PanelData, n_pre: int | None) -> None:
    """Refuse cohorts that have fewer earlier periods than were asked for."""
    if short := [c for c in panel.cohorts() if c.start < (n_pre or 0)]:
        raise DataError(
            f"n_pre={n_pre} is more periods than there are before treatment for "
            f"{units_of(panel, short)}, which have as few as {short[0].start}. Lower "
            "n_pre, leave it out to use all that each cohort has, or drop those units."
        )


def units_of(panel: PanelData, cohorts: list[Cohort]) -> str:
    """Name the members of some cohorts."""
    members = np.concatenate([cohort.members for cohort in cohorts])
    return f"{panel.units.name} {listing(panel.units[members], 10)}"

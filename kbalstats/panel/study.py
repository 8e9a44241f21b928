"""A panel with its weights and estimates: what every later question starts from."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kbalstats.exceptions import DataError, DataWarning, counted, listing, warn
from kbalstats.inference.coefficients import Ranked
from kbalstats.inference.requests import Inference
from kbalstats.inference.sampling import FEW_CLUSTERS
from kbalstats.panel.cohorts import Cohort, PanelData
from kbalstats.panel.effects import Averages, Effects, estimate
from kbalstats.panel.placebos import Placebos, clusters_of
from kbalstats.panel.weights import Recipe, Trajectories
from kbalstats.runtime.progress import status_line
from kbalstats.runtime.threads import own_threads


@dataclass(frozen=True)
class PanelStudy:
    """What all the results of one fit share. `found` has an entry for each cohort."""

    panel: PanelData
    cohorts: list[Cohort]
    recipe: Recipe
    averages: Averages
    effects: Effects
    found: list[Trajectories]
    placebos: Placebos | None
    n_placebos: int

    @classmethod
    def of(
        cls,
        panel: PanelData,
        cohorts: list[Cohort],
        recipe: Recipe,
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
        with own_threads(), status_line(recipe.options.progress):
            effects, found = estimate(panel, cohorts, recipe, averages)
            if cov_type == "placebo":
                placebos = Placebos.of(panel, cohorts, recipe, averages, n_placebos)
        return cls(
            panel, cohorts, recipe, averages, effects, found, placebos, n_placebos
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
        return self.of(self.panel, cohorts, self.recipe, self.cov_type, self.n_placebos)

    def inference(self, first: int, names: list[str], adjust: bool) -> Inference:
        """Return as many of the averages as there are `names`, from the `first` on."""
        at, placebos = slice(first, first + len(names)), self.placebos
        if placebos is None:
            every = self.effects.linearized(adjust)
        else:
            every = placebos.judge(self.effects, adjust)
        found = replace(
            every,
            names=tuple(names),
            values=every.values[at],
            covariance=every.covariance[at, at],
            df=np.broadcast_to(every.df, len(every.values))[at],
        )
        if isinstance(found, Ranked):
            found = replace(found, ratios=found.ratios[:, at])
        clusters = self.panel.clusters
        counts = () if clusters is None else (len(np.unique(clusters)),)
        return Inference(found, self.cov_type, counts)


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

"""A design with its weights, and what there is to say about them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.design.build import Design
from kbalstats.diagnostics.balance import standardized_differences
from kbalstats.diagnostics.concerns import Concern, concerns
from kbalstats.diagnostics.measured import measured
from kbalstats.exceptions import warn
from kbalstats.options import Options
from kbalstats.runtime.progress import status_line
from kbalstats.weighting.procedure import Fit, balance
from kbalstats.weighting.target import ESTIMANDS, Estimand


@dataclass(frozen=True)
class Solved:
    """What all the results of one fit share.

    Attributes
    ----------
    weights
        Over the rows used: mean 1 among each group's kept rows, and 0 where trimmed.
    differences
        Standardised differences by term, before and after.
    """

    design: Design
    options: Options
    fit: Fit
    weights: Array
    differences: pd.DataFrame
    concerns: tuple[Concern, ...]

    @classmethod
    def of(cls, design: Design, options: Options, prefix: str = "") -> Solved:
        """Find the weights, and warn of each concern, after `prefix`."""
        with status_line(options.progress):
            fit = balance(design.problem, options)
        solved = cls.from_fit(design, options, fit)
        for concern in solved.concerns:
            warn(prefix + concern.message, concern.category)
        return solved

    @classmethod
    def from_fit(cls, design: Design, options: Options, fit: Fit) -> Solved:
        """Assess weights that have been found."""
        weights = np.zeros(len(design.used))
        weights[fit.kept] = fit.stored_weights()
        estimand = ESTIMANDS[options.estimand]
        differences = standardized_differences(measured(design, weights), estimand)
        ess = {design.groups[group]: fit.step.ess[group] for group in estimand.moved}
        found = concerns(fit, differences["after"], ess)
        return cls(design, options, fit, weights, differences, tuple(found))

    @property
    def estimand(self) -> Estimand:
        """The target, and the groups that move."""
        return ESTIMANDS[self.options.estimand]

    def sizes(self) -> list[int]:
        """Return the number of rows in each group, after trimming."""
        return np.bincount(self.fit.space.rows.group).tolist()

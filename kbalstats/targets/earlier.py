"""A target that is some rows under the weights of an earlier step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import DataError
from kbalstats.formula.design import Design
from kbalstats.naming.prose import Text, say
from kbalstats.options import Options
from kbalstats.weighting.base import Weighting
from kbalstats.weighting.problem import Problem
from kbalstats.weighting.target import GroupTarget


@dataclass(frozen=True)
class EarlierTarget(GroupTarget):
    """The rows of `groups`, as a weighting of the same rows has left them.

    That weighting is of the `kind` that solves `problem` under `options`. A bootstrap
    finds it again, and linearized errors allow for how it was found.
    """

    kind: type[Weighting]
    problem: Problem
    options: Options

    is_plain = False
    needs_linearizing = True

    @classmethod
    def of(
        cls, groups: tuple[int, ...], earlier: Weighting, name: str, whom: str
    ) -> EarlierTarget:
        """Return the target that a fitted weighting makes of the later `groups`."""
        target = cls(
            groups, name, whom, type(earlier), earlier.problem, earlier.options
        )
        vars(target)["earlier"] = earlier
        return target

    @cached_property
    def earlier(self) -> Weighting:
        """The earlier weighting."""
        return self.kind.fit(self.problem, self.options)

    def matched(self, groups: Sequence[str]) -> tuple[str, str]:
        _, scale = super().matched(groups)
        return self.whom, scale

    def describe(self, design: Design, weighting: Weighting) -> list[Text]:
        return [
            say(
                "That population was defined by the weights of an earlier step, which "
                "came from {method}.",
                method=self.kind.label,
            )
        ]

    def find_tilt(self, problem: Problem, options: Options) -> Array:
        if len(problem.rows) != len(self.problem.rows):
            raise DataError(
                f"The earlier weights are for {len(self.problem.rows):,} rows, and "
                f"this step has {len(problem.rows):,}. Drop the rows with missing "
                "values before either step."
            )
        return self.earlier.values / problem.rows.sample_weights

    def take(self, rows: Array) -> Self:
        return replace(self, problem=self.problem.take(rows))

    def resample(self, rows: Array, factors: Array | None) -> Self:
        return replace(self, problem=self.problem.resample(rows, factors))

    def influence_through_tilt(self, weighting: Weighting, gaps: Array) -> Array:
        """Linearize the mean as one under the earlier weights, less its direct part."""
        earlier = self.earlier
        is_inside = weighting.target > 0
        psi = is_inside * gaps / earlier.values[is_inside].sum()
        model = earlier.default_model(quick=True)
        linear = earlier.influence(psi[:, None], model, holdout=self.problem.holdout)
        whole = np.sum(linear.influences[:, 0], axis=1)
        return whole - weighting.target * gaps

"""The record of a search: what was tried, how it did, and which was best."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from kbalstats._typing import Array
from kbalstats.kernels.gram import Gram
from kbalstats.weighting.cells import CellProblem
from kbalstats.weighting.imbalance import Imbalance, chance_weights, measure, typical

# Weights are measured in batches, since a product with K costs about the same for
# one vector as for many. A batch is full when it has both this many entries and steps.
_BATCH_ENTRIES = 2**21
_BATCH_STEPS = 8
# The best few by a low-rank K are measured again on the true one.
_FINALISTS = 4
# A gain smaller than this share of the imbalance at the start is rounding.
_NO_GAIN = 1e-12


@dataclass
class Step:
    """One value of r, or of the ridge penalty, that was tried."""

    setting: float
    feasible: bool
    imbalance: Imbalance | None = None
    ess: tuple[float, ...] = ()
    min90: tuple[int, ...] = ()


Spread = Callable[[Array], tuple[tuple[float, ...], tuple[int, ...]]]


class Path:
    """Measures the weights that a search finds, and keeps only the best of them."""

    def __init__(
        self, gram: Gram, problem: CellProblem, criterion: str, spread: Spread
    ) -> None:
        self._gram, self._problem, self._spread = gram, problem, spread
        self._criterion = criterion
        self.steps: list[Step] = []
        self._pending: list[tuple[Step, Array]] = []
        self._finalists: list[tuple[Step, Array]] = []
        self._references: list[Imbalance] = []  # before weighting, then by chance

    def add(self, setting: float, weights: Array | None) -> bool:
        """Record a solve, and return whether it was feasible."""
        step = Step(setting, weights is not None)
        self.steps.append(step)
        if weights is not None:
            step.ess, step.min90 = self._spread(weights)
            self._pending.append((step, weights))
            if len(self._pending) >= max(_BATCH_STEPS, _BATCH_ENTRIES / weights.size):
                self._flush()
        return step.feasible

    def values(self) -> list[float]:
        """Return the criterion at each feasible step, in the order tried."""
        self._flush()
        return [self.value(step.imbalance) for step in self.steps if step.feasible]

    def last(self) -> Step:
        """Return the latest step, measured."""
        self._flush()
        return self.steps[-1]

    def value(self, imbalance: Imbalance | None) -> float:
        """Return the criterion."""
        return float(getattr(imbalance, self._criterion))

    @property
    def chance(self) -> Imbalance:
        """The imbalance that sampling alone would give."""
        self._flush()
        return typical(self._references[1:])

    @property
    def least_ess(self) -> float:
        """The least effective sample size of a reweighted group, at the latest step."""
        if not self.steps:
            return 0.0
        ess = self.steps[-1].ess
        return min((ess[group] for group in self._problem.reweighted), default=0.0)

    def conclude(
        self, only: tuple[Step, Array] | None = None
    ) -> tuple[Imbalance, Step, Array]:
        """Return the imbalance before weighting, and the best step with its weights.

        `only` overrules the criterion.
        """
        self._flush()
        finalists = sorted(self._finalists, key=lambda pair: pair[0].setting)
        if only is not None:
            finalists = [only]
        before = self._references[0]
        if self._gram.rank is not None:
            candidates = [self._problem.base, *(weights for _, weights in finalists)]
            before, *after = self._measure(self._gram.true_dot, candidates)
            for (step, _), imbalance in zip(finalists, after, strict=True):
                step.imbalance = imbalance
        values = np.array([self.value(step.imbalance) for step, _ in finalists])
        good = values <= values.min() + _NO_GAIN * self.value(before)
        self.steps.sort(key=lambda step: step.setting)
        return before, *finalists[int(np.argmax(good))]

    def _flush(self) -> None:
        """Measure the pending weights, and keep the best few as finalists."""
        if not self._pending:
            return
        candidates = [weights for _, weights in self._pending]
        if not self._references:
            candidates += [self._problem.base, *chance_weights(self._problem)]
        measured = self._measure(self._gram.dot, candidates)
        self._references += measured[len(self._pending) :]
        for (step, _), imbalance in zip(self._pending, measured, strict=False):
            step.imbalance = imbalance
        ranked = sorted(
            self._finalists + self._pending, key=lambda p: self.value(p[0].imbalance)
        )
        self._finalists, self._pending = ranked[:_FINALISTS], []

    def _measure(
        self, dot: Callable[[Array], Array], candidates: Sequence[Array]
    ) -> list[Imbalance]:
        counts, target = self._gram.counts, self._problem.target
        densities = self._gram.kernel.nonnegative
        return measure(dot, counts, target, candidates, densities=densities)

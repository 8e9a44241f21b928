"""What a model of some outcomes says at every row, and how far it may stray."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kbalstats._typing import Array


@dataclass(frozen=True)
class Prediction:
    """A model of one group, evaluated at the rows of all, with a column by outcome.

    Attributes
    ----------
    fitted
        The model's predictions.
    held_out
        The same, but at the group's own rows made without that row or its cluster.
    norm
        The norm of the coefficients, which for kernel features is the RKHS norm.
    members
        Held-out predictions of other models that were as plausible. How much they
        disagree on an estimate adds to its variance.
    slopes
        By outcome, the coefficient of each feature, if the model is linear in some.
    attenuation
        By outcome, the bias in the group's weighted mean that the model's own error
        may leave. It counts as error.
    in_target, target_mean
        What each row adds to the model's mean in the target, and that mean. They are
        needed only where the target is not simply some of the rows.
    labels
        What to call the models that were used, if not the one that was asked for.
    """

    fitted: Array
    held_out: Array
    norm: Array | float = np.nan
    members: tuple[Array, ...] = ()
    slopes: Array | None = None
    attenuation: Array | None = None
    in_target: Array | None = None
    target_mean: Array | None = None
    labels: tuple[str, ...] = ()

    def within(self, low: Array, high: Array) -> Prediction:
        """Return the predictions held to these limits."""
        fitted, held_out, *members = (
            np.clip(predicted, low, high)
            for predicted in (self.fitted, self.held_out, *self.members)
        )
        return replace(self, fitted=fitted, held_out=held_out, members=tuple(members))


def plausible(outcomes: Array, margin: float) -> tuple[Array, Array]:
    """Return the range of each outcome, widened at both ends by a share of itself."""
    low, high = outcomes.min(axis=0), outcomes.max(axis=0)
    return low - margin * (high - low), high + margin * (high - low)

"""What the estimation core asks of a statistic."""

from __future__ import annotations

from typing import Protocol

from kbalstats._typing import Array


class Statistic(Protocol):
    """A smooth function of weighted rows, which may have several values.

    It holds its own data, over all the rows used, and must pickle.
    """

    @property
    def names(self) -> tuple[str, ...]:
        """What to call each value."""

    @property
    def outcome(self) -> Array:
        """The variable that it describes; NaN at the rows that it cannot use."""

    def __call__(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        """Return the values on these rows, and ψ with a column for each value.

        Rows may repeat, and weights are positive and sum to 1. A small change dw in
        the weights moves the values by dw @ ψ, and `weights @ ψ` is zero.

        An attribute `scale` of "log" or "logit" asks for intervals on that scale.
        """

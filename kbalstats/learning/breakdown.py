"""Put a fitted function down to the covariates that it depends on."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kbalstats._typing import Array


class Breakdown(NamedTuple):
    """A function's parts, by covariate.

    Attributes
    ----------
    main
        The part that depends on that covariate alone, at a sample of cells. Terms that
        undo each other cancel here.
    joint
        Its share in the variance of the parts that depend on several.
    """

    main: Array
    joint: Array

    @classmethod
    def of(cls, main: Array, parts: Iterable[tuple[Array, Array]]) -> Breakdown:
        """Add to `main` some parts, each as the covariates' credit and its values."""
        joint = np.zeros(len(main))
        for credit, values in parts:
            if np.count_nonzero(credit) == 1:
                main[credit.argmax()] += values
            else:
                joint += credit * values.var()
        return cls(main, joint)

    def times(self, slope: float) -> Breakdown:
        """Return the parts of a multiple of the function."""
        return Breakdown(slope * self.main, slope**2 * self.joint)

    def plus(self, other: Breakdown) -> Breakdown:
        """Return the parts of the sum with a function of the first covariates."""
        main, joint, count = self.main.copy(), self.joint.copy(), len(other.joint)
        main[:count] += other.main
        joint[:count] += other.joint
        return Breakdown(main, joint)

    def explained(self) -> Array:
        """Return the variance that each covariate accounts for."""
        return self.main.var(axis=1) + self.joint

"""How the rows of a survey were drawn, as its columns declare it."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kbalstats._typing import Array
from kbalstats.design.columns import read_labels
from kbalstats.design.roles import read_clusters, read_weights, several
from kbalstats.design.source import Source
from kbalstats.exceptions import OptionError
from kbalstats.rows import Subgroups


@dataclass(frozen=True)
class Selection:
    """The clusters, strata and finite population correction of one table, by row.

    `gaps` tells where each column that was read is missing.
    """

    clusters: tuple[Array, ...]
    strata: Subgroups | None
    fpc: Array | None
    gaps: dict[str, Array]

    @classmethod
    def read(
        cls, source: Source, cluster: Any, strata: Any, fpc: Any = None
    ) -> Selection:
        """Read options that name columns or give values. `fpc` may be one number."""
        ways = read_clusters(source, cluster)
        gaps = {name: codes < 0 for codes, name in ways}
        found = None if strata is None else _read_strata(source, strata, gaps)
        if isinstance(fpc, bool | np.bool_):
            raise OptionError(
                "fpc takes the number of units in the population's stratum, or the "
                "share of them that was drawn, as a column or as one number."
            )
        if isinstance(fpc, numbers.Real):
            fpc = np.full(len(source), float(fpc))
        if fpc is not None:
            fpc, name = read_weights(source, fpc, "fpc")
            gaps[name] = np.isnan(fpc)
        return cls(tuple(codes for codes, _ in ways), found, fpc, gaps)

    def take(self, rows: Array) -> Selection:
        """Return some of the rows, which have no gaps."""
        return replace(
            self,
            clusters=tuple(codes[rows] for codes in self.clusters),
            strata=self.strata and self.strata.take(rows).present(),
            fpc=None if self.fpc is None else self.fpc[rows],
            gaps={},
        )


def _read_strata(source: Source, value: Any, gaps: dict[str, Array]) -> Subgroups:
    """Return the combinations that occur of one or more columns, noting their gaps."""
    columns = several(source, value, "strata")
    factors = [read_labels(series, name).cat for series, name in columns]
    stacked = np.column_stack([factor.codes for factor in factors])
    gaps |= {name: stacked[:, i] < 0 for i, (_, name) in enumerate(columns)}
    complete, codes = (stacked >= 0).all(axis=1), np.full(len(source), -1)
    found, codes[complete] = np.unique(stacked[complete], axis=0, return_inverse=True)
    labels = (
        ":".join(str(f.categories[code]) for f, code in zip(factors, line, strict=True))
        for line in found
    )
    return Subgroups(":".join(name for _, name in columns), codes, tuple(labels))

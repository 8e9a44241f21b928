"""The strata of a survey: how many units each had drawn, and out of how many."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.design.selection import Selection
from kbalstats.exceptions import DataError, OptionError, listing

LONELY_RULES = ("raise", "adjust", "certainty")
# With this many degrees of freedom, the reference distribution is the normal.
_MANY = 30


@dataclass(frozen=True)
class Strata:
    """The stratum of each row. The population's rows have strata of their own.

    Attributes
    ----------
    sizes
        By stratum, how many units were drawn: clusters, or else rows.
    unsampled
        By stratum, one less the sampling fraction. A known population has 0.
    is_declared
        Whether there is more to the design than a sample and a known population.
    df
        Units less strata, where that is small.
    """

    codes: Array
    sizes: Array
    unsampled: Array
    is_declared: bool
    df: float

    def take(self, rows: Array) -> Strata:
        """Return some of the rows. How many units were drawn stays as it is."""
        return replace(self, codes=self.codes[rows])


def stratify(
    selections: tuple[Selection, ...], lengths: Array, lonely: str
) -> tuple[tuple[Array, ...], Strata]:
    """Return the clusters and the strata of a sample stacked on its population.

    The population has a selection only if it is a sample too.
    """
    first = selections[0]
    is_declared = len(selections) > 1 or not (first.strata is None is first.fpc)
    if is_declared and any(len(selection.clusters) > 1 for selection in selections):
        raise OptionError(
            "With strata, fpc or population_is_sample, clusters are one column: the "
            "primary sampling units. Later stages add nothing that needs declaring."
        )
    parts = [
        _of_table(selection, length, table, lonely)
        for selection, length, table in zip(
            selections, lengths, ("sample", "population"), strict=False
        )
    ]
    df = min(np.sum(p.sizes - 1, where=p.unsampled > 0) or np.inf for _, p in parts)
    if len(parts) == 1:
        known = Strata(np.zeros(lengths[1], int), lengths[1:], np.zeros(1), False, df)
        parts.append((np.arange(lengths[1]), known))
    (above, top), (below, bottom) = parts
    ways = first.clusters
    if is_declared:
        ways = (above,) * any(selection.clusters for selection in selections)
    return tuple(np.append(way, way.max() + 1 + below) for way in ways), Strata(
        np.append(top.codes, len(top.sizes) + bottom.codes),
        np.append(top.sizes, bottom.sizes),
        np.append(top.unsampled, bottom.unsampled),
        is_declared,
        float(df) if is_declared and df < _MANY else np.inf,
    )


def _of_table(
    selection: Selection, length: int, table: str, lonely: str
) -> tuple[Array, Strata]:
    """Return each row's unit, and the strata. Clusters are numbered within strata."""
    codes, names = np.zeros(length, dtype=int), [f"the {table}"]
    if selection.strata is not None:
        codes, names = selection.strata.codes, selection.strata.titles()
    units = np.arange(length)
    if selection.clusters:
        units = pd.factorize(selection.clusters[0] * len(names) + codes)[0]
    sizes = np.bincount(codes[np.unique(units, return_index=True)[1]])
    unsampled = np.ones(len(sizes))
    if selection.fpc is not None:
        unsampled = 1 - _fractions(selection.fpc, codes, sizes, names)
    alone = (sizes == 1) & (unsampled > 0)
    if alone.all() and len(names) == 1:
        raise DataError(
            f"All the rows of the {table} lie in one cluster, so their variance cannot "
            "be estimated. Cluster at a finer level."
        )
    if alone.any() and (lonely == "raise" or alone.all()):
        raise DataError(
            f"The {table} has only one {'cluster' if selection.clusters else 'row'} in "
            f"use in the strata {listing(np.array(names)[alone])}, so the variance "
            "there cannot be estimated. Merge each with a like stratum"
            + (
                "."
                if alone.all()
                else "; or pass lonely_psu='adjust', which errs on the safe side, or "
                "lonely_psu='certainty' if that unit was sure to be drawn."
            )
        )
    if lonely == "certainty":
        unsampled[alone] = 0
    return units, Strata(codes, sizes, unsampled, True, np.inf)


def _fractions(fpc: Array, codes: Array, sizes: Array, names: list[str]) -> Array:
    """Return the share of each stratum that was drawn, reading `fpc` as R does."""
    given = np.empty(len(sizes))
    given[codes] = fpc
    if len(varying := np.unique(codes[~np.isclose(fpc, given[codes])])):
        raise DataError(
            f"fpc varies within {listing(names[i] for i in varying)}. It is one figure "
            "for each stratum, so name the strata in strata=."
        )
    if (given <= 1).all():
        return given
    if len(short := np.flatnonzero(given < sizes)):
        raise DataError(
            f"fpc is {given[short[0]]:g} in {names[short[0]]}, from which "
            f"{sizes[short[0]]:,} units were drawn. Give every stratum's number of "
            "units in the population, or else the share drawn of every one."
        )
    return sizes / given

"""Read a sample and the population that it is weighted to as one table."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import read_labels
from kbalstats.data.levels import key
from kbalstats.data.missing import Gaps
from kbalstats.data.roles import columns_named, read_weights
from kbalstats.data.source import Source
from kbalstats.exceptions import (
    DataError,
    FormulaError,
    listing,
)
from kbalstats.formula.design import check_roles
from kbalstats.formula.followup import available
from kbalstats.formula.parser import Formula, FormulaPart, of_columns, right_side
from kbalstats.formula.terms import uses_of
from kbalstats.formula.variables import Variable
from kbalstats.options import Options
from kbalstats.survey import margins as published
from kbalstats.survey.margins import Margin


class TwoTables:
    """Reads columns of two tables as those of one, noting their roles and gaps."""

    def __init__(
        self, sample: Source, population: Source, name: str = "population"
    ) -> None:
        self._name = name
        self.tables, self.length = (sample, population), len(sample) + len(population)
        self.parts = np.arange(len(sample)), np.arange(len(sample), self.length)
        self.gaps = Gaps(self.length)
        self.reserved: set[str] = set()

    def note(self, part: int, name: str, missing: Array) -> None:
        """Note a column of one table that has a role, and so is no covariate."""
        self.gaps.add(name, missing, self.parts[part])
        self.reserved.add(name)

    def note_outcome(self, outcome: Variable, engine: str) -> None:
        present = available([(outcome,)], self.tables[0], self.parts[0], engine)[1]
        self.note(0, outcome.label, ~present)
        self.reserved |= outcome.names

    def weights(self, part: int, value: Any, option: str) -> Array:
        """Return a column of weights of one table, with 1 wherever none is given."""
        result = np.ones(self.length)
        if value is not None:
            values, name = read_weights(self.tables[part], value, option)
            self.note(part, name, np.isnan(values))
            result[self.parts[part]] = np.nan_to_num(values)
        return result

    def counts(self, value: Any) -> Array:
        counts = self.weights(1, value, "population_counts")
        if (counts % 1).any():
            raise DataError(
                "population_counts must be whole numbers. For shares or survey "
                "weights, use population_weights."
            )
        self.gaps.ignore((counts == 0) & self.gaps.complete())
        return counts

    def described(self, margin: Margin, codes: Array) -> Any:
        """Return the sample's `codes` on top of a made-up population's column."""
        below = self.tables[1].raw(margin.name)
        if isinstance(margin, published.NumberMargin):
            return np.append(np.append(margin.values, np.nan)[codes], below)
        codes = np.append(codes, below.cat.codes)
        return pd.Categorical.from_codes(codes, below.cat.categories)

    def problem(
        self, columns: dict[str, Any], covariates: FormulaPart | list[str]
    ) -> tuple[Formula, Source]:
        """Return a formula and its table, in which the population is the treated."""
        sample, marker = self.tables[0], "population"
        while marker in columns or marker in sample.names:
            marker += "_"
        frame = pd.DataFrame(columns | {marker: np.arange(self.length) >= len(sample)})
        return of_columns(None, marker, covariates), Source(frame, sample.namespace)

    def columns(
        self,
        terms: FormulaPart,
        options: Options,
        outcome: Variable | None,
        margins: tuple[Margin, ...],
    ) -> dict[str, Any]:
        """Return the columns that both tables have, among them all that are named."""
        sample, population = self.tables
        parts = [terms] if options.exact is None else [terms, right_side(options.exact)]
        variables = [(v,) for part in parts for v in part.named_variables(sample)]
        check_roles(variables, {"outcome": outcome} if outcome else {})
        for label in (v.label for (v,) in variables if v.is_sequential):
            raise FormulaError(
                f"The term {label} reads neighbouring rows, and would run from the "
                "sample into the population. Make it a column of both tables first."
            )
        named = [use.name for use in uses_of(variables)]
        named += sorted(columns_named(sample, options.by, by_value=False))
        for name in (n for n in named if n not in population.names):
            hint = ""
            if any(name in margin.columns for margin in margins):
                hint = " Its margin is met without its being in the formula."
            raise DataError(f"In the {self._name}: {population.absent(name)}{hint}")
        both = [n for n in sample.names if n in population.names]
        shared = [name for name in both if name not in self.reserved]
        read = shared if "." in terms.algebra else named
        return stack(sample, population, list(dict.fromkeys(shared + named)), read)


def stack(
    sample: Source, population: Source, names: Collection[str], read: Collection[str]
) -> dict[str, pd.Series]:
    """Return the named columns of both tables. Those to be `read` must agree."""
    for name in read:
        _require_one_coding(name, sample.raw(name), population.raw(name))
    return {name: _join(sample.raw(name), population.raw(name)) for name in names}


def _join(top: pd.Series, bottom: pd.Series) -> pd.Series:
    """Join two columns. One that is categorical on either side stays so."""
    if top.dtype == bottom.dtype:
        return pd.concat([top, bottom], ignore_index=True)
    joined = pd.concat([top.astype(object), bottom.astype(object)], ignore_index=True)
    declared = [
        c.dtype.categories
        for c in (top, bottom)
        if isinstance(c.dtype, pd.CategoricalDtype)
    ]
    if not declared:
        return joined.infer_objects()
    levels = pd.Index(
        list(dict.fromkeys([*declared[0], *joined.dropna().unique()])), dtype=object
    )
    return joined.astype(pd.CategoricalDtype(levels))


def _require_one_coding(name: str, top: pd.Series, bottom: pd.Series) -> None:
    """Refuse a factor that the two tables spell in wholly different ways."""
    if not any(_may_be_labels(column) for column in (top, bottom)):
        return
    levels = [read_labels(column, name).cat.categories for column in (top, bottom)]
    keys = [set(map(key, side)) - {None} for side in levels]
    if any(isinstance(k, str) for k in keys[0] | keys[1]) and not keys[0] & keys[1]:
        raise DataError(
            f"The sample has {listing(levels[0], 3)} in {name!r} and the population "
            f"has {listing(levels[1], 3)}, with no level in common. Code the two "
            "alike."
        )


def _may_be_labels(column: pd.Series) -> bool:
    return column.dtype.kind not in "biufmM"

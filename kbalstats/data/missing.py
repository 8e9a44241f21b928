"""Track missing values, decide which rows can be used, and impute covariates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.columns import Column
from kbalstats.data.source import Source, Use
from kbalstats.exceptions import DataError, DataWarning, FormulaError, counted, warn
from kbalstats.naming.prose import Observations, Text, listed, say
from kbalstats.naming.records import TermName

# A term is evaluated again each time that rows are dropped. If the term has produced
# new missing values more often than this, it would probably never stop doing so. The
# value is a judgement.
_MAX_PASSES = 20
_IMPUTATION_ADVICE = (
    "Remove the columns that have the most missing values, or use missing='indicator'."
)
_TALLY = "{count:,} of {total}"
# Advice for an analysis that cannot use some rows for which weights were estimated.
DROP_FIRST = "Drop the rows with missing values first, and estimate the weights again."
MAKE_OUTCOME = (
    "Separate weights are needed to analyse this variable. Make it the outcome of the "
    "formula, and estimate the weights again."
)


class Gaps:
    """A record of the rows in which each column or term has a missing value.

    Parameters
    ----------
    length : int
        The number of rows in the table.
    among : ndarray or slice, optional
        The rows of the table that the analysis may use. The default is all rows. Any
        other row is excluded from the analysis, but is not reported as dropped.
    total : str, optional
        The words that a warning uses for the size of the table, such as "614 rows" in
        "Dropped 5 of 614 rows". By default, the warning reports `length` rows.
    """

    def __init__(
        self, length: int, among: Array | slice = slice(None), total: str | None = None
    ) -> None:
        """Start an empty record of the missing values in a table.

        `length` is the number of rows in the table. `among` selects the rows that the
        analysis may use. `total` is the text that messages use for the total number of
        rows, such as "614 rows".
        """
        self._length = length
        self._total = total or Observations(length)
        self._is_considered = np.zeros(length, dtype=bool)
        self._is_considered[among] = True
        # For each column or term, a boolean array that is True where it is missing.
        self._masks: dict[str, Array] = {}
        # For each column or term, the number of times missing values were added.
        self._passes: Counter[str] = Counter()

    def add(self, name: str, missing: Array, rows: Array | None = None) -> bool:
        """Record the rows in which a column or a formula term has a missing value.

        The calling code drops the rows with missing values and evaluates the term
        again, which can produce more missing values. To prevent an endless loop,
        `FormulaError` is raised if this method records new missing values for the same
        term more than 20 times.

        Parameters
        ----------
        name : str
            The name of the column or formula term that has the missing values.
        missing : ndarray of bool
            For each row in `rows`, whether the column or term is missing in that row.
        rows : ndarray, optional
            The positions of the rows that `missing` describes. By default, `missing`
            describes all rows of the table.

        Returns
        -------
        bool
            Whether any entry of `missing` is True.
        """
        if not missing.any():
            return False
        self._passes[name] += 1
        if self._passes[name] > _MAX_PASSES:
            raise FormulaError(
                f"The term {name} produces new missing values each time the rows with "
                "missing values are dropped. This means that the value of the term in "
                "one row depends on other rows. Compute the term yourself, and add the "
                "result to the data as a column."
            )
        mask = self._masks.setdefault(name, np.zeros(self._length, dtype=bool))
        mask[slice(None) if rows is None else rows] |= missing
        mask &= self._is_considered
        return True

    def ignore(self, rows: Array) -> None:
        """Exclude `rows` from the analysis without reporting them as dropped."""
        self._is_considered[rows] = False

    def add_columns(self, source: Source, uses: Iterable[Use]) -> None:
        """Record the rows in which the given columns of the data have missing values.

        `source` contains the data. Each item of `uses` contains the name of one column,
        and says how the column is read (for example, as numbers or as categories).

        Call this method before evaluating any transformation of the columns, because
        transformations can hide which rows were missing. For example, one NaN makes a
        whole spline basis NaN, and a comparison turns NaN into False.
        """
        for use in uses:
            self.add(use.name, source.missing(use))

    def complete(self) -> Array:
        """Return a boolean array that marks the rows that an analysis can use.

        A row is usable if it has no recorded missing value and has not been excluded
        for another reason, such as a sampling weight of zero.
        """
        return ~np.logical_or.reduce([~self._is_considered, *self._masks.values()])

    def describe(self, among: Array | slice = slice(None)) -> Text:
        """Return the number of missing values by column, as in "age: 3, educ: 1".

        Missing values are counted only in the rows that `among` selects. By default,
        `among` selects all rows.
        """
        counts = {
            TermName.of(name): int(mask[among].sum())
            for name, mask in self._masks.items()
        }
        return _by_column(counts)

    def rows(self, advice: str = _IMPUTATION_ADVICE) -> Array:
        """Return the positions of the rows that remain in the analysis.

        A row remains if it has no recorded missing value and was not excluded for
        another reason. If no row remains, `DataError` is raised. `advice` is the last
        sentence of the error message, and tells the user what to do.
        """
        rows = np.flatnonzero(self.complete())
        if not len(rows):
            message = f"Every row has a missing value ({self.describe()}). {advice}"
            raise DataError(message)
        return rows

    def report(self, source: Source, policy: str) -> None:
        """Warn that the rows with missing values are dropped.

        `source` contains the data, and `policy` is the value of the option `missing`.
        With missing="raise", `DataError` is raised instead of the warning. Completely
        empty rows are reported in a separate warning, and do not cause an error even
        with missing="raise".
        """
        dropped = np.flatnonzero(~self.complete() & self._is_considered)
        if not len(dropped):
            return
        is_empty = source.table.are_empty(dropped)
        n_empty = int(is_empty.sum())
        if n_empty:
            warn(f"Dropped {counted(n_empty, 'completely empty row')}.", DataWarning)
        dropped = dropped[~is_empty]
        if not len(dropped):
            return
        tally = say(_TALLY, count=len(dropped), total=self._total)
        if policy == "raise":
            raise DataError(
                f"Values are missing in {tally} ({self.describe(dropped)}). Use "
                "missing='drop' or missing='indicator', or fill in the missing "
                "values."
            )
        warn(
            say(
                "Dropped {tally} with missing values ({gaps}).",
                tally=tally,
                gaps=self.describe(dropped),
            ),
            DataWarning,
        )


def dropped_rows_message(subject: Text, count: int, gaps: Gaps, advice: str) -> Text:
    """Write the warning for an analysis that drops rows after the weights are fitted.

    The weights balance the covariates over all the rows that were used to estimate the
    weights. If a later analysis drops some of these rows because of missing values, the
    covariates are no longer balanced in the remaining rows.

    Parameters
    ----------
    subject : Text
        The words that start the message and name the analysis, such as "The outcome
        model".
    count : int
        The number of rows that the analysis cannot use because of missing values.
    gaps : Gaps
        The object that records which columns have missing values in which rows.
    advice : str
        A sentence that tells the user how to deal with the missing values.
    """
    return say(
        "{subject} loses {count} with missing values ({gaps}), so covariate balance "
        "no longer holds in the remaining data.",
        subject=subject,
        count=Observations(count),
        gaps=gaps.describe(),
        advice=advice,
    )


def _by_column(counts: Mapping[TermName, int]) -> Text:
    """List the numbers of missing values that are not zero, as in "age: 3, educ: 1"."""
    entries = [
        say("{name}: {count:,}", name=name, count=count)
        for name, count in counts.items()
        if count
    ]
    return listed(entries, ", ")


def total_of_missing(messages: Sequence[Any]) -> Text | None:
    """Add up the warnings about dropped rows from several parts of one table.

    All the `messages` must be of one kind. The result is None unless they come from
    `Gaps.report` or from `dropped_rows_message`, and count the rows of that table.
    """
    fields = [dict(getattr(message, "values", ())) for message in messages]
    if "gaps" not in fields[0]:
        return None
    counts: Counter[TermName] = Counter()
    for each in fields:
        for entry in each["gaps"].items:
            counts[dict(entry.values)["name"]] += dict(entry.values)["count"]
    total = fields[0] | {"gaps": _by_column(counts)}
    if "tally" in total:
        tallies = [dict(each["tally"].values) for each in fields]
        if not all(isinstance(tally["total"], Observations) for tally in tallies):
            return None  # The rows belong to a second table, which all the parts share.
        n_rows = Observations(sum(tally["total"].count for tally in tallies))
        n_dropped = sum(tally["count"] for tally in tallies)
        total["tally"] = say(_TALLY, count=n_dropped, total=n_rows)
    else:
        total["count"] = Observations(sum(each["count"].count for each in fields))
    return say(messages[0].template, advice=messages[0].advice, **total)


def fill(
    source: Source, uses: Iterable[Use], rows: Array
) -> tuple[dict[Use, pd.Series], list[Column]]:
    """Impute missing covariates by the missing-indicator method.

    Missing values of a numeric column are replaced with the column's median, and a 0/1
    indicator variable marks the imputed rows. Missing values of a categorical column
    become a new category, "(missing)".

    Parameters
    ----------
    source : Source
        The data.
    uses : iterable of Use
        The columns to impute. Each `Use` object contains the name of a column, and says
        how the column is read (for example, as numbers or as categories).
    rows : ndarray of shape (n_used,)
        The positions in the table of the rows in the analysis. The medians that replace
        missing values are computed from these rows.

    Returns
    -------
    filled : dict
        The imputed version of each column that has missing values in `rows`. Each
        imputed column has one value for every row of the table.
    indicators : list of Column
        One 0/1 column for each numeric column that was imputed. Each indicator has the
        same length as `rows`, and equals 1 where the value was imputed.
    """
    filled = {}
    indicators = {}
    for use in uses:
        series = source.read(use)
        is_missing = series.isna().to_numpy()[rows]
        if not is_missing.any():
            continue
        if is_missing.all():
            raise DataError(
                f"Column {use.name!r} has no values. Remove this column from the "
                "formula."
            )
        is_date_or_duration = series.dtype.kind in "mM"
        if use.mode in ("raw", "bytes") and not is_date_or_duration:
            series = series.astype("category")
        if isinstance(series.dtype, pd.CategoricalDtype):
            level = "(missing)"
            while level in series.cat.categories:
                level = f"({level})"
            filled[use] = series.cat.add_categories([level]).fillna(level)
        else:
            median = source.medians.get(use, series.iloc[rows].median())
            filled[use] = series.fillna(median)
            term = TermName.of(use.name, [use.name])
            column = Column(term=term, values=series.to_numpy())
            indicators[use.name] = column.indicator_of_missing(is_missing)
    return filled, list(indicators.values())

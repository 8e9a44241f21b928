"""Find the column or Python variable that each name in a formula refers to.

A name is looked up first among the columns of the data. If there is no such column, the
name is looked up among the variables of the user's code that called the package.
"""

from __future__ import annotations

import copy
import re
import unicodedata
from collections import ChainMap
from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data import suspects
from kbalstats.data.columns import decoded, read_labels, read_values
from kbalstats.data.frames import Snapshot, aligned
from kbalstats.data.hints import no_such_column
from kbalstats.data.levels import check_precision
from kbalstats.exceptions import DataError
from kbalstats.runtime.caller import user_namespace

# The mode says how a formula uses a column, and therefore how the column is read.
#   "value":    The column is read as numbers, or as a factor if it contains words.
#   "label":    The column is the argument of C(), and is always read as a factor.
#   "logical":  The column is an operand of &, | or ~, and must be true or false.
#   "compared": The column is compared with a number, and may contain infinities.
#   "raw":      The column keeps its type, for .str, .dt or a comparison with text.
#               Bytes are decoded to text.
#   "bytes":    The column is used with .str.decode, so bytes are not decoded.
Mode = Literal["value", "label", "logical", "compared", "raw", "bytes"]


class Use(NamedTuple):
    """A column that a formula uses, and the type to which the column is converted.

    Attributes
    ----------
    name : str
        The name of the column.
    mode : Mode
        The way in which the formula converts the column. For example, "value" reads the
        column as numbers if possible, and "label" always reads the column as
        categories.
    """

    name: str
    mode: Mode


class Source:
    """The data table and the user's Python variables that a formula can refer to.

    Each column is converted to numbers or categories when it is first read. The
    converted column is cached, so a warning about a column is issued only once.

    Parameters
    ----------
    table : Snapshot or DataFrame
        The data. This class does not copy a DataFrame. Copy the user's table with the
        function `snapshot` before passing the table to this class.
    namespace : mapping
        The Python variables that were defined where the user called this package. A
        formula can refer to these variables by name.

    Attributes
    ----------
    index : Index
        The row labels of the table.
    names : list of str
        The column names of the table.
    unshared : mapping of str to str
        This mapping is empty unless the data combine two tables, such as a sample and a
        population. The keys are the names of the columns that are absent from the
        second table. Each value is the error message to show if a formula uses that
        column.
    computed_terms : mapping of str to list of Series
        This mapping is empty unless the rows are a part of a larger table. It contains
        the values of formula variables that had to be computed from the larger table,
        such as center(x). Each key is the label of a variable.
    medians : mapping of Use to float
        If the rows are a part of a larger table, this mapping contains the medians of
        the larger table's columns. These medians replace missing values.
    """

    unshared: Mapping[str, str] = MappingProxyType({})
    computed_terms: Mapping[str, list[pd.Series]] = MappingProxyType({})
    medians: Mapping[Use, Any] = MappingProxyType({})

    def __init__(
        self, table: Snapshot | pd.DataFrame, namespace: Mapping[str, Any]
    ) -> None:
        """Store the data and the Python variables that a formula can refer to.

        `table` is the user's data, and is not copied. `namespace` maps the names of the
        variables in the user's code to their values. Columns are converted to numbers
        or categories later, when they are first read.
        """
        if not isinstance(table, Snapshot):
            table = Snapshot(table=table, index=table.index)
        self.table = table
        self.index = table.index
        self.namespace = namespace
        self.names = [str(column) for column in table.table.columns]
        # The column that each accepted spelling refers to. Python normalizes the
        # letters in identifiers. For example, the micro sign becomes the Greek mu.
        self._spellings = {unicodedata.normalize("NFKC", n): n for n in self.names}
        self._spellings |= {name: name for name in self.names}
        # The cache of cleaned columns.
        self._cleaned: dict[Use, pd.Series] = {}
        # Columns, such as imputed ones, that are read instead of the cleaned columns.
        self._replaced: dict[Use, pd.Series] = {}
        # Whether this source serves an analysis that was requested after the fit.
        self._is_revisited = False
        # The checks that have been run already, and must not warn again.
        self._checked: set[str] = set()

    def __getstate__(self) -> dict[str, Any]:
        # The caller's variables include modules, which cannot be pickled.
        return vars(self) | {"namespace": {}, "_cleaned": {}}

    def __len__(self) -> int:
        return len(self.index)

    @property
    def frame(self) -> pd.DataFrame:
        """The user's whole data table as a pandas DataFrame.

        The conversion can be slow if the table comes from polars or Arrow.
        """
        return self.table.rows()

    def for_caller(self) -> Source:
        """Copy this data source, and add the user's current Python variables to it.

        The user can request more analyses after the weights have been estimated, for
        example for a new outcome. Such a request may refer to variables that the user
        defined after the weights were estimated. The copy has the same table. The
        current local and global variables of the user's code are added to the
        `namespace` of the copy.
        """
        local_variables, global_variables = user_namespace().maps
        variables = {**self.namespace, **global_variables, **local_variables}
        other = self.on(self.table)
        other.namespace = ChainMap(variables, global_variables)
        other._is_revisited = True
        return other

    def on(
        self, table: Snapshot | pd.DataFrame, changed: Collection[str] = ()
    ) -> Source:
        """Create a `Source` for another table, reusing this object's cached columns.

        `table` must have the same rows as the current table, and some or all of its
        columns. The new object also remembers which columns were checked for
        missing-value codes, so that warnings are not repeated. `changed` names any
        columns that are new or have new values, and that must be read again.
        """
        other = Source(table, self.namespace)
        other.unshared = dict(self.unshared)
        other.computed_terms = dict(self.computed_terms)
        other._checked = self._checked & set(other.names)
        other._cleaned = {
            use: column
            for use, column in self._cleaned.items()
            if use.name in other.names and use.name not in changed
        }
        return other

    def keeping(self, *texts: str | None) -> Source:
        """Copy this object, omitting the user's local variables that no formula uses.

        `texts` are formulas, and items that are `None` are skipped. The returned copy
        is stored with the results of an analysis, which would otherwise keep all of the
        user's local variables in memory. All of the user's global variables remain
        available, because their module keeps them in memory anyway.
        """
        text = " ".join(text for text in texts if text)
        normalized_text = unicodedata.normalize("NFKC", text)
        words = set(re.findall(r"\w+", f"{normalized_text} {text}"))
        mentioned = {w: self.namespace[w] for w in words if w in self.namespace}
        # If the namespace is a ChainMap, its last mapping holds the global variables.
        global_maps = getattr(self.namespace, "maps", [])[-1:]
        other = self.with_columns({})
        other.namespace = ChainMap(mentioned, *global_maps)
        return other

    def with_columns(self, columns: Mapping[Use, pd.Series]) -> Source:
        """Return a copy of this data source in which some columns are replaced.

        This method is used to substitute columns whose missing values were imputed.
        Each key of `columns` is a `Use` object, which contains a column name and says
        how the column is read (for example, as numbers or as categories).
        """
        other = copy.copy(self)
        # copy.copy calls __getstate__, which empties the namespace and the cache.
        other.namespace = self.namespace
        other._cleaned = self._cleaned
        other._replaced = {**self._replaced, **columns}
        return other

    def find(self, name: str) -> str | None:
        """Look up a name from a formula, and return the matching column name or `None`.

        A variable in the user's code also counts as a column if the variable is an
        array or a Series with one value per row.
        """
        if name in self._spellings:
            return self._spellings[name]
        value: Any = self.namespace.get(name)
        is_vector = isinstance(value, pd.Series | np.ndarray | pd.Categorical)
        return name if is_vector and value.shape == (len(self),) else None

    def require(self, name: str) -> str:
        """Look up a name from a formula, and return the matching column name.

        `DataError` is raised if the table has no such column and the user's code has no
        array, Series or list with that name.
        """
        column_name = self.find(name)
        if column_name:
            return column_name
        if isinstance(self.namespace.get(name), pd.Series | np.ndarray | list):
            # If the variable does not match the rows, `raw` will explain the problem.
            return name
        raise self.absent(name)

    def absent(self, name: str) -> DataError:
        """Create the error for a name that matches no data column or Python variable.

        If the data combine two tables and only the first table has the column, the
        message says so. For an analysis that was requested after the weights were
        estimated, the message explains that the model uses a copy of the data. Columns
        that the user added later are not in this copy.
        """
        if name in self.unshared:
            return DataError(self.unshared[name])
        error = no_such_column(name, self.table.head(10))
        if not self._is_revisited:
            return error
        return DataError(
            f"{error} The model uses a copy of the data that was made when the model "
            "was created. To use a column that you added to the data later, assign the "
            f"column to a Python variable, as in new = data[{name!r}]. Then write the "
            "name of that variable instead of the column name."
        )

    def raw(self, name: str) -> pd.Series:
        """Return the column or Python variable `name`, without converting its type.

        If the table has no column `name`, the method uses the Python variable of that
        name from the user's code. The values of the variable are matched to the rows of
        the table.
        """
        if name not in self.names:
            return aligned(self.namespace[name], self.index, f"The variable {name!r}")
        count = self.names.count(name)
        if count > 1:
            raise DataError(
                f"{count} columns are named {name!r}. Rename the columns so that each "
                "name is unique."
            )
        return self.table.column(self.names.index(name))

    def read(self, use: Use) -> pd.Series:
        """Return a data column in the type, such as float, that a formula needs.

        `use` contains the name of the column, and says how the column is read (for
        example, as numbers or as categories). The result has one value for every row of
        the table, with NaN for missing values. If the method `with_columns` has
        replaced the column, for example with an imputed version, the replacement is
        returned.
        """
        if use in self._replaced:
            return self._replaced[use]
        return self._clean_with_cache(use)

    def check_codes(self, name: str, values: Array) -> None:
        """Warn if a numeric column seems to contain missing-value codes such as -99.

        `values` are the values of the column `name` in the rows of the analysis. Each
        column is checked only once, so the warning is not repeated.
        """
        if self._is_first_time(name):
            suspects.check_codes(name, values)

    def check_coding(self, variable: str, values: Array) -> None:
        """Warn if the outcome column `variable` seems to code yes and no as 1 and 2.

        `values` are the values of the outcome. Each column is checked only once, so the
        warning is not repeated.
        """
        if self._is_first_time(f"coding of {variable}"):
            suspects.check_one_and_two(variable, values)

    def missing(self, use: Use) -> Array:
        """Return a boolean array that is True in the rows where a column is missing.

        `use` contains the name of the column, and says how the column is read (for
        example, as numbers or as categories). If the column contains only "yes" and
        blanks, a warning says that the blanks may mean "no".
        """
        column = self.read(use)
        is_missing = column.isna().to_numpy()
        if is_missing.any() and self._is_first_time(f"blanks of {use.name}"):
            suspects.check_flag(use.name, column)
        return is_missing

    def _is_first_time(self, check: str) -> bool:
        """Return whether a check on the data is being run for the first time.

        This method also records that the check has now been run, which prevents
        repeated warnings. `check` is a string that identifies the check. For the check
        on missing-value codes, the string is the name of the column. A later analysis
        uses a copy of this object, made by the method `on`. That analysis repeats every
        check except the check on missing-value codes.
        """
        is_new = check not in self._checked
        self._checked.add(check)
        return is_new

    def option(self, value: Any, option: str) -> tuple[pd.Series, str]:
        """Return the values and name of the column passed in an option such as `by`.

        `option` is the name of an option, such as "sample_weights", and `value` is the
        object that the user passed for that option. `value` can be a column name or an
        array with one value per row. For an array, the name of the option is returned
        as the name of the column.
        """
        if not isinstance(value, str):
            return aligned(value, self.index, option), option
        if value not in self._spellings:
            raise DataError(f"{option}: {self.absent(value)}")
        name = self._spellings[value]
        return self.raw(name), name

    def _clean_with_cache(self, use: Use) -> pd.Series:
        """Convert a data column with `_clean`, and cache the result for later calls."""
        if use not in self._cleaned:
            self._cleaned[use] = self._clean(use)
        return self._cleaned[use]

    def _clean(self, use: Use) -> pd.Series:
        """Convert a data column to the type, such as float, that a formula needs.

        `use` contains the name of the column, and a mode that selects the conversion.
        In the modes "value", "logical" and "compared", the column becomes floats if
        possible, and otherwise a categorical. In the mode "label", the column always
        becomes a categorical. In the modes "raw" and "bytes", the original values are
        kept, but blanks become NaN. The mode "raw" also decodes bytes to text.
        """
        name, mode = use
        if mode in ("logical", "compared"):
            return self._clean_with_cache(Use(name, "value"))
        raw = self.raw(name)
        if mode == "value":
            return read_values(raw, name)
        labels = read_labels(raw, name)
        if mode == "label":
            check_precision(name, raw)
            return labels
        # In the modes "raw" and "bytes" the values are kept, but blanks become NaN.
        if isinstance(raw.dtype, pd.StringDtype) or str(raw.dtype).startswith("string"):
            raw = raw.astype(object)
        raw = decoded(raw) if mode == "raw" else raw.astype(object)
        return raw.where(labels.notna().to_numpy())

"""Base classes for results that can be saved, loaded and summarized."""

from __future__ import annotations

import copy
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar

from kbalstats._typing import PathOrFile
from kbalstats.data.lazy import without_unread_columns
from kbalstats.exceptions import KbalError
from kbalstats.naming.prose import Text
from kbalstats.options import as_alpha, choice
from kbalstats.report.summary import Summary, with_warnings
from kbalstats.storage import Storable, load, save, with_only

# The conventional significance level. The summary at this level is cached and saved.
_USUAL_ALPHA = 0.05


class Saved(Storable):
    """A result that can be written to a file with `save` and read with `load`.

    A loaded result must show the numbers that were saved, even if a later release would
    compute different numbers. Some properties are therefore computed before saving, and
    their values are stored in the file. The class attribute `_SAVED` lists these
    properties.
    """

    _SAVED: ClassVar[tuple[str, ...]] = ()
    _warnings: tuple[Text, ...] = ()
    _error_warnings: tuple[str, ...] = ()

    def save(self, fname: PathOrFile, remove_data: bool = False) -> None:
        """Save the result to a file.

        Parameters
        ----------
        fname : str, path-like or binary file
            The file to write.
        remove_data : bool, default False
            By default, the saved file contains the whole data table that was used for
            fitting. If True, the file contains only the index of that table and the
            columns that the analysis used.

        See Also
        --------
        kbalstats.load : Read a saved result.
        """
        if choice("remove_data", remove_data, (True, False)):
            with without_unread_columns():
                save(with_only(self, self._columns()), fname)
        else:
            save(self, fname)

    def _columns(self) -> set[str]:
        """Return the data columns that `save(remove_data=True)` keeps in the file."""
        return set()

    @classmethod
    def load(cls, fname: PathOrFile) -> Any:
        """Load a result from a file, in the same way as :func:`kbalstats.load`.

        Parameters
        ----------
        fname : str, path-like or binary file
            The file to read.

        Returns
        -------
        object
            The result that was saved.
        """
        return load(fname)

    def __getstate__(self) -> dict[str, Any]:
        """Return the attributes that are written to the file when the result is saved.

        `_SAVED` lists the names of cached properties, such as the summary. Their values
        are added under the key "saved", so that a loaded result shows the same numbers
        as the original result.
        """
        saved = {}
        for name in self._SAVED:
            # A property may be unavailable. For example, a fit without an outcome
            # has no estimates.
            with suppress(KbalError):
                saved[name] = getattr(self, name)
        return vars(self) | {"saved": saved}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore the attributes and the cached properties of a loaded result."""
        vars(self).update(state.pop("saved", {}), **state)


class Summarized(Saved):
    """A base class for results that have a `summary()` method."""

    _SAVED: ClassVar[tuple[str, ...]] = ("_usual_summary",)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def summary(self, alpha: float = _USUAL_ALPHA) -> Summary:
        """Return a summary of the results, which can be printed or exported.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level. The default corresponds to 95% confidence intervals.

        Returns
        -------
        Summary
            The tables of results, followed by notes and any warnings.
        """
        if as_alpha(alpha) == _USUAL_ALPHA:
            return copy.deepcopy(self._usual_summary)
        return with_warnings(self._summarize(alpha), self._warnings)

    @cached_property
    def _usual_summary(self) -> Summary:
        """The summary with 95% intervals, which is stored when the result is saved."""
        return with_warnings(self._summarize(_USUAL_ALPHA), self._warnings)

    def _summarize(self, alpha: float) -> Summary:
        """Build the summary with 1 - `alpha` intervals, before warnings are added."""
        raise NotImplementedError

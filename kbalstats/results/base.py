"""What every result can do: print its summary, and be saved and loaded."""

from __future__ import annotations

import copy
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar

from kbalstats.exceptions import KbalError
from kbalstats.naming.prose import Text
from kbalstats.options import as_alpha, choice
from kbalstats.report.summary import Summary, with_warnings
from kbalstats.storage import Storable, load, save, with_only

_USUAL_ALPHA = 0.05


class Saved(Storable):
    """A result that `save` writes and `load` reads.

    What is loaded has the numbers that were saved, whatever a later release would give.
    So the cached properties that `_SAVED` names are worked out first, and stored too.
    """

    _SAVED: ClassVar[tuple[str, ...]] = ()
    _warnings: tuple[Text, ...] = ()

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the result to a path or a binary file, for :func:`kbalstats.load`.

        A fit's file holds the whole table of data; with `remove_data`, only the columns
        that the fit used, and the index.
        """
        keeps_all = not choice("remove_data", remove_data, (True, False))
        save(self if keeps_all else with_only(self, self._columns()), fname)

    def _columns(self) -> set[str]:
        """Return the names of the data's columns that follow-ups need."""
        return set()

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Read what `save` wrote. This is :func:`kbalstats.load`."""
        return load(fname)

    def __getstate__(self) -> dict[str, Any]:
        saved = {}
        for name in self._SAVED:
            with suppress(KbalError):  # such as the estimates of weights alone
                saved[name] = getattr(self, name)
        return vars(self) | {"saved": saved}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state.pop("saved", {}), **state)


class Summarized(Saved):
    """A result with a summary."""

    _SAVED: ClassVar[tuple[str, ...]] = ("_usual_summary",)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def summary(self, alpha: float = _USUAL_ALPHA) -> Summary:
        """Return the summary to print or export, with intervals of 1 - `alpha`."""
        if as_alpha(alpha) == _USUAL_ALPHA:
            return copy.deepcopy(self._usual_summary)
        return with_warnings(self._summarize(alpha), self._warnings)

    @cached_property
    def _usual_summary(self) -> Summary:
        return with_warnings(self._summarize(_USUAL_ALPHA), self._warnings)

    def _summarize(self, alpha: float) -> Summary:
        raise NotImplementedError

"""What every result can do: print its summary, and be saved and loaded."""

from __future__ import annotations

import copy
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar

from kbalstats.exceptions import KbalError, OptionError
from kbalstats.options import as_alpha
from kbalstats.report.summary import Summary
from kbalstats.storage import Storable, load, save

_USUAL_ALPHA = 0.05


class Saved(Storable):
    """A result that `save` writes and `load` reads.

    What is loaded has the numbers that were saved, whatever a later release would give.
    So the cached properties that `_SAVED` names are worked out first, and stored too.
    """

    _SAVED: ClassVar[tuple[str, ...]] = ()

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the result to a path or a binary file, for :func:`kbalstats.load`.

        A fit's file holds the whole table of data. `remove_data` is refused.
        """
        if remove_data:
            raise OptionError(
                "remove_data is not offered: every follow-up reads the data. To keep "
                "only the numbers, save weights and tidy() as CSV."
            )
        save(self, fname)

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
        return self._summarize(alpha)

    @cached_property
    def _usual_summary(self) -> Summary:
        return self._summarize(_USUAL_ALPHA)

    def _summarize(self, alpha: float) -> Summary:
        raise NotImplementedError

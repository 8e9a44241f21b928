"""What the results of a guided fit add."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from kbalstats._typing import Array
from kbalstats.diagnostics import guidance
from kbalstats.diagnostics.balance import Measured
from kbalstats.exceptions import NoOutcomeError
from kbalstats.options import whole
from kbalstats.report import axes
from kbalstats.results.base import WeightingResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class GuidedResults(WeightingResults):
    """The relevance of the covariates, and the outcome score in the balance table."""

    @property
    def relevance(self) -> pd.Series:
        """How much each covariate counted in a guided fit, in shares that sum to 1.

        It follows the standard deviation of the covariate's part in the outcome model,
        and is drawn toward equal shares where that model explains little. It describes
        prediction, not cause: correlated covariates divide their relevance.
        """
        if not guidance.guided_fits(self._weights):
            raise NoOutcomeError(
                "relevance is learned from the outcome by method='guided'. This fit "
                "counts every covariate alike."
            )
        return guidance.relevance(self._design, self._weights)

    def plot_relevance(self, top: int | None = 25, *, ax: Axes | None = None) -> Axes:
        """Plot the relevance of the covariates in a guided fit, largest first.

        Parameters
        ----------
        top
            How many covariates to show, or `None` for all.
        ax
            The axes to draw on; by default, those of a new figure.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> data = datasets.make_radial(300)
        >>> results = kbal("y ~ treat | x1 + x2 + x3 + x4", data, method="guided")
        >>> sorted(results.relevance.nlargest(2).index)
        ['x1', 'x2']
        >>> ax = results.plot_relevance()
        """
        every = self.relevance.sort_values(ascending=False, kind="stable")
        shown = every.iloc[: whole("top", top, (None,))]
        ax = axes.canvas_of_rows(ax, shown.index, 0.24)
        ax.barh(range(len(shown)), shown.to_numpy(), 0.7, color=axes.BLUE)
        ax.axvline(1 / len(every), color="black", linestyle=":", label="Equal shares")
        rest = f" (the {len(shown)} largest of {len(every)})" * (
            len(shown) < len(every)
        )
        return axes.finish(ax, f"Relevance to the outcome{rest}")

    def _more_terms(self, among: Array | None = None) -> list[Measured]:
        return guidance.score_terms(self._design, self._weights, among)

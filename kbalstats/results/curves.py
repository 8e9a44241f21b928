"""Estimates along an axis: a dose-response curve, or an event study."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.inference.bands import band
from kbalstats.inference.requests import Inference
from kbalstats.options import as_alpha, choice
from kbalstats.report import estimate_plots
from kbalstats.report.table import Table
from kbalstats.results.estimates import Caption, Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CurveEstimates(Estimates):
    """Estimates that are indexed by a dose or a time, with simultaneous bands.

    Examples
    --------
    >>> from kbalstats import datasets, kdose
    >>> results = kdose("wt82_71 ~ smokeyrs | sex + race", datasets.load_nhefs())
    >>> results.curve(at=[10, 30]).params.index.tolist()
    [10.0, 30.0]
    """

    def __init__(
        self, inference: Inference, caption: Caption, positions: pd.Index
    ) -> None:
        super().__init__(inference, caption)
        self._positions = positions

    def conf_int(
        self, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return the lower and upper confidence limits, in columns 0 and 1.

        Parameters
        ----------
        alpha
            One less the level.
        simultaneous
            Whether the level holds for all the estimates together (a sup-t band), and
            not for each by itself.

        Examples
        --------
        >>> from kbalstats import datasets, kdose
        >>> curve = kdose("wt82_71 ~ smokeyrs | sex", datasets.load_nhefs()).curve()
        >>> bool((curve.conf_int(simultaneous=True)[1] > curve.conf_int()[1]).all())
        True
        """
        alpha, found = as_alpha(alpha), self._coefficients
        together = choice("simultaneous", simultaneous, (True, False))
        limits = band(found, alpha) if together else found.interval(alpha)
        return pd.DataFrame(limits, self._positions.copy())

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of `params`.

        Examples
        --------
        >>> from kbalstats import datasets, kdose
        >>> results = kdose("wt82_71 ~ smokeyrs | sex", datasets.load_nhefs())
        >>> results.curve(at=[10, 30]).cov_params().shape
        (2, 2)
        """
        positions = self._positions
        return super().cov_params().set_axis(positions).set_axis(positions, axis=1)

    def tidy(self, alpha: float = 0.05) -> Table:
        """Return the usual table, with the simultaneous `band_low` and `band_high`.

        Examples
        --------
        >>> from kbalstats import datasets, kdose
        >>> results = kdose("wt82_71 ~ smokeyrs | sex", datasets.load_nhefs())
        >>> results.curve().tidy().columns[-2:].tolist()
        ['band_low', 'band_high']
        """
        wide = self.conf_int(alpha, simultaneous=True)
        table = super().tidy(alpha).assign(band_low=wide[0], band_high=wide[1])
        return Table(table.rename_axis(self._positions.name))

    def plot(self, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """Plot the estimates along their axis, with both kinds of interval.

        Examples
        --------
        >>> from kbalstats import datasets, kdose
        >>> results = kdose("wt82_71 ~ smokeyrs | sex", datasets.load_nhefs())
        >>> ax = results.curve(at=[10, 20, 30]).plot()
        """
        table, caption = self.tidy(alpha).sort_index(), self._caption
        is_joined = np.zeros(len(table), dtype=bool)
        return estimate_plots.along(
            table, is_joined, caption.quantity, alpha, ax, caption.is_effect
        )

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._positions.copy(), copy=True)

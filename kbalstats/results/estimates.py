"""Any set of estimates, with their tests, table and plot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.exceptions import OptionError
from kbalstats.inference import hypotheses
from kbalstats.inference.coefficients import Coefficients
from kbalstats.inference.estimator import Estimator
from kbalstats.inference.requests import Inference
from kbalstats.options import as_alpha
from kbalstats.report import coefficient_tables, estimate_plots, facts
from kbalstats.report.coefficient_tables import Fact
from kbalstats.report.grid import Facts, Grid
from kbalstats.report.summary import Summary
from kbalstats.report.table import Table
from kbalstats.report.text import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class HasEstimates:
    """The vocabulary of statsmodels, for anything that holds estimates."""

    @property
    def _coefficients(self) -> Coefficients:
        raise NotImplementedError

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._coefficients.values)

    @property
    def bse(self) -> pd.Series:
        """The standard errors. That of a ratio is on the ratio's own scale."""
        return self._series(self._coefficients.errors)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error; for a ratio, those of its log."""
        return self._series(self._coefficients.statistics)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for no effect: a difference of 0, or a ratio of 1."""
        return self._series(self._coefficients.p_values)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of `params`.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> results.means().cov_params().shape
        (2, 2)
        """
        names = list(self._coefficients.names)
        return pd.DataFrame(self._coefficients.covariance, names, names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the lower and upper confidence limits, in columns 0 and 1.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> results.estimate().conf_int(alpha=0.1).columns.tolist()
        [0, 1]
        """
        return self._limits(alpha, None)

    def tidy(self, alpha: float = 0.05) -> Table:
        """Return a table with a row for each estimate.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> results.tidy().columns.tolist()
        ['estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high']
        """
        limits = self.conf_int(alpha)
        columns = {
            "estimate": self.params,
            "std_error": self.bse,
            "statistic": self.tvalues,
            "p_value": self.pvalues,
            "conf_low": limits[0],
            "conf_high": limits[1],
        }
        return Table(columns).rename_axis("term")

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear combinations of the estimates, one at a time.

        Parameters
        ----------
        r_matrix
            As in statsmodels: equations in the names of `params`, a matrix with a
            column for each estimate, or a pair of a matrix and its values. Ratios are
            tested as logarithms, each against a number (by default 1) or another.

        Returns
        -------
        statsmodels ContrastResults
            For ratios, its `effect` and its interval are logarithms.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> gap = results.means().t_test([-1, 1])
        >>> round(gap.effect.item(), 6) == round(results.effect, 6)
        True
        """
        from statsmodels.stats.contrast import ContrastResults

        values, null, covariance, df = hypotheses.departure(
            self._coefficients, r_matrix
        )
        errors = np.sqrt(covariance.diagonal())
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics = (values - null) / errors
        if np.isfinite(df):
            return ContrastResults(t=statistics, effect=values, sd=errors, df_denom=df)
        return ContrastResults(
            effect=values, statistic=statistics, sd=errors, distribution="norm"
        )

    def wald_test(self, r_matrix: Any = None, scalar: bool = True) -> Any:
        """Test several hypotheses at once; by default, that there is no effect at all.

        Parameters
        ----------
        r_matrix
            As in `t_test`.
        scalar
            Whether the statistic is a number or a 1 by 1 array, as in statsmodels.

        Returns
        -------
        statsmodels ContrastResults
            A chi-squared test, or an F test where a group has few rows or clusters.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> bool(results.estimate("wt82_71 + death").wald_test().pvalue < 0.001)
        True
        """
        from statsmodels.stats.contrast import ContrastResults

        test = hypotheses.wald(hypotheses.departure(self._coefficients, r_matrix))
        statistic: Any = (
            np.float64(test.statistic) if scalar else np.array([[test.statistic]])
        )
        if np.isfinite(test.df_denom):
            return ContrastResults(
                F=statistic / test.df, df_denom=test.df_denom, df_num=test.df
            )
        return ContrastResults(
            chi2=statistic,
            df_denom=test.df,
            statistic=statistic,
            distribution="chi2",
            distargs=(test.df,),
        )

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, list(self._coefficients.names), copy=True)

    def _limits(self, alpha: float, method: str | None) -> pd.DataFrame:
        limits = self._coefficients.interval(as_alpha(alpha), method)
        return pd.DataFrame(limits, list(self._coefficients.names))


@dataclass(frozen=True)
class Caption:
    """What a reader needs beside the numbers.

    Attributes
    ----------
    quantity
        What the estimates are, such as "Risk ratio", for a title and an axis.
    left, right
        The two sides of the top panel.
    is_effect
        Whether there is a value that means no effect, to be tested and drawn.
    comparable
        For each name, the positions of its estimates with a line for each subgroup.
    subject
        What else must be the same in estimates that are pooled, beside `left`.
    """

    quantity: str
    left: Sequence[Fact] = ()
    right: Sequence[Fact] = ()
    notes: Sequence[str] = ()
    is_effect: bool = True
    comparable: Mapping[str, Array] = field(default_factory=dict)
    subject: Mapping[str, Any] = field(default_factory=dict)


class Estimates(HasEstimates):
    """Estimates with their covariance, from `estimate`, `means` and the like.

    Rows run by outcome, then subgroup, then arm or contrast. For a ratio, `params` is
    the ratio, `bse` is on that scale, and the test is of 1.

    Examples
    --------
    >>> from kbalstats import datasets, kbal
    >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
    >>> results.estimate("wt82_71 + death", by="sex").params.index.tolist()
    ['wt82_71, sex=male', 'wt82_71, sex=female', 'death, sex=male', 'death, sex=female']
    """

    def __init__(self, inference: Inference, caption: Caption) -> None:
        self._inference, self._caption = inference, caption

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def cov_type(self) -> str:
        """The kind of standard error."""
        return self._inference.cov_type

    def equality_test(self) -> Table:
        """Test, for each outcome, that the subgroups of `by` have equal values.

        Returns
        -------
        Table
            The Wald `statistic`, its `df` and its `p_value`. Where a group has few
            rows or clusters, the statistic over `df` is referred to an F distribution.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> results.estimate(by="sex").equality_test().df.tolist()
        [1]
        """
        if not self._caption.comparable:
            raise OptionError(
                "There are no subgroups to compare. Give a column as by=."
            )
        tests = {
            name: hypotheses.equal_across(self._coefficients, positions)
            for name, positions in self._caption.comparable.items()
        }
        rows = [(test.statistic, test.df, test.p_value) for test in tests.values()]
        index = pd.Index(list(tests), name="term")
        return Table(rows, index, ["statistic", "df", "p_value"])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the estimates with intervals of level 1 - `alpha`, to print or export.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> results.estimate("death", contrast="ratio").summary().title
        'Risk ratio'
        """
        caption, inference = self._caption, self._inference
        left, right = coefficient_tables.error_facts(inference)
        tables = [
            Facts([*caption.left, *left], [*caption.right, *right]),
            coefficient_tables.coefficient_grid(
                self._coefficients, as_alpha(alpha), "estimate", caption.is_effect
            ),
        ]
        if caption.comparable:
            rows = [
                [name, number(statistic), str(df), number(p)]
                for name, statistic, df, p in self.equality_test().itertuples()
            ]
            tables.append(Grid(["Test of equal subgroups", "Wald", "df", "p"], rows))
        notes = [*coefficient_tables.error_notes(inference), *caption.notes]
        return Summary(caption.quantity, tables, notes)

    def plot(self, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """Plot each estimate with its interval (a forest plot); ratios on a log axis.

        Examples
        --------
        >>> from kbalstats import datasets, kbal
        >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
        >>> ax = results.estimate(by="education").plot()
        """
        found, caption = self._coefficients, self._caption
        return estimate_plots.forest(
            found.names,
            found.values,
            found.interval(as_alpha(alpha)),
            facts.with_level(caption.quantity, alpha),
            ax,
            is_ratio=bool(found.is_ratio.all()),
            shows_null=caption.is_effect,
        )

    @property
    def _coefficients(self) -> Coefficients:
        return self._inference.coefficients

    @property
    def _estimator(self) -> Estimator:
        assert isinstance(self._inference.estimator, Estimator)
        return self._inference.estimator

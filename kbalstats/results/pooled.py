"""One set of estimates from several imputed data sets."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.exceptions import NoOutcomeError, OptionError, listing
from kbalstats.inference.coefficients import Coefficients
from kbalstats.inference.pooling import combine
from kbalstats.inference.requests import Inference
from kbalstats.report.grid import Grid
from kbalstats.report.summary import Summary
from kbalstats.report.table import Table
from kbalstats.report.text import number
from kbalstats.results.estimates import Caption, Estimates

# Stands in for the size of complete data where the estimates do not give it.
_MANY_ROWS = 1e9


class PooledEstimates(Estimates):
    """Estimates that are combined over imputations, as :func:`pool` gives them.

    Examples
    --------
    >>> from kbalstats import datasets, kbal, pool
    >>> data = datasets.load_nhefs()
    >>> fits = [kbal("wt82_71 ~ qsmk | age", data.eval(f"age = age + {k} * wt71 / 50"))
    ...         for k in range(3)]
    >>> pool(fits).tidy().columns[-2:].tolist()
    ['df', 'fmi']
    """

    def __init__(
        self, inference: Inference, caption: Caption, missing: Array, count: int
    ) -> None:
        super().__init__(inference, caption)
        self._missing, self._count = missing, count

    @property
    def n_imputations(self) -> int:
        """The number of data sets."""
        return self._count

    @property
    def df(self) -> pd.Series:
        """Barnard and Rubin's degrees of freedom, which tests and intervals use."""
        return self._series(np.asarray(self._coefficients.df))

    @property
    def fmi(self) -> pd.Series:
        """The fraction of the information on each estimate that is missing."""
        return self._series(self._missing)

    @property
    def effect(self) -> float:
        """The estimate, where there is only one."""
        if len(params := self.params) > 1:
            raise NoOutcomeError(
                f"There are several estimates: {listing(params.index)}."
            )
        return float(params.iloc[0])

    def tidy(self, alpha: float = 0.05) -> Table:
        """Return the table of :meth:`Estimates.tidy`, with `df` and `fmi` as well.

        Examples
        --------
        >>> from kbalstats import datasets, kbal, pool
        >>> fit = kbal("wt82_71 ~ qsmk | age", datasets.load_nhefs())
        >>> bool(pool([fit, fit]).tidy().fmi.item() < 0.01)
        True
        """
        return Table(super().tidy(alpha).assign(df=self.df, fmi=self.fmi))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the summary, with `df` and `fmi` as well.

        Examples
        --------
        >>> from kbalstats import datasets, kbal, pool
        >>> fit = kbal("wt82_71 ~ qsmk | age", datasets.load_nhefs())
        >>> pool([fit, fit]).summary().title.endswith("pooled")
        True
        """
        found = super().summary(alpha)
        rows = [
            [name, number(df, 1), number(fmi)]
            for name, df, fmi in zip(self.params.index, self.df, self.fmi, strict=True)
        ]
        grid = Grid(["", "df", "Fraction of missing information"], rows)
        return Summary(
            f"{found.title}, pooled", [*found.tables, grid], self._caption.notes
        )


def pool(fits: Iterable[Any]) -> PooledEstimates:
    """Combine the estimates from several imputed data sets by Rubin's rules.

    Impute with statsmodels or scikit-learn, using the treatment and the outcome too,
    and find the weights anew in each data set.

    Parameters
    ----------
    fits
        Two or more results of one kind: of `kbal`; of a method that gives `Estimates`,
        such as `estimate` or `hazard_ratio`; or of `wls` or `glm`. They must estimate
        the same thing in the same way.

    Returns
    -------
    PooledEstimates
        Ratios are pooled as logarithms. Intervals use Student's t, with Barnard and
        Rubin's degrees of freedom.

    Examples
    --------
    >>> import numpy as np
    >>> from kbalstats import datasets, kbal, pool
    >>> data = datasets.load_nhefs()
    >>> noise = np.random.default_rng(0).normal(0, 3, (3, len(data)))
    >>> imputed = [data.assign(age=data.age + e * (data.index % 5 == 0)) for e in noise]
    >>> fits = [kbal("death ~ qsmk | age + sex", one) for one in imputed]
    >>> pool(fit.estimate(contrast="ratio") for fit in fits).n_imputations
    3
    """
    if isinstance(fits, Mapping) or not pd.api.types.is_list_like(fits):
        raise OptionError(
            "pool takes a list of results, one for each imputed data set."
        )
    sets = [_as_estimates(fit) for fit in fits]
    if len(sets) < 2:
        raise OptionError(
            f"pool needs results for two or more imputed data sets, not {len(sets)}."
        )
    _require_alike(sets)
    first, count = sets[0], len(sets)
    inference, caption = first._inference, first._caption
    rows = caption.subject.get("number of rows", _MANY_ROWS)
    df = min(inference.n_clusters, default=rows - 1) - 1
    coefficients, missing = combine([one._coefficients for one in sets], df)
    notes = [
        f"The estimates from {count} imputed data sets are combined by Rubin's rules, "
        "with Barnard and Rubin's degrees of freedom.",
        *["Ratios are pooled, and tested against 1, on the log scale."]
        * bool(coefficients.is_ratio.any()),
        *dict.fromkeys(note for one in sets for note in one._caption.notes),
    ]
    # Trimming, or an imputed treatment, gives each data set its own counts.
    right = [f for f in caption.right if all(f in one._caption.right for one in sets)]
    right.append(("Imputations", str(count)))
    return PooledEstimates(
        replace(inference, coefficients=coefficients),
        replace(caption, right=right, notes=notes),
        missing,
        count,
    )


def _as_estimates(fit: Any) -> Estimates:
    if isinstance(fit, PooledEstimates):
        raise OptionError(
            "These estimates are pooled already. Pool all the fits at once."
        )
    if isinstance(fit, Estimates):
        return fit
    if hasattr(fit, "_estimated"):
        inference, caption = fit._estimated, fit._caption("Effect")
        left = [("Dep. Variable", str(fit.model.endog_names)), *caption.left]
        quantity = "Effect" if inference.is_difference else "Estimates"
        return Estimates(inference, replace(caption, quantity=quantity, left=left))
    if hasattr(fit, "cov_params") and hasattr(
        getattr(fit, "model", None), "endog_names"
    ):
        return _of_model(fit)
    raise OptionError(
        f"pool takes the results of kbal, wls or glm, or Estimates, not of type "
        f"{type(fit).__name__}. From a survival analysis, pool at(), rmst() or "
        "hazard_ratio()."
    )


def _of_model(results: Any) -> Estimates:
    """Read statsmodels' results."""
    model, kind = results.model, type(results.model).__name__
    if family := getattr(model, "family", None):
        kind = f"{type(family).__name__}, {type(family.link).__name__.lower()}"
    coefficients = Coefficients(
        tuple(model.exog_names),
        np.asarray(results.params),
        np.asarray(results.cov_params()),
        getattr(results, "df_resid_inference", results.df_resid),
    )
    left = [("Dep. Variable", model.endog_names), ("Model", kind)]
    subject = getattr(results, "subject", {})
    caption = Caption("Coefficients", left, subject=subject)
    return Estimates(Inference(coefficients, results.cov_type), caption)


def _require_alike(sets: list[Estimates]) -> None:
    def described(one: Estimates) -> dict[str, Any]:
        found, caption = one._coefficients, one._caption
        return {
            "quantity": caption.quantity,
            **{name.lower(): value for name, value in caption.left},
            "estimates": list(found.names),
            **caption.subject,
            "standard error": one._inference.error_name,
            "adjustment": one._inference.adjustment,
        }

    first = described(sets[0])
    for position, other in enumerate(map(described, sets[1:]), start=2):
        for name in first | other:
            if first.get(name) != other.get(name):
                raise OptionError(
                    f"The fits do not estimate the same thing. They differ in {name}: "
                    f"the first has {first.get(name)!r:.200}, and number {position} "
                    f"has {other.get(name)!r:.200}."
                )

"""Prepare the table and the description of a statsmodels regression for a report."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from kbalstats.naming.account import Account
from kbalstats.naming.labels import Labels, PaperLabels
from kbalstats.naming.reading import read_name
from kbalstats.regression.description import family_and_link, model_name
from kbalstats.report.journal import interval_columns
from kbalstats.report.sections import Exhibit, Sections
from kbalstats.report.table import Table, p_value
from kbalstats.results.side_by_side import vocabulary_of

# The name of an exponentiated coefficient, by family and link.
_RATIOS = {
    ("binomial", "logit"): "Odds ratio",
    ("binomial", "log"): "Risk ratio",
}
# The words for a `cov_type` in a footnote.
_ERRORS = {"cluster": "cluster-robust", "nonrobust": "classical"}


def is_regression(result: Any) -> bool:
    """Return whether `result` has the attributes of a statsmodels regression."""
    parts = "params", "bse", "pvalues", "conf_int", "model", "nobs"
    return all(hasattr(result, part) for part in parts)


def regression_sections(result: Any, labels: PaperLabels) -> Sections:
    """Return the coefficient table, the warnings and the description of a regression.

    A report uses these parts to present the regression. `result` comes from `wls` or
    `glm`, or was fitted by the user with statsmodels. Only the results of `wls` and
    `glm` have a description for the Methods section of the report. The description is
    in their attribute `account`. `labels` maps variables and treatment arms to the
    names that are printed.
    """
    naming = Labels(labels, vocabulary_of(result))
    return Sections(
        labels=naming,
        account=getattr(result, "account", Account()),
        warnings=getattr(result, "_warnings", ()),
        results=coefficient_table(result, naming),
    )


def coefficient_table(result: Any, labels: Labels) -> Iterator[Exhibit]:
    """Yield a table of regression coefficients, intervals and p-values for a report.

    `result` is a fitted statsmodels regression, and `labels` maps variables and
    treatment arms to the names that are printed. If the model has a log or logit link,
    the table also has a column of exponentiated coefficients.
    """
    names = getattr(result.params, "index", result.model.exog_names)
    values = np.asarray(result.params)
    errors = np.asarray(result.bse)
    limits = np.asarray(result.conf_int())
    columns = interval_columns("Coefficient", np.column_stack([values, errors, limits]))
    family, link = family_and_link(result.model)
    if link in ("log", "logit"):
        heading = _RATIOS.get((family, link), "Ratio of means")
        if getattr(result.model, "exposure", None) is not None:
            heading = "Rate ratio"
        # Without an intercept, some coefficients are group levels and not ratios.
        if "Intercept" not in list(names):
            heading = "Exponentiated coefficient"
        with np.errstate(over="ignore"):  # Separation can give huge coefficients.
            ratios = np.exp(np.column_stack([values, limits]))
        columns[f"{heading} (95% CI)"] = [
            "" if name == "Intercept" else f"{ratio:#.3g} ({low:#.3g} to {high:#.3g})"
            for name, (ratio, low, high) in zip(names, ratios, strict=True)
        ]
    columns["P value"] = list(map(p_value, np.asarray(result.pvalues)))

    terms = [read_name(str(name)) for name in names]
    table = Table(columns, [term.to_text(labels) for term in terms])
    table.attrs["notes"] = _footnotes(result, names)
    outcome = labels.variable(str(result.model.endog_names))
    yield Exhibit(f"Regression of {outcome}: {model_name(result.model)}", table)


def _footnotes(result: Any, names: Iterable[Any]) -> list[str]:
    """Return the footnotes for a report's table of regression coefficients.

    `result` is the statsmodels regression, and `names` contains the names of its
    coefficients. If a coefficient belongs to a level of a factor, a footnote explains
    the reference level. If the regression did not come from `wls` or `glm`, a footnote
    warns that the balancing weights may not have been used.
    """
    cov_type = str(getattr(result, "cov_type", "nonrobust"))
    if cov_type.startswith("HC"):
        error_kind = f"robust ({cov_type})"
    else:
        error_kind = _ERRORS.get(cov_type, cov_type)
    notes = [
        "CI means confidence interval, and SE means standard error. N = "
        f"{int(result.nobs):,}. Standard errors are {error_kind}."
    ]
    if any("[T." in str(name) for name in names):
        notes.append(
            "Each level of a categorical variable is compared with the reference "
            "level, which is omitted from the table."
        )
    if not hasattr(result, "account"):
        notes.append(
            "This model was fitted separately from the weighted analysis, so it may "
            "not use the balancing weights."
        )
    return notes

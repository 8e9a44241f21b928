"""A regression of statsmodels' as sections of a report."""

from __future__ import annotations

from collections.abc import Iterator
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

_RATIOS = {
    ("binomial", "logit"): "Odds ratio",
    ("binomial", "log"): "Risk ratio",
}
_ERRORS = {"cluster": "cluster-robust", "nonrobust": "classical"}


def is_regression(result: Any) -> bool:
    """Tell whether a result has what statsmodels' regressions have."""
    parts = "params", "bse", "pvalues", "conf_int", "model", "nobs"
    return all(hasattr(result, part) for part in parts)


def regression_sections(result: Any, labels: PaperLabels) -> Sections:
    """Return the table and the Methods of `wls`, `glm`, or a model from elsewhere."""
    naming = Labels(labels, vocabulary_of(result))
    return Sections(
        labels=naming,
        account=getattr(result, "account", Account()),
        warnings=getattr(result, "_warnings", ()),
        results=_coefficient_table(result, naming),
    )


def _coefficient_table(result: Any, labels: Labels) -> Iterator[Exhibit]:
    names = getattr(result.params, "index", result.model.exog_names)
    values, errors = np.asarray(result.params), np.asarray(result.bse)
    limits = np.asarray(result.conf_int())
    columns = interval_columns("Coefficient", np.column_stack([values, errors, limits]))
    family, link = family_and_link(result.model)
    if link in ("log", "logit"):
        heading = _RATIOS.get((family, link), "Ratio of means")
        if getattr(result.model, "exposure", None) is not None:
            heading = "Rate ratio"
        if "Intercept" not in list(names):  # so that some are levels, and no ratios
            heading = "Exponentiated coefficient"
        with np.errstate(over="ignore"):  # as under separation
            ratios = np.exp(np.column_stack([values, limits]))
        columns[f"{heading} (95% CI)"] = [
            "" if name == "Intercept" else "{:#.3g} ({:#.3g} to {:#.3g})".format(*line)
            for name, line in zip(names, ratios, strict=True)
        ]
    columns["P value"] = list(map(p_value, np.asarray(result.pvalues)))

    terms = [read_name(str(name)) for name in names]
    table = Table(columns, [term.written(labels) for term in terms])
    kind = str(getattr(result, "cov_type", "nonrobust"))
    words = _ERRORS.get(kind, f"robust ({kind})" if kind.startswith("HC") else kind)
    notes = [
        f"CI, confidence interval; SE, standard error. N = {int(result.nobs):,}. "
        f"Standard errors are {words}."
    ]
    if any("[T." in str(name) for name in names):
        notes.append("Each level of a variable is compared with its omitted level.")
    if not hasattr(result, "account"):
        notes.append("This model was fitted separately, and may not use the weights.")
    table.attrs["notes"] = notes
    outcome = labels.variable(str(result.model.endog_names))
    yield Exhibit(f"Regression of {outcome}: {model_name(result.model)}", table)

"""Estimates as a journal's tables: of one result, or of several in columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from kbalstats.exceptions import OptionError
from kbalstats.report.coefficient_tables import error_notes
from kbalstats.report.relabel import renamer
from kbalstats.report.table import Table, p_value, together
from kbalstats.results.estimates import HasEstimates, contents

_ROWS = (
    "Outcome",
    "Estimand",
    "Method",
    "Standard error",
    "N",
    "Effective N",
    "Worst balance",
)
_NOTE = (
    "Standard errors are in brackets. Effective N is the least among the reweighted "
    "groups. Worst balance is the largest standardised difference after weighting, or "
    "for a dose the largest correlation."
)


def side_by_side(
    results: Mapping[Any, Any], *, labels: Mapping[Any, str] | None = None
) -> Table:
    """Set several specifications in one table, with a column for each.

    Parameters
    ----------
    results
        By heading: fits of any kind, `Estimates`, or statsmodels' results.
    labels
        Names for the estimates and outcomes, as in ``{"treat": "Job training"}``.

    Returns
    -------
    Table
        Of text: each estimate over its standard error, and then the estimand, the
        method, the kind of error, N, the effective N and the worst balance.

    Examples
    --------
    >>> from kbalstats import datasets, kbal, side_by_side
    >>> fit = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
    >>> side_by_side({"weights": fit, "adjusted": fit.adjust()}).loc["N"].tolist()
    ['1566', '1566']
    """
    if not isinstance(results, Mapping) or not results:
        raise OptionError("side_by_side takes a dict, as in {'heading': result}.")
    rename = renamer(labels)
    facts = {str(name): _facts(name, result) for name, result in results.items()}
    cells: dict[str, dict[str, tuple[str, str]]] = {}
    for name, result in zip(facts, results.values(), strict=True):
        for term, value, error in zip(
            _names(result), result.params, result.bse, strict=True
        ):
            shown, spread = together([value, error], beside=[10 * error])
            cells.setdefault(term, {})[name] = shown, f"({spread})" if spread else ""
    lines = [
        (
            "" if part else rename(term),
            [row.get(name, ("", ""))[part] for name in facts],
        )
        for term, row in cells.items()
        for part in (0, 1)
    ]
    for row in _ROWS:
        values = [own.get(row, "") for own in facts.values()]
        if any(values):
            lines.append(
                (row, list(map(rename, values)) if row == "Outcome" else values)
            )
    table = Table([line for _, line in lines], [name for name, _ in lines], list(facts))
    table.attrs = {"title": "Estimates by specification", "notes": [_NOTE]}
    return table


def journal_table(result: HasEstimates, labels: Any) -> Table:
    """Return each estimate with its interval and p-value, over some notes."""
    (inference, caption), rename = contents(result), renamer(labels)
    coefficients = inference.coefficients
    numbers = [coefficients.values, coefficients.errors, *coefficients.interval(0.05).T]
    texts = together((n for column in numbers for n in column), beside=10 * numbers[1])
    value, error, low, high = (
        texts[i : i + len(numbers[0])] for i in range(0, len(texts), len(numbers[0]))
    )
    columns = {
        "Estimate": value,
        "Standard error": error,
        "95% CI": [f"{a} to {b}" if a else "" for a, b in zip(low, high, strict=True)],
    }
    if caption.is_effect:
        heading = "Rank p" if coefficients.rule.is_ranked else "P"
        columns[heading] = list(map(p_value, coefficients.p_values))
    index = pd.Index(
        map(rename, coefficients.names), name=rename(result.params.index.name)
    )
    table, title = Table(columns, index), caption.quantity
    if caption.outcome and caption.outcome not in title:
        title += f": {caption.outcome}"
    table.attrs = {"title": rename(title), "notes": error_notes(inference)}
    return table


def _names(result: Any) -> list[str]:
    if isinstance(result, HasEstimates):
        axis = result.params.index.name
        return [
            f"{axis}={n}" if axis else n for n in contents(result)[0].coefficients.names
        ]
    return list(map(str, getattr(result.params, "index", result.model.exog_names)))


def _facts(name: Any, result: Any) -> dict[str, str]:
    if isinstance(result, HasEstimates):
        inference, caption = contents(result)
        facts = dict([*caption.left, *caption.fit])
        if inference.adjustment or caption.subject.get("adjusted"):
            facts["Method"] = f"{facts.get('Method', 'weights')}, adjusted"
        return facts | {
            "Outcome": caption.outcome or "",
            "Standard error": inference.error_name,
            "N": str(getattr(result, "nobs", None) or ""),
        }
    if not all(hasattr(result, part) for part in ("params", "bse", "model", "nobs")):
        raise OptionError(
            "side_by_side takes fits, Estimates and statsmodels' results, and "
            f"{name!r} is of type {type(result).__name__}."
        )
    return {
        "Outcome": str(result.model.endog_names),
        "Estimand": getattr(result, "subject", {}).get("estimand", ""),
        "Method": type(result.model).__name__,
        "Standard error": result.cov_type,
        "N": str(int(result.nobs)),
    }

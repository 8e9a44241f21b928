"""Outcome models on the rows that have weight."""

from __future__ import annotations

from typing import Any

import numpy as np

from kbalstats._typing import Array
from kbalstats.design.later import complete_clusters, complete_numbers
from kbalstats.design.outcome_formula import Regression, prepare_regression
from kbalstats.estimation.fixed import check_clusters
from kbalstats.estimation.models import fit_glm, fit_wls
from kbalstats.estimation.refit import RegressionStatistic
from kbalstats.exceptions import OptionError
from kbalstats.options import FIXED_WEIGHT_COV_TYPES, choice, cov_keywords, whole
from kbalstats.results.solved import Solved


def wls(
    solved: Solved,
    formula: str | None,
    cov_type: str,
    cov_kwds: Any,
    use_t: bool | None,
) -> Any:
    """Return statsmodels' WLS results."""
    _refuse_refitting(cov_type)
    cov_type = choice("cov_type", cov_type, FIXED_WEIGHT_COV_TYPES)
    regression, weights, clusters = _prepare(solved, formula, cov_type, cov_kwds)
    return fit_wls(
        regression, weights, cov_type.replace("fixed", "HC2"), clusters, use_t=use_t
    )


def glm(
    solved: Solved,
    formula: str | None,
    family: Any,
    cov_type: str,
    cov_kwds: Any,
    columns: dict[str, Any],
    maxiter: int,
    use_t: bool | None,
    link: Any = None,
) -> Any:
    """Return statsmodels' GLM results. `columns` holds the offset and the exposure."""
    _refuse_refitting(cov_type)
    if str(cov_type).upper() in ("HC1", "HC2", "HC3"):
        raise OptionError(
            f"For a GLM, statsmodels would give HC0 under the name {cov_type}. Use "
            "cov_type='HC0' or 'cluster'."
        )
    cov_type = choice("cov_type", cov_type, ("HC0", "nonrobust", "cluster"))
    regression, weights, clusters = _prepare(
        solved, formula, cov_type, cov_kwds, *columns.values()
    )
    arguments: dict[str, Any] = {
        name: complete_numbers(value, name, solved.design, regression.rows)
        for name, value in columns.items()
        if value is not None
    }
    arguments |= {"link": link, "maxiter": whole("maxiter", maxiter), "use_t": use_t}
    return fit_glm(regression, weights, family, cov_type, clusters, **arguments)


def wls_statistic(
    solved: Solved, formula: str
) -> tuple[str, tuple[str, ...], Array, RegressionStatistic]:
    """Return the outcome's name, the coefficients' names and values, and their recipe.

    The design covers every row used, since a row without weight here may have some in
    a replicate.
    """
    design = solved.design
    everything = np.arange(len(design.used))
    regression = prepare_regression(formula, design, everything)
    model = fit_wls(regression, np.ones(len(regression.rows)), "nonrobust", None).model
    matrix = np.zeros((len(everything), model.exog.shape[1]))
    outcome = np.full(len(everything), np.nan)
    matrix[regression.rows], outcome[regression.rows] = model.exog, model.endog
    statistic = RegressionStatistic(matrix, outcome)
    values = statistic(solved.fit, solved.options, everything)
    return model.endog_names, tuple(model.exog_names), values, statistic


def _prepare(
    solved: Solved, formula: str | None, cov_type: str, cov_kwds: Any, *columns: Any
) -> tuple[Regression, Array, Array | None]:
    """Leave out rows without weight, which statsmodels would count as observations."""
    design = solved.design
    clusters = design.clusters if cov_type == "cluster" and not cov_kwds else None
    groups = (
        cov_keywords(cov_type, cov_kwds).get("groups") if clusters is None else None
    )
    reserved = [name for name in (groups, *columns) if isinstance(name, str)]
    weighted = np.flatnonzero(solved.weights > 0)
    regression = prepare_regression(formula, design, weighted, reserved=reserved)
    rows = regression.rows
    if groups is not None:
        clusters = complete_clusters(groups, design, rows)
    elif clusters is not None:
        clusters = clusters[rows]
    if clusters is not None:
        check_clusters(clusters, design.problem.rows.group[rows])
    return regression, solved.weights[rows], clusters


def _refuse_refitting(cov_type: Any) -> None:
    if str(cov_type).lower() in ("bootstrap", "linearized"):
        raise OptionError(
            f"statsmodels treats the weights as fixed, so cov_type={cov_type!r} is not "
            "offered here. Use bootstrap(formula=...) or adjust(...)."
        )

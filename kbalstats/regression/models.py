"""Weighted outcome models as statsmodels' own results, with the traps taken out."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import (
    DataError,
    InferenceWarning,
    OptionError,
    OverlapError,
    counted,
    listing,
    warn,
)
from kbalstats.inference.sampling import Sampling
from kbalstats.inference.statistics import FULL_LEVERAGE
from kbalstats.regression.formula import Regression
from kbalstats.regression.least_squares import Basis, LinearCoefficients, coefficients

_DESCRIPTIONS = {
    "HC0": "Standard Errors are heteroscedasticity robust (HC0)",
    "cluster": "Standard Errors are robust to cluster correlation (cluster)",
}


def fit_wls(
    regression: Regression,
    weights: Array,
    cov_type: str,
    sampling: Sampling | None,
    use_t: bool | None = None,
) -> Any:
    """Return statsmodels' WLS results."""
    from statsmodels.regression.linear_model import WLS

    from kbalstats.regression.model_data import build_model

    model = build_model(WLS, regression, weights=weights)
    return _fit_wls(model, cov_type, sampling, use_t)


def treatment_regression(
    outcome: Array,
    design: Array,
    is_treatment: Array,
    weights: Array,
    cov_type: str,
    sampling: Sampling | None,
) -> Any:
    """Return WLS results, in which the treatment's columns must be determined."""
    from statsmodels.regression.linear_model import WLS

    found = coefficients(design, outcome, weights)[is_treatment]
    if len(design) <= design.shape[1] or np.isnan(found).any():
        raise OverlapError("The covariates determine the treatment, or fit every row.")
    return _fit_wls(WLS(outcome, design, weights), cov_type, sampling)


def _fit_wls(
    model: Any, cov_type: str, sampling: Sampling | None, use_t: bool | None = None
) -> Any:
    basis = Basis(model.exog, model.weights)
    basis.check(model.exog_names)
    orthonormal = model.wexog @ basis.directions
    ways = sampling.clusters if sampling else ()
    cov_type = "cluster" if ways else cov_type
    if cov_type in ("HC2", "HC3") and np.sum(orthonormal**2, 1).max() > FULL_LEVERAGE:
        warn(
            f"{cov_type} is undefined here: the model fits a row exactly, as it does a "
            "level seen once. The standard errors are HC1.",
            InferenceWarning,
        )
        cov_type = "HC1"
    settings: dict[str, Any] = {"cov_type": cov_type, "use_t": use_t}
    if ways:
        codes = [np.unique(way, return_inverse=True)[1] for way in ways]
        settings["cov_kwds"] = {"groups": np.column_stack(codes).squeeze()}
    results = _solved(model, basis, orthonormal, settings)
    if len(ways) > 1:  # statsmodels' own can have negative variances
        influences = (np.asarray(results.wresid) * orthonormal.T).T @ basis.directions.T
        covariance = _sandwich(influences, sampling, basis.rank)
        set_covariance(results, covariance, cov_type, _DESCRIPTIONS[cov_type])
    return results


def _solved(
    model: Any, basis: Basis, orthonormal: Array, settings: dict[str, Any]
) -> Any:
    from statsmodels.regression.linear_model import (
        RegressionResults,
        RegressionResultsWrapper,
    )

    if basis.rank == model.exog.shape[1] and not basis.is_uneven:
        return model.fit(**settings)
    # `fit` would lose digits, or mistake which columns are collinear.
    model.pinv_wexog, model.rank = basis.directions @ orthonormal.T, basis.rank
    model.normalized_cov_params = unscaled = basis.directions @ basis.directions.T
    model.wexog_singular_values = np.linalg.svd(model.wexog, compute_uv=False)
    _count_parameters(model, basis.rank, model.k_constant)
    params = model.pinv_wexog @ model.wendog
    return RegressionResultsWrapper(
        RegressionResults(model, params, unscaled, **settings)
    )


def fit_glm(
    regression: Regression,
    weights: Array,
    family: Any,
    cov_type: str,
    sampling: Sampling | None,
    *,
    link: Any = None,
    offset: Array | None = None,
    exposure: Array | None = None,
    maxiter: int = 100,
    use_t: bool | None = None,
) -> Any:
    """Return statsmodels' GLM results. Arrays are over the regression's rows."""
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.tools.sm_exceptions import DomainWarning

    from kbalstats.regression.generalized import Likelihood
    from kbalstats.regression.model_data import build_model

    family, shift = _family_and_shift(regression, family, link, offset, exposure)
    columns = {"var_weights": weights, "offset": offset, "exposure": exposure}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DomainWarning)  # the solver stays in range
        model = build_model(GLM, regression, family=family, **columns)
    basis = Basis(model.exog, weights)
    basis.check(model.exog_names)
    likelihood = Likelihood(family, model.endog, shift, weights)
    found = likelihood.maximize(model.exog, basis, maxiter)
    if found.separated.any():
        names = np.array(model.exog_names)[found.diverging].tolist()
        warn(
            f"There is separation: the model predicts {model.endog_names!r} exactly in "
            f"{counted(int(found.separated.sum()), 'row')}, as when an arm or a level "
            f"has no events with weight. The coefficients of {listing(names)} have no "
            "finite estimate, and their standard errors are set very large. Merge "
            "levels, drop terms, or estimate a difference in means.",
            InferenceWarning,
        )

    _count_parameters(model, basis.rank, 1)
    with np.errstate(all="ignore"):
        results = model.fit(found.params, maxiter=0, use_t=use_t)
    inner = results._results
    inner.converged, inner.fit_history["iteration"] = True, found.iterations
    inner.normalized_cov_params, inner.unbounded_cov = found.unscaled, found.unbounded
    if cov_type == "nonrobust":
        covariance, description = (
            inner.scale * found.unscaled,
            inner.cov_kwds["description"],
        )
    else:
        covariance = _sandwich(weights[:, None] * found.psi, sampling, basis.rank)
        description = _DESCRIPTIONS[cov_type]
    set_covariance(results, covariance, cov_type, description)
    if sampling is not None and sampling.clusters:
        inner.n_groups = min(sampling.counts())
        inner.df_resid_inference = inner.n_groups - 1
    return results


def wls_statistic(regression: Regression) -> LinearCoefficients:
    """Return the coefficients as a statistic, to be refitted under other weights."""
    return LinearCoefficients(*_over_design(regression))


def glm_statistic(
    regression: Regression,
    family: Any,
    *,
    link: Any = None,
    offset: Array | None = None,
    exposure: Array | None = None,
    maxiter: int = 100,
) -> Any:
    """Return the coefficients as a statistic. The arguments are those of `fit_glm`."""
    from kbalstats.regression.generalized import GeneralizedCoefficients

    family, shift = _family_and_shift(regression, family, link, offset, exposure)
    shift = _spread(shift, regression)
    return GeneralizedCoefficients(*_over_design(regression), shift, family, maxiter)


def set_covariance(
    results: Any,
    covariance: Array,
    cov_type: str,
    description: str,
    df: float | None = None,
) -> None:
    """Make every error, test and interval of statsmodels' `results` use `covariance`.

    With `df`, they use Student's t on that many degrees of freedom.
    """
    inner = results._results
    inner.cov_params_default = covariance + getattr(inner, "unbounded_cov", 0.0)
    inner.cov_type, inner.cov_kwds = cov_type, {"description": description}
    for stale in ("bse", "tvalues", "pvalues", "fvalue", "f_pvalue"):
        inner._cache.pop(stale, None)
    if df is not None:
        # get_prediction and marginaleffects read df_resid, and not df_resid_inference.
        # What describes the fit is cached first, while it still counts rows.
        for name in ("scale", "mse_resid", "mse_total", "rsquared_adj"):
            getattr(inner, name, None)
        inner.use_t, inner.df_resid, inner.df_resid_inference = True, df, df


def _family_and_shift(
    regression: Regression,
    family: Any,
    link: Any,
    offset: Array | None,
    exposure: Array | None,
) -> tuple[Any, Array]:
    """Return the checked family, and all that is added to the linear predictor."""
    from statsmodels.genmod.families.links import Log

    from kbalstats.regression.families import check_range, read_family

    family = read_family(family, link)
    check_range(family, regression.outcome.to_numpy(), str(regression.outcome.name))
    shift = np.zeros(len(regression.rows)) if offset is None else offset
    if exposure is None:
        return family, shift
    if not isinstance(family.link, Log):
        raise OptionError(
            "exposure= needs the log link, as family='poisson' has. With any other, "
            "give offset= on the scale of the link."
        )
    if count := int(np.sum(exposure <= 0)):
        raise DataError(
            f"The exposure is zero or negative in {counted(count, 'row')}. Drop them "
            "before the weights are found."
        )
    return family, shift + np.log(exposure)


def _sandwich(influences: Array, sampling: Sampling | None, rank: int) -> Array:
    """Return HC0, or the clustered covariance with statsmodels' correction."""
    if sampling is None or not sampling.clusters:
        return influences.T @ influences
    rows = len(influences)
    return sampling.covariance(influences) * (rows - 1) / (rows - rank)


def _count_parameters(model: Any, rank: int, constants: int) -> None:
    model.df_model = float(rank - constants)
    model.df_resid = float(len(model.endog) - rank)


def _over_design(regression: Regression) -> tuple[tuple[str, ...], Array, Array]:
    from kbalstats.regression.model_data import design_matrix

    matrix = design_matrix(regression)
    arrays = (_spread(a.to_numpy(), regression) for a in (matrix, regression.outcome))
    return tuple(matrix.columns), next(arrays), next(arrays)


def _spread(values: Array, regression: Regression) -> Array:
    result = np.full((regression.size, *values.shape[1:]), np.nan)
    result[regression.rows] = values
    return result

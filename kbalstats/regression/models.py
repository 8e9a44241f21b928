"""Weighted outcome models as statsmodels' own results, with the traps taken out."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import InferenceWarning, OverlapError, warn
from kbalstats.inference.sampling import Sampling
from kbalstats.inference.statistics import FULL_LEVERAGE, Statistic
from kbalstats.naming.prose import Observations, quoted, say
from kbalstats.regression import internals
from kbalstats.regression.formula import Regression
from kbalstats.regression.internals import set_covariance
from kbalstats.regression.least_squares import Basis, LinearCoefficients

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
    """Return statsmodels' WLS results. Arrays are over the regression's rows."""
    from statsmodels.regression.linear_model import WLS

    model = internals.build_model(WLS, regression, weights=weights)
    return _fit_wls(model, Basis(model.exog, weights), cov_type, sampling, use_t=use_t)


def treatment_regression(
    outcome: Array,
    design: Array,
    is_treatment: Array,
    weights: Array,
    cov_type: str,
    sampling: Sampling | None,
) -> Any:
    """Return WLS results on a matrix, whose treatment columns must not be aliased."""
    from statsmodels.regression.linear_model import WLS

    basis = Basis(design, weights)
    if len(design) <= design.shape[1] or not basis.determined[is_treatment].all():
        raise OverlapError("The covariates determine the treatment, or fit every row.")
    return _fit_wls(WLS(outcome, design, weights), basis, cov_type, sampling)


def _fit_wls(
    model: Any,
    basis: Basis,
    cov_type: str,
    sampling: Sampling | None,
    *,
    use_t: bool | None = None,
) -> Any:
    basis.check(model.exog_names)
    orthonormal = model.wexog @ basis.directions
    clusters = sampling.clusters if sampling else ()
    settings: dict[str, Any] = {"cov_type": cov_type, "use_t": use_t}
    if clusters:
        codes = [np.unique(way, return_inverse=True)[1] for way in clusters]
        groups = np.column_stack(codes).squeeze()
        settings |= {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    elif cov_type in ("HC2", "HC3") and np.sum(orthonormal**2, 1).max() > FULL_LEVERAGE:
        warn(
            f"{cov_type} is undefined here: the model fits a row exactly, as it does a "
            "level seen once. The standard errors are HC1.",
            InferenceWarning,
        )
        settings["cov_type"] = "HC1"
    if basis.rank == model.exog.shape[1] and not basis.is_uneven:
        results = model.fit(**settings)
    else:  # `fit` would lose digits, or mistake which columns are collinear
        results = internals.wls_results(model, basis, **settings)
    if len(clusters) > 1:  # statsmodels' two-way covariance can have negative variances
        scores = np.asarray(results.wresid)[:, None] * orthonormal
        _set_sandwich(results, scores @ basis.directions.T, "cluster", sampling)
    return results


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

    from kbalstats.regression.families import read_family, total_offset
    from kbalstats.regression.generalized import Likelihood

    family = read_family(family, link, regression.outcome)
    shift = total_offset(family, offset, exposure, len(regression.rows))
    columns = {"var_weights": weights, "offset": offset, "exposure": exposure}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DomainWarning)  # the solver stays in range
        model = internals.build_model(GLM, regression, family=family, **columns)
    basis = Basis(model.exog, weights)
    basis.check(model.exog_names)
    likelihood = Likelihood(family, model.endog, shift, weights)
    solution = likelihood.maximize(model.exog, basis, maxiter)
    if count := int(solution.separated.sum()):
        names = np.array(model.exog_names)[solution.diverging].tolist()
        warn(
            say(
                "There is separation: the model predicts {outcome} exactly in {count}, "
                "as when an arm or a level has no events with weight. The coefficients "
                "of {names} have no finite estimate, and their standard errors are set "
                "very large.",
                outcome=quoted(model.endog_names),
                count=Observations(count),
                names=quoted(names),
                advice="Merge levels, drop terms, or estimate a difference in means.",
            ),
            InferenceWarning,
        )
    results = internals.glm_results(model, solution, basis.rank, use_t=use_t)
    if cov_type != "nonrobust":
        # statsmodels' own sandwich is NaN if one fitted probability rounds to 1, and
        # an aliased column corrupts the errors of the other coefficients.
        _set_sandwich(results, weights[:, None] * solution.psi, cov_type, sampling)
    if sampling is not None and sampling.clusters:
        internals.set_cluster_count(results, min(sampling.counts()))
    return results


def _set_sandwich(
    results: Any, influences: Array, cov_type: str, sampling: Sampling | None
) -> None:
    """Give `results` HC0, or the clustered covariance with statsmodels' correction."""
    if sampling is not None and sampling.clusters:
        correction = (results.nobs - 1) / results.df_resid
        covariance = sampling.covariance(influences) * correction
    else:
        covariance = influences.T @ influences
    set_covariance(results, covariance, cov_type, _DESCRIPTIONS[cov_type])


def wls_statistic(regression: Regression) -> LinearCoefficients:
    """Return the coefficients as a statistic, to be refitted under other weights."""
    return LinearCoefficients(*_statistic_arrays(regression))


def glm_statistic(
    regression: Regression,
    family: Any,
    *,
    link: Any = None,
    offset: Array | None = None,
    exposure: Array | None = None,
    maxiter: int = 100,
) -> Statistic:
    """Return the coefficients as a statistic. The arguments are those of `fit_glm`."""
    from kbalstats.regression.families import read_family, total_offset
    from kbalstats.regression.generalized import GeneralizedCoefficients

    family = read_family(family, link, regression.outcome)
    shift = total_offset(family, offset, exposure, len(regression.rows))
    return GeneralizedCoefficients(
        *_statistic_arrays(regression), regression.spread(shift), family, maxiter
    )


def _statistic_arrays(regression: Regression) -> tuple[tuple[str, ...], Array, Array]:
    """Return the coefficients' names, and the matrix and outcome on every row."""
    matrix, spread = regression.design_matrix(), regression.spread
    return tuple(matrix.columns), spread(matrix), spread(regression.outcome)

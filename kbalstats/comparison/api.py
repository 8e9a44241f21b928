"""Compare kernel balancing with common alternative methods, using the same data."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Unpack

import numpy as np
from pandas.api.types import is_list_like

from kbalstats._typing import TableLike
from kbalstats.comparison.results import Comparison, Method
from kbalstats.comparison.weights import (
    inverse_propensity,
    linear_regression,
    nearest_neighbours,
    unadjusted,
)
from kbalstats.data.frames import snapshot
from kbalstats.data.source import Source
from kbalstats.diagnostics.assessment import Assessment
from kbalstats.diagnostics.concerns import warn_of_concerns
from kbalstats.diagnostics.support import absent_in_design
from kbalstats.exceptions import OptionError, OverlapError, OverlapWarning, warn
from kbalstats.formula.building import build
from kbalstats.formula.design import Design
from kbalstats.formula.parser import parse
from kbalstats.inference.effects import effect_of_fit
from kbalstats.inference.estimator import Estimator
from kbalstats.inference.influences import estimate_with_influences
from kbalstats.inference.requests import Inference, study_for_cov_type
from kbalstats.inference.statistics import Mean
from kbalstats.inference.study import Study
from kbalstats.naming.records import Name
from kbalstats.options import FIXED_WEIGHT_COV_TYPES, Options, choice, warn_of_unused
from kbalstats.report import facts
from kbalstats.runtime.caller import user_namespace
from kbalstats.runtime.memory import within_memory
from kbalstats.targets.arms import estimand_of
from kbalstats.weighting.balancing import KernelWeighting
from kbalstats.weighting.base import FixedWeighting
from kbalstats.weighting.estimand import Estimand
from kbalstats.weighting.keywords import EffectKeywords, read_options, with_keywords
from kbalstats.weighting.problem import Problem

METHODS = ("unadjusted", "ols", "ipw", "matching", "entropy", "kernel")
_OTHER_WEIGHTS = {
    "unadjusted": unadjusted,
    "ipw": inverse_propensity,
    "matching": nearest_neighbours,
}
# The options that apply only to the method "kernel".
_KERNEL_OPTIONS = (
    *("method", "guide", "kernel", "degree", "b", "scale", "categorical"),
    *("center", "approx"),
    *("n_components", "max_components", "criterion", "stop"),
    *("divergence", "trimratio", "ridge", "max_weight"),
)
# The default value of each of those options.
_KERNEL_DEFAULTS = {name: getattr(Options, name) for name in _KERNEL_OPTIONS}
# For each balancing method, the option values that replace the user's values.
_BALANCING = {
    "entropy": _KERNEL_DEFAULTS | {"kernel": "linear"},
    "kernel": {},
    "guided": _KERNEL_DEFAULTS | {"method": "guided"},
}


@with_keywords(EffectKeywords)
@within_memory()
def compare(
    formula: str,
    data: TableLike,
    methods: Iterable[str] = METHODS,
    **options: Unpack[EffectKeywords],
) -> Comparison:
    """Estimate one effect by several methods, using the same rows and covariates.

    Parameters
    ----------
    formula : str
        A formula such as ``"y ~ treat | x1 + x2"``, as in :func:`kbal`. If the formula
        has no outcome, the methods are compared only on covariate balance.
    data : DataFrame or other table
        The data, as in :func:`kbal`.
    methods : str or list of str, optional
        The methods to compare. The Notes section describes each method. The default is
        all the methods except ``"guided"``.
    **options
        The options of :func:`kbal`. Options that control kernel balancing, such as `b`,
        `ridge` and `method`, affect only the results of the method ``"kernel"``. A
        `cov_type` that accounts for the estimation of the weights applies only to
        ``"entropy"``, ``"kernel"`` and ``"guided"``. The other methods always treat
        their weights as fixed. If you pass `by`, every method except ``"unadjusted"``
        is applied separately within each subgroup. The option `target` and the estimand
        ``"ATO"`` are not supported.

    Returns
    -------
    Comparison
        The estimated effect and the covariate balance under each method. If a method
        has no solution for these data, a warning is issued. The table row of that
        method then contains a note instead of an estimate.

    See Also
    --------
    kbal : Estimate an effect by kernel balancing.
    side_by_side : Show several fits in one table.
    combine : Test the difference between estimates from several fits.

    Notes
    -----
    The following methods are available. The methods ``"entropy"``, ``"kernel"`` and
    ``"guided"`` choose weights that balance the covariates directly.

    - ``"unadjusted"`` is the difference in means.
    - ``"ols"`` is the coefficient of the treatment in a linear regression.
    - ``"ipw"`` uses normalised inverse propensity weights from a logistic regression.
    - ``"matching"`` matches each row to its nearest neighbour in Mahalanobis distance,
      with replacement. If several neighbours are equally near, the weight is divided
      among them.
    - ``"entropy"`` balances the covariate means exactly (Hainmueller 2012).
    - ``"kernel"`` is kernel balancing (Hazlett 2020).
    - ``"guided"`` is the same as ``kbal(..., method="guided")`` with the default kernel
      options. This method uses the outcome to find the weights.

    Every method except ``"unadjusted"`` adjusts only for the measured covariates, and
    assumes that there is no unmeasured confounding. Agreement among the methods is
    therefore not evidence for that assumption.

    References
    ----------
    Hainmueller, J. (2012). Entropy balancing for causal effects: A multivariate
    reweighting method to produce balanced samples in observational studies. Political
    Analysis, 20(1), 25-46.

    Hazlett, C. (2020). Kernel balancing: A flexible non-parametric weighting procedure
    for estimating causal effects. Statistica Sinica, 30(3), 1155-1189.

    Examples
    --------
    >>> from kbalstats import compare, datasets
    >>> methods = compare("wt82_71 ~ qsmk | age + sex + wt71", datasets.load_nhefs())
    >>> methods.effects.index.tolist()
    ['unadjusted', 'ols', 'ipw', 'matching', 'entropy', 'kernel']
    """
    checked = read_options(options, compare)
    valid = (*METHODS, "guided")
    for option in ("target", "target_weights", "target_cluster"):
        if getattr(checked, option) is not None:
            raise OptionError(
                f"compare has no option {option}=. To compare kernel balancing with "
                "entropy balancing, call kbal() with and without kernel='linear', "
                "and pass the two results to combine()."
            )
    given = methods if is_list_like(methods) else [methods]
    names = dict.fromkeys(choice("methods", name, valid) for name in given)
    if not names:
        raise OptionError(
            "methods is empty. Pass one or more of these names as methods=: "
            f"{', '.join(valid)}."
        )
    source = Source(
        snapshot(data, mentions=[formula, *checked.column_options]), user_namespace()
    )
    if "kernel" not in names:
        warn_of_unused(checked.changed(_KERNEL_OPTIONS), "methods that lack 'kernel'")
    design = build(parse(formula), source, checked, clusters=checked.clusters)
    estimand = estimand_of(checked, design)
    if not estimand.target.is_plain:
        raise OptionError(
            f"compare has no estimand={estimand.name!r}, because each method would "
            "use a different propensity score to define the target population. Run "
            "each method separately, and pass the results to combine()."
        )
    warn_of_concerns(absent_in_design(design, estimand))
    results = {}
    for name in names:
        run = _run_balancing_method if name in _BALANCING else _run_other_method
        try:
            results[name] = run(name, design, estimand, checked)
        except OverlapError as error:
            failure = "failed" if name == "ols" else "could not find weights"
            warn(f"The method {name!r} {failure}. {error}", OverlapWarning)
            results[name] = Method(weights=None, inference=None, note=str(error))
    return Comparison(design, estimand, results)


def _run_balancing_method(
    name: str, design: Design, estimand: Estimand, options: Options
) -> Method:
    """Estimate the effect by the method `name`: "entropy", "kernel" or "guided".

    `design` contains the cleaned data. Only the method "kernel" uses the kernel
    balancing settings in the user's `options`, such as `b` and `ridge`. A warning is
    issued for each problem with balance or overlap. The result contains the weights,
    the estimate and the notes on the weights.
    """
    changes = _BALANCING[name]
    if options.cov_kwds:
        # `cov_kwds` was checked against the `cov_type` that the user's options imply.
        # Keep that type, even if this method has a different default.
        changes = changes | {"cov_type": options.standard_error}
    study = Study.fit(KernelWeighting, design, options.replace(**changes), estimand)
    assessment = Assessment.of(study)
    warn_of_concerns(assessment.concerns, f"Method {name!r}. ")
    note = " ".join(map(str, facts.notes(study, assessment)))
    return Method(weights=study.weighting, inference=effect_of_fit(study), note=note)


def _run_other_method(
    name: str, design: Design, estimand: Estimand, options: Options
) -> Method:
    """Estimate the effect by the method "unadjusted", "ols", "ipw" or "matching".

    `name` is the method, and `design` contains the cleaned data. The result contains
    the weights and the estimate. The method "ols" has no weights, and there is no
    estimate if the formula has no outcome. The standard errors of these methods always
    treat the weights as fixed.
    """
    problem = Problem.of(design, estimand, None)
    cov_type = options.standard_error
    if cov_type not in FIXED_WEIGHT_COV_TYPES:
        cov_type = "fixed"
    find_weights = _OTHER_WEIGHTS.get(name, unadjusted)
    row_weights = find_weights(problem)
    study = Study(design, FixedWeighting.from_mass(problem, options, row_weights))
    weighting = study.weighting if name in _OTHER_WEIGHTS else None
    if design.outcome is None:
        return Method(weights=weighting, inference=None)

    study = study_for_cov_type(study, cov_type)
    n_clusters = study.checked_clusters()
    sampling = study.sampling
    if weighting is None:
        ols_cov_type = cov_type.replace("fixed", "HC2")
        estimates = linear_regression(problem, design.outcome, ols_cov_type, sampling)
    else:
        estimator = Estimator((Mean(Name(), design.outcome),))
        estimates, *_ = estimate_with_influences(
            weighting, sampling, estimator, cov_type
        )
    note = ""
    if np.isnan(estimates.errors).any():
        note = (
            "Only one row of a group has a positive weight, so there is no standard "
            "error."
        )
    inference = Inference(estimates, cov_type, n_clusters)
    return Method(weights=weighting, inference=inference, note=note)

"""Estimate the dose-response curve of a continuous treatment."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, Unpack

from kbalstats._typing import TableLike
from kbalstats.data.frames import snapshot
from kbalstats.data.source import Source
from kbalstats.diagnostics.concerns import warn_of_concerns
from kbalstats.dose.balance import assess_dose
from kbalstats.dose.data import DoseReader
from kbalstats.dose.report import DoseAnalysis
from kbalstats.dose.results import DoseResults
from kbalstats.dose.weights import EVERYONE, DoseWeighting
from kbalstats.exceptions import keeps_warnings
from kbalstats.formula.building import build
from kbalstats.formula.parser import parse
from kbalstats.inference.study import Study
from kbalstats.options import positive
from kbalstats.runtime.caller import user_namespace
from kbalstats.runtime.memory import within_memory
from kbalstats.weighting.keywords import (
    KernelKeywords,
    read_errors,
    read_options,
    with_keywords,
)


@with_keywords(KernelKeywords)
@within_memory()
@keeps_warnings
def kdose(
    formula: str,
    data: TableLike,
    *,
    ridge: float | Literal["auto"] = "auto",
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    **options: Unpack[KernelKeywords],
) -> DoseResults:
    """Estimate weights that make a continuous treatment independent of covariates.

    The continuous treatment is called the dose. The weights reduce the correlations
    between smooth functions of the dose and smooth functions of the covariates. The
    weights also approximately preserve the distribution of the dose and the
    distribution of the covariates. To estimate the dose-response curve, call `curve` on
    the results.

    Parameters
    ----------
    formula : str
        Use ``"y ~ dose | x1 + x2"`` to specify an outcome, a dose and covariates. Use
        ``"dose ~ x1 + x2"`` to estimate only the weights. The dose must be numeric,
        with at least three distinct values.
    data : DataFrame or other table
        A table with one row for each observation, as in :func:`kbal`.
    ridge : float or "auto", default "auto"
        The ridge penalty. A larger penalty makes the weights less variable, but more
        dependence remains between the dose and the covariates. ``"auto"`` chooses the
        penalty without using the outcome. With ``kernel="linear"``, ``"auto"`` means no
        penalty. The method is then entropy balancing for a continuous treatment
        (Tübbicke 2022).
    cov_type : {"linearized"}, optional
        The type of standard error for the dose-response curve. For bootstrap standard
        errors, call `bootstrap` on the results.
    cov_kwds : dict, optional
        Options for the standard errors. Passing ``{"groups": column}`` requests
        cluster-robust standard errors, and is equivalent to passing ``cluster=column``.
    **options
        Other options, which are described in :func:`kbal`. `kernel` selects the kernel
        function that is applied to the covariates. The weights balance functions of the
        dose and the covariates, and `max_components` limits the number of these
        functions. Each term in `exact` keeps its original mean after weighting, and has
        a weighted correlation of zero with the dose.

    Returns
    -------
    DoseResults
        An object that contains the weights. Its methods estimate the dose-response
        curve and check the covariate balance.

    See Also
    --------
    kbal : Kernel balancing for a binary or categorical treatment.
    DoseResults.curve : Estimate the dose-response curve.

    Notes
    -----
    A causal interpretation assumes that the covariates include all confounders, that
    every dose is possible at every value of the covariates (positivity), and that no
    individual's dose affects the outcome of another individual.

    The method extends kernel balancing (Hazlett 2020) to continuous treatments. Hazlett
    (2020) does not describe this extension.

    References
    ----------
    Hazlett, C. (2020). Kernel balancing: A flexible non-parametric weighting procedure
    for estimating causal effects. Statistica Sinica, 30(3), 1155–1189.

    Tübbicke, S. (2022). Entropy balancing for continuous treatments. Journal of
    Econometric Methods, 11(1), 71–89.

    Examples
    --------
    >>> from kbalstats import datasets, kdose
    >>> data = datasets.load_nhefs()
    >>> results = kdose("wt82_71 ~ smokeintensity | age + sex + race", data)
    >>> results.curve(at=[10, 20, 40]).tidy().index.tolist()
    [10.0, 20.0, 40.0]
    """
    ridge = positive("ridge", ridge, ("auto",))
    checked = read_options({**options, "ridge": ridge}, kdose)
    _, clusters = read_errors(cov_type, cov_kwds, checked.cluster, ("linearized",))
    source = Source(
        snapshot(data, mentions=[formula, clusters, *checked.column_options]),
        user_namespace(),
    )
    design = build(
        parse(formula),
        source,
        checked,
        clusters=clusters,
        groups=EVERYONE.names,
        reader=DoseReader(),
    )
    study = Study.fit(DoseWeighting, design, checked, EVERYONE)
    assert isinstance(study.weighting, DoseWeighting)
    study.checked_clusters()
    assessment = assess_dose(design, study.weighting)
    warn_of_concerns(assessment.concerns)
    return DoseResults(DoseAnalysis(study, assessment))

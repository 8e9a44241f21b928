"""Estimate the response to a treatment that is an amount."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, Unpack

from kbalstats.data.frames import snapshot
from kbalstats.data.source import Source
from kbalstats.dose.results import DoseResults
from kbalstats.dose.weights import EVERYONE, make_independent
from kbalstats.formula.design import build
from kbalstats.formula.parser import parse
from kbalstats.inference.sampling import Sampling
from kbalstats.inference.study import Study
from kbalstats.options import positive
from kbalstats.runtime.caller import user_namespace
from kbalstats.runtime.memory import within_memory
from kbalstats.runtime.progress import status_line
from kbalstats.weighting.keywords import (
    DoseKeywords,
    read_errors,
    read_options,
    showing,
)
from kbalstats.weighting.problem import Problem


@showing(DoseKeywords)
@within_memory()
def kdose(
    formula: str,
    data: Any,
    *,
    ridge: float | Literal["auto"] = "auto",
    cluster: Any = None,
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    **options: Unpack[DoseKeywords],
) -> DoseResults:
    """Find weights under which a dose is independent of the covariates.

    Smooth functions of the dose become uncorrelated with smooth functions of the
    covariates, and both keep their distributions.

    Parameters
    ----------
    formula
        ``"y ~ dose | x1 + x2"``, or ``"dose ~ x1 + x2"`` for weights alone. The dose
        is a number with three values or more.
    data
        A table, as in :func:`kbal`.
    ridge
        The penalty that trades independence for even weights. ``"auto"`` never looks
        at the outcome, and with ``kernel="linear"`` is no penalty at all, which gives
        entropy balancing for a continuous treatment.
    cluster
        A column, or two, within whose levels rows are not independent.
    cov_type, cov_kwds
        The curve's errors are ``"linearized"``. As in :func:`kbal`, clusters may also
        be given as ``cov_kwds={"groups": column}``.
    **options
        As in :func:`kbal`. The kernel is that of the covariates, `max_components` is
        the number of features balanced, and `exact` names terms that must keep their
        means and have no correlation with the dose.

    Returns
    -------
    DoseResults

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
    _, clusters = read_errors(cov_type, cov_kwds, cluster, ("linearized",))
    source, groups = Source(snapshot(data), user_namespace()), EVERYONE.groups
    design = build(
        parse(formula), source, checked, clusters=clusters, groups=groups, is_dose=True
    )
    assert design.treatment.doses is not None
    problem = Problem.of(design, EVERYONE, Sampling.of(design).holdout)
    with status_line(checked.progress):
        fit = make_independent(problem, design.treatment.doses, checked)
    return DoseResults(Study(design, checked, fit.weights), fit)

"""Kernel balancing beside the usual alternatives, on one formula."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from kbalstats._typing import Array
from kbalstats.design.build import Design, build
from kbalstats.design.formula import parse
from kbalstats.design.frames import as_frame
from kbalstats.design.source import Source
from kbalstats.estimation.coefficients import Coefficients
from kbalstats.estimation.fixed import difference, fixed_variance
from kbalstats.estimation.models import treatment_regression
from kbalstats.exceptions import OptionError, OverlapError, OverlapWarning, warn
from kbalstats.kernels.coordinates import coordinates
from kbalstats.options import FIXED_WEIGHT_COV_TYPES, Options, choice
from kbalstats.results import describe
from kbalstats.results.comparison import Comparison, Method
from kbalstats.results.inference import Inference, count_clusters, infer
from kbalstats.results.solved import Solved
from kbalstats.runtime.caller import user_namespace
from kbalstats.weighting import rivals
from kbalstats.weighting.target import ESTIMANDS

METHODS = ("unadjusted", "ols", "ipw", "matching", "entropy", "kernel")
# The options that shape the kernel method alone.
_KERNEL_OPTIONS = (
    *("kernel", "degree", "b", "scale", "categorical", "center", "approx"),
    *("n_components", "max_components", "criterion"),
    *("divergence", "trimratio", "ridge"),
)


def compare(
    formula: str, data: Any, methods: Iterable[str] = METHODS, **options: Any
) -> Comparison:
    """Estimate one effect by several methods, on the same rows and terms.

    Parameters
    ----------
    formula, data
        As in :func:`kbal`.
    methods
        Any of ``"unadjusted"``, the difference in means; ``"ols"``, the treatment's
        coefficient in a linear regression; ``"ipw"``, normalised inverse propensity
        weights from a logit; ``"matching"``, to the nearest row in Mahalanobis
        distance with replacement, ties shared; ``"entropy"``, exact mean balance; and
        ``"kernel"``.
    **options
        As in :func:`kbal`. Those that shape the kernel or its weights apply to
        ``"kernel"`` alone. ``cov_type="linearized"`` and ``"bootstrap"`` apply to the
        two balancing methods; the others keep fixed weights.

    Returns
    -------
    Comparison
        A method without a solution is a marked row, and a warning.

    Examples
    --------
    >>> from kbalstats import compare, datasets
    >>> found = compare("wt82_71 ~ qsmk | age + sex + wt71", datasets.load_nhefs())
    >>> found.effects.index.tolist()
    ['unadjusted', 'ols', 'ipw', 'matching', 'entropy', 'kernel']
    """
    checked = Options().replace(**options)
    given = methods if is_list_like(methods) else [methods]
    if not (names := dict.fromkeys(choice("methods", name, METHODS) for name in given)):
        raise OptionError(f"methods is empty. It takes any of {', '.join(METHODS)}.")
    design = build(parse(formula), Source(as_frame(data), user_namespace()), checked)
    runner, found = _Runner(design, checked), {}
    for name in names:
        try:
            found[name] = getattr(runner, name)()
        except OverlapError as error:
            warn(f"The method {name!r} has no solution. {error}", OverlapWarning)
            found[name] = Method(None, None, str(error))
    return Comparison(design, checked.estimand, found)


class _Runner:
    """Has a method for each of `METHODS`."""

    def __init__(self, design: Design, options: Options) -> None:
        self._design, self._options = design, options
        self._estimand = ESTIMANDS[options.estimand]
        # Base weights are where balancing starts, and mean nothing to other methods.
        self._rows = replace(
            design.problem.rows, base_weights=design.problem.rows.sample_weights
        )
        fixed = options.cov_type in FIXED_WEIGHT_COV_TYPES
        self._cov_type = options.cov_type if fixed else "fixed"
        self._n_clusters = count_clusters(
            design, self._rows.sample_weights, design.clusters
        )

    def unadjusted(self) -> Method:
        return self._weighted(self._rows.sample_weights)

    def ols(self) -> Method:
        if (outcome := self._design.outcome) is None:
            return Method(None, None)
        rows, clusters = self._rows, self._design.clusters
        held = rows.sample_weights > 0
        results = treatment_regression(
            outcome[held],
            rows.group[held],
            self._points[rows.cell[held]],
            rows.sample_weights[held],
            self._cov_type.replace("fixed", "HC2"),
            None if clusters is None else clusters[held],
        )
        df = results.df_resid if results.use_t else np.inf
        effect = results.params[1], results.bse[1] ** 2, df
        return Method(None, self._inference(*effect, results.cov_type))

    def ipw(self) -> Method:
        rows = self._rows
        masses = rows.by_cell(rows.sample_weights, len(self._points))
        chances = rivals.propensity(self._points, masses)
        ratios = chances[list(self._estimand.target)].sum(axis=0) / chances
        return self._weighted(rows.sample_weights * ratios[rows.group, rows.cell])

    def matching(self) -> Method:
        rows, estimand = self._rows, self._estimand
        goal = rows.goal(estimand, len(self._points))
        by_cell = rivals.matching(self._points, goal)
        return self._weighted(rows.share(by_cell, goal, rows.before(estimand)))

    def entropy(self) -> Method:
        plain = {name: getattr(Options, name) for name in _KERNEL_OPTIONS}
        return self._balanced(
            self._options.replace(**plain | {"kernel": "linear"}), "entropy"
        )

    def kernel(self) -> Method:
        return self._balanced(self._options, "kernel")

    @cached_property
    def _points(self) -> Array:
        """The covariates by cell, whitened to give Mahalanobis distances."""
        problem = self._design.problem
        return coordinates(
            problem.covariates, np.bincount(problem.rows.cell), scale="mahalanobis"
        )[0]

    def _balanced(self, options: Options, name: str) -> Method:
        solved = Solved.of(self._design, options, prefix=f"Method {name!r}. ")
        return Method(solved.weights, infer(solved), " ".join(describe.notes(solved)))

    def _weighted(self, mass: Array) -> Method:
        design, group = self._design, self._rows.group
        weights, inference = self._rows.normalize(mass), None
        if (y := design.outcome) is not None:
            variance, df = fixed_variance(
                y, group, weights, self._cov_type, design.clusters
            )
            inference = self._inference(
                difference(y, group, weights), variance, df, self._cov_type
            )
        return Method(weights * np.bincount(group)[group], inference)

    def _inference(
        self, value: float, variance: float, df: float, cov_type: str
    ) -> Inference:
        coefficients = Coefficients.single("", value, variance, df)
        return Inference("", coefficients, cov_type, self._n_clusters)

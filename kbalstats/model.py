"""The model class: data and options in, results out."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import pandas as pd

from kbalstats.design.arrays import from_arrays
from kbalstats.design.build import DESIGN_OPTIONS, build
from kbalstats.design.formula import Formula, parse
from kbalstats.design.frames import as_frame
from kbalstats.design.source import Source
from kbalstats.exceptions import NoOutcomeError
from kbalstats.options import Options
from kbalstats.results.effect import BootstrapResults, KernelBalanceResults
from kbalstats.results.inference import infer
from kbalstats.results.solved import Solved
from kbalstats.runtime.caller import user_namespace


class KernelBalance:
    """Kernel balancing (Hazlett 2016), from arrays or pandas objects.

    Parameters
    ----------
    endog
        The outcome, or `None` for weights alone.
    treatment
        A variable with two levels.
    exog
        The covariates, without a constant. Text and categorical columns are factors.
    **options
        Any option of :func:`kbal`. Each may be given here or to `fit`.

    Attributes
    ----------
    formula : str or None
        The formula, if the model was made from one.
    endog_names : str or None
        The name of the outcome.
    exog_names : list of str
        The names of the coefficients, as in statsmodels: here, the treatment.

    Examples
    --------
    >>> from kbalstats import KernelBalance, datasets
    >>> data = datasets.load_nhefs()
    >>> model = KernelBalance(data.wt82_71, data.qsmk, data[["age", "sex", "wt71"]])
    >>> model.fit(estimand="ATE").estimand
    'ATE'
    """

    def __init__(self, endog: Any, treatment: Any, exog: Any, **options: Any) -> None:
        checked = Options().replace(**options)
        self._prepare(None, *from_arrays(endog, treatment, exog), checked)

    @classmethod
    def from_formula(cls, formula: str, data: Any, **options: Any) -> KernelBalance:
        """Make a model from the arguments of :func:`kbal`."""
        model, checked = cls.__new__(cls), Options().replace(**options)
        model._prepare(formula, parse(formula), as_frame(data), checked)
        return model

    def fit(self, **options: Any) -> KernelBalanceResults:
        """Find the weights and estimate the effect.

        Parameters
        ----------
        **options
            Any option of :func:`kbal`, for this fit only.
        """
        if "cov_type" in options and options["cov_type"] != self._options.cov_type:
            options.setdefault("cov_kwds", {})
        checked, design = self._options.replace(**options), self._design
        if design.outcome is None and checked.cov_type in ("bootstrap", "linearized"):
            raise NoOutcomeError(
                f"cov_type={checked.cov_type!r} needs an outcome, and there is none. "
                "Write 'y ~ treat | x1 + x2', or call bootstrap(formula=...) later."
            )
        if (
            DESIGN_OPTIONS & set(options)
            or checked.cluster is not self._options.cluster
        ):
            design = build(self._parsed, design.for_caller(), checked)
        solved = Solved.of(design, checked)
        kind = (
            BootstrapResults
            if checked.cov_type == "bootstrap"
            else KernelBalanceResults
        )
        return kind(self, solved, infer(solved))

    def _prepare(
        self,
        formula: str | None,
        parsed: Formula,
        frame: pd.DataFrame,
        options: Options,
    ) -> None:
        self._parsed, self._options = parsed, options
        self._design = design = build(parsed, Source(frame, user_namespace()), options)
        self.formula = formula
        self.endog_names = (
            design.outcome_variable.label if design.outcome_variable else None
        )
        self.exog_names = [design.treatment.variable.label]

    def _named(self, outcome: str, coefficients: Sequence[str]) -> KernelBalance:
        """Return the model under the names that table makers should find on it."""
        model = copy.copy(self)
        model.endog_names, model.exog_names = outcome, list(coefficients)
        return model

"""Give a statsmodels model its terms, so that it predicts from the user's own table.

`from_formula` would evaluate the formula's text again to predict, and yet again when
unpickled, with none of the cleaning and without the caller's functions. Here patsy
builds the matrix from predictors that carry both.
"""

from __future__ import annotations

import pickle
import re
from functools import cached_property
from typing import Any

import cloudpickle
import pandas as pd
import patsy
import statsmodels.formula
from statsmodels.base.data import PandasData

from kbalstats.exceptions import FormulaError, KbalError
from kbalstats.regression.formula import Regression


def design_matrix(regression: Regression) -> pd.DataFrame:
    """Return the regression's matrix, with a name for each column."""
    try:
        layout = _lay_out(regression.terms, regression.frame)
        return patsy.dmatrix(
            layout, regression.frame, NA_action="raise", return_type="dataframe"
        )
    except KbalError:
        raise
    except Exception as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()[0]
        raise FormulaError(f"{regression.formula!r} failed: {reason}") from error


def build_model(kind: Any, regression: Regression, **arguments: Any) -> Any:
    """Return a statsmodels model of `regression`, as `from_formula` would."""
    matrix = design_matrix(regression)
    model = kind(regression.outcome, matrix.copy(deep=False), **arguments)
    data = model.data
    data.__class__ = _ModelData
    data.terms, data.frame = regression.terms, regression.frame
    data.layout = matrix.design_info
    model.formula = data.formula = regression.formula
    return model


def _lay_out(terms: Any, frame: pd.DataFrame) -> _Layout:
    (info,) = patsy.design_matrix_builders(
        [[patsy.Term(term) for term in terms]],
        lambda: iter([frame]),
        patsy.EvalEnvironment([]),
    )
    return _Layout(info.column_names, info.factor_infos, info.term_codings)


class _Layout(patsy.DesignInfo):
    def __call__(self, table: Any) -> tuple[None, Any]:
        """Return the matrix of a polars table.

        marginaleffects calls a design that can be called. Otherwise it evaluates the
        formula's text, and centres or places knots afresh on each table.
        """
        frame = table.to_pandas()
        matrix = patsy.dmatrix(self, frame, return_type="dataframe")
        return None, matrix.reindex(frame.index).to_numpy()


class _ModelData(PandasData):
    """Pickles its terms, the caller's functions among them, and not their layout."""

    terms: Any
    frame: pd.DataFrame

    @cached_property
    def layout(self) -> _Layout:
        return _lay_out(self.terms, self.frame)

    @property
    def design_info(self) -> _Layout:
        return self.layout

    @property
    def model_spec(self) -> Any:
        """The design, under its name since statsmodels 0.15."""
        options = getattr(statsmodels.formula, "options", None)
        if getattr(options, "formula_engine", "patsy") == "patsy":
            return self.layout
        return _for_formulaic(self.layout)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "layout"}
        return state | {"terms": cloudpickle.dumps(self.terms)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"terms": pickle.loads(state["terms"])}


def _for_formulaic(layout: _Layout) -> Any:
    """Return a design that predicts after a user has switched statsmodels' engine."""
    from formulaic import ModelMatrix, ModelSpec

    class Spec(ModelSpec):
        def get_model_matrix(self, data: Any, *_: Any, **__: Any) -> Any:
            matrix = patsy.dmatrix(layout, data, return_type="dataframe")
            return ModelMatrix(matrix, spec=self)

    return Spec(formula=[])  # type: ignore[arg-type]

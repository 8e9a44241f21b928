"""Turn arrays, or a formula whose covariates are optional, into what a model reads."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kbalstats.data.frames import aligned, as_frame
from kbalstats.exceptions import DataError
from kbalstats.formula.parser import Formula, of_columns, parse, sides


def from_arrays(endog: Any, treatment: Any, exog: Any) -> tuple[Formula, pd.DataFrame]:
    """Name what has no name as statsmodels would, and line the pieces up."""
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    has_index = isinstance(exog, pd.DataFrame)
    if isinstance(exog, list | tuple) or (
        isinstance(exog, np.ndarray) and not exog.dtype.names
    ):
        try:
            exog = pd.DataFrame(exog).rename(columns=lambda i: f"x{i + 1}")
        except (TypeError, ValueError) as error:
            raise DataError(f"exog must have one or two dimensions: {error}") from error
    frame = as_frame(exog, "exog")
    indexed = [v for v in (endog, treatment) if isinstance(v, pd.Series)]
    if not has_index and indexed and len(indexed[0]) == len(frame):
        frame.index = indexed[0].index
    frame.columns = covariates = [str(column) for column in frame.columns]
    if not covariates:
        raise DataError("exog has no columns.")

    def add(values: Any, argument: str, default: str) -> str:
        column = aligned(values, frame.index, argument)
        name = default if column.name is None else str(column.name)
        while name in frame.columns:
            # The same column under the same name is for the formula check to refuse.
            if name in covariates and frame[name].equals(column):
                return name
            name += "_"
        frame[name] = column.array
        return name

    outcome = None if endog is None else add(endog, "endog", "y")
    return of_columns(outcome, add(treatment, "treatment", "treat"), covariates), frame


def parse_for_weights(formula: str) -> Formula:
    """Read any of the forms that `kbal` takes, or 'y ~ treat' without covariates."""
    left, right = sides(formula, "Write 'y ~ treat', or 'y ~ treat | x1 + x2'.")
    if right.algebra.strip("() ") in right.atoms:
        return Formula(left, right, replace(right, algebra=""))
    return parse(formula)

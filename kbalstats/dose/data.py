"""Read a treatment as an amount."""

from __future__ import annotations

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.data.source import Source
from kbalstats.exceptions import DataError
from kbalstats.formula.terms import Evaluator
from kbalstats.formula.treatment import ArmReader, Losses, Treatment
from kbalstats.formula.variables import Variable
from kbalstats.options import Options


class DoseReader(ArmReader):
    """Reads the treatment as a number, and puts all the rows in one group."""

    def variable(self, written: Variable) -> Variable:
        return written

    def values(self, evaluator: Evaluator, variable: Variable) -> pd.Series:
        return pd.Series(evaluator.outcome(variable, "dose"))

    def missing(self, values: pd.Series, variable: Variable) -> Array:
        return values.isna().to_numpy()

    def read(
        self,
        values: pd.Series,
        variable: Variable,
        source: Source,
        options: Options,
        losses: Losses,
    ) -> tuple[Array, Treatment]:
        doses = values.to_numpy(copy=True)
        if len(distinct := np.unique(doses)) < 3:
            listed = " and ".join(f"{dose:g}" for dose in distinct)
            raise DataError(
                f"The dose {variable.label!r} takes only {listed}. A curve needs three "
                "values or more; for two arms, use kbal."
            )
        group = np.zeros(len(doses), np.intp)
        return group, Treatment(variable, (), None, amounts=doses)

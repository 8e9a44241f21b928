"""Restate an outcome formula and its data in the form that statsmodels takes.

The results must be statsmodels' own, with a formula that `predict` can apply to new
rows. So the formula is rewritten in the syntax that both of its parsers share, over
a frame of cleaned columns.
"""

from __future__ import annotations

import ast
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kbalstats._typing import Array
from kbalstats.design import engines
from kbalstats.design.build import Design, check_roles
from kbalstats.design.formula import Term, sides
from kbalstats.design.later import available
from kbalstats.design.source import Source, Use
from kbalstats.design.terms import Evaluator, uses_of
from kbalstats.design.variables import Variable, is_plain_name
from kbalstats.exceptions import (
    DataWarning,
    FormulaError,
    NoOutcomeError,
    counted,
    warn,
)

_FORMS = "An outcome model is written 'y ~ treat + x1 + x2'."


@dataclass(frozen=True)
class Regression:
    """A formula for statsmodels.

    Attributes
    ----------
    rows
        The design's rows that are in `frame`.
    labels
        What to print for each column that the formula could not spell plainly.
    """

    formula: str
    frame: pd.DataFrame
    namespace: dict[str, Any]
    rows: Array
    labels: dict[str, str]

    def relabel(self, name: str) -> str:
        """Return a coefficient's name as the user spelt it."""
        spellings = "|".join(map(re.escape, sorted(self.labels, key=len, reverse=True)))
        if not spellings:
            return name
        return re.sub(rf"(?<!\w)({spellings})(?!\w)", lambda m: self.labels[m[0]], name)


def _on_treatment(design: Design, rows: Array) -> Regression:
    """Return the regression of the design's outcome on its treatment."""
    if design.outcome is None or design.outcome_variable is None:
        raise NoOutcomeError(
            "The weights were fitted without an outcome, so give a formula, as in "
            f"'y ~ {design.treatment.variable.label}'."
        )
    frame = _Frame(design.source.frame.index[design.used[rows]], set())
    outcome = frame.add(design.outcome_variable.label, design.outcome[rows])
    treatment = frame.add(
        design.treatment.variable.label, design.problem.rows.group[rows]
    )
    return Regression(f"{outcome} ~ {treatment}", frame.build(), {}, rows, frame.labels)


def prepare_regression(formula: str | None, design: Design, rows: Array) -> Regression:
    """Return `formula` on those of the design's `rows` that have no missing value."""
    if formula is None:
        return _on_treatment(design, rows)
    source, engine = design.for_caller(), design.engine
    left, right = sides(formula, _FORMS)
    if not left or not right or len(right.split("|")) > 1:
        raise FormulaError(f"{formula!r} is not an outcome model. {_FORMS}")
    outcome, treatment = left.variable(source, "outcome"), design.treatment.variable
    reserved = (design.reserved - treatment.names) | outcome.names
    algebra, variables = right.bind(source, reserved)
    expanded = right.expand(algebra, engine)
    terms = [tuple(variables[symbol] for symbol in term) for term in expanded if term]
    check_roles(terms, {"outcome": outcome})
    source = source.with_columns(_recoded_treatment(design))
    rows, y = _complete(outcome, terms, source, design.used, rows, engine)

    evaluator = Evaluator(source, design.used[rows], engine)
    codes = [v.code for term in terms for v in term]
    words = {w for code in codes for w in _names_in(code) if not w.startswith("_kbal_")}
    frame = _Frame(source.frame.index[design.used[rows]], words)
    # A column that is used in two ways keeps its own name where it is used plainly.
    uses = sorted(uses_of(terms), key=lambda use: use.mode != "value")
    spelling = {use: frame.add(use.name, evaluator.read(use).array) for use in uses}

    def spell(variable: Variable) -> str:
        if variable.label == treatment.label and not variable.column:
            return frame.add(variable.label, design.problem.rows.group[rows])
        code = variable.spell(spelling.__getitem__)
        is_atom = isinstance(ast.parse(code, mode="eval").body, ast.Name | ast.Call)
        return code if is_atom else f"I({code})"

    spelt = [":".join(map(spell, term)) for term in terms]
    right_side = " + ".join(spelt if () in expanded else ["0", *spelt]) or "1"
    known = evaluator.namespace()
    namespace = {
        word: engines.for_statsmodels(known[word])
        for word in words - _SHARED_BY_BOTH_ENGINES
        if word in known
    }
    text = f"{frame.add(outcome.label, y)} ~ {right_side}"
    labels = {
        k: v
        for k, v in frame.labels.items()
        if not (k[:2] == "Q(" and k[:2] in formula)
    }
    return Regression(text, frame.build(), namespace, rows, labels)


_SHARED_BY_BOTH_ENGINES = {"C", "I", "Q", "Treatment", "Sum", "Helmert", "Diff", "Poly"}


def _recoded_treatment(design: Design) -> dict[Use, pd.Series]:
    """The treatment as 0 and 1, so that its coefficient has the sign of the effect."""
    name, index = design.treatment.variable.column, design.source.frame.index
    if name is None:
        return {}
    codes = np.full(len(index), -1)
    codes[design.used] = design.problem.rows.group
    levels = pd.Index(design.treatment.levels, dtype=object)
    numbers = pd.Series(np.where(codes < 0, np.nan, codes), index=index)
    labels = pd.Series(pd.Categorical.from_codes(codes, levels), index=index)
    return {
        Use(name, "value"): numbers,
        Use(name, "logical"): numbers,
        Use(name, "label"): labels,
    }


def _complete(
    outcome: Variable,
    terms: list[Term],
    source: Source,
    used: Array,
    rows: Array,
    engine: str,
) -> tuple[Array, Array]:
    """Return the rows without a gap and their outcome, warning of any that are lost."""
    _, present, gaps = available([(outcome,), *terms], source, used[rows], engine)
    at = used[rows[present]]
    y = Evaluator(source, at, engine).outcome(outcome)
    gaps.add(outcome.label, np.isnan(y), at)  # "NA" in a column of yes and no
    kept = rows[gaps.complete()[used[rows]]]
    if lost := len(rows) - len(kept):
        warn(
            f"The outcome model loses {counted(lost, 'row')} with missing values "
            f"({gaps.describe()}), so balance no longer holds among the rest. Drop "
            "those rows first, and find the weights again.",
            DataWarning,
        )
    return kept, y[~np.isnan(y)]


def _names_in(code: str) -> set[str]:
    return {node.id for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Name)}


class _Frame:
    """Collects columns under names that hide none of the formula's `words`."""

    def __init__(self, index: pd.Index, words: set[str]) -> None:
        self._index, self._taken = index, words | {"Q", "Intercept"}
        self._columns: dict[str, pd.Series] = {}
        self.labels: dict[str, str] = {}

    def add(self, label: str, values: Any) -> str:
        """Store a column, and return how a formula refers to it."""
        column, name = pd.Series(values, index=self._index), label
        while name in self._taken or not self._is_free(name, column):
            name += "_"
        self._columns.setdefault(name, column)
        is_plain = is_plain_name(name) and unicodedata.is_normalized("NFKC", name)
        spelling = name if is_plain else f"Q({name!r})"
        if spelling != label and label != "Intercept":
            self.labels[spelling] = label
        return spelling

    def build(self) -> pd.DataFrame:
        return pd.DataFrame(
            {n: c.array for n, c in self._columns.items()}, index=self._index
        )

    def _is_free(self, name: str, column: pd.Series) -> bool:
        held = self._columns.get(name)
        return held is None or (held.dtype == column.dtype and held.equals(column))

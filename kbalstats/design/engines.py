"""The two formula libraries, behind the few things that are asked of them.

Each expands term algebra and evaluates variables with its own transforms. Factors
are coded by this package, because neither has a coding without a reference level
that holds inside interactions.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np


def expand(algebra: str, engine: str) -> list[tuple[str, ...]]:
    """Return the terms of an expression over plain names; the intercept is ()."""
    if engine == "patsy":
        from patsy import ModelDesc

        described = ModelDesc.from_formula(algebra).rhs_termlist
        return [tuple(factor.code for factor in term.factors) for term in described]
    from formulaic import Formula

    parsed: Any = Formula(algebra, _ordering="none")
    return [tuple(f.expr for f in term.factors if f.expr != "1") for term in parsed]


def evaluate(code: str, namespace: Mapping[str, Any], engine: str) -> Any:
    """Evaluate one variable, letting transforms such as `bs` learn from the data."""
    if engine == "patsy":
        from patsy import EvalEnvironment, EvalFactor

        factor = EvalFactor(code)
        state: dict[str, Any] = {}
        for number in range(
            factor.memorize_passes_needed(state, EvalEnvironment([namespace]))
        ):
            factor.memorize_chunk(state, number, {})
            factor.memorize_finish(state, number)
        return factor.eval(state, {})
    from formulaic.utils.stateful_transforms import stateful_eval

    value = stateful_eval(code, namespace, None, None, None)
    return getattr(value, "__wrapped__", value)


@cache
def transforms(engine: str) -> Mapping[str, Any]:
    """Return the functions that a formula may call without importing them."""
    if engine == "patsy":
        from patsy import builtins

        return {name: getattr(builtins, name) for name in builtins.__all__} | {"np": np}
    from formulaic.transforms import TRANSFORMS

    # formulaic's own exp10 is x**10.
    return {**TRANSFORMS, "exp10": lambda x: 10.0**x}


def as_columns(value: Any) -> Any:
    """Stack the dict of columns that formulaic's splines return."""
    if isinstance(value, dict):
        return np.column_stack(
            [v for k, v in value.items() if not str(k).startswith("__")]
        )
    return value


def for_statsmodels(function: Any) -> Any:
    """Return a transform in a form that statsmodels' own formula parser understands.

    Under patsy, a transform of formulaic's would forget what it learned from the
    data, and `predict` on new rows would be wrong.
    """
    import patsy
    import statsmodels.formula

    settings = getattr(statsmodels.formula, "options", None)
    if getattr(settings, "formula_engine", "patsy") != "patsy":
        return function
    if function is transforms("formulaic")["contr"]:
        return SimpleNamespace(
            treatment=lambda base=None: patsy.Treatment(base), sum=patsy.Sum
        )
    if not getattr(function, "__is_stateful_transform__", False):
        return function

    class Adapter:
        def __init__(self) -> None:
            self._state: dict[str, Any] = {}

        def transform(self, *args: Any, **kwargs: Any) -> Any:
            value = function(*args, **kwargs, _state=self._state)
            return np.asarray(as_columns(getattr(value, "__wrapped__", value)))

        memorize_chunk = transform

        def memorize_finish(self) -> None:
            pass

    return patsy.stateful_transform(Adapter)

"""The two formula libraries, behind the few things that are asked of them.

Each expands term algebra and evaluates variables with its own transforms. Factors
are coded by this package, because neither has a coding without a reference level
that holds inside interactions.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache, partial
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


def evaluate(
    code: str,
    namespace: Mapping[str, Any],
    engine: str,
    state: dict[str, Any] | None = None,
) -> Any:
    """Evaluate one variable, letting transforms such as `bs` learn from the data.

    What they learn goes into `state`. Given that again, they apply it to other rows.
    """
    state = {} if state is None else state
    if engine == "patsy":
        from patsy import EvalEnvironment, EvalFactor

        factor = EvalFactor(code)
        if not state:
            passes = factor.memorize_passes_needed(state, EvalEnvironment([namespace]))
            for number in range(passes):
                factor.memorize_chunk(state, number, {})
                factor.memorize_finish(state, number)
        return factor.eval(state, namespace)
    from formulaic.utils.stateful_transforms import stateful_eval

    value = stateful_eval(code, namespace, None, state, None)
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


def contrasts() -> dict[str, Any]:
    """Return the factors and codings of an outcome model, whose matrix patsy builds."""
    from patsy import builtins

    def factor(data: Any, contrast: Any = None, levels: Any = None) -> Any:
        if hasattr(contrast, "get_coding_matrix"):
            contrast = _Coding(contrast() if isinstance(contrast, type) else contrast)
        return builtins.C(data, contrast, levels)

    def hashed(data: Any, levels: int, contrasts: Any = None) -> Any:
        buckets = transforms("formulaic")["hashed"](data, levels)
        return factor(np.asarray(buckets).astype(object), contrasts)

    names = "Treatment", "Sum", "Helmert", "Diff", "Poly"
    codings = {name: getattr(builtins, name) for name in names}
    return codings | {"C": factor, "hashed": hashed}


class _Coding:
    """One of formulaic's `contr`, as patsy takes it."""

    def __init__(self, contrast: Any) -> None:
        self.code_with_intercept = partial(self._code, contrast, reduced=False)
        self.code_without_intercept = partial(self._code, contrast, reduced=True)

    @staticmethod
    def _code(contrast: Any, levels: Any, *, reduced: bool) -> Any:
        from patsy import ContrastMatrix

        matrix = contrast.get_coding_matrix(list(levels), reduced)
        form = contrast.get_factor_format(list(levels), reduced)
        return ContrastMatrix(matrix, [form.format(name="", field=c) for c in matrix])

"""Read linear hypotheses on estimates, and test them by the estimates' rule."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from kbalstats._typing import Array
from kbalstats.exceptions import InferenceWarning, OptionError, listing, warn
from kbalstats.inference.coefficients import Coefficients
from kbalstats.inference.rules import Inverted, Placebos, Wald
from kbalstats.naming.records import Name

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# What may stand before an operand, and after one.
_BEFORE, _AFTER = r"(^|[-+*/=,(])\s*", r"(?=\s*($|[-+*/=,)]))"


class JointTest(NamedTuple):
    """A chi-squared statistic; or, with finite `df_denom`, `df` times an F.

    By ranks, it is the largest of `df` squared t statistics.
    """

    statistic: float
    df: int
    df_denom: float
    p_value: float


def restrict(coefficients: Coefficients, hypothesis: Any) -> tuple[Coefficients, Array]:
    """Return the combinations that a hypothesis names, and their values under it.

    It is read as statsmodels does, and `None` is that there is no effect at all. Ratios
    are tested as logarithms, against 1 unless another value is given.
    """
    matrix, null = _read(hypothesis, coefficients.printed)
    for i in np.flatnonzero((matrix != 0) @ coefficients.is_ratio):
        terms = matrix[i, matrix[i] != 0]
        if len(terms) == 1 and null[i] / terms[0] >= 0:
            null[i] = terms[0] * np.log(null[i] / terms[0] or 1.0)
        elif (
            len(terms) != 2
            or terms.sum()
            or null[i]
            or not coefficients.is_ratio[matrix[i] != 0].all()
        ):
            raise OptionError(
                "A ratio can be tested against a positive number or against another "
                "ratio, as in 'a = 2' or 'a = b'. For anything else, use transform()."
            )
    # A bootstrap's tests are normal, whatever its intervals.
    rule = coefficients.rule if coefficients.draws is None else Wald()
    tested = Coefficients(coefficients.names, *coefficients.tested(), rule)
    combinations = tested.mapped((Name(),) * len(matrix), matrix)
    if isinstance(rule, Inverted):
        combinations = replace(combinations, rule=rule.combined(matrix))
    return combinations, null


def _is_lost(coefficients: Coefficients) -> Array:
    """Tell which estimates no test can use."""
    is_known = np.isfinite(coefficients.errors + coefficients.values)
    rule = coefficients.rule
    return ~(is_known | rule.applies if isinstance(rule, Inverted) else is_known)


def joint_test(combinations: Coefficients, null: Array) -> JointTest:
    """Test all the combinations at once. Any that repeat others are not counted."""
    errors, df_denom = combinations.errors, float(combinations.df.min())
    rule = combinations.rule
    if isinstance(rule, Inverted) and (inverted := rule.joint(null)):
        return _referred(*inverted, df_denom)
    if not np.isfinite(errors).all() or not (varied := errors > 0).any():
        return JointTest(np.nan, len(errors), df_denom, np.nan)
    gaps = (combinations.values - null)[varied] / errors[varied]
    if isinstance(rule, Placebos) and rule.is_ranked:
        largest = float(np.max(gaps**2))
        return JointTest(largest, len(gaps), np.inf, rule.p_value_together(gaps))
    scaled = combinations.covariance[np.ix_(varied, varied)]
    variances, directions = np.linalg.eigh(scaled / np.outer(*[errors[varied]] * 2))
    kept = variances > 1e-10 * variances[-1]
    statistic = float((gaps @ directions[:, kept]) ** 2 @ (1 / variances[kept]))
    return _referred(statistic, int(kept.sum()), df_denom)


def _referred(statistic: float, rank: int, df_denom: float) -> JointTest:
    if np.isinf(df_denom):
        return JointTest(statistic, rank, np.inf, special.chdtrc(rank, statistic))
    return JointTest(
        statistic, rank, df_denom, special.fdtrc(rank, df_denom, statistic / rank)
    )


def equal_across(coefficients: Coefficients, positions: Array) -> JointTest:
    """Test that the lines of `positions`, each a subgroup's estimates, are equal."""
    positions = positions[~_is_lost(coefficients)[positions].any(axis=1)]
    if len(positions) < 2:
        return JointTest(np.nan, 0, np.inf, np.nan)
    identity = np.eye(len(coefficients.names))
    matrix = identity[positions[1:]] - identity[positions[0]]
    return joint_test(*restrict(coefficients, matrix.reshape(-1, len(identity))))


def _read(hypothesis: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Return the matrix and the values of a hypothesis.

    patsy reads the equations, but under aliases: it would take the name "-1" for minus
    the name "1".
    """
    from patsy import DesignInfo, PatsyError

    aliases = {name: f"<{position}>" for position, name in enumerate(names)}
    given = np.eye(len(names)) if hypothesis is None else hypothesis
    if isinstance(given, Mapping):
        given = {aliases.get(str(name), name): value for name, value in given.items()}
    elif isinstance(given, str):
        given = _with_aliases(given, aliases)
    elif isinstance(given, list | tuple) and all(isinstance(g, str) for g in given):
        given = [_with_aliases(equation, aliases) for equation in given]
    try:
        info = DesignInfo([f"<{position}>" for position in range(len(names))])
        constraint = info.linear_constraint(given)
    except (PatsyError, ValueError, TypeError) as error:
        raise OptionError(
            f"The hypothesis {hypothesis!r:.60} cannot be read. Give a matrix with "
            f"{len(names)} columns, or equations in the names {listing(names)}."
        ) from error
    return np.array(constraint.coefs), np.array(constraint.constants[:, 0])


def _with_aliases(text: str, aliases: Mapping[str, str]) -> str:
    """Replace each name that stands as an operand, bare or in back-ticks."""
    longest_first = "|".join(map(re.escape, sorted(aliases, key=len, reverse=True)))

    def replace_name(match: re.Match[str]) -> str:
        name, after = match["name"], text[match.end() :].strip()
        is_value = match[1] == "=" and after[:1] in ("", ",")
        if is_value and not match["tick"] and _NUMBER.fullmatch(name):
            if float(name) == 0:
                return match[0]
            warn(
                f"In {text!r}, {name} is read as the estimate of that name. To say so, "
                f"write `{name}`; for the number, write {float(name):e}.",
                InferenceWarning,
            )
        return match[1] + aliases[name]

    operand = rf"{_BEFORE}(?P<tick>`?)(?P<name>{longest_first})(?P=tick){_AFTER}"
    return re.sub(operand, replace_name, text)

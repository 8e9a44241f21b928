"""Write a variable of a formula as a paper would, so that I(x >= 2) is "x ≥ 2"."""

from __future__ import annotations

import re
from collections.abc import Callable

TIMES = "\N{MULTIPLICATION SIGN}"

_TOKEN = re.compile(
    r"""Q\(["'](?P<quoted>[^"']*)["']\)
    | `(?P<ticked>[^`]*)`
    | ["'](?P<text>[^"']*)["']
    | (?P<number>\d[\d.]*(e[+-]?\d+)?)
    | (?P<keyword>[^\W\d]\w*)\s*=(?!=)\s*
    | (np\.|numpy\.|math\.)?(?P<function>[^\W\d][\w.]*)\(
    | (?P<column>[^\W\d][\w.]*)
    | \s*(?P<operator>\*\*\s*[23](?![\d.])|\*\*|[<>=!]=|[<>*&|~])\s*""",
    re.VERBOSE,
)
_OPERATORS = {
    ">=": " ≥ ",
    "<=": " ≤ ",
    "==": " = ",
    "!=": " ≠ ",
    ">": " > ",
    "<": " < ",
    "**2": "²",
    "**3": "³",
    "**": "^",
    "*": f" {TIMES} ",
    "&": " and ",
    "|": " or ",
    "~": "not ",
}
_FUNCTIONS = {
    "I": "",
    "C": "",
    "bs": "B-spline",
    "cr": "natural spline",
    "cc": "cyclic spline",
    "poly": "polynomial",
    "log1p": "log(1 + ",
    "center": "centred",
    "scale": "standardised",
    "standardize": "standardised",
}
_METHODS = {
    r"\.(isna|isnull)\(\)": " missing",
    r"\.(notna|notnull)\(\)": " observed",
    r"\.fillna\(([^()]*)\)": r" with missing values set to \1",
    r"\.isin\(\[([^()]*)\]\)": r" among \1",
}
_WRAPPED = re.compile(r"[IC]\((.*)\)|\{(.*)\}")
_CODING = re.compile(r",\s*(contr\.|Treatment|Sum|Helmert|Diff|Poly|levels\s*=).*")
_COMPARISON = re.compile(r"[<>]|[=!]=|\.(isna|isnull|notna|notnull|isin)\(")


def in_notation(variable: str, column_label: Callable[[str], str]) -> str:
    """Return a variable without code, and with each column under its label."""
    if match := _WRAPPED.fullmatch(variable):
        variable = _CODING.sub("", match[1] or match[2] or "")

    for call, words in _METHODS.items():
        variable = re.sub(call, words, variable)

    def translated(token: re.Match[str]) -> str:
        if (
            column := token["quoted"] or token["ticked"] or token["column"]
        ) is not None:
            return column_label(column)
        if (function := token["function"]) is not None:
            words = _FUNCTIONS.get(function, function)
            return words if "(" in words else f"{words}("
        if token["keyword"] is not None:
            return f"{token['keyword']} "
        if token["operator"] is not None:
            return _OPERATORS[token["operator"].replace(" ", "")]
        return token["number"] or token["text"]

    return _TOKEN.sub(translated, variable)


def is_expression(variable: str) -> bool:
    """Tell whether a variable is written as a call, as no column's own name is."""
    return bool(re.fullmatch(r"[\w.]+\(.*\)|\{.*\}", variable))


def is_condition(variable: str) -> bool:
    """Tell whether a variable is true or false by its form, as I(age > 65) is."""
    return is_expression(variable) and bool(_COMPARISON.search(variable))


def is_numeral(text: str) -> bool:
    """Tell whether a name is only a number, such as "1" or "-0.5"."""
    return text.lstrip("-").replace(".", "", 1).isdigit()

"""Work out what a user meant, for the message of an error."""

from __future__ import annotations

import keyword
import re
from collections import Counter
from collections.abc import Callable, Container, Mapping
from typing import Any

import numpy as np
import pandas as pd

from kbalstats.exceptions import DataError, FormulaError, listing, suggest

QUOTED = r"`([^`]*)`|'(?:\\.|[^'\\])*'|\"(?:\\.|[^\"\\])*\""

_ARGUMENTS = r"\(((?:[^()]|\([^()]*\))*)\)"
_STATA_PREFIX = r"(?:c|i|i?b(?:\d+|n))\."
_STATA_NAME = rf"(?:{_STATA_PREFIX})?\w+"
_NUMPY_NAMES = {
    "ln": "log",
    "ifelse": "where",
    "pmin": "minimum",
    "pmax": "maximum",
    "ceiling": "ceil",
    "asinh": "arcsinh",
}
_ALSO_IN_NUMPY = {"where", "mean", "median", "cumsum"}
_MOST_LEVELS = 100
_FACTOR = "A factor is written C(column)."


def is_plain_name(name: str) -> bool:
    """Tell whether a column's name can stand in Python code as it is."""
    return name.isidentifier() and not keyword.iskeyword(name)


def in_formula(name: str) -> str:
    """Return a column's name as a formula must spell it."""
    return name if is_plain_name(name) else f"`{name}`"


def is_unnamed(name: str) -> bool:
    """Tell whether a reader made this name up for a column without a header."""
    return not name.strip() or name.startswith("Unnamed:")


def no_such_column(name: str, frame: pd.DataFrame) -> DataError:
    """Return the error for an absent column, judged from the first rows of `frame`."""
    names = [str(column) for column in frame.columns]
    head = f"There is no column {name!r}."
    top = frame.head(10)
    cells = [*top.to_numpy().flat, *top.index.to_frame().to_numpy().flat]
    made_up = sum(is_unnamed(n) or n.replace(".", "").isdigit() for n in names)
    occurrences = sum(name == str(cell).strip() for cell in cells)
    if 2 * made_up >= len(names) or occurrences == 1:
        return DataError(
            f"{head} The columns are {listing(names)}, so the file was probably read "
            "from a title row, or without its header. Try pandas.read_csv(..., "
            "skiprows=n), with n the number of lines above the header."
        )
    if occurrences:
        return DataError(
            f"{head} It is a value in the table, which seems to list variables down "
            "its rows, as margins and long data do. Each variable needs a column; "
            "kpop takes margins as margins={column: {level: share}}."
        )
    for mark in (";", "\t", "|", ",", " "):
        joined = [n for n in names if mark in n and (len(names) == 1 or mark in ";\t")]
        if joined and len(names) <= 2:
            return DataError(
                f"{head} The data's header is one name, {joined[0][:60]!r}, so the "
                f"file was probably read with the wrong separator. Try pandas.read_csv"
                f"(..., sep={mark!r}), with skiprows=1 if the header is not the first "
                "line and decimal=',' if numbers have a decimal comma."
            )
    if name in frame.index.names:
        return DataError(f"{head} It is in the index; use data.reset_index().")
    if nearest := suggest(name, names):
        return DataError(f"{head}{nearest} Names with spaces go in `back-ticks`.")
    return DataError(f"{head} The columns are {listing(names, 12)}.")


def refuse_mistaken_table(data: Any, name: str) -> None:
    """Refuse sheets or margins that are given as a table."""
    values = list(data.values()) if isinstance(data, Mapping) else []
    if name == "population" and _are_margins(values or data):
        raise DataError(
            "population holds margins, and not a row for each unit or cell. Pass them "
            "in its place as margins={column: {level: share or count}}."
        )
    if (
        values
        and all(isinstance(v, pd.DataFrame) for v in values)
        and values[0].shape[1] != 1
    ):
        raise DataError(
            f"{name} is a dict of tables, as read_excel gives for the sheets of a "
            f"workbook: {listing(data)}. Pass one, as in "
            f"{name}[{next(iter(data))!r}], or join them with "
            f"pandas.concat({name}.values())."
        )


def _are_margins(values: Any) -> bool:
    """Tell margins from a table's to_dict(), whose columns have one set of keys."""
    values = [values] if isinstance(values, pd.Series) else values
    if not isinstance(values, list) or not values:
        return False
    if all(isinstance(v, pd.DataFrame) and v.shape[1] == 2 for v in values):
        values = [table.set_index(table.columns[0]).iloc[:, 0] for table in values]
    if not all(isinstance(v, Mapping | pd.Series) for v in values):
        return all(isinstance(v, int | float) for v in values)
    margins = [pd.Series(v) for v in values]
    if any(m.dtype.kind not in "iuf" or len(m) > _MOST_LEVELS for m in margins):
        return False
    levels = margins[0].index
    totals = [margin.sum() for margin in margins]
    if any(set(margin.index) != set(levels) for margin in margins):
        return True
    are_rows = levels.dtype.kind in "iu" and len(levels) > 10
    return not are_rows and np.allclose(totals, totals[0], rtol=0.02)


def _stata_term(match: re.Match[str]) -> str:
    """Rewrite i.a, c.x, a#b or a##b. In a product, a bare name is a factor."""
    is_full = "##" in match[0]
    pieces = []
    for operand, power in Counter(re.split("#+", match[0])).items():
        prefix, _, name = operand.rpartition(".")
        powers = [name, *(f"I({name}**{p})" for p in range(2, power + 1))]
        if prefix != "c":
            pieces.append(f"C({name})")
        elif is_full and power > 1:
            pieces.append(f"({' + '.join(powers)})")
        else:
            pieces.append(powers[-1])
    term = ("*" if is_full else ":").join(pieces)
    return term[1:-1] if len(pieces) == 1 and term.startswith("(") else term


def _numpy_call(match: re.Match[str]) -> str:
    """Return the numpy spelling of a function's name, or the name if there is none."""
    name = _NUMPY_NAMES.get(match[0], match[0])
    # Others of numpy's functions, such as poly and diff, mean something else there.
    is_alike = isinstance(vars(np).get(name), np.ufunc) or name in _ALSO_IN_NUMPY
    return f"np.{name}" if is_alike else match[0]


# What R or Stata writes, our spelling of it, and what else must be said. Some have no
# spelling inside a formula.
_HABITS: list[tuple[str, str | Callable[[re.Match[str]], str] | None, str]] = [
    (r"\w+(::|\$)", "", ""),
    (rf"{_STATA_NAME}(#+{_STATA_NAME})+|{_STATA_PREFIX}\w+", _stata_term, ""),
    (r"relevel\((?:(?:as\.)?factor\()?([\w.]+)\)?,[^()]*\)", r"C(\1)", _FACTOR),
    (r"(as\.)?(factor|ordered|character)(?=\()", "C", _FACTOR),
    (r"as\.(numeric|double)(?=\()", "I", ""),
    (r"as\.integer(?=\()", "np.trunc", ""),
    (r"(diff|rank)\((\w+)\)", r"\2.\1()", ""),
    (r"interaction\((\w+), *(\w+)\)", r"C(\1):C(\2)", ""),
    (rf"ns{_ARGUMENTS}", r"cr(\1, constraints='center')", ""),
    (rf"(\w+)\s*%in%\s*c{_ARGUMENTS}", r"\1.isin([\2])", ""),
    (rf"c{_ARGUMENTS}", r"[\1]", ""),
    (r"TRUE\b|(?<=[= ])T(?=\s*[,)])", "True", ""),
    (r"FALSE\b|(?<=[= ])F(?=\s*[,)])", "False", ""),
    (r"(?<=\()!", "~", ""),
    (r"\w+(?=\()", _numpy_call, ""),
    (
        r"Surv(?=\()",
        None,
        "In place of Surv(), fit 'treat ~ x1 + x2' and call survival(time, event) on "
        "the result.",
    ),
    (
        r"cbind(?=\()",
        None,
        "In place of cbind(), fit one outcome and call estimate('y1 + y2') on the "
        "result. For successes and failures, the outcome is I(yes / (yes + no)).",
    ),
    (
        r"offset(?=\()",
        None,
        "An offset is no term: pass offset= or exposure= to glm().",
    ),
    (
        r"cluster(?=\()",
        None,
        "Clusters are no term: pass cov_type='cluster', cov_kwds={'groups': column}.",
    ),
    (
        r"is\.na(?=\()",
        None,
        "In place of is.na(), pass missing='indicator', which adds the indicators.",
    ),
    (
        r"[ci]\.\(|\w*\)?#",
        None,
        "Write a factor as C(a), a##b as a*b, a#b as a:b and a square as I(x**2).",
    ),
    (
        r"\w+\*(?= *($|\+))",
        None,
        "There are no wildcards: name each column, or use '.'.",
    ),
    (
        r"\w+ *[<>=!]=? *[\w.]+ *[&|]+ *\w+ *[<>=!]|&&|\|\|",
        None,
        "Put each comparison in brackets, with one & or |: I((a > 0) & (b > 0)).",
    ),
    (r"(poly|lag)(?=\()", None, "poly() and lag() need engine='formulaic'."),
    (r"s(?=\()", None, "In place of s(x), write x, or bs(x, df=4) for a spline."),
    (r"cut(?=\()", None, "Import pandas as pd, and write pd.cut() for cut()."),
    (
        r"[LDF]\d*\.\w+",
        None,
        "In sorted data, L.x is lag(x), F.x is lag(x, -1) and D.x is x.diff(). In a "
        "panel, write I(x.groupby(unit).shift()) or I(x.groupby(unit).diff()).",
    ),
]


def foreign_spelling(text: str, known: Container[str] = ()) -> FormulaError | None:
    """Return the error for a formula in R's or Stata's spelling, if `text` is one.

    Quoted text, and the `known` names of columns and functions, are left as they are.
    """
    hidden: list[str] = []

    def hide(match: re.Match[str]) -> str:
        if match[0][0] not in "`'\"" and match[0] not in known:
            return match[0]
        hidden.append(match[0])
        return f"_k{len(hidden) - 1}_"

    # A name after c. or i. is part of one word with it, and so stays in sight.
    ours = theirs = re.sub(rf"{QUOTED}|[\w.]+", hide, text)
    notes = []
    for pattern, spelling, note in _HABITS:
        habit = re.compile(rf"(?<![\w.])(?:{pattern})")
        if note and habit.search(ours):
            notes.append(note)
        if spelling is not None:
            ours = habit.sub(spelling, ours)
    if ours != theirs and not re.search(r"#|\.\(|&&", ours):
        # Stata parts terms with spaces, and R writes powers with ^.
        ours = re.sub(r"(?<=[\w)])(?<!\bin) +(?=\w)(?!in\b)", " + ", ours)
        ours = re.sub(r"_k(\d+)_", lambda m: hidden[int(m[1])], ours.replace("^", "**"))
        notes.append(f"Write {ours!r}.")
    advice = " ".join(dict.fromkeys(notes))
    if not advice:
        return None
    return FormulaError(f"{text!r} is spelt as in R or Stata. {advice}")

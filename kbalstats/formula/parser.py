"""Parse a formula of the form `outcome ~ treatment | covariates` into terms.

The parser first replaces each variable of the formula with a symbol: v0, v1, and so on.
For example, "age * np.log(pay)" becomes "v0 * v1". In this module, the name `algebra`
always refers to a formula that is written with such symbols. The formula library
(formulaic or patsy) receives only the symbols, so the library never has to parse a
column name.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from kbalstats.data.hints import QUOTED, foreign_spelling, is_unnamed
from kbalstats.data.source import Source
from kbalstats.exceptions import DataWarning, FormulaError, KbalError, listing, warn
from kbalstats.formula import engines
from kbalstats.formula.variables import Variable, known_names

_SYMBOL = re.compile(r"v\d+")
# Matches a power of a single variable, as in "v0 ** 2" or "(v0) ** 2".
_POWER_OF_ONE_VARIABLE = re.compile(r"(v\d+)(?:\s*\*\*)|\(\s*(v\d+)\s*\)\s*\*\*")
# A product that could expand to more terms than this is rejected before it is expanded.
# The value is a judgement, and is well above the limit on the number of columns.
_MAX_TERMS = 20_000
# A sum of more symbols than this is split in half, to stay far below Python's recursion
# limit. The value is a judgement, and does not affect the terms.
_MAX_FLAT_SUM = 32
_FORMULA_ADVICE = (
    "Write the formula in the form 'y ~ treat | x1 + x2'. To estimate only the "
    "weights, omit the outcome and write 'treat ~ x1 + x2'."
)

# A term is a product of variables. For example, a:b has two variables and a has one.
Term = tuple[Variable, ...]


@dataclass(frozen=True)
class FormulaPart:
    """The outcome, the treatment or the covariates of a parsed formula.

    Each variable in this part of the formula has been replaced with a symbol (v0, v1,
    and so on). If the part has no terms, `bool(part)` is False.

    Attributes
    ----------
    text : str
        The whole formula as the user wrote it. Error messages quote this text.
    algebra : str
        This part of the formula, with a symbol in place of each variable, such as "v2 +
        v3 * v4".
    atoms : mapping of str to str
        A mapping from each symbol, such as "v0", to the Python expression that the
        symbol represents, such as "np.log(pay)". For a column that is not transformed,
        the expression is Q('name').
    """

    text: str
    algebra: str
    atoms: Mapping[str, str]

    def __bool__(self) -> bool:
        return bool(self.algebra.strip())

    def split(self, operator: str) -> list[FormulaPart]:
        """Split a formula at an operator, such as ~ or |, outside any parentheses."""
        pieces = _split_outside_parentheses(self.algebra, operator)
        return [replace(self, algebra=piece) for piece in pieces]

    def variable(self, source: Source, role: str) -> Variable:
        """Return the single variable in the outcome or treatment part of a formula.

        The outcome and the treatment must each be one variable, and `FormulaError` is
        raised otherwise. `role` is a word for the error message, such as "treatment".
        The columns of the variable are looked up in the data `source`.
        """
        symbol = self.algebra.strip("() ")
        if symbol not in self.atoms:
            raise FormulaError(
                f"In {self.text!r}, the {role} must be one variable. Put arithmetic "
                "inside I(...), and put names that contain spaces in `back-ticks`. "
                f"{_FORMULA_ADVICE}"
            )
        return self._variable_of(symbol, source)

    def named_variables(self, source: Source) -> list[Variable]:
        """Return the variables that are written explicitly in a formula.

        The shorthand `.` (all other columns) is not expanded.
        """
        symbols = _SYMBOL.findall(self.algebra)
        return [self._variable_of(symbol, source) for symbol in symbols]

    def bind(
        self, source: Source, reserved: Collection[str]
    ) -> tuple[str, dict[str, Variable]]:
        """Match the variables of a formula to the columns of the data.

        The variables are looked up in the data `source`. The shorthand `.` is replaced
        with one term for each column, except the columns in `reserved`, such as the
        outcome. The method also checks for common mistakes, such as x**2 outside I().

        Returns
        -------
        algebra : str
            The formula text, with a new symbol (v0, v1, ...) in place of each variable.
            Identical variables have the same symbol.
        variables : dict of str to Variable
            A mapping from each symbol in the returned formula text, such as "v0", to
            its variable.
        """
        if "~" in self.algebra or "|" in self.algebra:
            raise FormulaError(
                f"{self.text!r} has too many ~ or | signs. {_FORMULA_ADVICE}"
            )
        variables: dict[str, Variable] = {}
        symbol_by_definition: dict[str, str] = {}

        def symbol_for(variable: Variable) -> str:
            """Return the short name, such as "v3", that replaces a formula variable.

            A new short name is created the first time that a variable occurs in the
            formula. Later occurrences of an identical variable get the same name.
            """
            definition = repr((variable.code, variable.uses))
            if definition not in symbol_by_definition:
                symbol = f"v{len(variables)}"
                symbol_by_definition[definition] = symbol
                variables[symbol] = variable
            return symbol_by_definition[definition]

        algebra = _SYMBOL.sub(
            lambda match: symbol_for(self._variable_of(match[0], source)), self.algebra
        )
        if "." in algebra:
            names = _columns_for_dot(source, reserved)
            symbols = [symbol_for(Variable.of_column(name)) for name in names]
            algebra = algebra.replace(".", _nested_sum(symbols))
        else:
            _check_removals(algebra, variables)
        _check_powers(algebra, variables)
        self._check_number_of_terms(algebra)
        return algebra, variables

    def terms(
        self, source: Source, engine: str, reserved: Collection[str] = ()
    ) -> list[Term]:
        """List the main effects and interactions in a formula, without the intercept.

        Each term is a tuple of variables, and an interaction has more than one
        variable. `source` contains the data, and `engine` names the formula library.
        `reserved` lists the columns to exclude when `.` is expanded to all other
        columns. `FormulaError` is raised if there are no terms.
        """
        algebra, variables = self.bind(source, reserved)
        terms = [term for term in self.expand(algebra, engine) if term]
        if not terms:
            raise FormulaError(f"{self.text!r} has no covariates. {_FORMULA_ADVICE}")
        summands = _split_outside_parentheses(algebra, "+")
        counts = Counter(summand.strip() for summand in summands)
        repeated = [
            variables[summand].label
            for summand, count in counts.items()
            if count > 1 and summand in variables
        ]
        if repeated:
            warn(
                f"{listing(repeated)} is given twice in the formula, and is used only "
                "once.",
                DataWarning,
            )
        return [tuple(variables[symbol] for symbol in term) for term in terms]

    def expand(self, algebra: str, engine: str) -> list[tuple[str, ...]]:
        """Expand a formula such as "v0 * v1" into main effects and interactions.

        `algebra` is the formula text with a symbol (v0, v1, ...) in place of each
        variable, as returned by `bind`. `engine` names the formula library. Each term
        of the result is a tuple of symbols, and the intercept is the empty tuple.
        Invalid syntax raises `FormulaError`.
        """
        is_plain_sum = re.fullmatch(r"\s*v\d+(\s*\+\s*v\d+)*\s*", algebra)
        if is_plain_sum:
            # The formula library is not needed for this common case.
            symbols = dict.fromkeys(_SYMBOL.findall(algebra))
            return [(), *((symbol,) for symbol in symbols)]
        malformed = FormulaError(
            f"{self.text!r} is malformed. Look for a missing, repeated or unknown "
            "operator, or an unmatched bracket. Put column names that contain spaces "
            "in `back-ticks`."
        )
        # Look for an operator with no operand after it, or two adjacent operands.
        if re.search(r"[-+*:/(]\s*(\)|$)|[\d)]\s+[v\d(]", algebra):
            raise malformed
        try:
            terms = engines.expand(algebra, engine)
        except Exception as error:
            raise malformed from error
        # patsy reads an unknown operator as Python code, and does not raise an error.
        if not all(_SYMBOL.fullmatch(symbol) for term in terms for symbol in term):
            raise malformed
        return terms

    def _variable_of(self, symbol: str, source: Source) -> Variable:
        """Create the formula variable that a placeholder such as "v0" represents.

        The placeholder stands for a Python expression, such as "np.log(pay)". The
        columns in that expression are looked up in the data `source`. If the lookup
        fails and the formula uses R or Stata syntax, the error message explains how to
        correct the syntax.
        """
        try:
            variable = Variable.of_code(self.atoms[symbol], source)
        except KbalError as error:
            known = {*source.names, *known_names(source)}
            syntax_error = foreign_spelling(self.text, known)
            if syntax_error is not None:
                raise syntax_error from None
            raise error from None
        source.table.expect(variable.names)
        return variable

    def _check_number_of_terms(self, algebra: str) -> None:
        """Raise `FormulaError` if an interaction could expand to over 20,000 terms.

        The number of terms in a product such as a*b*c grows exponentially with the
        number of variables. An upper bound on this number is therefore checked before
        the product is expanded. `algebra` is the formula text with a symbol (v0, v1,
        ...) in place of each variable.
        """
        for summand in _split_outside_parentheses(algebra, "+"):
            # A product of sums has at most prod(n_symbols ** power + 1) terms.
            max_terms = 1
            for factor in _split_outside_parentheses(summand.replace("**", "^"), "*"):
                powers = [int(power) for power in re.findall(r"\^\s*(\d+)", factor)]
                # A power of 20 already exceeds the limit, so higher powers are capped.
                power = min(max(powers, default=1), 20)
                max_terms *= len(_SYMBOL.findall(factor)) ** power + 1
            if max_terms > _MAX_TERMS and "*" in summand:
                raise FormulaError(
                    f"{self.text!r} asks for too many interactions. You do not need to "
                    "list interactions, because the Gaussian kernel balances them "
                    "automatically."
                )


@dataclass(frozen=True)
class Formula:
    """The three parts of a formula `outcome ~ treatment | covariates`.

    Attributes
    ----------
    outcome : FormulaPart
        The part of the formula that names the outcome. This attribute has no terms if
        the formula has no outcome.
    treatment : FormulaPart
        The treatment.
    covariates : FormulaPart
        The covariates.
    """

    outcome: FormulaPart
    treatment: FormulaPart
    covariates: FormulaPart


def parse(formula: str) -> Formula:
    """Parse a formula of the form "y ~ treat | x", "~ treat | x" or "treat ~ x"."""
    left, right = sides(formula, _FORMULA_ADVICE)
    right_parts = right.split("|")
    if len(right_parts) > 2:
        raise FormulaError(f"{formula!r} has more than one |. {_FORMULA_ADVICE}")
    if len(right_parts) == 2:
        outcome = left
        treatment, covariates = right_parts
    else:
        outcome = replace(left, algebra="")
        treatment = left
        covariates = right
    if not treatment:
        raise FormulaError(f"{formula!r} has no treatment. {_FORMULA_ADVICE}")
    if not covariates:
        raise FormulaError(f"{formula!r} has no covariates. {_FORMULA_ADVICE}")
    return Formula(outcome=outcome, treatment=treatment, covariates=covariates)


def sides(formula: str, forms: str) -> tuple[FormulaPart, FormulaPart]:
    """Split a formula into the parts to the left and to the right of its `~`.

    `FormulaError` is raised unless the formula has exactly one `~`. `forms` is a
    sentence with examples of valid formulas, and is added to the error message.
    """
    parts = read(formula).split("~")
    if len(parts) != 2:
        raise FormulaError(f"{formula!r} needs exactly one ~. {forms}")
    return parts[0], parts[1]


def right_side(text: str) -> FormulaPart:
    """Parse a list of terms, such as "age + educ". A leading `~` is ignored."""
    part = read(text)
    return replace(part, algebra=part.algebra.strip().removeprefix("~"))


def of_columns(
    outcome: str | None, treatment: str, covariates: FormulaPart | list[str]
) -> Formula:
    """Build a formula from column names, which may contain any characters.

    `outcome` is `None` if the model has no outcome. `covariates` can be a list of
    column names, or an already parsed `FormulaPart`.
    """
    if not isinstance(covariates, FormulaPart):
        covariates = sum_of_columns(covariates)
    return Formula(
        outcome=sum_of_columns([] if outcome is None else [outcome]),
        treatment=sum_of_columns([treatment]),
        covariates=covariates,
    )


def sum_of_columns(names: list[str]) -> FormulaPart:
    """Return the parsed formula "a + b + ...", built from the columns in `names`."""
    atoms = {f"v{number}": f"Q({name!r})" for number, name in enumerate(names)}
    algebra = _nested_sum(list(atoms)) if names else ""
    return FormulaPart(text=" + ".join(names), algebra=algebra, atoms=atoms)


def read(text: str) -> FormulaPart:
    """Split a formula into tokens, and replace each variable with a symbol like v0.

    For example, "age * np.log(pay)" becomes "v0 * v1". The result contains the
    rewritten formula, and the Python expression that each symbol represents.
    `FormulaError` is raised if the formula contains a token that is neither a variable
    nor a formula operator.
    """
    from formulaic.parser.algos.tokenize import tokenize

    if not isinstance(text, str):
        raise FormulaError(
            "Expected a formula or terms as a string, such as 'age + educ', but got "
            f"a {type(text).__name__}."
        )
    # Quoted text is replaced with placeholders, because the tokenizer would otherwise
    # interpret any brackets inside the quotes.
    code_of_placeholder: dict[str, str] = {}

    def hide_quoted(match: re.Match[str]) -> str:
        """Replace quoted text in a formula with a placeholder such as "_q0_".

        The placeholder prevents the tokenizer from interpreting characters inside the
        quotes. The quoted text is stored in `code_of_placeholder`. A column name in
        back-ticks is stored as Q('name').
        """
        placeholder = f"_q{len(code_of_placeholder)}_"
        name_in_back_ticks = match[1]
        if name_in_back_ticks is None:
            code_of_placeholder[placeholder] = match[0]
        else:
            code_of_placeholder[placeholder] = f"Q({name_in_back_ticks!r})"
        return placeholder

    def restore_quoted(match: re.Match[str]) -> str:
        """Return the quoted text that a placeholder such as "_q0_" replaced."""
        return code_of_placeholder.get(match[0], match[0])

    try:
        tokens = list(tokenize(re.sub(QUOTED, hide_quoted, text)))
    except Exception as error:
        raise FormulaError(f"{text!r} has an unclosed bracket or quote.") from error
    atoms: dict[str, str] = {}
    pieces = [""]
    for token in tokens:
        word = token.token
        kind = None if token.kind is None else token.kind.value
        if kind == "name" and word not in code_of_placeholder:
            # The name is quoted because it may not be valid Python, as with re.74.
            code = f"Q({word!r})"
        else:
            code = re.sub(r"_q\d+_", restore_quoted, word)
        if kind == "python" or code.startswith("Q("):
            symbol = f"v{len(atoms)}"
            atoms[symbol] = code
            pieces.append(symbol)
        elif _is_algebra(word, kind, pieces[-1]):
            pieces.append("%in%" if word == "in" else word.replace("^", "**"))
        else:
            raise foreign_spelling(text) or FormulaError(
                f"{text!r} has {code} where a term or operator is expected. Write ~ "
                "after the outcome, and join the terms with + instead of commas. Put "
                "arithmetic and comparisons inside I(...). Do not put column names in "
                "quotation marks. If a column name contains spaces or special "
                "characters, put it in `back-ticks`."
            )
    return FormulaPart(text=text, algebra=" ".join(pieces), atoms=atoms)


def _check_removals(algebra: str, variables: Mapping[str, Variable]) -> None:
    """Warn if a formula such as "a - b" removes a term, b, that it never added.

    `algebra` is the formula text with a symbol (v0, v1, ...) in place of each variable.
    `variables` maps each symbol to its variable.
    """
    for symbol in re.findall(r"-\s*(v\d+)", algebra):
        if _SYMBOL.findall(algebra).count(symbol) == 1:
            label = variables[symbol].label
            warn(
                f"'- {label}' does nothing, because it removes a term that is not in "
                "the formula. To subtract one variable from another, write I(x - "
                f"{label}). If you meant a range of columns, such as x1-x5 in Stata, "
                "list each column by name instead.",
                DataWarning,
            )


def _check_powers(algebra: str, variables: Mapping[str, Variable]) -> None:
    """Raise `FormulaError` for x**2, because a formula reads this as x, not as x².

    `algebra` is the formula text with a symbol (v0, v1, ...) in place of each variable.
    `variables` maps each symbol to its variable.
    """
    match = _POWER_OF_ONE_VARIABLE.search(algebra)
    if match:
        label = variables[match[1] or match[2]].label
        raise FormulaError(
            f"In a formula, {label}**2 and {label}^2 both mean {label} itself, and not "
            f"its square. For the square, write I({label}**2)."
        )


def _is_algebra(word: str, kind: str | None, previous: str) -> bool:
    """Return whether a piece of formula text is a valid operator or a valid number.

    The valid pieces of text (tokens) are operators, `.`, 0, 1, and an exponent of one
    or two digits. `word` is the text of the token, and `previous` is the text of the
    preceding token. `kind` is the token type from the formulaic library, in which
    "value" means a literal such as a number.
    """
    if kind == "value":
        is_exponent = previous.endswith("**") and word.isdigit() and len(word) < 3
        return is_exponent or word in (".", "0", "1")
    return word == "in" or set(word) <= set("~|+-*^:/()")


def _split_outside_parentheses(algebra: str, operator: str) -> list[str]:
    """Split a formula wherever the character `operator` occurs outside parentheses."""
    pieces = [""]
    depth = 0
    for character in algebra:
        if character == "(":
            depth += 1
        elif character == ")":
            depth -= 1
        if character == operator and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += character
    return pieces


def _nested_sum(symbols: list[str]) -> str:
    """Write a list of formula variables as a sum in parentheses, such as "(v0 + v1)".

    Each item of `symbols`, such as "v0", represents one variable. A sum of more than 32
    symbols is split into two halves, each in its own parentheses. The formula libraries
    make one recursive call for each +, so a long sum without parentheses would exceed
    Python's recursion limit.
    """
    if len(symbols) <= _MAX_FLAT_SUM:
        return f"({' + '.join(symbols)})"
    half = len(symbols) // 2
    return f"({_nested_sum(symbols[:half])} + {_nested_sum(symbols[half:])})"


def _columns_for_dot(source: Source, reserved: Collection[str]) -> list[str]:
    """Return the columns that the shorthand `.` (all other columns) adds to a formula.

    The shorthand `.` means all columns of the data `source` except the columns in
    `reserved`, such as the outcome and the treatment. Columns that are empty or have no
    name are skipped with a warning. Such columns often appear when a spreadsheet is
    saved as a CSV file.
    """
    names = [name for name in source.names if name not in reserved]
    source.table.expect(names)
    skipped = [n for n in names if is_unnamed(n) or source.raw(n).isna().all()]
    if skipped:
        warn(
            f"'.' in the formula skips {listing(skipped)}. Columns that have no name "
            "or no values are not used as covariates.",
            DataWarning,
        )
    names = [name for name in names if name not in skipped]
    if not names:
        raise FormulaError(
            "'.' in the formula includes no column. '.' means all other columns, but "
            "the data have no other columns that can be covariates."
        )
    return names

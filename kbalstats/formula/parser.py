"""Split `outcome ~ treatment | covariates`, and turn each part into terms."""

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
_POWER_OF_ONE = re.compile(r"(v\d+)(?:\s*\*\*)|\(\s*(v\d+)\s*\)\s*\*\*")
_MAX_TERMS = 20_000
_FORMS = "Write 'y ~ treat | x1 + x2', or 'treat ~ x1 + x2' for weights alone."

Term = tuple[Variable, ...]


@dataclass(frozen=True)
class FormulaPart:
    """A stretch of a formula, as term algebra over the symbols v0, v1, ...

    Attributes
    ----------
    text
        The whole formula, for messages.
    atoms
        The Python code that each symbol stands for.
    """

    text: str
    algebra: str
    atoms: Mapping[str, str]

    def __bool__(self) -> bool:
        return bool(self.algebra.strip())

    def split(self, operator: str) -> list[FormulaPart]:
        """Split at an operator, outside brackets."""
        return [
            replace(self, algebra=piece) for piece in _split(self.algebra, operator)
        ]

    def variable(self, source: Source, role: str) -> Variable:
        """Return the one variable that this part must be."""
        symbol = self.algebra.strip("() ")
        if symbol not in self.atoms:
            raise FormulaError(
                f"In {self.text!r} the {role} must be one variable. Wrap arithmetic "
                f"in I(...), and names with spaces in `back-ticks`. {_FORMS}"
            )
        return self._variable(symbol, source)

    def named_variables(self, source: Source) -> list[Variable]:
        """Return the variables that are spelt out, leaving `.` aside."""
        return [self._variable(s, source) for s in _SYMBOL.findall(self.algebra)]

    def bind(
        self, source: Source, reserved: Collection[str]
    ) -> tuple[str, dict[str, Variable]]:
        """Return the algebra with `.` written out, and the variable of each symbol.

        `.` stands for every column that is not `reserved`.
        """
        symbols: dict[str, tuple[str, Variable]] = {}

        def symbol(variable: Variable) -> str:
            identity = repr((variable.code, variable.uses))
            return symbols.setdefault(identity, (f"v{len(symbols)}", variable))[0]

        if "~" in self.algebra or "|" in self.algebra:
            raise FormulaError(f"{self.text!r} has a ~ or | too many. {_FORMS}")
        algebra = _SYMBOL.sub(
            lambda m: symbol(self._variable(m[0], source)), self.algebra
        )
        if "." in algebra:
            names = _other_columns(source, reserved)
            others = [symbol(Variable.of_column(name)) for name in names]
            algebra = algebra.replace(".", _sum(others))
        variables = dict(symbols.values())
        if "." not in self.algebra:
            _check_removals(algebra, variables)
        self._check_powers(algebra, variables)
        return algebra, variables

    def terms(
        self, source: Source, engine: str, reserved: Collection[str] = ()
    ) -> list[Term]:
        """Return the terms, each a product of variables."""
        algebra, variables = self.bind(source, reserved)
        terms = [term for term in self.expand(algebra, engine) if term]
        if not terms:
            raise FormulaError(f"{self.text!r} has no covariates. {_FORMS}")
        pieces = Counter(piece.strip() for piece in _split(algebra, "+"))
        repeated = [piece for piece, count in pieces.items() if count > 1]
        if twice := [variables[p].label for p in repeated if p in variables]:
            warn(f"{listing(twice)} is given twice, and is used once.", DataWarning)
        return [tuple(variables[symbol] for symbol in term) for term in terms]

    def expand(self, algebra: str, engine: str) -> list[tuple[str, ...]]:
        """Expand bound algebra, refusing it if it is malformed."""
        if re.fullmatch(r"\s*v\d+(\s*\+\s*v\d+)*\s*", algebra):  # needs no parser
            return [(), *((s,) for s in dict.fromkeys(_SYMBOL.findall(algebra)))]
        malformed = FormulaError(
            f"{self.text!r} is malformed: look for a missing, doubled or unknown "
            "operator, or an unmatched bracket. Column names with spaces go in "
            "`back-ticks`."
        )
        # An operator with nothing after it, or two operands with none between them.
        if re.search(r"[-+*:/(]\s*(\)|$)|[\d)]\s+[v\d(]", algebra):
            raise malformed
        try:
            terms = engines.expand(algebra, engine)
        except Exception as error:
            raise malformed from error
        # patsy takes an operator that it does not know for Python code.
        if not all(_SYMBOL.fullmatch(symbol) for term in terms for symbol in term):
            raise malformed
        return terms

    def _variable(self, symbol: str, source: Source) -> Variable:
        try:
            return Variable.of_code(self.atoms[symbol], source)
        except KbalError as error:
            known = {*source.names, *known_names(source)}
            raise foreign_spelling(self.text, known) or error from None

    def _check_powers(self, algebra: str, variables: Mapping[str, Variable]) -> None:
        """Refuse a power of one variable, and products with too many terms."""
        if match := _POWER_OF_ONE.search(algebra):
            label = variables[match[1] or match[2]].label
            raise FormulaError(
                f"In a formula {label}**2 and {label}^2 both mean plain {label}. For "
                f"the square, write I({label}**2)."
            )
        for piece in _split(algebra, "+"):
            size = 1
            for factor in _split(piece.replace("**", "^"), "*"):
                power = max(map(int, re.findall(r"\^\s*(\d+)", factor)), default=1)
                size *= len(_SYMBOL.findall(factor)) ** min(power, 20) + 1
            if size > _MAX_TERMS and "*" in piece:
                raise FormulaError(
                    f"{self.text!r} asks for too many interactions. The Gaussian "
                    "kernel balances interactions without their being named."
                )


@dataclass(frozen=True)
class Formula:
    """The three parts of a formula; the first is empty if there is no outcome."""

    outcome: FormulaPart
    treatment: FormulaPart
    covariates: FormulaPart


def parse(formula: str) -> Formula:
    """Read any of the forms that `kbal` takes."""
    left, right = sides(formula, _FORMS)
    parts = right.split("|")
    if len(parts) == 1:
        parts = [left, right]
        left = replace(left, algebra="")
    if len(parts) > 2:
        raise FormulaError(f"{formula!r} has more than one |. {_FORMS}")
    for part, role in zip(parts, ("treatment", "covariates"), strict=True):
        if not part:
            raise FormulaError(f"{formula!r} has no {role}. {_FORMS}")
    return Formula(left, *parts)


def sides(formula: str, forms: str) -> tuple[FormulaPart, FormulaPart]:
    """Split a formula at its one `~`. `forms` says what was expected."""
    parts = read(formula).split("~")
    if len(parts) != 2:
        raise FormulaError(f"{formula!r} needs exactly one ~. {forms}")
    return parts[0], parts[1]


def right_side(text: str) -> FormulaPart:
    """Read a list of terms, with or without a leading `~`."""
    part = read(text)
    return replace(part, algebra=part.algebra.strip().removeprefix("~"))


def of_columns(
    outcome: str | None, treatment: str, covariates: FormulaPart | list[str]
) -> Formula:
    """Return the formula of named columns, whatever characters the names hold."""

    def part(names: list[str]) -> FormulaPart:
        atoms = {f"v{i}": f"Q({name!r})" for i, name in enumerate(names)}
        return FormulaPart(" + ".join(names), _sum(list(atoms)) if names else "", atoms)

    if not isinstance(covariates, FormulaPart):
        covariates = part(covariates)
    return Formula(
        part([] if outcome is None else [outcome]), part([treatment]), covariates
    )


def read(text: str) -> FormulaPart:
    """Tokenize `text`, putting a symbol in the place of each variable."""
    from formulaic.parser.algos.tokenize import tokenize

    if not isinstance(text, str):
        raise FormulaError(
            f"Expected a formula or terms as a string, such as 'age + educ', but got "
            f"a {type(text).__name__}."
        )
    # Quoted text is set aside, since the tokenizer would heed the brackets in it.
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        name = f"_q{len(quoted)}_"
        quoted[name] = match[0] if match[1] is None else f"Q({match[1]!r})"
        return name

    try:
        tokens = list(tokenize(re.sub(QUOTED, stand_in, text)))
    except Exception as error:
        raise FormulaError(f"{text!r} has an unclosed bracket or quote.") from error
    atoms: dict[str, str] = {}
    pieces = [""]
    for token in tokens:
        word, kind = token.token, token.kind and token.kind.value
        code = re.sub(r"_q\d+_", lambda m: quoted.get(m[0], m[0]), word)
        if kind == "name" and word not in quoted:
            code = f"Q({word!r})"  # it need not be Python: re.74, or a reserved word
        if kind == "python" or code.startswith("Q("):
            atoms[word := f"v{len(atoms)}"] = code
        elif not _is_algebra(word, kind, pieces[-1]):
            raise foreign_spelling(text) or FormulaError(
                f"{text!r} has {code} where a term or operator belongs. Wrap "
                "arithmetic and comparisons in I(...). Column names go bare or in "
                "`back-ticks`."
            )
        pieces.append("%in%" if word == "in" else word.replace("^", "**"))
    return FormulaPart(text, " ".join(pieces), atoms)


def _check_removals(algebra: str, variables: Mapping[str, Variable]) -> None:
    """Point out a - b where there is no b to remove."""
    for symbol in re.findall(r"-\s*(v\d+)", algebra):
        if _SYMBOL.findall(algebra).count(symbol) == 1:
            label = variables[symbol].label
            warn(
                f"'- {label}' does nothing, since it removes a term that is not there. "
                f"For a difference, write I(x - {label}); for Stata's range, name each "
                "column.",
                DataWarning,
            )


def _is_algebra(word: str, kind: str | None, previous: str) -> bool:
    """Tell whether a token is an operator, or a number that term algebra allows."""
    if kind == "value":
        is_power = previous.endswith("**") and word.isdigit() and len(word) < 3
        return is_power or word in (".", "0", "1")
    return word == "in" or set(word) <= set("~|+-*^:/()")


def _split(algebra: str, operator: str) -> list[str]:
    """Split `algebra` at each `operator` that is outside brackets."""
    pieces, depth = [""], 0
    for character in algebra:
        depth += (character == "(") - (character == ")")
        if character == operator and not depth:
            pieces.append("")
        else:
            pieces[-1] += character
    return pieces


def _sum(symbols: list[str]) -> str:
    """Add up symbols in nested halves, since the parsers recurse on long sums."""
    if len(symbols) <= 32:
        return f"({' + '.join(symbols)})"
    half = len(symbols) // 2
    return f"({_sum(symbols[:half])} + {_sum(symbols[half:])})"


def _other_columns(source: Source, reserved: Collection[str]) -> list[str]:
    """Return what `.` stands for, passing over the debris of a saved spreadsheet."""
    names = [name for name in source.names if name not in reserved]
    if debris := [n for n in names if is_unnamed(n) or source.raw(n).isna().all()]:
        warn(
            f"'.' passes over {listing(debris)}, for want of a name or of values.",
            DataWarning,
        )
    if not (names := [name for name in names if name not in debris]):
        raise FormulaError("'.' stands for no column: the data have no others.")
    return names

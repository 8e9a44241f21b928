"""The errors and warnings of kbalstats, and helpers for writing their messages."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

from kbalstats.runtime.caller import user_frame

__all__ = [
    "ApproximationWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "InferenceWarning",
    "KbalError",
    "KbalWarning",
    "NoOutcomeError",
    "OptionError",
    "OverlapError",
    "OverlapWarning",
    "SizeError",
]


Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")
# The lists of all active `record_warnings` blocks. `warn` appends to each of them.
_recorders: ContextVar[tuple[list[Any], ...]] = ContextVar("recorders", default=())
# Whether `warn` only records a warning, without showing it. See `hold_warnings`.
_is_holding: ContextVar[bool] = ContextVar("is_holding", default=False)


class KbalError(ValueError):
    """The base class of all errors that kbalstats raises.

    The message explains the cause of the error and what to do about it.
    """


class FormulaError(KbalError):
    """The formula has invalid syntax, or one of its terms cannot be evaluated."""


class DataError(KbalError):
    """A column does not exist, is ambiguous, or has values that cannot be used."""


class OptionError(KbalError):
    """An option is unknown, has an invalid value, or conflicts with another option."""


class OverlapError(KbalError):
    """The groups' covariates overlap so little that no weights can balance them."""


class NoOutcomeError(KbalError, AttributeError):
    """The user asked for a quantity that this analysis did not compute.

    For example, if the formula has no outcome, the results contain weights but no
    estimate of an effect.
    """


class SizeError(KbalError):
    """A computation needs too much memory, or its input exceeds a size limit."""


class NotEnoughMemoryError(SizeError):
    """A computation needs more memory than the process has available."""


class KbalWarning(UserWarning):
    """The base class of all warnings that kbalstats issues."""


class DataWarning(KbalWarning):
    """A warning about the input data, for example that some rows were dropped.

    The warning is also issued if formula terms were dropped, if values were converted,
    or if the values of a column are suspicious.
    """


class OverlapWarning(KbalWarning):
    """Covariates are unbalanced after weighting, or a few rows dominate the weights."""


class ApproximationWarning(KbalWarning):
    """The low-rank approximation of the kernel matrix is not accurate enough."""


class InferenceWarning(KbalWarning):
    """A standard error, confidence interval or test may be unreliable."""


def warn(message: object, category: type[KbalWarning]) -> None:
    """Issue a warning that refers to the line where the user called the package.

    `message` is a string, or a sentence object created by `naming.prose.say`. When a
    report prints a sentence object, variable names can be replaced with labels that the
    user chose. If this function is called inside one or more `with record_warnings()`
    blocks, each block also records the warning.
    """
    for recorded in _recorders.get():
        recorded.append((message, category))
    if _is_holding.get():
        return
    _, depth = user_frame()
    warnings.warn(str(message), category, stacklevel=depth)


@contextmanager
def record_warnings() -> Iterator[list[tuple[Any, type[KbalWarning]]]]:
    """Collect the package's warnings within a `with` block, without suppressing them.

    The `with` statement returns a list. For each warning, the function `warn` appends a
    pair (message, category) to this list. Warnings are recorded even if a warning
    filter hides them.
    """
    recorded: list[tuple[Any, type[KbalWarning]]] = []
    token = _recorders.set((*_recorders.get(), recorded))
    try:
        yield recorded
    finally:
        _recorders.reset(token)


@contextmanager
def hold_warnings() -> Iterator[list[tuple[Any, type[KbalWarning]]]]:
    """Collect the package's warnings within a `with` block, and do not issue them.

    The `with` statement returns a list of pairs (message, category), as
    `record_warnings` does. Enclosing `record_warnings` blocks do not see these
    warnings. Unlike `warnings.catch_warnings`, this function is safe in threads.
    """
    held: list[tuple[Any, type[KbalWarning]]] = []
    recorders_token = _recorders.set((held,))
    holding_token = _is_holding.set(True)
    try:
        yield held
    finally:
        _is_holding.reset(holding_token)
        _recorders.reset(recorders_token)


def keeps_warnings(function: Function) -> Function:
    """Decorate a function so that its warnings are stored in the object it returns.

    Summaries and reports can then repeat the warnings. The attribute `_warnings` of the
    returned object contains each distinct message once. The attribute `_error_warnings`
    contains the warnings about standard errors (`InferenceWarning`) that were issued
    during this call.

    The first argument of the function may be an earlier result, such as `self` in a
    method. The new result then also inherits the warnings of the earlier result.
    Warnings about standard errors are not inherited, because the new result has
    different standard errors.
    """

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        """Call the decorated function, and store its warnings in its result.

        If the first argument is an earlier result, its warnings are also copied to the
        new result. Warnings about standard errors, which are listed in
        `_error_warnings`, are not copied.
        """
        with record_warnings() as recorded:
            result = function(*arguments, **keywords)
        # The instance's __dict__ is read directly, because a DataFrame would interpret
        # an unknown attribute as the name of a column.
        origin = getattr(arguments[0], "__dict__", {}) if arguments else {}
        not_inherited = origin.get("_error_warnings", ())
        messages = [
            message
            for message in origin.get("_warnings", ())
            if str(message) not in not_inherited
        ]
        messages += vars(result).get("_warnings", ())
        messages += [message for message, _ in recorded]
        message_by_text = {str(message): message for message in messages}
        error_warnings = [
            str(message)
            for message, category in recorded
            if category is InferenceWarning
        ]
        vars(result).update(
            _warnings=tuple(message_by_text.values()),
            _error_warnings=tuple(error_warnings),
        )
        return result

    return cast(Function, call)


def with_warnings_from(result: Result, origins: Iterable[Any]) -> Result:
    """Copy the warnings of the objects in `origins` to `result`, and return `result`.

    Use this function for a result that only rearranges other results, such as a table
    of several analyses. A report on the new result then shows the warnings of the
    original results.
    """
    inherited: list[Any] = []
    for origin in origins:
        inherited += vars(origin).get("_warnings", ())
    vars(result)["_warnings"] = tuple(inherited)
    return result


def suggest(name: object, valid: Iterable[object], cutoff: float = 0.6) -> str:
    """Suggest a correction for a misspelt name, for use in an error message.

    The result is " Did you mean 'x'?", where x is the name in `valid` that is most
    similar to `name`. Case and surrounding spaces are ignored. Similarity is measured
    by difflib, on a scale from 0 to 1. The result is an empty string if no name in
    `valid` has a similarity of at least `cutoff`. The default cutoff of 0.6 is the same
    as in difflib.
    """
    candidates = {str(candidate).strip().casefold(): candidate for candidate in valid}
    key = str(name).strip().casefold()
    matches = difflib.get_close_matches(key, candidates, n=1, cutoff=cutoff)
    if not matches:
        return ""
    return f" Did you mean {candidates[matches[0]]!r}?"


def listing(values: Iterable[object], limit: int = 5) -> str:
    """Format a list of values as text for an error or warning message.

    At most `limit` values are shown, as in "'a', 'b' and 3 more". Strings are quoted,
    and are truncated to 60 characters.
    """
    items = list(values)
    texts = [
        repr(str(item)[:60]) if isinstance(item, str) else str(item)
        for item in items[:limit]
    ]
    text = ", ".join(texts)
    if len(items) > limit:
        text += f" and {len(items) - limit:,} more"
    return text


def counted(number: int, noun: str) -> str:
    """Return a number with a singular or plural noun, as in "1 row" or "2,490 rows"."""
    suffix = "" if number == 1 else "s"
    return f"{number:,} {noun}{suffix}"


def either(choices: Sequence[str]) -> str:
    """Join strings with commas and a final "or", as in "a, b or c"."""
    parts = [", ".join(choices[:-1]), choices[-1]]
    return " or ".join(part for part in parts if part)


def in_words(names: Iterable[str]) -> str:
    """Join strings with commas and a final "and", as in "a, b and c"."""
    *leading, last = names
    parts = [", ".join(leading), last]
    return " and ".join(part for part in parts if part)

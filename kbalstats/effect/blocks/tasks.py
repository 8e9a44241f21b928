"""Run one Dask task for each block, and pass on the blocks' warnings and errors.

Dask is an optional dependency, so it is imported only inside functions.
"""

from __future__ import annotations

import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from kbalstats.data.missing import total_of_missing
from kbalstats.diagnostics.concerns import Concern
from kbalstats.exceptions import (
    FormulaError,
    KbalError,
    KbalWarning,
    NoOutcomeError,
    NotEnoughMemoryError,
    OptionError,
    OverlapError,
    OverlapWarning,
    hold_warnings,
)
from kbalstats.naming.prose import Listed, Quoted, Sentence, Text, say, with_prefix
from kbalstats.runtime.caller import with_user_variables
from kbalstats.runtime.memory import reusing_freed_memory
from kbalstats.runtime.progress import bar
from kbalstats.runtime.threads import managed_threads

# A `dask.delayed.Delayed` object, which stands for the result of a task.
Delayed = Any

LARGER_BLOCKS = (
    "A block can lack an arm, a subgroup or a level that is rare in the whole table. "
    "If that is the cause, increase block_size=, or merge the rare levels with others."
)
# Matches a number that is not a part of a name.
_NUMBER = re.compile(r"(?<![\w'])-?\d[\d,]*(\.\d+)?(e[-+]?\d+)?")
# Matches advice that is valid for an ordinary fit, but not for a fit in blocks.
_UNAVAILABLE = re.compile(
    r"trimratio|(plot_distribution|plot_overlap|plot_weights|overlap)\(\)"
)
# Matches the errors that a shortage of rows in a block can cause.
_SHORTAGE = re.compile(r"at least two|one cluster|is constant|has no values|subgroup")


@dataclass(frozen=True)
class TaskResult:
    """The value that a task computed in one block, and the warnings that it held."""

    value: Any
    warnings: Sequence[tuple[Text, type[KbalWarning]]]


def task(
    function: Callable[..., Any], *inputs: Any, nout: int | None = None
) -> Delayed:
    """Return the Dask task `function(*inputs)`, which has `nout` results if it is set.

    Dask searches the `inputs` for other tasks. Pass the objects of this package with
    `functools.partial` instead, because Dask would take them apart.
    """
    import dask

    return dask.delayed(function, nout=nout)(*inputs)


def run(
    tasks: Sequence[Delayed],
    progress: bool | None,
    description: str,
    keep: Sequence[Delayed] = (),
) -> tuple[list[Any], list[Delayed]]:
    """Run `tasks` on Dask's current scheduler, and return their results in order.

    The tasks in `keep` run at the same time, but their results stay with the scheduler.
    The second return value contains tasks that stand for these results.
    """
    import dask
    from dask.callbacks import Callback

    keys = {each.key for each in tasks}
    with bar(progress, description, total=len(tasks), unit="part") as progress_bar:
        # A local scheduler finishes the work here. A cluster only starts it.
        with Callback(posttask=lambda key, *_: progress_bar.update(int(key in keys))):
            started = dask.persist(*tasks, *keep)
        for future in _as_completed(futures_of(started[: len(tasks)])):
            if future.status == "error":
                future.result()  # This call raises the task's error.
            progress_bar.update()
    results = dask.compute(*started[: len(tasks)])
    return list(results), list(started[len(tasks) :])


def futures_of(tasks: Sequence[Delayed]) -> list[Any]:
    """Return the futures behind `tasks`. The list is empty if no cluster is in use."""
    distributed = sys.modules.get("distributed")
    return distributed.futures_of(list(tasks)) if distributed else []


def _as_completed(futures: list[Any]) -> Iterable[Any]:
    """Yield the futures of a cluster in the order in which their tasks end."""
    return sys.modules["distributed"].as_completed(futures) if futures else ()


@contextmanager
def inside_block(
    number: int, n_blocks: int, variables: dict[str, Any]
) -> Iterator[list[tuple[Any, type[KbalWarning]]]]:
    """Prepare a worker for the analysis of one block, and name the block in any error.

    `number` counts the blocks from 0, and `variables` contains the user's Python
    variables that the formulas need. The `with` statement returns the list of warnings,
    which are held back so that `tally` can merge them.
    """
    try:
        # Dask decides how many blocks run at once, so each block uses one thread.
        with (
            managed_threads(limit=1),
            reusing_freed_memory(),
            with_user_variables(variables),
            hold_warnings() as held,
        ):
            yield held
    except (OptionError, FormulaError, NoOutcomeError):
        raise  # These errors do not depend on the rows.
    except KbalError as error:
        advice = ""
        if isinstance(error, NotEnoughMemoryError):
            advice = " To need less memory for each block, reduce block_size=."
        elif n_blocks > 1 and (
            isinstance(error, OverlapError) or _SHORTAGE.search(str(error))
        ):
            advice = f" {LARGER_BLOCKS}"
        message = _with_limits(f"In block {number + 1} of {n_blocks}: {error}")
        error.args = (f"{message}{advice}",)
        raise


def tally(
    by_block: Sequence[Iterable[tuple[Text, type[KbalWarning]]]],
) -> list[Concern]:
    """Merge the blocks' warnings, so that each warning appears once with its count.

    `by_block` contains the pairs (message, category) of each block. Warnings that
    differ only in their numbers count as one warning, and the first is shown. Counts of
    missing values are added up.
    """
    blocks_by_kind: dict[object, dict[int, Concern]] = {}
    for number, warnings in enumerate(by_block):
        distinct = {str(message): Concern(message, kind) for message, kind in warnings}
        occurrences: Counter[object] = Counter()
        for concern in distinct.values():
            # Which covariates are balanced worst varies by chance between the blocks.
            kind = _kind(concern.message, concern.category is not OverlapWarning)
            occurrences[kind] += 1
            blocks_by_kind.setdefault((kind, occurrences[kind]), {})[number] = concern

    merged = []
    for concerns in blocks_by_kind.values():
        first_number, first = next(iter(concerns.items()))
        prefix = f"In {len(concerns)} of {len(by_block)} blocks"
        messages = [concern.message for concern in concerns.values()]
        message = total_of_missing(messages)
        if message is not None:
            prefix += " together" if len(messages) > 1 else ""
        elif len(set(map(str, messages))) > 1:
            prefix += f", for example in block {first_number + 1}"
        message = _with_limits(with_prefix(prefix, message or first.message))
        merged.append(Concern(message, first.category))
    return merged


def tally_notes(by_block: Sequence[Sequence[Text]]) -> list[Text]:
    """Merge the blocks' notes as `tally` does, except those that all blocks share."""
    in_all = set.intersection(*(set(map(str, notes)) for notes in by_block))
    others = [
        [(note, KbalWarning) for note in notes if str(note) not in in_all]
        for notes in by_block
    ]
    shared = [note for note in by_block[0] if str(note) in in_all]
    return shared + [concern.message for concern in tally(others)]


def _kind(message: Text, with_names: bool) -> object:
    """Return a key that is equal for messages that differ only in their numbers.

    If `with_names` is False, the key also ignores the variables that a message names.
    """
    if isinstance(message, Listed):  # A prefix, such as a subgroup, and a message.
        *prefixes, last = message.items
        return (*map(str, prefixes), _kind(last, with_names))
    if not isinstance(message, Sentence):
        return _NUMBER.sub("0", str(message))
    if not message.template:
        return _kind(message.advice, with_names)
    names = [
        str(value)
        for field, value in message.values
        if isinstance(value, Quoted) or field == "subject"
    ]
    return _NUMBER.sub("0", message.template), tuple(names) if with_names else ()


def _with_limits(message: Text) -> Text:
    """Add a correction if a block's message suggests something that blocks lack."""
    suggestion = _UNAVAILABLE.search(str(message))
    if suggestion is None:
        return message
    advice = f"With block_size=, {suggestion[0]} is not available."
    return say("{message}", message=message, advice=advice)

"""Store a result as one stable loader and a versioned record of plain data.

A pickle names classes by their modules, so it breaks when one moves. A result therefore
pickles as the call `restore(FORMAT, record)`, and that function stays here for good.

In a record, every dict is `{"kind": name, "state": ...}`. An object of the package has
its class's name and a dict of its attributes, less those that it only caches. Arrays,
pandas objects and whatever the user supplied are left to pickle.
"""

from __future__ import annotations

import importlib
import pkgutil
import sys
from functools import cache, cached_property
from typing import Any, Self

from kbalstats.exceptions import KbalError

FORMAT = 3
_COLLECTIONS = (list, tuple, set, frozenset)


class Storable:
    """Anything that users may pickle."""

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT, to_record(self, {}))

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


def restore(version: int, record: Any) -> Any:
    """Return the object of a record. Stored files call this by name."""
    if version > FORMAT:
        raise KbalError(
            f"The file has format {version}, and this version of kbalstats reads up to "
            f"format {FORMAT}. Upgrade kbalstats."
        )
    return _from_record(record, {})


def to_record(value: Any, seen: dict[int, tuple[Any, Any]]) -> Any:
    """Return `value` as plain data. What is shared stays shared, by way of `seen`."""
    if id(value) not in seen:
        # The value is held too, or its id could pass to another.
        seen[id(value)] = value, _new_record(value, seen)
    return seen[id(value)][1]


def _new_record(value: Any, seen: dict[int, tuple[Any, Any]]) -> Any:
    kind = type(value)
    if kind in _COLLECTIONS:
        return kind(to_record(item, seen) for item in value)
    if kind is dict:
        return {"kind": "dict", "state": to_record(list(value.items()), seen)}
    if isinstance(value, type) and _is_ours(value):
        return {"kind": "class", "state": value.__name__}
    if not _is_ours(kind):
        return value
    state = value._asdict() if isinstance(value, tuple) else value.__getstate__() or {}
    fields = {
        name: to_record(field, seen)
        for name, field in state.items()
        if not isinstance(getattr(kind, name, None), cached_property)
    }
    return {"kind": kind.__name__, "state": fields}


def _from_record(record: Any, seen: dict[int, Any]) -> Any:
    if id(record) not in seen:
        seen[id(record)] = _new_object(record, seen)
    return seen[id(record)]


def _new_object(record: Any, seen: dict[int, Any]) -> Any:
    if type(record) in _COLLECTIONS:
        return type(record)(_from_record(item, seen) for item in record)
    if type(record) is not dict:
        return record
    name, state = record["kind"], record["state"]
    if name == "dict":
        return dict(_from_record(state, seen))
    if name == "class":
        return class_named(state)
    kind = class_named(name)
    fields = {key: _from_record(field, seen) for key, field in state.items()}
    if issubclass(kind, tuple):
        return kind(**fields)
    value: Any = object.__new__(kind)
    getattr(value, "__setstate__", vars(value).update)(fields)
    return value


@cache
def class_named(name: str) -> type:
    """Return the package's class of this name, wherever it now lives."""
    modules = pkgutil.walk_packages(sys.modules["kbalstats"].__path__, "kbalstats.")
    # Some modules are slow to import, so those that are loaded come first.
    for module in sorted((m.name for m in modules), key=lambda m: m not in sys.modules):
        kind = getattr(importlib.import_module(module), name, None)
        if isinstance(kind, type) and _is_ours(kind):
            return kind
    raise KbalError(f"The file holds a {name}, which this version of kbalstats lacks.")


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("kbalstats.")

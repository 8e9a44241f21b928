"""Save and load results in a format that stays readable if the code is reorganised.

An ordinary pickle refers to each class by its module, and cannot be loaded after the
class has moved to another module. To avoid this problem, a result is first converted to
a "record". The pickle stores the call `restore(FORMAT, record)`, where `FORMAT` is the
version of the file format. Because saved files refer to `restore`, this function must
never be moved or renamed.

A record is a copy of a result that is made of plain dicts and lists. Every dict in a
record has the form `{"kind": name, "state": ...}`. For an object of this package,
"kind" is the name of the class, and "state" is a dict of the attributes, without cached
properties. For an ordinary dict, "kind" is "dict". For a class itself (not an
instance), "kind" is "class". Arrays, pandas objects and the user's own objects are
pickled in the usual way.
"""

from __future__ import annotations

import importlib
import pickle
import pkgutil
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property
from typing import Any, Self

import pandas as pd

from kbalstats._typing import PathOrFile
from kbalstats.exceptions import KbalError
from kbalstats.legacy import Reader
from kbalstats.runtime.files import write_whole

# The version of the file format. Increase it whenever a stored class or field changes.
FORMAT = 8
# An upgrade modifies the fields of one stored object in place. It returns the new name
# of the object's class, or None if the name is unchanged.
Upgrade = Callable[[dict[str, Any]], str | None]
# UPGRADES[n][class_name] converts an object of an earlier format to format n. The
# function `upgrade.install` fills in this table.
UPGRADES: dict[int, dict[str, Upgrade]] = {}
_COLLECTIONS = (list, tuple, set, frozenset)


class Storable:
    """A base class for results that later versions of the package can still load.

    A result is pickled as plain dicts and lists, together with the version number of
    the file format.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT, to_record(self, {}))

    def __copy__(self) -> Self:
        # Without this method, a shallow copy would convert to a record and back.
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate


def restore(version: int, record: Any) -> Any:
    """Rebuild a saved object from the plain dicts and lists in `record`.

    Each saved file refers to this function by name, and pickle calls the function when
    the file is loaded. `version` is the number of the file format in which the object
    was saved. An object in an earlier format may lack some fields. The conversion
    functions in `UPGRADES` supply some of these fields. The other missing fields get
    the default values that the class defines. These defaults reproduce the behaviour of
    the version of kbalstats that saved the file.
    """
    if version > FORMAT:
        raise KbalError(
            f"The file was saved in file format {version}, but this version of "
            f"kbalstats can only read formats up to {FORMAT}. Upgrade kbalstats."
        )
    upgrades = [UPGRADES[later] for later in sorted(UPGRADES) if later > version]
    return _Restorer(upgrades).object_of(record)


def to_record(value: Any, seen: dict[int, tuple[Any, Any]]) -> Any:
    """Convert an object to plain dicts and lists, so that it can be saved in a file.

    The result is called a record. In a record, each object of this package is replaced
    by a dict of its attributes. `seen` maps the id of each converted value to the pair
    (value, record), and is updated in place. In the first call, pass an empty dict. An
    object that is referenced twice has only one record, so both references point to the
    same object after loading.
    """
    if id(value) not in seen:
        # Storing the value keeps it alive, so that Python cannot reuse its id.
        seen[id(value)] = (value, _new_record(value, seen))
    _, record = seen[id(value)]
    return record


def _new_record(value: Any, seen: dict[int, tuple[Any, Any]]) -> Any:
    """Convert one object to plain dicts and lists, for saving in a file.

    An object of this package becomes a dict with its class name ("kind") and its
    attributes ("state"). Classes of this package and built-in collections are converted
    too. Any other value is returned unchanged. `seen` is the cache of the values that
    `to_record` has already converted.
    """
    value_type = type(value)
    if value_type in _COLLECTIONS:
        return value_type(to_record(item, seen) for item in value)
    if value_type is dict:
        return {"kind": "dict", "state": to_record(list(value.items()), seen)}
    if isinstance(value, type) and _is_package_class(value):
        return {"kind": "class", "state": value.__name__}
    if not _is_package_class(value_type):
        return value
    is_named_tuple = hasattr(value, "_asdict")
    # __getstate__ returns None for an object that has no attributes.
    state = value._asdict() if is_named_tuple else (value.__getstate__() or {})
    fields = {
        name: to_record(field, seen)
        for name, field in state.items()
        if not isinstance(getattr(value_type, name, None), cached_property)
    }
    return {"kind": value_type.__name__, "state": fields}


class _Restorer:
    """A helper that rebuilds objects from the dicts and lists in a saved file.

    Parameters
    ----------
    upgrades : sequence of mapping
        The functions that convert saved objects to the current file format. There is
        one mapping for each format that is newer than the saved file, from oldest to
        newest. Each mapping contains the conversion function for each class name.
    """

    def __init__(self, upgrades: Sequence[Mapping[str, Upgrade]]) -> None:
        self._upgrades = upgrades
        self._seen: dict[int, Any] = {}

    def object_of(self, record: Any) -> Any:
        """Rebuild a saved object from the plain dicts and lists in `record`.

        If the same record occurs twice, the same object is returned both times.
        """
        if id(record) not in self._seen:
            self._seen[id(record)] = self._new_object(record)
        return self._seen[id(record)]

    def _new_object(self, record: Any) -> Any:
        """Rebuild a saved object from the plain dicts and lists in `record`.

        A dict in a record contains a class name ("kind") and the attributes ("state").
        The attributes are rebuilt first. If the file has an older format, the
        conversion functions in `_upgrades` are then applied. The object is created
        without a call of `__init__`.
        """
        if type(record) in _COLLECTIONS:
            return type(record)(map(self.object_of, record))
        if type(record) is not dict:
            return record
        name = record["kind"]
        state = record["state"]
        if name == "dict":
            return dict(self.object_of(state))
        if name == "class":
            return class_named(state)
        fields = {key: self.object_of(field) for key, field in state.items()}
        for upgrade_by_class in self._upgrades:
            if name in upgrade_by_class:
                new_name = upgrade_by_class[name](fields)
                name = new_name or name
        stored_class = class_named(name)
        if issubclass(stored_class, tuple):  # a NamedTuple
            return stored_class(**fields)
        value: Any = object.__new__(stored_class)
        if hasattr(value, "__setstate__"):
            value.__setstate__(fields)
        else:
            vars(value).update(fields)
        return value


@cache
def class_named(name: str) -> type:
    """Search all modules of the package for the class with this name.

    Saved files identify a class only by its name, so that a class can move to another
    module without breaking old files.
    """
    modules = pkgutil.walk_packages(sys.modules["kbalstats"].__path__, "kbalstats.")
    module_names = [module.name for module in modules]
    # Some modules are slow to import, so the imported modules are searched first.
    module_names.sort(key=lambda module_name: module_name not in sys.modules)
    for module_name in module_names:
        candidate = getattr(importlib.import_module(module_name), name, None)
        if isinstance(candidate, type) and _is_package_class(candidate):
            return candidate
    raise KbalError(
        f"The file contains an object of the class {name}, which this version of "
        "kbalstats does not have."
    )


def _is_package_class(candidate: type) -> bool:
    """Return whether a class is defined in kbalstats."""
    return candidate.__module__.startswith("kbalstats.")


def with_only(result: Any, columns: set[str]) -> Any:
    """Copy a result, keeping only the named `columns` of the user's data tables.

    This function implements `save(remove_data=True)`. The result is converted to plain
    dicts and lists, the other columns are removed, and the result is rebuilt.
    """
    seen: dict[int, tuple[Any, Any]] = {}
    result_record = to_record(result, seen)
    for value, record in seen.values():
        if _is_package_class(type(value)):
            _remove_other_columns(record["state"], columns)
    return restore(FORMAT, result_record)


def _remove_other_columns(state: dict[str, Any], columns: set[str]) -> None:
    """Remove all columns except `columns` from an object that is about to be saved.

    `state` is the dict of the object's attributes, and is modified in place. The
    function removes both the values and the names of the other columns, so that the
    saved file does not reveal them. The function recognises the object that contains
    the user's data by its attribute `_spellings`, which no other object has.
    """
    for field in ("table", "frame"):
        table = state.get(field)
        if isinstance(table, pd.DataFrame):
            state[field] = table.loc[:, table.columns.astype(str).isin(columns)]
    is_source = "_spellings" in state
    if is_source:
        state["names"] = [name for name in state["names"] if name in columns]
        state["_checked"] = state["_checked"] & columns
    # These fields are dicts by column name, which a record stores as lists of pairs.
    for field in ("_spellings", "_checksums", "unshared"):
        if field in state:
            pairs = state[field]["state"]
            state[field]["state"] = [pair for pair in pairs if pair[0] in columns]


def save(result: Any, file: Any) -> None:
    """Save a results object to a file, given as a path or as an open binary file."""
    # cloudpickle can save a kernel or a statistic that the user wrote as a lambda.
    import cloudpickle

    write_whole(file, cloudpickle.dumps(result))


def load(path: PathOrFile) -> Any:
    """Load a result that the method `save` wrote to a file.

    The file may come from this version of kbalstats or from an earlier version.

    Parameters
    ----------
    path : str, os.PathLike or binary file
        The path of the file, or a file that is open for reading in binary mode.

    Returns
    -------
    object
        The loaded results object. It has the same class as the object that was saved.

    Raises
    ------
    KbalError
        The file is not a saved result, or is incomplete, or has a newer format than
        this version can read. The error is also raised if the file needs a library that
        is not installed.

    Notes
    -----
    The file is a Python pickle, and loading a pickle can run arbitrary code. Load only
    files that you trust.

    Examples
    --------
    >>> import io
    >>> from kbalstats import datasets, kbal, load
    >>> results = kbal("wt82_71 ~ qsmk | age + sex", datasets.load_nhefs())
    >>> file = io.BytesIO()
    >>> results.save(file)
    >>> load(io.BytesIO(file.getvalue())).effect == results.effect
    True
    """
    source: Any = path
    if not hasattr(source, "read"):
        with open(source, "rb") as file:
            return load(file)
    reader = Reader(source)
    try:
        result = reader.load()
    except (pickle.UnpicklingError, EOFError) as error:
        raise KbalError(
            f"The file was not written by save(), or it is incomplete: {error}."
        ) from error
    except ImportError as error:
        raise KbalError(
            "The file contains objects from a library that cannot be imported in this "
            "Python environment. Install that library, and load the file again. "
            f"{error}"
        ) from error
    if reader.version is None:
        # The file has format 3 or later, so unpickling has already called `restore`.
        return result
    if not hasattr(result, "model"):
        return _restore_legacy(result, reader)
    # This is a statsmodels result, in which only `model.data` comes from this package.
    result.model.data = _restore_legacy(result.model.data, reader)
    return result


def _restore_legacy(stand_in: Any, reader: Reader) -> Any:
    """Convert an object saved in the old file format 1 or 2 to the current format.

    `reader` is the unpickler that read the file. `stand_in` is an object that `reader`
    created, which has the saved attributes but no methods.
    """
    in_format_3 = reader.upgrade(stand_in)
    return restore(3, to_record(in_format_3, {}))

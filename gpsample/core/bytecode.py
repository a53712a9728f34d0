"""What a function's compiled code shows of the names that it reads and writes."""

import sys
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from types import FunctionType

from gpsample.core.digests import instructions_in


def names_in(function: FunctionType) -> Iterator[str]:
    """Yield the globals and attributes that `function` names, except such as `__file__`."""
    return _names_used_by(function, operations=("_GLOBAL", "_NAME", "_ATTR", "_METHOD"))


def globals_in(function: FunctionType) -> Iterator[str]:
    """Yield the globals that `function` names, except such as `__file__`."""
    return _names_used_by(function, operations=("_GLOBAL", "LOAD_NAME"))


def written_by(function: FunctionType) -> Iterator[str]:
    """Yield the outer variables that `function` assigns or appends to: its counters and logs."""
    for step, following in pairwise(instructions_in(function.__code__)):
        is_appended_to = following.argval == "append" and step.opname.endswith(("GLOBAL", "DEREF"))
        if is_appended_to or step.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            yield step.argval


def keys_read(function: FunctionType, name: str) -> set[str] | None:
    """Return each k in `name.k` or `name["k"]`, or None if `function` has other uses of `name`."""
    steps = list(instructions_in(function.__code__))
    keys = set()
    for index, step in enumerate(steps[:-1]):
        if step.opname not in ("LOAD_GLOBAL", "LOAD_DEREF") or step.argval != name:
            continue
        following = [later.opname for later in steps[index + 1 : index + 3]]
        is_attribute = following[0] == "LOAD_ATTR"
        is_item = following == ["LOAD_CONST", "BINARY_SUBSCR"]
        key = steps[index + 1].argval
        if not ((is_attribute or is_item) and isinstance(key, str)):
            return None
        keys.add(key)
    return keys


def files_imported_by(function: FunctionType) -> Iterator[Path]:
    """Yield the places of the user's modules that `function` may import when it runs.

    Nothing is imported here, and most of these files do not exist.
    """
    installed = (sys.prefix, sys.base_prefix)
    folders = [Path(entry) for entry in sys.path if not entry.startswith(installed)]
    for module in _names_used_by(function, operations=("IMPORT_NAME",)):
        for folder in folders:
            yield folder.absolute() / f"{module.replace('.', '/')}.py"


def _names_used_by(function: FunctionType, operations: tuple[str, ...]) -> Iterator[str]:
    """Yield the argument of each instruction whose name ends in one of the `operations`."""
    for step in instructions_in(function.__code__):
        if step.opname.endswith(operations) and not step.argval.startswith("__"):
            yield step.argval

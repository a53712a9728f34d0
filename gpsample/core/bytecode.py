"""What a function's compiled code shows of the names that it reads and writes."""

import sys
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from types import FunctionType

from gpsample.core.digests import instructions_in


def names_in(function: FunctionType) -> Iterator[str]:
    """The globals and attributes that `function` names, less such as `__file__`."""
    return _named_by(function, "_GLOBAL", "_NAME", "_ATTR", "_METHOD")


def globals_in(function: FunctionType) -> Iterator[str]:
    """The globals that `function` names, less such as `__file__`."""
    return _named_by(function, "_GLOBAL", "LOAD_NAME")


def written_by(function: FunctionType) -> Iterator[str]:
    """The variables outside `function` that it assigns or appends to: its counters and logs."""
    for step, following in pairwise(instructions_in(function.__code__)):
        is_appended_to = following.argval == "append" and step.opname.endswith(("GLOBAL", "DEREF"))
        if is_appended_to or step.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            yield step.argval


def keys_read(function: FunctionType, name: str) -> set[str] | None:
    """Each k in `name.k` or `name["k"]`; or None if `function` uses `name` in any other way."""
    steps = [*instructions_in(function.__code__)]
    keys = set()
    for step, first, second in zip(steps, steps[1:], [*steps[2:], steps[-1]], strict=False):
        if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF") and step.argval == name:
            is_item = first.opname == "LOAD_CONST" and second.opname == "BINARY_SUBSCR"
            if not ((is_item or first.opname == "LOAD_ATTR") and isinstance(first.argval, str)):
                return None
            keys.add(first.argval)
    return keys


def files_imported_by(function: FunctionType) -> Iterator[Path]:
    """The user's modules that `function` imports when it runs. They are not imported here."""
    folders = [
        Path(each) for each in sys.path if not each.startswith((sys.prefix, sys.base_prefix))
    ]
    for module in _named_by(function, "IMPORT_NAME"):
        yield from (folder.absolute() / f"{module.replace('.', '/')}.py" for folder in folders)


def _named_by(function: FunctionType, *operations: str) -> Iterator[str]:
    for step in instructions_in(function.__code__):
        if step.opname.endswith(operations) and not step.argval.startswith("__"):
            yield step.argval

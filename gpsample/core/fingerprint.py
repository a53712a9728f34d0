"""What a user's function depends on, so that its stored results are not used once that changes."""

import contextlib
import dataclasses
import functools
import inspect
import json
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from decimal import Decimal
from fractions import Fraction
from itertools import product
from pathlib import Path, PurePath
from types import FunctionType, ModuleType
from typing import Any

from gpsample.core import bytecode, digests
from gpsample.core.digests import UNKNOWN, State, agree, digest, of_any

Parts = Iterator[tuple[str, Any]]

_PLAIN = (str, bytes, int, float, complex, range, type(None))
_DEEPEST, _MOST_VALUES, _MOST_ITEMS = 12, 5000, 200
_MOST_SLOTS = 50
_MOST_JOINED = 2  # folders before a file's name
_RECENT = 1e6  # seconds, within which a number is taken to have come from the clock
# Another Python compiles the same text differently, so code is compared within a version.
_PYTHON = f"Python {sys.version_info.major}.{sys.version_info.minor}"


def state_of(simulator: Any) -> State:
    """The user's code in `simulator`, and the values and files that it names. This never fails."""
    walk = _Walk()
    walk.visit(simulator, "", 0)
    return walk.found


def changes(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """The names of the things that both states have, and that differ."""
    return [name for name in before if name in now and not agree(before[name], now[name])]


def steady(before: State, after: State) -> State:
    """The state `before` some runs, with `UNKNOWN` for what those changed, such as a counter."""
    kept = (before.keys() & after.keys()) - {*changes(before, after)}
    return {name: before[name] if name in kept else UNKNOWN for name in before | after}


class _Walk:
    """Collects a digest of each value that it reaches. The names are kept in studies' files."""

    def __init__(self) -> None:
        self.found = State()
        self._seen = dict[int, Any]()
        self._folder = Path()  # of the user's code

    def visit(self, value: Any, name: str, depth: int, used: frozenset[str] = frozenset()) -> None:
        """Note `value`. Of a module only the attributes count that its reader has `used`."""
        with contextlib.suppress(Exception):  # a user's object may fail in any way when looked at
            if name and (value is None or not isinstance(value, (*_PLAIN, PurePath))):
                self.found.setdefault(f"the kind of {name}", digest(_kind(value)))
            if isinstance(value, (*_PLAIN, PurePath, Decimal, Fraction)):
                self.found[name] = of_any(*self._ways(value))
            elif hasattr(value, "shape") and not isinstance(value, type | ModuleType):
                self.found[name] = _of_array(value)
                self._note_slots(value, name)
            elif depth <= _DEEPEST and len(self.found) <= _MOST_VALUES:
                self._enter(value, name, depth, used)

    def _enter(self, value: Any, name: str, depth: int, used: frozenset[str]) -> None:
        if id(value) in self._seen and not isinstance(value, ModuleType):
            return
        self._seen[id(value)] = value
        if inspect.isfunction(value):
            used = frozenset(bytecode.names_in(value))
        for part_name, part in self._parts(value, name, used):
            self.visit(part, part_name, depth + 1, used)

    def _parts(self, value: Any, name: str, used: frozenset[str]) -> Parts:
        prefix = f"{name}." if name else ""
        if isinstance(value, ModuleType):
            names = sorted(used & vars(value).keys()) if _is_users(value) else []
            yield from ((prefix + key, vars(value)[key]) for key in names)
        elif inspect.isfunction(value):
            yield from self._of_function(value, name or value.__name__)
        elif inspect.ismethod(value):
            yield name, value.__self__
            yield prefix + value.__name__, value.__func__
        elif isinstance(value, functools.partial):
            yield name, value.func
            yield prefix + "args", value.args
            yield from ((prefix + key, part) for key, part in value.keywords.items())
        elif isinstance(value, Mapping):
            yield from self._of_mapping(value, name)
        elif isinstance(value, list | tuple | set | frozenset):
            yield from self._of_sequence(value, name)
        elif isinstance(value, type):
            yield from _members(value)
        elif (wrapped := inspect.getattr_static(value, "__wrapped__", None)) is not None:
            yield name, value.__wrapped__ if inspect.ismemberdescriptor(wrapped) else wrapped
        else:
            yield from ((prefix + key, part) for key, part in _attributes(value))
            yield name, type(value)

    def _of_function(self, function: FunctionType, name: str) -> Parts:
        if hasattr(function, "__wrapped__"):
            yield name, function.__wrapped__
        if not _is_users(function):
            return
        code = function.__code__
        if self._folder == Path() and os.path.isfile(code.co_filename):  # noqa: PTH113
            self._folder = Path(code.co_filename).absolute().parent
        literals = [step.argval for step in digests.instructions_in(code) if "CONST" in step.opname]
        numbers = [literal for literal in literals if isinstance(literal, float)]
        self.found[f"the code of {name} ({_PYTHON})"] = digests.of_code(code)
        self.found[f"the code of {name} (its numbers)"] = digest(sorted({*map(repr, numbers)}))
        yield f"the defaults of {name}", (function.__defaults__, function.__kwdefaults__)

        named = sorted({*bytecode.globals_in(function)} & function.__globals__.keys())
        values = {key: function.__globals__[key] for key in named}
        for key, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # it has no value yet
                values[key] = cell.cell_contents
        self._note_files([*literals, *values.values(), *bytecode.files_imported_by(function)])
        written = {*bytecode.written_by(function)}
        for key, value in values.items():
            if key not in written:
                label = key if key not in self.found else f"{key} in {name}"
                yield from _parts_read(value, label, bytecode.keys_read(function, key))

    def _of_mapping(self, mapping: Mapping[Any, Any], name: str) -> Parts:
        if "PATH" in mapping:  # a copy of the environment, which differs from shell to shell
            return
        if len(mapping) > _MOST_ITEMS:
            self._note_items([*mapping.values()], name)
        else:
            keys = [key for key in mapping if isinstance(key, _PLAIN)]
            self.found[f"the keys of {name}"] = of_any(keys, sorted(keys, key=repr))
        yield from ((f"{name}[{key!r}]", part) for key, part in [*mapping.items()][:_MOST_ITEMS])

    def _of_sequence(self, sequence: Any, name: str) -> Parts:
        items = sorted(sequence, key=repr) if isinstance(sequence, set | frozenset) else [*sequence]
        self._note_items(items, name)
        self._note_slots(items, name)
        others = [(i, item) for i, item in enumerate(items) if not isinstance(item, _PLAIN)]
        yield from ((f"{name}[{index}]", item) for index, item in others[:_MOST_ITEMS])

    def _note_items(self, items: list[Any], name: str) -> None:
        ways = [self._ways(item if isinstance(item, _PLAIN) else None) for item in items]
        self.found[name] = of_any(*([item[way] for item in ways] for way in range(3)))
        if len(items) > _MOST_ITEMS:  # too many to name one by one
            text = json.dumps(items, default=lambda _: None, skipkeys=True)
            self.found[f"the items of {name}"] = digest(text)

    def _note_slots(self, vector: Any, name: str) -> None:
        """Note each number of a short `vector`, as a run may write its inputs into some of them."""
        if getattr(vector, "ndim", 1) == 1 and len(vector) <= _MOST_SLOTS:
            for index, item in enumerate(vector if isinstance(vector, list) else vector.tolist()):
                if isinstance(item, int | float):
                    self.found[f"{name}[{index}]"] = of_any(*self._ways(item))

    def _note_files(self, values: list[Any]) -> None:
        """Note the files that these `values` name, alone or joined, or lists such as commands."""
        lists = [
            each[:_MOST_ITEMS] if isinstance(each, list | tuple) else [each] for each in values
        ]
        words = [str(word) for each in lists for word in each if isinstance(word, str | PurePath)]
        for start in self._folder, Path():  # the current folder has the last word
            folders = [start]
            for _ in range(_MOST_JOINED):
                deeper = [folder / word for folder in folders for word in words]
                folders = [*dict.fromkeys([*folders, *filter(os.path.isdir, deeper)])]
            for folder, word in product(reversed(folders), words):
                self.found |= digests.of_file(word, folder)

    def _ways(self, value: Any) -> list[Any]:
        """A plain value in three ways: as it is, and twice as it stays when its project moves."""
        if isinstance(value, float) and value % 1 and 0 <= time.time() - value < _RECENT:
            return [value, "a time", "a time"]
        if isinstance(value, str | PurePath) and re.fullmatch(r"tmp\w{8}", PurePath(value).name):
            return [value, "a scratch folder", "a scratch folder"]
        if isinstance(value, int | float) and abs(value) < 2**53:
            return [value, float(value), float(value)]
        if not (isinstance(value, str | PurePath) and PurePath(value).is_absolute()):
            return [value, value, value]
        if digests.is_python(str(value)):
            return [value, "python", "python"]
        if Path(value).parent == Path(tempfile.gettempdir()) and not Path(value).suffix:
            return [value, "a scratch folder", "a scratch folder"]
        return [value, os.path.relpath(value, self._folder), os.path.relpath(value)]


def _parts_read(value: Any, name: str, keys: set[str] | None) -> Parts:
    """`value`; or of settings that a function reads by `keys` alone, only those."""
    if keys and type(value) is dict and keys <= value.keys() and not keys & {*dir(dict)}:
        yield from ((f"{name}[{key!r}]", value[key]) for key in sorted(keys))
    elif keys and type(value).__name__.endswith("Namespace") and keys <= vars(value).keys():
        yield from ((f"{name}.{key}", vars(value)[key]) for key in sorted(keys))
    else:
        yield name, value


def _members(kind: type) -> Parts:
    """The methods and constants of a user's class."""
    for base in filter(_is_users, kind.__mro__):
        for key, member in vars(base).items():
            if not key.startswith("__") or key in ("__init__", "__call__", "__post_init__"):
                is_cached = isinstance(member, functools.cached_property)
                function = member.func if is_cached else getattr(member, "fget", member)
                yield f"{base.__name__}.{key}", function


def _attributes(value: Any) -> list[tuple[str, Any]]:
    """What an object holds. Of a library's, only a model's numbers and weights count."""
    slots = [key for base in type(value).__mro__ for key in vars(base).get("__slots__", ())]
    found = {key: getattr(value, key) for key in slots if key[:2] != "__" and hasattr(value, key)}
    found |= getattr(value, "__dict__", {})
    if dataclasses.is_dataclass(value):
        found = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.repr}
    if {"_parameters", "_buffers", "_modules"} <= found.keys():  # a torch module
        found |= found["_parameters"] | found["_buffers"] | found["_modules"]
        return [(key, part) for key, part in found.items() if not key.startswith("_")]
    if _is_users(type(value)) or type(value).__name__.endswith("Namespace"):
        return [*found.items()]
    if not _is_model(value):  # a logger, a progress bar, a client
        return []
    # A private tuple may be a solver's scratch memory, unless it is the arguments of a call.
    private = {k: part for k, part in found.items() if k[0] == "_" and not k.endswith("_args")}
    skipped = {k for k, part in private.items() if not (hasattr(part, "shape") or _is_model(part))}
    return [
        (k, part) for k, part in found.items() if k not in skipped and not isinstance(part, str)
    ]


def _is_model(value: Any) -> bool:
    """Whether a library's object computes something, as a spline or a distribution does."""
    is_object = not (inspect.isroutine(value) or isinstance(value, type))
    return is_object and (callable(value) or hasattr(value, "predict") or hasattr(value, "cdf"))


def _kind(value: Any) -> str:
    """The name of a library's function, which tells `sin` from `cos`, or else of the type."""
    if isinstance(value, list | tuple) or hasattr(value, "shape"):
        return "sequence"
    if callable(value) and not _is_users(value if inspect.isroutine(value) else type(value)):
        return str(getattr(value, "__name__", type(value).__name__))
    return type(value).__name__


def _of_array(value: Any) -> str:
    array = value.detach().cpu().numpy() if hasattr(value, "detach") else value
    if hasattr(array, "to_csv"):
        return digest(array.to_csv())
    if array.dtype == object:
        return digest([item if isinstance(item, _PLAIN) else None for item in array.flat])
    return digest(repr(array.shape).encode() + array.tobytes())


def _is_users(thing: Any) -> bool:
    """Whether a function, class or module is the user's, and not that of a library or ours."""
    name = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__ or ""
    if name.partition(".")[0] in ("gpsample", "gpsample_kernels", *sys.stdlib_module_names):
        return False
    file = Path(getattr(sys.modules.get(name), "__file__", None) or "")
    return {"site-packages", "dist-packages"}.isdisjoint(file.parts)

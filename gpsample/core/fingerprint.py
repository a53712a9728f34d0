"""What a user's function depends on, so that its stored results are not used once that changes.

Studies store these digests under their names, so neither may change between releases.
"""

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
"""The values that another value refers to, each with its name."""

_PLAIN = (str, bytes, int, float, complex, range, type(None))
_DEEPEST = 12  # references that are followed from the simulator
_MOST_VALUES = 5000  # in a state, beyond which no further object is looked into
_MOST_ITEMS = 200  # of a list or a mapping, that get a digest each
_MOST_ELEMENTS = 50  # in a vector whose numbers get a digest each
_MOST_JOINED = 2  # folders before a file's name
_RECENT = 1e6  # seconds, within which a number is taken to have come from the clock
_FORMS = 3  # in which a plain value is hashed
# Another Python compiles the same text differently, so code is compared within a version.
_PYTHON = f"Python {sys.version_info.major}.{sys.version_info.minor}"


def state_of(simulator: Any) -> State:
    """Return digests of the user's code in `simulator`, and of the values and files that it names.

    This never fails: whatever cannot be looked at is left out.
    """
    walk = _Walk()
    walk.visit(simulator, name="", depth=0)
    return walk.state


def changes(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """Return the names of the things that both states have, and that differ."""
    return [name for name in before if name in now and not agree(before[name], now[name])]


def steady(before: State, after: State) -> State:
    """Return the state `before` some runs, with `UNKNOWN` for what they changed, as a counter."""
    unchanged = (before.keys() & after.keys()) - set(changes(before, after))
    return {name: before[name] if name in unchanged else UNKNOWN for name in before | after}


class _Walk:
    """Follows the references from a simulator, and collects a digest of each value in `state`."""

    def __init__(self) -> None:
        self.state = State()
        self._seen: dict[int, Any] = {}  # holds on to each object, so that its id is not reused
        self._folder = Path()  # of the user's code

    def visit(self, value: Any, name: str, depth: int, used: frozenset[str] = frozenset()) -> None:
        """Note `value`. Of a module only the attributes count that its reader has `used`."""
        with contextlib.suppress(Exception):  # a user's object may fail in any way when looked at
            if name and (value is None or not isinstance(value, (*_PLAIN, PurePath))):
                self.state.setdefault(f"the kind of {name}", digest(_kind(value)))
            if isinstance(value, (*_PLAIN, PurePath, Decimal, Fraction)):
                self.state[name] = of_any(*self._forms(value))
            elif hasattr(value, "shape") and not isinstance(value, type | ModuleType):
                self.state[name] = _array_digest(value)
                self._note_elements(value, name)
            elif depth <= _DEEPEST and len(self.state) <= _MOST_VALUES:
                self._visit_parts(value, name, depth, used)

    def _visit_parts(self, value: Any, name: str, depth: int, used: frozenset[str]) -> None:
        # A module is visited again, as each function may use other attributes of it.
        if id(value) in self._seen and not isinstance(value, ModuleType):
            return
        self._seen[id(value)] = value
        if inspect.isfunction(value):
            used = frozenset(bytecode.names_in(value))
        for part_name, part in self._parts(value, name, used):
            self.visit(part, name=part_name, depth=depth + 1, used=used)

    def _parts(self, value: Any, name: str, used: frozenset[str]) -> Parts:
        prefix = f"{name}." if name else ""
        if isinstance(value, ModuleType):
            if _is_users(value):
                for key in sorted(used & vars(value).keys()):
                    yield prefix + key, vars(value)[key]
        elif inspect.isfunction(value):
            yield from self._function_parts(value, name or value.__name__)
        elif inspect.ismethod(value):
            yield name, value.__self__
            yield prefix + value.__name__, value.__func__
        elif isinstance(value, functools.partial):
            yield name, value.func
            yield prefix + "args", value.args
            for key, argument in value.keywords.items():
                yield prefix + key, argument
        elif isinstance(value, Mapping):
            yield from self._mapping_parts(value, name)
        elif isinstance(value, list | tuple | set | frozenset):
            yield from self._sequence_parts(value, name)
        elif isinstance(value, type):
            yield from _class_parts(value)
        else:
            yield from _object_parts(value, name)

    def _function_parts(self, function: FunctionType, name: str) -> Parts:
        """Note a function's code and files, and yield its defaults and the variables it reads."""
        if hasattr(function, "__wrapped__"):
            yield name, function.__wrapped__
        if not _is_users(function):
            return
        code = function.__code__
        if self._folder == Path() and os.path.isfile(code.co_filename):  # noqa: PTH113
            self._folder = Path(code.co_filename).absolute().parent
        literals = [step.argval for step in digests.instructions_in(code) if "CONST" in step.opname]
        numbers = {repr(literal) for literal in literals if isinstance(literal, float)}
        self.state[f"the code of {name} ({_PYTHON})"] = digests.of_code(code)
        self.state[f"the code of {name} (its numbers)"] = digest(sorted(numbers))
        yield f"the defaults of {name}", (function.__defaults__, function.__kwdefaults__)

        variables = _outer_variables(function)
        self._note_files([*literals, *variables.values(), *bytecode.files_imported_by(function)])
        written = set(bytecode.written_by(function))
        for key, value in variables.items():
            if key not in written:
                label = f"{key} in {name}" if key in self.state else key
                yield from _parts_read(value, label, bytecode.keys_read(function, key))

    def _mapping_parts(self, mapping: Mapping[Any, Any], name: str) -> Parts:
        if "PATH" in mapping:  # a copy of the environment, which differs from shell to shell
            return
        if len(mapping) > _MOST_ITEMS:
            self._note_items(list(mapping.values()), name)
        else:
            keys = [key for key in mapping if isinstance(key, _PLAIN)]
            self.state[f"the keys of {name}"] = of_any(keys, sorted(keys, key=repr))
        for key, item in list(mapping.items())[:_MOST_ITEMS]:
            yield f"{name}[{key!r}]", item

    def _sequence_parts(self, sequence: Any, name: str) -> Parts:
        is_set = isinstance(sequence, set | frozenset)
        items = sorted(sequence, key=repr) if is_set else list(sequence)
        self._note_items(items, name)
        self._note_elements(items, name)
        objects = [(i, item) for i, item in enumerate(items) if not isinstance(item, _PLAIN)]
        for index, item in objects[:_MOST_ITEMS]:
            yield f"{name}[{index}]", item

    def _note_items(self, items: list[Any], name: str) -> None:
        """Note the plain values among the `items`, all in one digest."""
        item_forms = [self._forms(item if isinstance(item, _PLAIN) else None) for item in items]
        list_forms = [[forms[index] for forms in item_forms] for index in range(_FORMS)]
        self.state[name] = of_any(*list_forms)
        if len(items) > _MOST_ITEMS:  # too many to name one by one
            text = json.dumps(items, default=lambda _: None, skipkeys=True)
            self.state[f"the items of {name}"] = digest(text)

    def _note_elements(self, vector: Any, name: str) -> None:
        """Note each number of a short `vector`, as a run may write its inputs into some of them."""
        if getattr(vector, "ndim", 1) != 1 or len(vector) > _MOST_ELEMENTS:
            return
        elements = vector if isinstance(vector, list) else vector.tolist()
        for index, element in enumerate(elements):
            if isinstance(element, int | float):
                self.state[f"{name}[{index}]"] = of_any(*self._forms(element))

    def _note_files(self, values: list[Any]) -> None:
        """Note the files that these `values` name, alone or joined, or lists such as commands."""
        words = []
        for value in values:
            items = value[:_MOST_ITEMS] if isinstance(value, list | tuple) else [value]
            words += [str(item) for item in items if isinstance(item, str | PurePath)]
        for start in self._folder, Path():  # the current folder has the last word
            for folder, word in product(reversed(_folders_named(words, start)), words):
                self.state |= digests.of_file(word, folder)

    def _forms(self, value: Any) -> list[Any]:
        """Return a plain value as it is, and in two forms that stay when its project moves."""
        if isinstance(value, float) and value % 1 and 0 <= time.time() - value < _RECENT:
            return [value, "a time", "a time"]
        if isinstance(value, str | PurePath) and re.fullmatch(r"tmp\w{8}", PurePath(value).name):
            return [value, "a scratch folder", "a scratch folder"]
        if isinstance(value, int | float) and abs(value) < 2**53:  # a float holds it exactly
            return [value, float(value), float(value)]
        if not (isinstance(value, str | PurePath) and PurePath(value).is_absolute()):
            return [value, value, value]
        if digests.is_python(str(value)):
            return [value, "python", "python"]
        if Path(value).parent == Path(tempfile.gettempdir()) and not Path(value).suffix:
            return [value, "a scratch folder", "a scratch folder"]
        return [value, os.path.relpath(value, self._folder), os.path.relpath(value)]


def _outer_variables(function: FunctionType) -> dict[str, Any]:
    """Return the values of the globals that `function` names, and of its closure, by name."""
    names = sorted(set(bytecode.globals_in(function)) & function.__globals__.keys())
    variables = {name: function.__globals__[name] for name in names}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it has no value yet
            variables[name] = cell.cell_contents
    return variables


def _folders_named(words: list[str], start: Path) -> list[Path]:
    """Return `start`, and the folders that are reached from it by joining some of the `words`."""
    folders = [start]
    for _ in range(_MOST_JOINED):
        deeper = [folder / word for folder in folders for word in words]
        folders = list(dict.fromkeys([*folders, *filter(os.path.isdir, deeper)]))
    return folders


def _parts_read(value: Any, name: str, keys: set[str] | None) -> Parts:
    """Yield `value`; or if it holds settings that a function reads by `keys` alone, only those."""
    if keys and type(value) is dict and keys <= value.keys() and keys.isdisjoint(dir(dict)):
        for key in sorted(keys):
            yield f"{name}[{key!r}]", value[key]
    elif keys and _is_namespace(value) and keys <= vars(value).keys():
        for key in sorted(keys):
            yield f"{name}.{key}", vars(value)[key]
    else:
        yield name, value


def _class_parts(kind: type) -> Parts:
    """Yield the methods and constants of a user's class, and of the user's classes above it."""
    for base in filter(_is_users, kind.__mro__):
        for key, member in vars(base).items():
            if not key.startswith("__") or key in ("__init__", "__call__", "__post_init__"):
                is_cached = isinstance(member, functools.cached_property)
                function = member.func if is_cached else getattr(member, "fget", member)
                yield f"{base.__name__}.{key}", function


def _object_parts(value: Any, name: str) -> Parts:
    """Yield the function that a decorator's object wraps; of any other, its attributes and type."""
    wrapped = inspect.getattr_static(value, "__wrapped__", None)
    if wrapped is not None:
        yield name, value.__wrapped__ if inspect.ismemberdescriptor(wrapped) else wrapped
        return
    prefix = f"{name}." if name else ""
    for key, attribute in _relevant_attributes(value).items():
        yield prefix + key, attribute
    yield name, type(value)


def _relevant_attributes(value: Any) -> dict[str, Any]:
    """Return what an object holds. Of a library's, only a model's numbers and weights count."""
    attributes = _attributes(value)
    if {"_parameters", "_buffers", "_modules"} <= attributes.keys():  # a torch module
        attributes |= attributes["_parameters"] | attributes["_buffers"] | attributes["_modules"]
        return {key: part for key, part in attributes.items() if not key.startswith("_")}
    if _is_users(type(value)) or _is_namespace(value):
        return attributes
    if not _is_model(value):  # a logger, a progress bar, a client
        return {}
    return {key: part for key, part in attributes.items() if _defines_model(key, part)}


def _attributes(value: Any) -> dict[str, Any]:
    """Return an object's slots and its `__dict__`, or the fields that a dataclass shows."""
    slots = [key for base in type(value).__mro__ for key in vars(base).get("__slots__", ())]
    filled = [key for key in slots if not key.startswith("__") and hasattr(value, key)]
    attributes = {key: getattr(value, key) for key in filled}
    attributes |= getattr(value, "__dict__", {})
    if dataclasses.is_dataclass(value):
        shown = [field.name for field in dataclasses.fields(value) if field.repr]
        return {key: getattr(value, key) for key in shown}
    return attributes


def _defines_model(key: str, attribute: Any) -> bool:
    """Return whether this attribute of a library's model bears on what it computes."""
    # A private tuple may be a solver's scratch memory, unless it is the arguments of a call.
    is_private = key[0] == "_" and not key.endswith("_args")
    if is_private and not (hasattr(attribute, "shape") or _is_model(attribute)):
        return False
    return not isinstance(attribute, str)


def _is_model(value: Any) -> bool:
    """Return whether a library's object computes something, as a spline or a distribution does."""
    is_object = not (inspect.isroutine(value) or isinstance(value, type))
    return is_object and (callable(value) or hasattr(value, "predict") or hasattr(value, "cdf"))


def _is_namespace(value: Any) -> bool:
    return type(value).__name__.endswith("Namespace")


def _kind(value: Any) -> str:
    """Return the name of a library's function, which tells sin from cos, or else of the type."""
    if isinstance(value, list | tuple) or hasattr(value, "shape"):
        return "sequence"
    if callable(value) and not _is_users(value if inspect.isroutine(value) else type(value)):
        return str(getattr(value, "__name__", type(value).__name__))
    return type(value).__name__


def _array_digest(value: Any) -> str:
    """Return the digest of a tensor, a frame or a NumPy array."""
    array = value.detach().cpu().numpy() if hasattr(value, "detach") else value
    if hasattr(array, "to_csv"):
        return digest(array.to_csv())
    if array.dtype == object:
        return digest([item if isinstance(item, _PLAIN) else None for item in array.flat])
    return digest(repr(array.shape).encode() + array.tobytes())


def _is_users(thing: Any) -> bool:
    """Return whether a function, class or module is the user's, and not a library's or ours."""
    name = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__ or ""
    if name.partition(".")[0] in ("gpsample", "gpsample_kernels", *sys.stdlib_module_names):
        return False
    file = Path(getattr(sys.modules.get(name), "__file__", None) or "")
    return {"site-packages", "dist-packages"}.isdisjoint(file.parts)

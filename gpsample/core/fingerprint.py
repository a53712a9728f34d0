"""What a user's function depends on, so that results are not reused once that has changed."""

import dataclasses
import functools
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from types import CodeType, ModuleType
from typing import Any

State = dict[str, str]
"""A digest of each value that something depends on, by a name such as "args.beta"."""

UNKNOWN = "?"  # in place of the digest of what cannot be looked into
_PLAIN = (str, bytes, int, float, complex, range, type(None))
_READS = {"open", "load", "loadtxt", "read_csv", "read_text", "read_bytes", "environ", "getenv"}
_LIBRARIES = tuple({sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")})
_DEEPEST, _MOST_VALUES, _MOST_ITEMS = 12, 5000, 200


def state_of(thing: Any, name: str = "") -> State:
    """The user's own code in `thing`, and the globals, attributes and weights that it reads."""
    walk = _Walk()
    walk.visit(thing, name, 0)
    return walk.found


def changes(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """The names of the values that both states have, and that differ."""
    return [name for name, digest in before.items() if now.get(name, digest) != digest]


def steady(before: State, after: State) -> State:
    """The state `before` some runs, less what those changed themselves, such as a counter."""
    return {name: digest for name, digest in before.items() if after.get(name) == digest}


def digest(data: Any) -> str:
    """A short hash of some bytes, or of a value as Python writes it."""
    return hashlib.sha256(data if isinstance(data, bytes) else repr(data).encode()).hexdigest()[:12]


class _Walk:
    def __init__(self) -> None:
        self.found, self._seen = State(), dict[int, Any]()

    def visit(self, value: Any, name: str, depth: int, used: frozenset[str] = frozenset()) -> None:
        """Note `value`. Of a module only the attributes count that its reader has `used`."""
        try:
            self._look_into(value, name, depth, used)
        except Exception:  # a user's object may fail in any way when it is looked at
            self.found[name] = UNKNOWN

    def _look_into(self, value: Any, name: str, depth: int, used: frozenset[str]) -> None:
        if isinstance(value, _PLAIN):
            self.found[name] = digest(value)
        elif hasattr(value, "shape") and not isinstance(value, type | ModuleType):
            self.found[name] = _of_array(value)
        elif depth > _DEEPEST or len(self.found) > _MOST_VALUES:
            self.found["the rest"] = UNKNOWN
        elif isinstance(value, ModuleType) or id(value) not in self._seen:
            self._seen[id(value)] = value
            if inspect.isfunction(value) and _is_own(value):
                used = frozenset(_names_in(value.__code__))
            for part_name, part in self._parts(value, name, used):
                self.visit(part, part_name, depth + 1, used)

    def _parts(self, value: Any, name: str, used: frozenset[str]) -> Iterator[tuple[str, Any]]:
        prefix = f"{name}." * bool(name)
        if isinstance(value, ModuleType):
            own = sorted(used & {*vars(value)}) if _is_own(value) else []
            yield from ((prefix + key, vars(value)[key]) for key in own)
        elif inspect.isfunction(value):
            yield from self._of_function(value, name or value.__name__, used)
        elif inspect.ismethod(value):
            yield from [(name, value.__self__), (prefix + value.__name__, value.__func__)]
        elif isinstance(value, functools.partial):
            yield from [(name, value.func), (prefix + "args", value.args)]
            yield from ((prefix + key, part) for key, part in value.keywords.items())
        elif isinstance(value, Mapping | list | tuple | set | frozenset):
            yield from self._of_collection(value, name)
        elif isinstance(value, type):
            for kind in filter(_is_own, value.__mro__):
                members = ((k, getattr(v, "fget", v)) for k, v in vars(kind).items())
                special = ("__init__", "__call__", "__post_init__")
                wanted = (pair for pair in members if pair[0][:2] != "__" or pair[0] in special)
                yield from ((f"{kind.__name__}.{key}", part) for key, part in wanted)
        else:
            yield from ((prefix + key, part) for key, part in _attributes(value))
            yield name, type(value)
            if callable(value) and not hasattr(value, "__dict__") and " at 0x" in repr(value):
                self.found[name] = UNKNOWN

    def _of_function(self, own: Any, name: str, used: frozenset[str]) -> Iterator[tuple[str, Any]]:
        if hasattr(own, "__wrapped__"):
            yield name, own.__wrapped__
        if not _is_own(own):
            return
        # Another Python compiles the same text differently.
        version = "{}.{}".format(*sys.version_info)
        self.found[f"the code of {name} (Python {version})"] = digest(_of_code(own.__code__))
        if used & _READS:
            self.found[f"what {name} reads from outside"] = UNKNOWN
        yield f"the defaults of {name}", (own.__defaults__, own.__kwdefaults__)
        held = dict(zip(own.__code__.co_freevars, own.__closure__ or (), strict=True))
        values = {key: own.__globals__[key] for key in sorted(used) if key in own.__globals__}
        values |= {
            key: cell.cell_contents for key, cell in held.items() if "empty" not in repr(cell)
        }
        for key, value in values.items():
            yield key if key not in self.found else f"{key} in {name}", value

    def _of_collection(self, values: Any, name: str) -> Iterator[tuple[str, Any]]:
        ordered = sorted(values, key=repr) if isinstance(values, set | frozenset) else values
        items = [*(values.items() if isinstance(values, Mapping) else enumerate(ordered))]
        if not isinstance(values, Mapping) or len(items) > _MOST_ITEMS:
            self.found[name] = digest([v if isinstance(v, _PLAIN) else None for _, v in items])
            items = [item for item in items if not isinstance(item[1], _PLAIN)]
        else:
            self.found[f"the keys of {name}"] = digest([k for k in values if isinstance(k, _PLAIN)])
        if len(items) > _MOST_ITEMS:
            self.found[f"the rest of {name}"] = UNKNOWN
        yield from ((f"{name}[{key!r}]", part) for key, part in items[:_MOST_ITEMS])


def _attributes(value: Any) -> list[tuple[str, Any]]:
    """An object's own values. Of a library's, only the public ones and a torch module's weights."""
    if dataclasses.is_dataclass(value):
        return [(f.name, getattr(value, f.name)) for f in dataclasses.fields(value) if f.repr]
    slots = {k: getattr(value, k) for k in getattr(value, "__slots__", ()) if hasattr(value, k)}
    found = dict(getattr(value, "__dict__", slots))
    if is_module := {"_parameters", "_buffers", "_modules"} <= found.keys():
        found |= found["_parameters"] | found["_buffers"] | found["_modules"]
    private = _is_own(type(value)) and not is_module
    return [(key, part) for key, part in found.items() if private or key[0] != "_"]


def _of_array(value: Any) -> str:
    try:
        plain = value.detach().cpu().numpy() if hasattr(value, "detach") else value
        return digest(plain.to_csv() if hasattr(plain, "to_csv") else _bytes_of(plain))
    except (AttributeError, TypeError):
        return UNKNOWN


def _bytes_of(array: Any) -> Any:
    return array.tolist() if array.dtype == object else repr(array.shape).encode() + array.tobytes()


def _of_code(code: CodeType) -> list[Any]:
    constants = [_of_code(c) if isinstance(c, CodeType) else c for c in code.co_consts]
    constants = [sorted(c, key=repr) if isinstance(c, frozenset) else c for c in constants]
    return [code.co_code, constants, code.co_names]


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names_in(inner) if isinstance(inner, CodeType) else ()


def _is_own(thing: Any) -> bool:
    """Whether a function, class or module is the user's, and not that of a library or ours."""
    name = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__ or ""
    if name.partition(".")[0] in ("gpsample", "gpsample_kernels", *sys.stdlib_module_names):
        return False
    return not str(getattr(sys.modules.get(name), "__file__", "")).startswith(_LIBRARIES)

"""Checking settings, and reading the short form `name:option=value` that names an object."""

import inspect
import math
import numbers
import re
from collections.abc import Callable, Mapping
from dataclasses import Field, fields
from functools import partial
from types import FunctionType
from typing import Annotated, Any, TypeVar

from gpsample.core.errors import InputError, unknown

T = TypeVar("T")


def whole(value: Any, name: str, least: int = 1, most: float = math.inf) -> int:
    """Return `value` as an int from `least` to `most`, or refuse it under this `name`."""
    integral = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (integral and least <= value <= most):
        wanted = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {wanted}, not {value!r}.")
    return int(value)


def real(value: Any, name: str, least: float = -math.inf, *, infinite: bool = False) -> float:
    """Return `value` as a float of at least `least`, which is finite unless `infinite` allows."""
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not (number >= least and (infinite or math.isfinite(number))):
        wanted = "a number" if infinite else "a finite number"
        bound = f" of at least {least:g}" if least > -math.inf else ""
        raise InputError(f"{name} must be {wanted}{bound}, not {value!r}.")
    return number


def probability(value: Any, name: str) -> float:
    """Return `value` as a float strictly between 0 and 1, or refuse it under this `name`."""
    number = real(value, name)
    if not 0 < number < 1:
        raise InputError(f"{name} is a probability and must lie between 0 and 1, not {value}.")
    return number


def flag(value: Any, name: str) -> bool:
    """Return `value` as a bool. It must be true or false and not merely truthy."""
    if value not in (True, False):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


class Check(partial[Any]):
    """A test of an option, such as `whole`, for an `Annotated` field of `Settings`."""


Count = Annotated[int, Check(whole)]
Several = Annotated[int, Check(whole, least=2)]
NonNegative = Annotated[float, Check(real, least=0)]
Flag = Annotated[bool, Check(flag)]


class Settings:
    """The base of a dataclass whose fields are checked by the `Check` in their annotations.

    A subclass's method or property that has no docstring gets that of the one it overrides.
    """

    def __init_subclass__(cls) -> None:
        for name, member in vars(cls).items():
            if isinstance(member, FunctionType | property) and not member.__doc__:
                overridden = getattr(super(cls, cls), name, None)
                member.__doc__ = getattr(overridden, "__doc__", None)

    def __post_init__(self: Any) -> None:
        for setting in fields(self):
            for check in getattr(setting.type, "__metadata__", ()):
                if isinstance(check, Check):
                    check(getattr(self, setting.name), setting.name)


ADDED_LATER = {"added later": True}
"""The metadata of a field that stored settings leave out while it has its default.

The same settings then read the same in the files of every release.
"""


def is_left_out(setting: "Field[Any]", value: Any) -> bool:
    """Return whether the field was `ADDED_LATER`, and this `value` is its default."""
    return setting.metadata == ADDED_LATER and value == setting.default


def parameters_of(function: Callable[..., Any]) -> list[str]:
    """Return the names of a function's parameters; none for a built-in one with no signature."""
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:
        return []


def required_of(function: Callable[..., Any]) -> list[str]:
    """Return the names of the parameters that a call of `function` must give."""
    return [
        parameter.name
        for parameter in inspect.signature(function).parameters.values()
        if parameter.default is parameter.empty
        and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    ]


def name_in(text: str) -> str:
    """Return the name that a short form begins with, spelled as a registry has it."""
    name = _pieces(text)[0]
    return name.lower().replace("_", "-")


def build(text: str, registry: Mapping[str, Callable[..., T]], kind: str, /, **more: Any) -> T:
    """Call the `registry` entry that `text` names, and return what it makes.

    Args:
        text: A name and its arguments, as in "band:20:30" or "qor:spread=false".
        kind: What the registry holds, for errors.
        more: Further arguments, which override those in the text.
    """
    name, *arguments = _pieces(text)
    factory = registry.get(name_in(name))
    if factory is None:
        raise unknown(kind, name, registry)
    positional, named = _read_arguments(arguments)
    named |= more
    signature = inspect.signature(factory)
    for key in named:
        if key not in signature.parameters:
            raise unknown(f"{name} option", key, signature.parameters)
    try:
        signature.bind(*positional, **named)
    except TypeError as error:
        takes = ", ".join(signature.parameters) or "no options"
        raise InputError(f"Cannot read the {kind} {text!r}: {error}; it takes {takes}.") from None
    return factory(*positional, **named)


def _pieces(text: str) -> list[str]:
    """Return the name and the arguments of a short form. A comma does as well as a colon."""
    return [piece.strip() for piece in re.split("[:,]", text)]


def _read_arguments(arguments: list[str]) -> tuple[list[Any], dict[str, Any]]:
    """Return the values of the `arguments` that have no name, and by name those that have."""
    positional = []
    named = {}
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if equals:
            named[key.strip().replace("-", "_")] = literal(value.strip())
        else:
            positional.append(literal(argument))
    return positional, named


def resolve(given: T | str, registry: Mapping[str, T], kind: str) -> T:
    """Return the `registry` entry that `given` names, or `given` itself if it is no name."""
    if not isinstance(given, str):
        return given
    if given not in registry:
        raise unknown(kind, given, registry)
    return registry[given]


def literal(text: str) -> Any:
    """Return the number, truth value or None that `text` spells; otherwise the text."""
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            pass
    return {"true": True, "false": False, "none": None}.get(text.lower(), text)

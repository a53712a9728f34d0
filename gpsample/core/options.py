"""Checking settings, and reading the short form `name:option=value` that names an object."""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import partial
from types import FunctionType
from typing import Annotated, Any, TypeVar

from gpsample.core.errors import InputError, unknown

T = TypeVar("T")


def whole(value: Any, name: str, least: int = 1, most: float = math.inf) -> int:
    """`value` as an int from `least` to `most`."""
    integral = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (integral and least <= value <= most):
        wanted = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {wanted}, not {value!r}.")
    return int(value)


def real(value: Any, name: str, least: float = -math.inf, *, infinite: bool = False) -> float:
    """`value` as a float of at least `least`, which is finite unless `infinite` allows."""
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
    """`value` as a float strictly between 0 and 1."""
    if not 0 < (number := real(value, name)) < 1:
        raise InputError(f"{name} is a probability and must lie between 0 and 1, not {value}.")
    return number


def flag(value: Any, name: str) -> bool:
    """`value`, which must be true or false and not merely truthy."""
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
    """A dataclass that checks its `Annotated` fields. Overriding methods inherit docstrings."""

    def __init_subclass__(cls) -> None:
        for name, member in vars(cls).items():
            if isinstance(member, FunctionType | property) and not member.__doc__:
                member.__doc__ = getattr(getattr(super(cls, cls), name, None), "__doc__", None)

    def __post_init__(self: Any) -> None:
        for field in fields(self):
            for check in getattr(field.type, "__metadata__", ()):
                if isinstance(check, Check):
                    check(getattr(self, field.name), field.name)


def parameters_of(function: Callable[..., Any]) -> list[str]:
    """The names of its parameters; none for a built-in function without a signature."""
    try:
        return [*inspect.signature(function).parameters]
    except ValueError:
        return []


def required_of(function: Callable[..., Any]) -> list[str]:
    """The names of the parameters that a call must give."""
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.default is p.empty and "VAR" not in p.kind.name]


def name_in(text: str) -> str:
    """The name that a short form begins with, as a registry has it."""
    return text.replace(",", ":").partition(":")[0].strip().lower().replace("_", "-")


def build(text: str, registry: Mapping[str, Callable[..., T]], kind: str, /, **more: Any) -> T:
    """Call the `registry` entry that `text` names, as in "band:20:30" or "qor:spread=false"."""
    name, *parts = (part.strip() for part in text.replace(",", ":").split(":"))
    if (factory := registry.get(name_in(name))) is None:
        raise unknown(kind, name, registry)
    signature = inspect.signature(factory)
    positional, named = [], {}
    for part in parts:
        key, equals, value = (piece.strip() for piece in part.partition("="))
        if not equals:
            positional.append(literal(part))
        else:
            named[key.replace("-", "_")] = literal(value)
    for key in (named := named | more):
        if key not in signature.parameters:
            raise unknown(f"{name} option", key, signature.parameters)
    try:
        signature.bind(*positional, **named)
    except TypeError as error:
        takes = ", ".join(signature.parameters) or "no options"
        raise InputError(f"Cannot read the {kind} {text!r}: {error}; it takes {takes}.") from None
    return factory(*positional, **named)


def resolve(given: T | str, registry: Mapping[str, T], kind: str) -> T:
    """`given` itself, or the `registry` entry that it names."""
    if isinstance(given, str) and given not in registry:
        raise unknown(kind, given, registry)
    return registry[given] if isinstance(given, str) else given


def literal(text: str) -> Any:
    """The number, truth value or None that `text` spells; otherwise the text."""
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            pass
    return {"true": True, "false": False, "none": None}.get(text.lower(), text)

"""Our own settings as text, by which a folder knows them. A user's objects are left alone."""

import dataclasses
import functools
import inspect
import numbers
from typing import Any

import numpy as np
import torch

from gpsample.core import options

YOURS = "<your "  # begins what stands for a user's object
_DEEPEST = 14


def describe(value: Any, depth: int = _DEEPEST) -> str:
    """Return `value` as a text that is the same in every process and release.

    An object of a user's or another library's gives only its kind, as in "<your function>". Such a
    thing is known by what it does. Whatever is nested more than `depth` deep is left out.
    """
    if depth == 0:
        return "…"
    nested = functools.partial(describe, depth=depth - 1)
    kind = type(value)

    # Plain data. The types are exact, since a user's subclass may run code of its own.
    if kind in (torch.Tensor, np.ndarray):
        return repr(value.tolist())
    if kind is dict or (issubclass(kind, dict) and _is_ours(kind)):
        return "{" + ", ".join(f"{key}: {nested(item)}" for key, item in value.items()) + "}"
    if kind is list or issubclass(kind, tuple):
        return "[" + ", ".join(nested(item) for item in value) + "]"
    if value is None or issubclass(kind, str | numbers.Number | np.generic | range):
        return repr(value)

    # Code.
    if kind is functools.partial:
        return nested([value.func, value.args, value.keywords])
    if issubclass(kind, type):
        return value.__qualname__ if _is_ours(value) else f"{YOURS}{value.__name__}>"
    if inspect.isfunction(value) and _is_ours(value):
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__qualname__ + nested(captured)

    # Other objects.
    if not _is_ours(kind):
        return f"{YOURS}{kind.__name__}>"
    if dataclasses.is_dataclass(value):
        return nested(kind) + nested(_shown_fields(value))
    if " at 0x" in repr(value):  # it has only the default repr, with its address
        public = {name: item for name, item in vars(value).items() if not name.startswith("_")}
        return nested(kind) + nested(public)
    return repr(value)


def _shown_fields(instance: Any) -> dict[str, Any]:
    """Return the fields of its repr, but for those that are None, as a newly added one is."""
    names = [
        field.name
        for field in dataclasses.fields(instance)
        if field.repr and not options.is_left_out(field, getattr(instance, field.name))
    ]
    values = {name: getattr(instance, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _is_ours(definition: Any) -> bool:
    return str(definition.__module__).startswith("gpsample.")

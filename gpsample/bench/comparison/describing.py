"""Our own settings as text, by which a folder knows them. A user's objects are left alone."""

import dataclasses
import functools
import inspect
import numbers
from typing import Any

import numpy as np
import torch

YOURS = "<your "  # begins what stands for a user's object
_DEEPEST = 14


def describe(thing: Any, depth: int = _DEEPEST) -> str:
    """`thing` in words that are the same in every process and release.

    An object of a user's or another library's gives only its kind, as in "<your function>". Such a
    thing is known by what it does.
    """
    inner = functools.partial(describe, depth=depth - 1)
    kind = type(thing)
    if depth == 0:
        return "…"
    if kind in (torch.Tensor, np.ndarray):
        return repr(thing.tolist())
    if kind is dict or (issubclass(kind, dict) and _is_ours(kind)):
        return "{" + ", ".join(f"{k}: {inner(v)}" for k, v in thing.items()) + "}"
    if kind is list or issubclass(kind, tuple):
        return "[" + ", ".join(map(inner, thing)) + "]"
    if kind is functools.partial:
        return inner([thing.func, thing.args, thing.keywords])
    if thing is None or issubclass(kind, str | numbers.Number | np.generic | range):
        return repr(thing)
    if issubclass(kind, type):
        return thing.__qualname__ if _is_ours(thing) else f"{YOURS}{thing.__name__}>"
    if inspect.isfunction(thing) and _is_ours(thing):
        held = [cell.cell_contents for cell in thing.__closure__ or ()]
        return thing.__qualname__ + inner(held)
    if not _is_ours(kind):
        return f"{YOURS}{kind.__name__}>"
    if dataclasses.is_dataclass(thing):
        fields = {f.name: getattr(thing, f.name) for f in dataclasses.fields(thing) if f.repr}
        return inner(kind) + inner({k: v for k, v in fields.items() if v is not None})
    if " at 0x" in repr(thing):
        return inner(kind) + inner({k: v for k, v in vars(thing).items() if k[0] != "_"})
    return repr(thing)


def _is_ours(definition: Any) -> bool:
    return str(definition.__module__).startswith("gpsample.")

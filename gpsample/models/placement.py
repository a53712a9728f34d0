"""Where a model's answers go, so that a script runs unchanged with or without a GPU.

A model that answers this way has a `device`, on which it computes, and a `home`: the device of the
data that its user holds, or None if that is the same.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from gpsample.core.arrays import CPU, Values, as_tensor, map_tensors

Method = TypeVar("Method", bound=Callable[..., Any])


def on_query_device(method: Method) -> Method:
    """Answer on the device of the points `x`; on the CPU, if they are not a tensor."""

    @wraps(method)
    def answer(self: Any, x: Values, *more: Any, **named: Any) -> Any:
        target = x.device if isinstance(x, Tensor) else CPU
        if self.home is None and target == self.device:
            return method(self, x, *more, **named)
        read = as_tensor(x, "x") if self.space is None else self.space.read(x, query=True)
        return _moved(method(_in_place(self), read.to(self.device), *more, **named), target)

    return cast(Method, answer)


def at_home(method: Method) -> Method:
    """Answer on the model's `home` device."""

    @wraps(method)
    def answer(self: Any, *given: Any, **named: Any) -> Any:
        if self.home is None:
            return method(self, *given, **named)
        return _moved(method(_in_place(self), *given, **named), self.home)

    return cast(Method, answer)


def home_for(device: torch.device) -> torch.device | None:
    """The `home` of a model on `device`, whose user's data is on the CPU."""
    return None if device == CPU else CPU


def _in_place(model: Any) -> Any:
    """The same model, whose calls to itself stay on its device."""
    if model.home is not None and "_in_place" not in vars(model):
        vars(model)["_in_place"] = replace(model, home=None)
    return vars(model).get("_in_place", model)


def _moved(answer: Any, device: torch.device) -> Any:
    if isinstance(answer, dict):
        return {name: _moved(part, device) for name, part in answer.items()}
    if type(answer) is tuple:
        return tuple(_moved(part, device) for part in answer)
    return map_tensors(lambda tensor: tensor.to(device), answer)

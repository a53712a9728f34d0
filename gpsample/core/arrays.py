"""Turning what users pass into float64 tensors, and saying what is wrong when it cannot be done."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from gpsample.core.errors import InputError
from gpsample_kernels import threads_for, transformed

Values: TypeAlias = Any
"""A tensor, a NumPy array, a pandas frame or series, or nested lists of numbers."""

T = TypeVar("T")

CPU = torch.device("cpu")


class Prediction(NamedTuple):
    """The mean and standard deviation [..., m] of the noise-free function."""

    mean: Tensor
    std: Tensor


Predictor = Callable[[Tensor], Prediction]
"""A pure function of points [..., m, d]: its state is frozen, and it checks and caches nothing."""


def as_tensor(
    values: Values, name: str, device: torch.device | None = None, allow_complex: bool = False
) -> Tensor:
    """`values` as float64 on `device`. By default a tensor stays where it is, the rest on CPU."""
    if isinstance(values, list | tuple) and values and all(isinstance(v, Tensor) for v in values):
        if len({value.shape for value in values}) > 1:
            raise InputError(f"{name} must be rectangular, but its rows differ in shape.")
        values = torch.stack(list(values))
    if not isinstance(values, Tensor):
        try:
            array = np.array(values, order="C")
            if array.dtype == object:  # an integer beyond any float is infinite
                array = np.vectorize(_bounded, [object])(array)
            array = array if array.dtype.kind == "c" else array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be a rectangular array of numbers: {error}.") from None
        values = torch.from_numpy(array)
    if values.is_complex() and allow_complex:
        return values.to(device=device or values.device, dtype=torch.complex128)
    if values.is_complex():
        raise InputError(f"{name} must be real, but it is complex; pass its parts separately.")
    return values.to(device=device or values.device, dtype=torch.float64)


def _bounded(value: Any) -> Any:
    return math.inf * (-1) ** (value < 0) if type(value) is int and abs(value) > 1e308 else value


def require_finite(rows: Tensor, name: str) -> None:
    """Raise an error that names the first row of `rows` [..., n, d] with a NaN or an infinity."""
    if transformed() or math.isfinite(rows.detach().sum()):  # far quicker than asking each
        return
    if (bad := ~rows.isfinite()).any():
        *entry, row, _ = place = bad.nonzero()[0].tolist()
        where = f"row {row}" + (f" of batch entry {entry}" if entry else "")
        found = rows[tuple(place)].item()
        raise InputError(f"{name} must be finite, but {where} holds {found}; remove or fix it.")


def map_tensors(function: Callable[[Tensor], Tensor], value: T) -> T:
    """`value` with `function` applied to its tensors, through dataclasses and named tuples."""
    item: Any = value
    if isinstance(item, Tensor):
        item = function(item)
    elif isinstance(item, tuple) and hasattr(item, "_fields"):
        item = type(item)(*(map_tensors(function, field) for field in item))
    elif dataclasses.is_dataclass(type(item)):
        names = (field.name for field in dataclasses.fields(item))
        mapped = {name: map_tensors(function, getattr(item, name)) for name in names}
        item = dataclasses.replace(item, **mapped)
    return item


def mean_and_error(values: Any) -> tuple[Any, Any]:
    """The mean of an array along its last axis, and the standard error of that. NaN is left out."""
    with warnings.catch_warnings(action="ignore"), np.errstate(invalid="ignore"):
        count = (~np.isnan(values)).sum(-1)
        return np.nanmean(values, -1), np.nanstd(values, -1, ddof=1) / np.sqrt(count)


def tensors_in(value: Any) -> list[Tensor]:
    """The tensors that `map_tensors` reaches, in its order."""
    found: list[Tensor] = []

    def noted(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(noted, value)
    return found


def detached(value: T) -> T:
    """`value`, with its tensors cut off from their graph."""
    return map_tensors(lambda tensor: tensor.detach() if tensor.requires_grad else tensor, value)


@contextmanager
def computing(elements: float = 0) -> Iterator[None]:
    """Work on matrices of so many `elements` in all, whatever the caller's settings.

    It gets the threads that suit it. No gradients are recorded, but an inner optimiser may turn
    them on, even in inference mode.
    """
    with torch.inference_mode(False), torch.no_grad(), threads_for(elements):
        yield


@contextmanager
def seeded_globally(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's global generator for another library's sake, and put it back afterwards."""
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield


def read_noise(noise: Values, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """The known std of each result, as a tensor of this `shape`. NaN is one that is not known."""
    std = as_tensor(noise, "noise", device)
    std = std[..., 0] if std.shape == (*shape, 1) else std
    if not transformed() and (bad := (std < 0) | std.isinf()).any():
        raise InputError(
            f"noise must be a standard deviation of at least 0, or NaN where it is not known, not "
            f"{std[bad][0].item():g}."
        )
    try:
        return std.expand(shape)
    except RuntimeError:
        raise InputError(
            f"noise must be one number, or one for each result as {[*shape]}, not {[*std.shape]}."
        ) from None


def coarsened(values: Tensor, bits: int) -> Tensor:
    """`values` to that many binary places, with their gradient.

    A nearly singular model magnifies the last digits of whatever it is given, until y and 1000·y
    lead to different runs. Rounding makes its arithmetic the same for both.
    """
    plain = values.detach()
    rounded = (plain * 2.0**bits).round_().div_(2.0**bits)
    return rounded + (values - plain) if values.requires_grad else rounded

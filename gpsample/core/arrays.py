"""Turning what users pass into float64 tensors, and saying what is wrong when it cannot be done."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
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
    """Return `values` as a float64 tensor of the same shape.

    Args:
        name: What to call the values in an error.
        device: By default a tensor stays where it is, and anything else goes to the CPU.
        allow_complex: Whether complex values give complex128, rather than an error.
    """
    if isinstance(values, list | tuple) and values and all(isinstance(v, Tensor) for v in values):
        if len({value.shape for value in values}) > 1:
            raise InputError(f"{name} must be rectangular, but its rows differ in shape.")
        values = torch.stack(list(values))
    if not isinstance(values, Tensor):
        values = torch.from_numpy(_as_array(values, name))
    if values.is_complex() and allow_complex:
        return values.to(device=device or values.device, dtype=torch.complex128)
    if values.is_complex():
        raise InputError(f"{name} must be real, but it is complex; pass its parts separately.")
    return values.to(device=device or values.device, dtype=torch.float64)


def _as_array(values: Values, name: str) -> NDArray[Any]:
    """Return a copy of `values` that is float64, unless they are complex."""
    try:
        array = np.array(values, order="C")
        if array.dtype == object:
            array = np.vectorize(_infinite_if_huge, [object])(array)
        return array if array.dtype.kind == "c" else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}.") from None


def _infinite_if_huge(value: Any) -> Any:
    """Return `value`, or an infinity for an integer beyond any float, which cannot be converted."""
    if type(value) is int and abs(value) > 1e308:
        return math.inf if value > 0 else -math.inf
    return value


def require_finite(rows: Tensor, name: str) -> None:
    """Raise an error that names the first row of `rows` [..., n, d] with a NaN or an infinity."""
    if transformed() or math.isfinite(rows.detach().sum()):  # far quicker than asking each
        return
    not_finite = ~rows.isfinite()
    if not not_finite.any():  # only the sum overflowed
        return
    index = not_finite.nonzero()[0].tolist()
    entry = index[:-2]
    row = index[-2]
    where = f"row {row} of batch entry {entry}" if entry else f"row {row}"
    value = rows[tuple(index)].item()
    raise InputError(f"{name} must be finite, but {where} holds {value}; remove or fix it.")


def map_tensors(function: Callable[[Tensor], Tensor], value: T) -> T:
    """Return `value` with `function` applied to its tensors, in dataclasses and named tuples."""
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
    """Return the mean [...] of an array [..., n] and its standard error [...], leaving out NaN."""
    with warnings.catch_warnings(action="ignore"), np.errstate(invalid="ignore"):
        count = (~np.isnan(values)).sum(-1)
        std = np.nanstd(values, -1, ddof=1)
        return np.nanmean(values, -1), std / np.sqrt(count)


def tensors_in(value: Any) -> list[Tensor]:
    """Return the tensors in `value` that `map_tensors` reaches, in its order."""
    tensors: list[Tensor] = []

    def collect(tensor: Tensor) -> Tensor:
        tensors.append(tensor)
        return tensor

    map_tensors(collect, value)
    return tensors


def detached(value: T) -> T:
    """Return `value`, with its tensors cut off from their graph."""
    return map_tensors(lambda tensor: tensor.detach() if tensor.requires_grad else tensor, value)


@contextmanager
def computing(elements: float = 0) -> Iterator[None]:
    """Set torch up for work on matrices of so many `elements` in all, whatever the caller has set.

    The block gets the number of threads that suits that size. No gradients are recorded, but an
    inner optimiser may turn them on, even if the caller is in inference mode.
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
    """Return the known std of each result, as a tensor of this `shape`. NaN is an unknown one."""
    std = as_tensor(noise, "noise", device)
    if std.shape == (*shape, 1):
        std = std[..., 0]
    if not transformed():
        invalid = (std < 0) | std.isinf()
        if invalid.any():
            raise InputError(
                "noise must be a standard deviation of at least 0, or NaN where it is not known, "
                f"not {std[invalid][0].item():g}."
            )
    try:
        return std.expand(shape)
    except RuntimeError:
        raise InputError(
            f"noise must be one number, or one for each result as {list(shape)}, not "
            f"{list(std.shape)}."
        ) from None


def coarsened(values: Tensor, bits: int) -> Tensor:
    """Return `values` rounded to that many binary places, with the gradient of the exact ones.

    A nearly singular model magnifies the last digits of whatever it is given, until y and 1000·y
    lead to different runs. Rounding makes its arithmetic the same for both.
    """
    plain = values.detach()
    rounded = (plain * 2.0**bits).round_().div_(2.0**bits)
    return rounded + (values - plain) if values.requires_grad else rounded

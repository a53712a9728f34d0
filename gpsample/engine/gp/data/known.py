"""What the user knows of a process beforehand: its mean, and its std."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpsample.core import InputError, Values, as_tensor, require_finite
from gpsample_kernels import transformed


class PerOutput(tuple[Any, ...]):
    """A setting for each entry of the first batch dimension; None where it is to be estimated."""


class MeanFunction(NamedTuple):
    """Σⱼ shareⱼ·fⱼ(x): the known functions, and which of them each batch entry has."""

    functions: tuple[Callable[[Tensor], Any], ...]
    share: Tensor  # [..., j]

    def __call__(self, x: Tensor) -> Tensor:
        """The values [..., m] at `x` [..., m, d]."""
        values = torch.stack([_checked(function(x), x) for function in self.functions], -1)
        return (values * self.share[..., None, :]).sum(-1)


class Known(NamedTuple):
    """The known mean and σ of each batch entry. NaN stands for one that is to be estimated."""

    mean: Tensor | None = None  # [..., 1]: the constant, to which the `formula` is added
    formula: MeanFunction | None = None
    offsets: Tensor | None = None  # [..., r]: its values at the rows
    sigma: Tensor | None = None  # [...]

    @classmethod
    def read(cls, mean: Any, process_std: Any, x: Tensor) -> "Known":
        """From the settings of `Kriging`, for the rows `x` [..., r, d]."""
        known, batch = cls(), x.shape[:-2]
        if process_std is not None:
            known = cls(sigma=each_entry(_constants(process_std), "process_std", batch, x.device))
        if mean is None:
            return known
        rows = mean if isinstance(mean, PerOutput) else [mean]
        if functions := tuple(filter(callable, rows)):
            share = x.new_tensor([[own is function for function in functions] for own in rows])
            share = share[:, None] if isinstance(mean, PerOutput) else share[0]
            formula = MeanFunction(functions, share.expand(*batch, -1))
            require_finite((offsets := formula(x))[..., None], "mean(x)")
            known = known._replace(formula=formula, offsets=offsets)
        return known._replace(mean=each_entry(_constants(mean), "mean", batch, x.device)[..., None])


def _constants(setting: Any) -> Values:
    if isinstance(setting, PerOutput):
        return [[math.nan if own is None else float(_constants(own))] for own in setting]
    return 0 if callable(setting) else setting


def _checked(values: Any, x: Tensor) -> Tensor:
    values = as_tensor(values, "mean(x)", x.device)
    values = values[..., 0] if values.shape == (*x.shape[:-1], 1) else values
    if values.shape != x.shape[:-1]:
        raise InputError(
            "mean must map x [..., m, d] to [..., m], taking input i as x[..., i], but it gave "
            f"shape {[*values.shape]} for {[*x.shape]}."
        )
    return values


def each_entry(value: Values, name: str, batch: torch.Size, device: torch.device) -> Tensor:
    """A setting that is one number, or one for each entry of the `batch`, as [...]."""
    found = as_tensor(value, name, device)
    try:
        return (found.reshape(()) if found.numel() == 1 else found).expand(batch)
    except RuntimeError:
        each = f", or one for each batch entry as {[*batch]}" * bool(batch)
        raise InputError(f"{name} must be a number{each}, not shape {[*found.shape]}.") from None


def require_positive(value: Tensor, name: str, zero: bool = False) -> Tensor:
    """`value`, unless it is infinite or negative; or 0, where that is not allowed."""
    if not transformed() and ((value < 0 if zero else value <= 0) | value.isinf()).any():
        least = "at least 0" if zero else "positive"
        raise InputError(f"{name} must be {least} and finite, not {value.tolist()}.")
    return value

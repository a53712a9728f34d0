"""What the user knows of a process beforehand: its prior mean, and its std σ."""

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
    """The prior mean Σⱼ shareⱼ·fⱼ(x), for a batch whose entries may have different functions.

    Attributes:
        functions: The j functions, each from [..., m, d] to [..., m].
        share: [..., j], 1 where a batch entry has that function, and 0 elsewhere.
    """

    functions: tuple[Callable[[Tensor], Any], ...]
    share: Tensor

    @classmethod
    def read(cls, mean: Any, x: Tensor) -> "MeanFunction | None":
        """Return the functions in the setting `mean`, for the batch of `x`; None if it has none."""
        means = mean if isinstance(mean, PerOutput) else [mean]
        functions = tuple(given for given in means if callable(given))
        if not functions:
            return None
        share = x.new_tensor([[given is function for function in functions] for given in means])
        share = share[:, None] if isinstance(mean, PerOutput) else share[0]
        return cls(functions, share.expand(*x.shape[:-2], -1))

    def __call__(self, x: Tensor) -> Tensor:
        """Return the values [..., m] at `x` [..., m, d]."""
        values = torch.stack([_checked(function(x), x) for function in self.functions], -1)
        return (values * self.share[..., None, :]).sum(-1)


class KnownPrior(NamedTuple):
    """The known mean and σ of each batch entry. NaN stands for one that is to be estimated.

    Attributes:
        mean: [..., 1], the constant part of the mean.
        formula: The part of the mean that is a function of the inputs.
        offsets: [..., r], the values of the `formula` at the observations.
        sigma: [...], the process's std.
    """

    mean: Tensor | None = None
    formula: MeanFunction | None = None
    offsets: Tensor | None = None
    sigma: Tensor | None = None

    @classmethod
    def read(cls, mean: Any, process_std: Any, x: Tensor) -> "KnownPrior":
        """Return what these settings of `Kriging` say, for observations at `x` [..., r, d]."""
        batch = x.shape[:-2]
        sigma = None
        if process_std is not None:
            sigma = per_entry(_constants(process_std), "process_std", batch, x.device)
        if mean is None:
            return cls(sigma=sigma)

        formula = MeanFunction.read(mean, x)
        offsets = None
        if formula is not None:
            offsets = formula(x)
            require_finite(offsets[..., None], "mean(x)")
        constant = per_entry(_constants(mean), "mean", batch, x.device)
        return cls(mean=constant[..., None], formula=formula, offsets=offsets, sigma=sigma)


def _constants(setting: Any) -> Values:
    """The numbers in a `setting`, with 0 for a function and NaN for an output that has none."""
    if isinstance(setting, PerOutput):
        return [[math.nan if given is None else float(_constants(given))] for given in setting]
    return 0 if callable(setting) else setting


def _checked(values: Any, x: Tensor) -> Tensor:
    """The `values` of a user's mean function at `x` [..., m, d], as [..., m]."""
    values = as_tensor(values, "mean(x)", x.device)
    if values.shape == (*x.shape[:-1], 1):
        values = values[..., 0]
    if values.shape != x.shape[:-1]:
        raise InputError(
            "mean must map x [..., m, d] to [..., m], taking input i as x[..., i], but it gave "
            f"shape {list(values.shape)} for {list(x.shape)}."
        )
    return values


def per_entry(value: Values, name: str, batch: torch.Size, device: torch.device) -> Tensor:
    """Return a setting that is one number, or one for each entry of the `batch`, as [...]."""
    given = as_tensor(value, name, device)
    if given.numel() == 1:
        return given.reshape(()).expand(batch)
    try:
        return given.expand(batch)
    except RuntimeError:
        or_several = f", or one for each batch entry as {list(batch)}" if batch else ""
        raise InputError(
            f"{name} must be a number{or_several}, not shape {list(given.shape)}."
        ) from None


def require_positive(value: Tensor, name: str, zero: bool = False) -> Tensor:
    """Return `value`, or raise an `InputError` unless it is finite and positive, or `zero`."""
    if transformed():  # under a transform, no branch may depend on a value
        return value
    too_small = value < 0 if zero else value <= 0
    if (too_small | value.isinf()).any():
        least = "at least 0" if zero else "positive"
        raise InputError(f"{name} must be {least} and finite, not {value.tolist()}.")
    return value

"""The bounds, scales and steps of the inputs as tensors, and the maps that treat each by itself.

Every input has an axis from `start` to `end`, on a linear or a log scale. A value's place is its
share of the way along that. One operation on a table of these numbers serves all the inputs.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpsample.core import CPU
from gpsample.space.codes import ChoiceCodes
from gpsample.space.decimals import decimals
from gpsample.space.inputs import Input, Levels
from gpsample_kernels.autodiff import transformed
from gpsample_kernels.transfers import constant, upload

ALL_COLUMNS = slice(None)
_MOST_DECIMALS = 22  # beyond which a power of ten is not exact in float64
_LARGEST_SCALED = 2**50  # beyond which a value times that power may round to the wrong whole number


class ColumnNumbers(NamedTuple):
    """What the maps need to know of k inputs, as tensors [k]."""

    start: Tensor
    end: Tensor
    width: Tensor  # from start to end, on the input's scale
    log: Tensor
    discrete: Tensor
    low: Tensor
    high: Tensor
    step: Tensor  # 0 if it has none
    power: Tensor  # of ten, which makes its steps whole; 0 if none does


class ColumnTable:
    """The `ColumnNumbers` of some inputs, which are uploaded once for each device and dtype.

    Attributes:
        discrete: Whether any input that is not fixed has steps, levels or options.
        levels: By column, the `Levels` that are not fixed.
        angles: The columns of the periodic inputs that are not fixed.
    """

    def __init__(self, entries: Sequence[Input], codes: ChoiceCodes) -> None:
        self._entries = entries
        self._codes = codes
        self._has_logs = any(entry.log for entry in entries)
        free = {column: entry for column, entry in enumerate(entries) if entry.width > 0}
        self.discrete = any(entry.discrete for entry in free.values())
        self.levels = {column: entry for column, entry in free.items() if isinstance(entry, Levels)}
        self.angles = [
            column for column, entry in free.items() if getattr(entry, "periodic", False)
        ]

    def numbers(self, like: Tensor, columns: list[int] | slice = ALL_COLUMNS) -> ColumnNumbers:
        """Return the numbers of the inputs in these `columns`, on the device of `like`."""
        # A tensor that is made under a transform such as vmap must not outlive it.
        if columns is not ALL_COLUMNS or transformed():
            return self._upload(like, columns)
        key = (like.device, like.dtype)
        if key not in self._uploaded:
            with torch.inference_mode(False):  # so that autograd may use them later
                self._uploaded[key] = self._upload(like, columns)
        return self._uploaded[key]

    def scaled(self, values: Tensor, columns: list[int] | slice) -> Tensor:
        """Return the places [..., k] on their axes of `values` [..., k] in these `columns`."""
        numbers = self.numbers(values, columns)
        offset = values - numbers.start
        if self._has_logs:
            # The other inputs get a ratio of 1, so that no NaN reaches their gradients.
            ratio = (values / numbers.start.where(numbers.log, 1)).where(numbers.log, 1)
            offset = torch.where(numbers.log, ratio.log(), offset)
        return offset.div_(numbers.width)

    def unrounded(self, places: Tensor, columns: list[int] | slice = ALL_COLUMNS) -> Tensor:
        """Return the values [..., k] at these `places` [..., k], as the inverse of `scaled`."""
        numbers = self.numbers(places, columns)
        if not self._has_logs:
            return numbers.start + places * numbers.width
        on_log_scale = numbers.start * (places * numbers.width * numbers.log).exp()
        return torch.where(numbers.log, on_log_scale, numbers.start + places * numbers.width)

    def nearest(self, x: Tensor) -> Tensor:
        """Return the values [..., d] nearest to `x` [..., d] that the inputs can take."""
        numbers = self.numbers(x)
        nearest = x.clamp(numbers.low, numbers.high)
        for column, choice in self._codes.recoded.items():
            codes = constant(choice.codes[: choice.count], x)
            nearest[..., column] = codes[(x[..., column, None] - codes).abs().argmin(-1)]
        if not self.discrete:
            return nearest
        nearest = _on_steps(nearest, numbers)
        for column, levels in self.levels.items():
            nearest[..., column] = _nearest_level(nearest[..., column], levels)
        return nearest

    def wrapped(self, x: Tensor) -> Tensor:
        """Return `x` [..., d] with each angle brought within its bounds by whole turns."""
        if not self.angles:
            return x
        numbers = self.numbers(x)
        is_angle = x.new_tensor([column in self.angles for column in range(x.shape[-1])]).bool()
        is_outside = ((x < numbers.start) | (x > numbers.end)) & is_angle
        period = numbers.width.where(is_outside, 1)
        return (numbers.start + (x - numbers.start).remainder(period)).where(is_outside, x)

    def __getstate__(self) -> dict[str, Any]:
        # Whoever unpickles it may lack those devices.
        return vars(self) | {"_uploaded": {}}

    @cached_property
    def _uploaded(self) -> dict[tuple[torch.device, torch.dtype], ColumnNumbers]:
        return {}

    @cached_property
    def _table(self) -> Tensor:
        """[9, d] on the host, with a row for each field of `ColumnNumbers`."""
        rows = [
            _numbers_of(entry, is_recoded=column in self._codes.recoded)
            for column, entry in enumerate(self._entries)
        ]
        with torch.inference_mode(False):
            return torch.tensor(rows, dtype=torch.float64, device=CPU).T

    def _upload(self, like: Tensor, columns: list[int] | slice) -> ColumnNumbers:
        table = upload(self._table[:, columns].to(like.dtype), like.device)
        start, end, width, log, discrete, low, high, step, power = table
        return ColumnNumbers(start, end, width, log.bool(), discrete.bool(), low, high, step, power)


def _numbers_of(entry: Input, is_recoded: bool) -> tuple[float, ...]:
    """The fields of `ColumnNumbers` for one input, in their order."""
    start, end = entry.ends
    width = math.log(end / start) if entry.log else end - start
    is_discrete = entry.discrete and width > 0
    step = 0 if isinstance(entry, Levels) or is_recoded else entry.spacing
    power = _power_of_ten(entry, step)
    return start, end, width, entry.log, is_discrete, entry.low, entry.high, step, power


def _power_of_ten(entry: Input, step: float) -> float:
    """The least that makes all the input's steps whole numbers; 0 if float64 has none."""
    if not step:
        return 0.0
    digits = max(decimals(entry.low), decimals(step))
    if digits > _MOST_DECIMALS or max(-entry.low, entry.high) * 10**digits >= _LARGEST_SCALED:
        return 0.0
    return 10.0**digits


def _on_steps(x: Tensor, numbers: ColumnNumbers) -> Tensor:
    """`x` [..., d], with each input that has a step rounded to one."""
    stepped = numbers.low + ((x - numbers.low) / numbers.step).round() * numbers.step
    # Three steps of 0.05 must be the 0.15 that a person writes.
    as_written = (stepped * numbers.power).round() / numbers.power
    stepped = as_written.where(numbers.power > 0, stepped)
    stepped = stepped.add(0.0)  # which turns −0 into 0
    return stepped.clamp(numbers.low, numbers.high).where(numbers.step > 0, x)


def _nearest_level(x: Tensor, levels: Levels) -> Tensor:
    """The level [...] that is nearest to each of `x` [...], on the scale of the `levels`."""
    values = x.new_tensor(levels.values)
    borders = (values[1:] * values[:-1]).sqrt() if levels.log else values.unfold(0, 2, 1).mean(-1)
    return values[torch.bucketize(x.contiguous(), borders)]

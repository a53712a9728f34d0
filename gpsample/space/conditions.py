"""Conditional inputs, which exist only for some values of others."""

import graphlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gpsample.core import InputError, unknown
from gpsample.space.descriptions import described
from gpsample.space.inputs import Choice, Fidelity, Input, Levels

_STEP_ROUNDING = 1e-9  # of a step, within which a value is on it


@dataclass(frozen=True)
class Conditions:
    """Which inputs of a space are active. It is false if all of them always are.

    Attributes:
        names: Those of all the inputs.
        needs: For each condition, with parents first: the input's column, its parent's column, and
            the parent's numbers that make it active.
        rests: By column, the number that stands in a tensor for an inactive input.
    """

    names: tuple[str, ...]
    needs: tuple[tuple[int, int, tuple[float, ...]], ...]
    rests: Mapping[int, float]

    @classmethod
    def of(cls, inputs: Mapping[str, Input]) -> "Conditions":
        """Return the conditions that the `inputs` state in their `when`."""
        names = tuple(inputs)
        stated = {name: dict(entry.when) for name, entry in inputs.items() if entry.when}
        needs = []
        for child in _parents_first(stated):
            for parent, values in stated[child].items():
                if parent not in inputs:
                    raise unknown(f"input in the condition of {child}", parent, names)
                numbers = _as_numbers(values, inputs[parent], parent=parent, child=child)
                needs.append((names.index(child), names.index(parent), numbers))
        rests = {names.index(name): _resting_value(inputs[name]) for name in stated}
        return cls(names=names, needs=tuple(needs), rests=rests)

    def __bool__(self) -> bool:
        return bool(self.needs)

    def active(self, x: Tensor) -> Tensor:
        """Return [..., d], false for the inputs that do not exist at `x` [..., d]."""
        is_active = list(torch.ones_like(x, dtype=torch.bool).unbind(-1))
        for column, parent, numbers in self.needs:
            is_met = (x[..., parent, None] == x.new_tensor(numbers)).any(-1)
            is_active[column] = is_active[column] & is_active[parent] & is_met
        return torch.stack(is_active, -1)

    def rested(self, x: Tensor) -> Tensor:
        """Return `x` [..., d] with each inactive input at its resting value."""
        if not self:
            return x
        rests = x.new_tensor([self.rests.get(column, 0) for column in range(x.shape[-1])])
        return x.where(self.active(x), rests)

    def read(self, x: Tensor, name: str) -> Tensor:
        """Return a user's points `x` [..., d] as `rested`. Only an inactive input may be NaN."""
        x = self.rested(x)
        for column in self.rests:
            if x[..., column].isnan().any():
                raise InputError(
                    f"{name} lacks the input {self.names[column]!r} where that is active."
                )
        return x


def _parents_first(stated: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """The conditional inputs, each after any that its condition names."""
    try:
        order = list(graphlib.TopologicalSorter(stated).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][1:]
        raise InputError(f"The conditions of {' and '.join(cycle)} go in a circle.") from None
    return [name for name in order if name in stated]


def _as_numbers(
    values: tuple[Any, ...], entry: Input, *, parent: str, child: str
) -> tuple[float, ...]:
    """The `values` of the input `entry` that make its `child` active, as a tensor holds them."""
    if not entry.discrete or isinstance(entry, Fidelity):
        raise InputError(
            f"{child} can depend only on a choice, an integer or levels without scatter, and "
            f"{parent} is {described(entry)}."
        )
    if isinstance(entry, Choice):
        return tuple(entry.code(value, parent) for value in values)
    for value in values:
        if not isinstance(value, int | float) or not _takes(entry, value):
            raise InputError(
                f"{child} is for {parent} = {value!r}, but that is {described(entry)}."
            )
    return tuple(float(value) for value in values)


def _takes(entry: Input, value: float) -> bool:
    if isinstance(entry, Levels):
        return value in entry.values
    steps = (value - entry.low) / entry.spacing
    return entry.low <= value <= entry.high and abs(steps - round(steps)) < _STEP_ROUNDING


def _resting_value(entry: Input) -> float:
    """A value in the middle of the input's range, or the first option of a choice."""
    if isinstance(entry, Choice):
        return entry.codes[0]
    if isinstance(entry, Levels):
        return float(entry.values[(entry.count - 1) // 2])
    middle = math.sqrt(entry.low * entry.high) if entry.log else (entry.low + entry.high) / 2
    if not entry.discrete:
        return middle
    steps = round((middle - entry.low) / entry.spacing)
    return min(entry.low + steps * entry.spacing, entry.high)

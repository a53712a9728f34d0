"""Conditional inputs, which exist only for some values of others."""

import graphlib
import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.core import InputError, unknown
from gpsample.space.inputs import Choice, Fidelity, Input, Levels, described


@dataclass(frozen=True)
class Conditions:
    """Which inputs of a space are active. It is false if all always are.

    Attributes:
        needs: For each condition, with parents first: the input's column, its parent's, and the
            numbers of that which make it active.
        rests: By column, the number that stands in a tensor for an inactive input.
    """

    names: tuple[str, ...]
    needs: tuple[tuple[int, int, tuple[float, ...]], ...]
    rests: Mapping[int, float]

    @classmethod
    def of(cls, inputs: Mapping[str, Input]) -> "Conditions":
        """From each input's `when`."""
        names, stated = (
            [*inputs],
            {k: dict(entry.when) for k, entry in inputs.items() if entry.when},
        )
        try:
            order = [
                name for name in graphlib.TopologicalSorter(stated).static_order() if name in stated
            ]
        except graphlib.CycleError as error:
            raise InputError(
                f"The conditions of {' and '.join(error.args[1][1:])} go in a circle."
            ) from None
        needs = []
        for name in order:
            for parent, values in stated[name].items():
                if parent not in inputs:
                    raise unknown(f"input in the condition of {name}", parent, names)
                numbers = _numbers(inputs[parent], values, parent, name)
                needs.append((names.index(name), names.index(parent), numbers))
        return cls((*names,), (*needs,), {names.index(k): _rest(inputs[k]) for k in stated})

    def __bool__(self) -> bool:
        return bool(self.needs)

    def active(self, x: Tensor) -> Tensor:
        """[..., d], false for the inputs that do not exist at `x` [..., d]."""
        found = [*torch.ones_like(x, dtype=torch.bool).unbind(-1)]
        for column, parent, numbers in self.needs:
            met = (x[..., parent, None] == x.new_tensor(numbers)).any(-1)
            found[column] = found[column] & found[parent] & met
        return torch.stack(found, -1)

    def rested(self, x: Tensor) -> Tensor:
        """`x` [..., d] with each inactive input at its rest."""
        if not self:
            return x
        return x.where(
            self.active(x), x.new_tensor([self.rests.get(i, 0) for i in range(x.shape[-1])])
        )

    def read(self, x: Tensor, name: str) -> Tensor:
        """A user's points `x` [..., d], in which only inactive inputs may be NaN, as `rested`."""
        x = self.rested(x)
        for column in (column for column in self.rests if x[..., column].isnan().any()):
            raise InputError(f"{name} lacks the input {self.names[column]!r} where that is active.")
        return x


def _numbers(parent: Input, values: tuple[object, ...], name: str, child: str) -> tuple[float, ...]:
    if not parent.discrete or isinstance(parent, Fidelity):
        raise InputError(
            f"{child} can depend only on a choice, an integer or levels without scatter, and "
            f"{name} is {described(parent)}."
        )
    if isinstance(parent, Choice):
        return (*(parent.code(value, name) for value in values),)
    for value in values:
        if not isinstance(value, int | float) or not _takes(parent, value):
            raise InputError(f"{child} is for {name} = {value!r}, but that is {described(parent)}.")
    return (*map(float, values),)  # type: ignore[arg-type]


def _takes(entry: Input, value: float) -> bool:
    if isinstance(entry, Levels):
        return value in entry.values
    steps = (value - entry.low) / entry.spacing
    return entry.low <= value <= entry.high and abs(steps - round(steps)) < 1e-9


def _rest(entry: Input) -> float:
    """A value in the middle of its range; of a choice, the first."""
    if isinstance(entry, Choice):
        return entry.codes[0]
    if isinstance(entry, Levels):
        return float(entry.values[(entry.count - 1) // 2])
    middle = math.sqrt(entry.low * entry.high) if entry.log else (entry.low + entry.high) / 2
    steps = round((middle - entry.low) / entry.spacing) if entry.discrete else None
    return middle if steps is None else min(entry.low + steps * entry.spacing, entry.high)

"""The inputs of a simulator, and the map between their own units and the unit cube."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import torch
from torch import Tensor

from gpsample.core.arrays import Values, as_tensor
from gpsample.core.errors import InputError
from gpsample.question.inputs import Choice, Input, read_input

SpaceLike: TypeAlias = "Space | Mapping[str, Any] | Iterable[Any]"


class Space:
    """Inputs, from a dict or a list of `(low, high)`, `Real`, `Integer` or `Choice`.

    Listed inputs are called x1, x2, …. The unit cube has no axis for a fixed input, and one for
    each option of a choice, so that all options are equally far apart. Each whole number has an
    equal cell of its axis, and stands at the cell's middle.

    Attributes:
        free: The columns of the inputs that are not fixed.
        axes: For each axis of the cube, the column of its input.
    """

    inputs: dict[str, Input]
    named: bool

    def __init__(self, inputs: SpaceLike) -> None:
        entries: dict[str, Any]
        if isinstance(inputs, Space):
            self.named, entries = inputs.named, inputs.inputs
        elif isinstance(inputs, Mapping):
            self.named, entries = True, dict(inputs)
        elif isinstance(inputs, Iterable) and not isinstance(inputs, str):
            self.named, entries = False, {f"x{i}": entry for i, entry in enumerate(inputs, 1)}
        else:
            raise InputError(f"space must be a dict or a list of (low, high), not {inputs!r}.")
        self.inputs = {name: read_input(name, entry) for name, entry in entries.items()}
        kinds = [*self.inputs.values()]
        self.free = [i for i, entry in enumerate(kinds) if entry.width > 0]
        if not self.free:
            raise InputError("space must have at least one input whose low is below its high.")
        self._choices = {
            i: int(kinds[i].high) + 1 for i in self.free if isinstance(kinds[i], Choice)
        }
        self.axes = [i for i in self.free for _ in range(self._choices.get(i, 1))]
        self.discrete = any(kinds[i].discrete for i in self.free)

    @property
    def names(self) -> list[str]:
        """The inputs' names, in column order."""
        return list(self.inputs)

    @property
    def dim(self) -> int:
        """The number of inputs, fixed ones included."""
        return len(self.inputs)

    @cached_property
    def size(self) -> float:
        """How many different points there are; infinite with a continuous input."""
        free = [entry for entry in self.inputs.values() if entry.width > 0]
        return math.prod(e.high - e.low + 1 if e.discrete else math.inf for e in free)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and [*self.inputs.items()] == [*other.inputs.items()]

    def __repr__(self) -> str:
        return f"Space({self.inputs if self.named else list(self.inputs.values())})"

    def read(self, points: Values, name: str = "x", device: torch.device | None = None) -> Tensor:
        """`points` as [..., n, d]; one point may be flat.

        Frames and dicts are matched by name, and hold a choice's option instead of its index.
        """
        if hasattr(points, "keys"):
            points = self._by_name(points, name)
        elif isinstance(points, list | tuple) and points and isinstance(points[0], Mapping):
            points = torch.cat([self._by_name(row, name) for row in points])
        x = as_tensor(points, name, device)
        if x.ndim < 2 and (self.dim == 1 or x.numel() in (0, self.dim)):
            x = x.reshape(-1, self.dim)
        if x.ndim < 2 or x.shape[-1] != self.dim:
            raise InputError(
                f"{name} must have shape [n, {self.dim}], a column per input, not {list(x.shape)}."
            )
        for column, count in self._choices.items():
            if (x[..., column] != x[..., column].round().clamp(0, count - 1)).any():
                raise InputError(
                    f"In {name}, the choice {self.names[column]!r} must be an index from 0 to "
                    f"{count - 1}; a dict or a frame takes the options themselves."
                )
        return x

    def point(self, x: Tensor | Sequence[float]) -> dict[str, Any]:
        """One point [d] by name, as the simulator gets it: floats, ints and options."""
        numbers = x.tolist() if isinstance(x, Tensor) else x
        return {k: e.value(v) for (k, e), v in zip(self.inputs.items(), numbers, strict=True)}

    def to_unit(self, x: Tensor) -> Tensor:
        """Map `x` [..., d] to the unit cube, differentiably in all but the choices."""
        low, _, width, log, _ = self._columns(x)
        offset = x - low
        if any(entry.log for entry in self.inputs.values()):
            offset = torch.where(log, (x / low.where(log, 1)).where(log, 1).log(), offset)
        unit = offset[..., self.axes] / width[self.axes]
        if not self._choices:
            return unit
        option = x.new_tensor(self._options)
        return unit.where(option < 0, (x[..., self.axes].round() == option).to(x.dtype))

    def from_unit(self, unit: Tensor) -> Tensor:
        """Map points of the unit cube to the inputs' own units [..., d], differentiably.

        Whole numbers are rounded, but keep the gradient. A choice takes its largest axis.
        """
        if self._choices:
            sizes = [self._choices.get(column, 1) for column in self.free]
            shares = [
                part if size == 1 else (part.argmax(-1, keepdim=True).to(unit) + 0.5) / size
                for part, size in zip(unit.split(sizes, -1), sizes, strict=True)
            ]
            unit = torch.cat(shares, -1)
        return self.from_shares(unit)

    def from_shares(self, shares: Tensor) -> Tensor:
        """The points [..., d] at these `shares` of the ranges of the inputs that are not fixed."""
        low, high, width, log, whole = self._columns(shares)
        share = shares.new_zeros(*shares.shape[:-1], self.dim)
        share[..., self.free] = shares
        x = torch.where(log, low * (share * width * log).exp(), low + share * width)
        # Rounding must neither leave the box nor miss its faces, and must not flatten the gradient.
        rounded = x.detach().where(share != 1, high).clamp(low, high)
        if self.discrete:
            rounded = rounded.round().clamp(low + 0.5, high - 0.5).add(0.0).where(whole, rounded)
        return rounded + (x - x.detach())

    def snap(self, unit: Tensor) -> Tensor:
        """The points of the cube at which `unit` would really be evaluated."""
        if not self.discrete:
            return unit
        return self.to_unit(self.from_unit(unit)).where(self._columns(unit)[4][self.axes], unit)

    def is_choice(self, like: Tensor) -> Tensor:
        """True for each axis of the cube that belongs to a choice."""
        return like.new_tensor(self._options) >= 0

    def stretch(self, lengths: Tensor) -> Tensor:
        """Lengths along the cube's axes as [..., d] in own units; infinite for a fixed input.

        A choice has no units, and gets the shortest of its options' lengths.
        """
        own = lengths * self._columns(lengths)[2][self.axes].where(~self.is_choice(lengths), 1)
        columns = torch.tensor(self.axes, device=lengths.device).expand_as(own)
        stretched = lengths.new_full((*lengths.shape[:-1], self.dim), math.inf)
        return stretched.scatter_reduce(-1, columns, own, "amin")

    def contains(self, x: Tensor) -> Tensor:
        """Whether each of `x` [..., d] lies within the bounds, up to float32 rounding."""
        low, high, *_ = self._columns(x)
        return ((x >= low - 1e-7 * low.abs()) & (x <= high + 1e-7 * high.abs())).all(-1)

    @cached_property
    def _options(self) -> list[int]:
        """For each axis, its option's index, or −1."""
        return [
            k for i in self.free for k in (range(self._choices[i]) if i in self._choices else [-1])
        ]

    @cached_property
    def _table(self) -> list[tuple[float, float, float, bool, bool]]:
        rows = []
        for entry in self.inputs.values():
            whole = entry.discrete and entry.width > 0
            low, high = entry.low - whole / 2, entry.high + whole / 2
            rows.append(
                (low, high, math.log(high / low) if entry.log else high - low, entry.log, whole)
            )
        return rows

    def _columns(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        low, high, width, log, whole = like.new_tensor(self._table).unbind(-1)
        return low, high, width, log.bool(), whole.bool()

    def _by_name(self, table: Any, name: str) -> Tensor:
        missing = [column for column in self.inputs if column not in table]
        if not missing:
            columns = [_numbers(table[key], key, entry, name) for key, entry in self.inputs.items()]
            return as_tensor(columns, name).mT
        if isinstance(table, Mapping) or (self.named and any(isinstance(k, str) for k in table)):
            raise InputError(f"{name} lacks the input {missing[0]!r}; it needs {self.names}.")
        return as_tensor(table, name)


def _numbers(column: Any, key: str, entry: Input, name: str) -> Tensor:
    if isinstance(entry, Choice):
        several = isinstance(column, Iterable) and not isinstance(column, str)
        column = [entry.index(value, key) for value in (column if several else [column])]
    return as_tensor(column, name).reshape(-1)

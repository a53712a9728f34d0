"""The inputs of a simulator, and the map between their own units and the unit cube."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor

from gpsample import options
from gpsample.arrays import Values, as_tensor
from gpsample.errors import InputError


@dataclass(frozen=True)
class Real:
    """A continuous input. With `log`, it is sampled and modelled by its logarithm.

    Equal bounds hold the input fixed.
    """

    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "low", options.real(self.low, "low"))
        object.__setattr__(self, "high", options.real(self.high, "high"))
        if self.low > self.high:
            raise InputError(f"low ({self.low:g}) is above high ({self.high:g}); swap them.")
        if options.flag(self.log, "log") and self.low <= 0:
            raise InputError(f"low must be positive on a log scale, not {self.low:g}.")

    @property
    def width(self) -> float:
        """The length of the range, in natural logarithms on a log scale."""
        return math.log(self.high / self.low) if self.log else self.high - self.low


SpaceLike: TypeAlias = "Space | Mapping[str, Any] | Iterable[Any]"


class Space:
    """A box of inputs, from a dict of name → `(low, high)` or `Real`, or a list of either.

    Listed inputs are called x1, x2, …. The unit cube has one axis for each input that is not fixed.
    """

    inputs: dict[str, Real]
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
        self.inputs = {name: _read_input(name, entry) for name, entry in entries.items()}
        self.free = [i for i, entry in enumerate(self.inputs.values()) if entry.width > 0]
        if not self.free:
            raise InputError("space must have at least one input whose low is below its high.")

    @property
    def names(self) -> list[str]:
        """The inputs' names, in column order."""
        return list(self.inputs)

    @property
    def dim(self) -> int:
        """The number of inputs, fixed ones included."""
        return len(self.inputs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and [*self.inputs.items()] == [*other.inputs.items()]

    def __repr__(self) -> str:
        return f"Space({self.inputs if self.named else list(self.inputs.values())})"

    def read(self, points: Values, name: str = "x", device: torch.device | None = None) -> Tensor:
        """`points` as [..., n, d]. Frames and dicts are matched by name; one point may be flat."""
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
        return x

    def to_unit(self, x: Tensor) -> Tensor:
        """Map `x` [..., d] to the unit cube, differentiably. Fixed inputs are dropped."""
        low, _, width, log = self._columns(x)
        offset = x - low
        if any(entry.log for entry in self.inputs.values()):
            offset = torch.where(log, (x / low.where(log, 1)).where(log, 1).log(), offset)
        return offset[..., self.free] / width[self.free]

    def from_unit(self, unit: Tensor) -> Tensor:
        """Map points of the unit cube to the inputs' own units [..., d], differentiably."""
        low, high, width, log = self._columns(unit)
        share = unit.new_zeros(*unit.shape[:-1], self.dim)
        share[..., self.free] = unit
        x = torch.where(log, low * (share * width * log).exp(), low + share * width)
        # Rounding must neither leave the box nor miss its faces, and must not flatten the gradient.
        rounded = x.detach().where(share != 1, high).clamp(low, high)
        return rounded + (x - x.detach())

    def stretch(self, lengths: Tensor) -> Tensor:
        """Lengths along the cube's axes as [..., d] in own units; infinite for a fixed input."""
        stretched = lengths.new_full((*lengths.shape[:-1], self.dim), math.inf)
        stretched[..., self.free] = lengths * self._columns(lengths)[2][self.free]
        return stretched

    def contains(self, x: Tensor) -> Tensor:
        """Whether each of `x` [..., d] lies within the bounds, up to float32 rounding."""
        low, high, _, _ = self._columns(x)
        return ((x >= low - 1e-7 * low.abs()) & (x <= high + 1e-7 * high.abs())).all(-1)

    def _columns(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        rows = [(entry.low, entry.high, entry.width, entry.log) for entry in self.inputs.values()]
        low, high, width, log = like.new_tensor(rows).unbind(-1)
        return low, high, width, log.bool()

    def _by_name(self, table: Any, name: str) -> Tensor:
        missing = [column for column in self.inputs if column not in table]
        if not missing:
            columns = [as_tensor(table[column], name).reshape(-1) for column in self.inputs]
            return as_tensor(columns, name).mT
        if isinstance(table, Mapping) or (self.named and any(isinstance(k, str) for k in table)):
            raise InputError(f"{name} lacks the input {missing[0]!r}; it needs {self.names}.")
        return as_tensor(table, name)


def _read_input(name: str, entry: Any) -> Real:
    if not isinstance(name, str):
        raise InputError(f"An input's name must be text, not {name!r}.")
    if isinstance(entry, Real):
        return entry
    try:
        low, high = entry
    except (TypeError, ValueError):
        raise InputError(f"Input {name!r} must be (low, high) or a Real, not {entry!r}.") from None
    try:
        return Real(low, high)
    except InputError as error:
        raise InputError(f"Input {name!r}: {error}") from None

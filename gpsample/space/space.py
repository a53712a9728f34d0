"""The inputs of a simulator, and the map between their own units and the unit cube.

`Space` hands the work on to points.py, which reads a user's points, codes.py for the options of
choices, columns.py for bounds, scales and steps, and cube_map.py for the axes of the cube.
"""

import contextlib
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import torch
from torch import Tensor

from gpsample.core import CPU, InputError, Values
from gpsample.space import means
from gpsample.space.codes import FLOAT32_ROUNDING, ChoiceCodes
from gpsample.space.columns import ALL_COLUMNS, ColumnTable
from gpsample.space.conditions import Conditions
from gpsample.space.cube_map import CubeMap
from gpsample.space.entries import read_inputs, values_of, widened
from gpsample.space.inputs import Fidelity, Input
from gpsample.space.points import as_points, has_key
from gpsample.space.stored import input_from_stored, input_to_stored
from gpsample_kernels.transfers import constant

SpaceLike: TypeAlias = "Space | Mapping[str, Any] | Iterable[Any]"

_ZERO_IN_STEPS = 1e-12  # within which a value is on the step 0, where no relative tolerance helps


class Space:
    """Inputs, from a dict or a list of `(low, high)`, `Real`, `Integer`, `Levels` or `Choice`.

    Listed inputs are called x1, x2, …. A point in the inputs' own units has d columns, and a point
    of the unit cube has a axes. The cube has no axis for a fixed input, and one for each option of
    a choice, so that all options are equally far apart. Each step or level stands at its own place
    on its axis, and the points nearest to it are its cell. An input that scatters is the range of
    its actual values, and an angle is a circle on two axes. An inactive input rests in the middle
    of its range, and an inactive choice is 0 on all its axes.

    Attributes:
        inputs: The inputs by name, in the order of their columns.
        named: Whether the user has named them.
        free: The columns of the inputs that are not fixed.
        axes: For each axis of the cube, the column of its input.
        scattered: The inputs that scatter, by column.
        conditions: Which inputs are active at a point.
        discrete: Whether any free input has steps, levels or options.
        snaps: Whether some points of the cube stand for others, to which `snap` takes them.
        fidelity: The column of the `Fidelity`, if there is one. It has no axis, and a point of the
            cube is at its last level.

    Example:
        >>> space = gs.Space({"width": (1, 5), "metal": gs.Choice(["steel", "brass"])})
        >>> x = space.read({"width": 2, "metal": "brass"})  # [1, 2], with brass as 1
        >>> unit = space.to_unit(x)  # [1, 3], with an axis for each metal
        >>> point = space.point(space.from_unit(unit)[0])  # by name again
    """

    inputs: dict[str, Input]
    named: bool

    def __init__(self, inputs: SpaceLike) -> None:
        if isinstance(inputs, Space):
            self.named = inputs.named
            self.inputs = dict(inputs.inputs)
        else:
            self.named = isinstance(inputs, Mapping)
            self.inputs = read_inputs(inputs)
        entries = list(self.inputs.values())
        if not any(entry.width > 0 for entry in entries):
            raise InputError("space must have at least one input whose low is below its high.")
        self.conditions = Conditions.of(self.inputs)
        fidelities = [column for column, entry in enumerate(entries) if isinstance(entry, Fidelity)]
        if len(fidelities) > 1:
            raise InputError("space can have only one Fidelity; make its levels stand for both.")
        self.fidelity = fidelities[0] if fidelities else None

        self._codes = ChoiceCodes(self.inputs)
        self._table = ColumnTable(entries, self._codes)
        self._cube = CubeMap(
            entries, table=self._table, codes=self._codes, conditions=self.conditions
        )
        self.free = self._cube.free
        self.axes = self._cube.axes
        self.scattered = self._cube.scattered
        self.discrete = self._table.discrete
        self.snaps = bool(self.discrete or self._table.angles or self.conditions)

    @property
    def names(self) -> list[str]:
        """The inputs' names, in the order of their columns."""
        return list(self.inputs)

    @property
    def dim(self) -> int:
        """The number d of inputs, fixed ones included."""
        return len(self.inputs)

    @cached_property
    def size(self) -> float:
        """How many different points there are, which is infinite with a continuous input."""
        return math.prod(entry.count for entry in self.inputs.values() if entry.width)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and list(self.inputs.items()) == list(other.inputs.items())

    def __repr__(self) -> str:
        return f"Space({self.inputs if self.named else list(self.inputs.values())})"

    # Points in the inputs' own units

    def read(
        self,
        points: Values,
        name: str = "x",
        device: torch.device | None = None,
        query: bool = False,
    ) -> Tensor:
        """Return `points` as a checked tensor [..., n, d].

        Args:
            points: An array, in which a single point may be flat. Or a frame, a dict or a list of
                dicts, which are matched by name and hold a choice's option instead of its code.
            name: What an error calls the points.
            device: That of the result. By default a tensor stays where it is.
            query: Whether the points may leave out the fidelity, and then mean its last level.
        """
        if query and self.fidelity is not None:
            with contextlib.suppress(InputError):
                return self.read(points, name, device)
            if not has_key(points, self.names[self.fidelity]):
                return self._read_without(self.fidelity, points, name, device)
        x = as_points(points, self.inputs, named=self.named, name=name, device=device)
        x = self.conditions.read(self._table.wrapped(x), name)
        return self._codes.read(x, name)

    def point(self, x: Tensor | Sequence[float]) -> dict[str, Any]:
        """Return a point [d] as the simulator gets it: by name, numbers or options.

        An inactive input is None.
        """
        numbers = x.tolist() if isinstance(x, Tensor) else x
        pairs = zip(self.inputs.items(), numbers, strict=True)
        values = {name: entry.value(number) for (name, entry), number in pairs}
        if self.conditions:
            active = self.conditions.active(torch.tensor(numbers, dtype=torch.float64, device=CPU))
            for name, is_active in zip(self.names, active.tolist(), strict=True):
                if not is_active:
                    values[name] = None
        return values

    def as_indices(self, x: Tensor) -> Tensor:
        """Return `x` [..., d] with each choice as its option's index, as files and plots do."""
        return self._codes.as_indices(x)

    def from_indices(self, x: Tensor) -> Tensor:
        """Return the points [..., d] of which `x` is the result of `as_indices`."""
        return self._codes.from_indices(x)

    def nearest(self, x: Tensor) -> Tensor:
        """Return the values [..., d] nearest to `x` [..., d] that the inputs can take."""
        return self._table.nearest(x)

    def contains(self, x: Tensor) -> Tensor:
        """Return [...], true where `x` [..., d] lies within the bounds, up to float32 rounding."""
        numbers = self._table.numbers(x)
        x = self.as_indices(x)
        if self.fidelity is not None:  # every level is within the bounds
            x = x.index_fill(-1, constant((self.fidelity,), x, torch.long), len(self.costs) - 1)
        start = numbers.start - FLOAT32_ROUNDING * numbers.start.abs()
        end = numbers.end + FLOAT32_ROUNDING * numbers.end.abs()
        return ((x >= start) & (x <= end)).all(-1)

    def takes(self, x: Tensor) -> Tensor:
        """Return [..., d], true where an input can take its value in `x`, to float32 rounding."""
        tolerance = FLOAT32_ROUNDING * x.abs() + _ZERO_IN_STEPS * self._table.numbers(x).step
        return (self.nearest(x) - x).abs() <= tolerance

    def listing(self, like: Tensor, held: Mapping[int, float]) -> Tensor:
        """Return every point [m, d] of a space that is finite once some columns are `held`."""
        values = [
            values_of(entry, like, held.get(column))
            for column, entry in enumerate(self.inputs.values())
        ]
        x = self.nearest(torch.cartesian_prod(*values).view(-1, self.dim))
        return self.conditions.rested(x).unique(dim=0) if self.conditions else x

    # To the cube and back

    def to_unit(self, x: Tensor) -> Tensor:
        """Return `x` [..., d] in the unit cube [..., a], differentiably in all but the choices."""
        return self._cube.to_unit(x)

    def to_unit_as_active(self, x: Tensor) -> Tensor:
        """Return what `to_unit` would, [..., a], if every input were active."""
        return self._cube.to_unit_as_active(x)

    def from_unit(self, unit: Tensor) -> Tensor:
        """Return the points `unit` [..., a] in the inputs' own units [..., d], differentiably.

        Steps and levels are rounded, but keep the gradient. A choice takes its largest axis.
        """
        return self._cube.from_unit(unit)

    def beyond(self, unit: Tensor) -> Tensor:
        """Return `from_unit` with no rounding, so a point outside the cube is out of bounds."""
        return self._cube.beyond(unit)

    def from_shares(self, shares: Tensor) -> Tensor:
        """Return the points [..., d] at these `shares` of the ranges of the `free` inputs.

        Each level has an equal share, however close its neighbours are. An input that scatters
        keeps to its usual values.
        """
        return self._cube.from_shares(shares)

    def scaled(self, values: Tensor, columns: list[int] | slice) -> Tensor:
        """Return the places [..., k] on their axes of `values` [..., k] in these `columns`."""
        return self._table.scaled(values, columns)

    def unrounded(self, places: Tensor, columns: list[int] | slice = ALL_COLUMNS) -> Tensor:
        """Return the values [..., k] at these `places` [..., k], as the inverse of `scaled`."""
        return self._table.unrounded(places, columns)

    def slopes_in_unit(self, x: Tensor, gradients: Tensor) -> Tensor:
        """Return the `gradients` [..., d] at `x` as those along the cube's axes [..., a].

        They are NaN for the axes of a choice, an angle or an inactive input.
        """
        return self._cube.slopes_in_unit(x, gradients)

    def stretch(self, lengths: Tensor) -> Tensor:
        """Return `lengths` [..., a] along the cube's axes in the inputs' own units, as [..., d].

        That of a fixed input is infinite. A choice has no units, and gets the shortest of its
        options' lengths.
        """
        return self._cube.stretch(lengths)

    def mean_on_cube(self, mean: Any) -> Any:
        """Return a prior `mean`, with each function or formula of the inputs as one of the cube."""
        return means.on_cube(mean, self)

    # Points of the cube

    def snap(self, unit: Tensor) -> Tensor:
        """Return the points [..., a] of the cube at which `unit` would really be evaluated."""
        return self._cube.snap(unit)

    def settled(self, unit: Tensor) -> Tensor:
        """Return `unit` [..., a] with angles on their circles and inactive inputs at rest.

        Unlike `snap`, this rounds nothing, and is differentiable.
        """
        return self._cube.settled(unit)

    def evened(self, uniform: Tensor) -> Tensor:
        """Return `uniform` points [..., a], moved so that all levels of an input are as likely."""
        return self._cube.evened(uniform)

    def is_discrete(self, like: Tensor) -> Tensor:
        """Return [a], true for each axis that is not continuous, on the device of `like`."""
        return self._cube.is_discrete(like)

    def is_choice(self, like: Tensor) -> Tensor:
        """Return [a], true for each axis that belongs to a choice, on the device of `like`."""
        return self._cube.is_choice(like)

    def widths(self, like: Tensor) -> Tensor:
        """Return the width [a] of each axis: 1, or that of the usual values if it scatters."""
        return self._cube.widths(like)

    # Levels of fidelity

    @property
    def levels(self) -> dict[Any, float]:
        """Each level of fidelity, with its cost in runs of the last; empty if there is none."""
        for entry in self.inputs.values():
            if isinstance(entry, Fidelity):
                _, full_cost = entry.levels[-1]
                return {name: cost / full_cost for name, cost in entry.levels}
        return {}

    @property
    def costs(self) -> list[float]:
        """The cost of a run at each level, in order. With no fidelity, every run costs 1."""
        return list(self.levels.values()) or [1.0]

    def level_of(self, x: Tensor) -> Tensor:
        """Return the index [...] among the `costs` of each of `x` [..., d], as a float."""
        if self.fidelity is None:
            return torch.zeros_like(x[..., 0])
        return self.as_indices(x)[..., self.fidelity]

    def cost_of(self, x: Tensor) -> Tensor:
        """Return the cost [...] of running each of `x` [..., d]."""
        return constant(tuple(self.costs), x)[self.level_of(x).long()]

    def at_level(self, x: Tensor, level: Tensor | int | None = None) -> Tensor:
        """Return a copy of `x` [..., d] at the index `level` [...]; by default at the last."""
        if self.fidelity is None:
            return x.clone()
        x = self.as_indices(x).clone()
        x[..., self.fidelity] = len(self.costs) - 1 if level is None else level
        return self.from_indices(x)

    def with_level(self, unit: Tensor, x: Tensor) -> Tensor:
        """Return `unit` and the level of `x`, as [..., a + 1] for a model of several levels."""
        return torch.cat([unit, self.level_of(x)[..., None].detach()], -1)

    # Other spaces

    @cached_property
    def can_widen(self) -> bool:
        """Whether `covering` may give another space."""
        return any(
            not entry.width or getattr(entry, "former", ()) for entry in self.inputs.values()
        )

    def covering(self, x: Tensor) -> "Space":
        """Return the space for a model of the samples `x` [n, d], with an axis for all they vary.

        So a fixed input gets their range, and a choice gets its former options back.
        """
        strays = (~self.takes(x)).any(0).tolist()
        inputs = dict(self.inputs)
        for name, values, has_stray in zip(self.names, x.T, strays, strict=True):
            if has_stray:
                inputs[name] = widened(inputs[name], values)
        return self if inputs == self.inputs else self.with_inputs(inputs)

    def with_inputs(self, inputs: Mapping[str, Input]) -> "Space":
        """Return this space, with these `inputs` in place of those of the same names."""
        changed = self.inputs | dict(inputs)
        return Space(changed if self.named else list(changed.values()))

    def to_stored(self) -> dict[str, Any]:
        """Return the "inputs", and whether they were "named", as JSON data for a model's file."""
        inputs = {name: input_to_stored(entry) for name, entry in self.inputs.items()}
        return {"inputs": inputs, "named": self.named}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Space":
        """Return the space that `to_stored` has described."""
        inputs = {name: input_from_stored(entry) for name, entry in stored["inputs"].items()}
        return cls(inputs if stored["named"] else list(inputs.values()))

    def _read_without(
        self, fidelity: int, points: Values, name: str, device: torch.device | None
    ) -> Tensor:
        """The `points` that lack the column of the `fidelity`, at its last level."""
        others = dict(self.inputs)
        del others[self.names[fidelity]]
        x = Space(others).read(points, name, device)
        placeholder = x[..., :1].detach()
        return self.at_level(torch.cat([x[..., :fidelity], placeholder, x[..., fidelity:]], -1))

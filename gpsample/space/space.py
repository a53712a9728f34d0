"""The inputs of a simulator, and the map between their own units and the unit cube."""

import contextlib
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpsample.core import CPU, InputError, Values, as_tensor
from gpsample.space import circles, means
from gpsample.space.conditions import Conditions
from gpsample.space.inputs import Choice, Fidelity, Input, Levels, Real, decimals, read_input
from gpsample.space.named import by_name
from gpsample.space.scattered_inputs import Scattered, as_actual
from gpsample.space.stored import input_from_stored, input_to_stored
from gpsample_kernels.autodiff import transformed
from gpsample_kernels.transfers import constant, upload

SpaceLike: TypeAlias = "Space | Mapping[str, Any] | Iterable[Any]"
_ALL = slice(None)


class _Columns(NamedTuple):
    """What the maps need of each input, as [d]."""

    start: Tensor  # the ends of its axis, and the width between them on its scale
    end: Tensor
    width: Tensor
    log: Tensor
    discrete: Tensor
    low: Tensor
    high: Tensor
    step: Tensor  # 0 if it has none
    power: Tensor  # of ten, which makes its steps whole; 0 if none does

    @classmethod
    def of(cls, table: Tensor) -> "_Columns":
        start, end, width, log, discrete, *rest = table
        return cls(start, end, width, log.bool(), discrete.bool(), *rest)


class Space:
    """Inputs, from a dict or a list of `(low, high)`, `Real`, `Integer`, `Levels` or `Choice`.

    Listed inputs are called x1, x2, …. The unit cube has no axis for a fixed input, and one for
    each option of a choice, so that all options are equally far apart. Each step or level
    stands at its own place on its axis, and the points nearest to it are its cell. An input that
    scatters is the range of its actual values, and an angle is a circle on two axes. An inactive
    input rests in the middle of its range, and an inactive choice is 0 on all its axes.

    Attributes:
        free: The columns of the inputs that are not fixed.
        scattered: The inputs that scatter, by column.
        snaps: Whether some points of the cube stand for others, to which `snap` takes them.
        axes: For each axis of the cube, the column of its input.
        fidelity: The column of the `Fidelity`, if there is one. It has no axis, and a point of the
            cube is at its last level.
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
        self.inputs = {k: as_actual(k, read_input(k, entry)) for k, entry in entries.items()}
        kinds = [*self.inputs.values()]
        self.free = [i for i, entry in enumerate(kinds) if entry.width > 0]
        if not self.free:
            raise InputError("space must have at least one input whose low is below its high.")
        choices = (i for i in self.free if isinstance(kinds[i], Choice))
        self._choices = {i: int(kinds[i].count) for i in choices}
        self._levels = {i: e for i, e in enumerate(kinds) if isinstance(e, Levels) and e.width}
        self.scattered = {i: e for i, e in enumerate(kinds) if isinstance(e, Scattered)}
        self._angles = [i for i in self.free if getattr(kinds[i], "periodic", False)]
        self._sizes = [self._choices.get(i, 1 + (i in self._angles)) for i in self.free]
        self.axes = [i for i, size in zip(self.free, self._sizes, strict=True) for _ in range(size)]
        self._circles, self.conditions = (
            [*map(self.axes.index, self._angles)],
            Conditions.of(self.inputs),
        )
        self.discrete = any(kinds[i].discrete for i in self.free)
        self.snaps = bool(self.discrete or self._angles or self.conditions)
        fidelities = [i for i, entry in enumerate(kinds) if isinstance(entry, Fidelity)]
        self.fidelity = next(iter(fidelities), None)
        if len(fidelities) > 1:
            raise InputError("space can have only one Fidelity; make its levels stand for both.")

    @property
    def levels(self) -> dict[Any, float]:
        """Each level of fidelity, with its cost in runs of the last; empty if there is none."""
        found = [e.levels for e in self.inputs.values() if isinstance(e, Fidelity)]
        return {name: cost / levels[-1][1] for levels in found for name, cost in levels}

    @property
    def costs(self) -> list[float]:
        """The cost of a run at each level, in order. With no fidelity, every run costs 1."""
        return [*self.levels.values()] or [1.0]

    def level_of(self, x: Tensor) -> Tensor:
        """The index [...] among the `costs` of each of `x` [..., d]."""
        if self.fidelity is None:
            return torch.zeros_like(x[..., 0])
        return self.as_indices(x)[..., self.fidelity]

    def cost_of(self, x: Tensor) -> Tensor:
        """The cost [...] of running each of `x` [..., d]."""
        return constant((*self.costs,), x)[self.level_of(x).long()]

    def at_level(self, x: Tensor, level: Tensor | int | None = None) -> Tensor:
        """`x` [..., d] at the index `level` [...] of fidelity; by default at the last."""
        if self.fidelity is None:
            return x.clone()
        x = self.as_indices(x).clone()
        x[..., self.fidelity] = len(self.costs) - 1 if level is None else level
        return self.from_indices(x)

    def with_level(self, unit: Tensor, x: Tensor) -> Tensor:
        """`unit` with one more column, the level of `x`: as a model of several levels takes it."""
        return torch.cat([unit, self.level_of(x)[..., None].detach()], -1)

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
        return math.prod(entry.count for entry in self.inputs.values() if entry.width)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and [*self.inputs.items()] == [*other.inputs.items()]

    def __repr__(self) -> str:
        return f"Space({self.inputs if self.named else list(self.inputs.values())})"

    def read(
        self,
        points: Values,
        name: str = "x",
        device: torch.device | None = None,
        query: bool = False,
    ) -> Tensor:
        """`points` as [..., n, d]; one point may be flat.

        Frames and dicts are matched by name, and hold a choice's option instead of its code. A
        `query` may leave out the fidelity, and then means its last level.
        """
        if query and self.fidelity is not None:
            with contextlib.suppress(InputError):
                return self.read(points, name, device)
            others = {k: v for k, v in self.inputs.items() if not isinstance(v, Fidelity)}
            first = points[0] if isinstance(points, list | tuple) and points else points
            if not (hasattr(first, "keys") and self.names[self.fidelity] in first):
                x = Space(others).read(points, name, device)
                parts = x[..., : self.fidelity], x[..., :1].detach(), x[..., self.fidelity :]
                return self.at_level(torch.cat(parts, -1))
        if hasattr(points, "keys"):
            points = by_name(points, self.inputs, self.named, name)
        elif isinstance(points, list | tuple) and points and isinstance(points[0], Mapping):
            points = torch.cat([by_name(row, self.inputs, self.named, name) for row in points])
        x = as_tensor(points, name, device)
        if x.ndim < 2 and (self.dim == 1 or x.numel() in (0, self.dim)):
            x = x.reshape(-1, self.dim)
        if x.ndim < 2 or x.shape[-1] != self.dim:
            raise InputError(
                f"{name} must have shape [n, {self.dim}], a column per input, not {list(x.shape)}."
            )
        x = self.conditions.read(self._wrapped(x), name)
        for column, entry in self._every_choice:
            codes = x.new_tensor(entry.codes)
            if not torch.isclose(x[..., column, None], codes, 1e-7, 0).any(-1).all():
                raise InputError(
                    f"In {name}, the choice {self.names[column]!r} must be {_in_numbers(entry)}."
                )
        return self.from_indices(self.as_indices(x))  # which undoes any rounding to float32

    def as_indices(self, x: Tensor) -> Tensor:
        """`x` [..., d] with each choice as the index of its option, as files and plots have it."""
        x = x.clone() if self._recoded else x
        for column, entry in self._recoded:
            gaps = x[..., column, None].detach() - constant(entry.codes, x)
            x[..., column] = gaps.abs().argmin(-1)
        return x

    def from_indices(self, x: Tensor) -> Tensor:
        """The inverse of `as_indices`."""
        x = x.clone() if self._recoded else x
        for column, entry in self._recoded:
            index = x[..., column].detach().nan_to_num(0).round().clamp(0, len(entry.codes) - 1)
            x[..., column] = constant(entry.codes, x)[index.long()]
        return x

    def point(self, x: Tensor | Sequence[float]) -> dict[str, Any]:
        """A point [d] by name, as the simulator gets it: numbers, options, or if inactive None."""
        numbers = x.tolist() if isinstance(x, Tensor) else x
        found = {k: e.value(v) for (k, e), v in zip(self.inputs.items(), numbers, strict=True)}
        if self.conditions:
            active = self.conditions.active(torch.tensor(numbers, dtype=torch.float64, device=CPU))
            found |= {name: None for name, own in zip(self.names, active, strict=True) if not own}
        return found

    def to_unit(self, x: Tensor) -> Tensor:
        """Map `x` [..., d] to the unit cube, differentiably in all but the choices."""
        return self._rested(self.to_unit_as_active(x), x)

    def to_unit_as_active(self, x: Tensor) -> Tensor:
        """`to_unit`, were every input active."""
        plain = len(self.free) == len(self.axes) == self.dim
        unit = self.scaled(x, _ALL) if plain else self.scaled(x[..., self.axes], self.axes)
        unit = circles.onto(unit, self._circles) if self._circles else unit
        if not self._choices:
            return unit
        option = x.new_tensor(self._options)
        return unit.where(
            option < 0, (self.as_indices(x)[..., self.axes].round() == option).to(x.dtype)
        )

    def settled(self, unit: Tensor) -> Tensor:
        """`unit` with angles on their circles and inactive inputs at rest, differentiably."""
        unit = circles.nearest(unit, self._circles) if self._circles else unit
        return self._rested(unit, self.from_unit(unit.detach())) if self.conditions else unit

    def slopes_in_unit(self, x: Tensor, gradients: Tensor) -> Tensor:
        """`gradients` [..., d] at `x` as those along the cube's axes; NaN for a choice's.

        So they are for an angle's and for an inactive input's.
        """
        _, _, width, log, *_ = self._columns(x, self.axes)
        slopes = gradients[..., self.axes] * width * x[..., self.axes].where(log, 1)
        unused = self.is_choice(x) | x.new_tensor([i in self._angles for i in self.axes]).bool()
        return slopes.masked_fill(unused | ~self.conditions.active(x)[..., self.axes], math.nan)

    def listing(self, like: Tensor, held: Mapping[int, float]) -> Tensor:
        """Every point [m, d] of a space that is finite once some columns are `held`."""
        lists = []
        for column, entry in enumerate(self.inputs.values()):
            if isinstance(entry, Fidelity):
                lists.append(like.new_tensor(entry.codes[-1:]))
            elif column in held:
                lists.append(like.new_tensor([held[column]]))
            elif isinstance(entry, Choice):
                lists.append(like.new_tensor(entry.codes[: entry.count]))
            elif isinstance(entry, Levels):
                lists.append(like.new_tensor(entry.values))
            else:
                lists.append(entry.low + entry.spacing * torch.arange(entry.count).to(like))
        x = self.conditions.rested(self.nearest(torch.cartesian_prod(*lists).view(-1, self.dim)))
        return x.unique(dim=0) if self.conditions else x

    def from_unit(self, unit: Tensor) -> Tensor:
        """Map points of the unit cube to the inputs' own units [..., d], differentiably.

        Steps and levels are rounded, but keep the gradient. A choice takes its largest axis.
        """
        if len(self.axes) > len(self.free):
            shares = [*unit.split(self._sizes, -1)]
            for index, (column, part) in enumerate(zip(self.free, shares, strict=True)):
                if column in self._choices:
                    shares[index] = (part.argmax(-1, keepdim=True).to(unit) + 0.5) / part.shape[-1]
                elif column in self._angles:
                    shares[index] = circles.share_of(part)
            unit = torch.cat(shares, -1)
        return self._placed(unit)

    def beyond(self, unit: Tensor) -> Tensor:
        """`from_unit` with no rounding, so that a point outside the cube is outside the bounds."""
        x = self.from_unit(unit)
        plain = [axis for axis, column in enumerate(self.axes) if self.axes.count(column) == 1]
        columns = [self.axes[axis] for axis in plain]
        index = torch.tensor(columns, dtype=torch.long, device=x.device)
        return x.index_copy(-1, index, self.unrounded(unit[..., plain], columns))

    def from_shares(self, shares: Tensor) -> Tensor:
        """The points [..., d] at these `shares` of the ranges of the inputs that are not fixed.

        Each level has an equal share, however close its neighbours are. An input that scatters
        keeps to its usual values.
        """
        return self._placed(self._evened(shares, self.free))

    def evened(self, uniform: Tensor) -> Tensor:
        """`uniform` points [..., d] of the cube, changed so that all levels are equally likely."""
        even = self._evened(uniform, self.axes)
        return circles.onto(even, self._circles) if self._circles else even

    def scaled(self, values: Tensor, columns: list[int] | slice) -> Tensor:
        """The places on their axes of `values` [..., k] of the inputs in these `columns`."""
        start, _, width, log, *_ = self._columns(values, columns)
        offset = values - start
        if self._has_logs:
            offset = torch.where(log, (values / start.where(log, 1)).where(log, 1).log(), offset)
        return offset.div_(width)

    def unrounded(self, places: Tensor, columns: list[int] | slice = _ALL) -> Tensor:
        """The inverse of `scaled`."""
        start, _, width, log, *_ = self._columns(places, columns)
        if not self._has_logs:
            return start + places * width
        return torch.where(log, start * (places * width * log).exp(), start + places * width)

    def nearest(self, x: Tensor) -> Tensor:
        """The values nearest to `x` [..., d] that the inputs can take."""
        *_, low, high, step, power = self._columns(x)
        given, x = x, x.clamp(low, high)
        for column, choice in self._recoded:
            codes = constant(choice.codes[: choice.count], x)
            x[..., column] = codes[(given[..., column, None] - codes).abs().argmin(-1)]
        if not self.discrete:
            return x
        stepped = low + ((x - low) / step).round() * step
        # Three steps of 0.05 must be the 0.15 that a person writes, and no zero is negative.
        stepped = ((stepped * power).round() / power).where(power > 0, stepped)
        x = stepped.add(0.0).clamp(low, high).where(step > 0, x)
        for column, entry in self._levels.items():
            values = x.new_tensor(entry.values)
            middles = values.unfold(0, 2, 1).mean(-1)
            borders = (values[1:] * values[:-1]).sqrt() if entry.log else middles
            x[..., column] = values[torch.bucketize(x[..., column].contiguous(), borders)]
        return x

    def snap(self, unit: Tensor) -> Tensor:
        """The points of the cube at which `unit` would really be evaluated."""
        if self.discrete:
            unit = self.to_unit(self.from_unit(unit)).where(self.is_discrete(unit), unit)
        return self.settled(unit)

    def is_discrete(self, like: Tensor) -> Tensor:
        """True for each axis of the cube that is not continuous."""
        return self._columns(like, self.axes).discrete

    def is_choice(self, like: Tensor) -> Tensor:
        """True for each axis of the cube that belongs to a choice."""
        return like.new_tensor(self._options) >= 0

    def widths(self, like: Tensor) -> Tensor:
        """Return the width [a] of each axis: 1, or that of the usual values if it scatters."""
        widths = constant((1,) * len(self.axes), like)
        if not self.scattered:
            return widths
        low, high = self.evened(torch.stack([0 * widths, widths]))
        scatters = constant(tuple(column in self.scattered for column in self.axes), like)
        return (high - low).where(scatters > 0, widths)

    def stretch(self, lengths: Tensor) -> Tensor:
        """Lengths along the cube's axes as [..., d] in own units; infinite for a fixed input.

        A choice has no units, and gets the shortest of its options' lengths.
        """
        own = lengths * self._columns(lengths, self.axes).width.where(~self.is_choice(lengths), 1)
        columns = torch.tensor(self.axes, device=lengths.device).expand_as(own)
        stretched = lengths.new_full((*lengths.shape[:-1], self.dim), math.inf)
        return stretched.scatter_reduce(-1, columns, own, "amin")

    def contains(self, x: Tensor) -> Tensor:
        """Whether each of `x` [..., d] lies within the bounds, up to float32 rounding."""
        start, end, *_ = self._columns(x)
        x = self.as_indices(x)
        if self.fidelity is not None:  # every level is within the bounds
            x = x.index_fill(-1, constant((self.fidelity,), x, torch.long), len(self.costs) - 1)
        return ((x >= start - 1e-7 * start.abs()) & (x <= end + 1e-7 * end.abs())).all(-1)

    def takes(self, x: Tensor) -> Tensor:
        """Whether [..., d] each input can take its value in `x`, up to float32 rounding."""
        return (self.nearest(x) - x).abs() <= 1e-7 * x.abs() + 1e-12 * self._columns(x).step

    @cached_property
    def can_widen(self) -> bool:
        """Whether `covering` may give another space."""
        return any(not e.width or getattr(e, "former", ()) for e in self.inputs.values())

    def covering(self, x: Tensor) -> "Space":
        """The space of a model of the samples `x` [n, d], in which all that they vary has an axis.

        So a fixed input gets their range, and a choice gets its former options back.
        """
        inputs, strays = dict(self.inputs), (~self.takes(x)).any(0).tolist()
        for (name, entry), column, stray in zip(self.inputs.items(), x.T, strays, strict=True):
            if stray and isinstance(entry, Choice):
                inputs[name] = Choice(entry.options + entry.former, when=entry.when)
            elif stray and entry.width == 0:
                low, high = min(column.min().item(), entry.low), max(column.max().item(), entry.low)
                inputs[name] = Real(low, high, entry.log and low > 0, when=entry.when)
        return self if inputs == self.inputs else self.with_inputs(inputs)

    def with_inputs(self, inputs: Mapping[str, Input]) -> "Space":
        """This space, with these `inputs` in place of those of the same names."""
        changed = self.inputs | dict(inputs)
        return Space(changed if self.named else [*changed.values()])

    def mean_on_cube(self, mean: Any) -> Any:
        """Return a prior `mean`, with each function or formula of the inputs as one of the cube."""
        return means.on_cube(mean, self)

    def to_stored(self) -> dict[str, Any]:
        """Return the "inputs", and whether they were "named", as JSON data for a model's file."""
        inputs = {name: input_to_stored(entry) for name, entry in self.inputs.items()}
        return {"inputs": inputs, "named": self.named}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Space":
        """Return the space that `to_stored` has described."""
        inputs = {name: input_from_stored(entry) for name, entry in stored["inputs"].items()}
        return cls(inputs if stored["named"] else list(inputs.values()))

    def _placed(self, places: Tensor) -> Tensor:
        """The points [..., d] at these `places` on the axes of the inputs that are not fixed."""
        place = places
        if len(self.free) < self.dim:
            place = places.new_zeros(*places.shape[:-1], self.dim)
            place[..., self.free] = places
        x = self.unrounded(place)
        # Rounding must neither leave the box nor miss its faces, and must not flatten the gradient.
        exact = x.detach().where(place != 1, math.inf)
        x = self.nearest(self._options_at(exact)) + (x - x.detach())
        return self.conditions.rested(x)

    def _options_at(self, x: Tensor) -> Tensor:
        """`from_indices`, for places on the choices' axes that may lie beyond the last option."""
        for column, entry in self._recoded:
            x[..., column].clamp_(max=entry.count - 1)
        return self.from_indices(x)

    def _rested(self, unit: Tensor, x: Tensor) -> Tensor:
        """`unit` [..., a] with the axes at rest of the inputs that are inactive at `x` [..., d]."""
        if not self.conditions:
            return unit
        rest = x.new_tensor(
            [self.conditions.rests.get(i, e.high) for i, e in enumerate(self.inputs.values())]
        )
        rest = self.to_unit_as_active(rest).masked_fill(self.is_choice(x), 0)
        return unit.where(self.conditions.active(x)[..., self.axes], rest)

    def _wrapped(self, x: Tensor) -> Tensor:
        """`x` [..., d] with each angle within its bounds."""
        if not self._angles:
            return x
        low, high, width, *_ = self._columns(x)
        outside = ((x < low) | (x > high)) & x.new_tensor(
            [i in self._angles for i in range(self.dim)]
        ).bool()
        return (low + (x - low).remainder(width.where(outside, 1))).where(outside, x)

    def _evened(self, shares: Tensor, columns: list[int]) -> Tensor:
        shares = shares.clone() if self._levels or self.scattered else shares
        for column, scattered in self.scattered.items():
            own = shares[..., columns.index(column)]
            own.copy_(self.scaled(scattered.usual(own)[..., None], [column])[..., 0])
        for column, entry in self._levels.items():
            own = shares[..., columns.index(column)]
            index = (own * entry.count).long().clamp(0, entry.count - 1)
            values = own.new_tensor(entry.values)[index]
            own.copy_(self.scaled(values[..., None], [column])[..., 0])
        return shares

    @cached_property
    def _has_logs(self) -> bool:
        return any(entry.log for entry in self.inputs.values())

    @cached_property
    def _every_choice(self) -> list[tuple[int, Choice]]:
        """The choices with their columns, the fixed ones too."""
        return [(i, e) for i, e in enumerate(self.inputs.values()) if isinstance(e, Choice)]

    @cached_property
    def _recoded(self) -> list[tuple[int, Choice]]:
        """The choices whose codes are not their indices."""
        return [(i, e) for i, e in self._every_choice if e.codes != (*range(len(e.codes)),)]

    @cached_property
    def _options(self) -> list[int]:
        """For each axis, its option's index, or −1."""
        places = enumerate(self.axes)
        return [axis - self.axes.index(i) if i in self._choices else -1 for axis, i in places]

    @cached_property
    def _table(self) -> Tensor:
        rows = []
        recoded = dict(self._recoded)
        for column, entry in enumerate(self.inputs.values()):
            start, end = entry.ends
            step = 0 if isinstance(entry, Levels) or column in recoded else entry.spacing
            width = math.log(end / start) if entry.log else end - start
            places = max(decimals(entry.low), decimals(step)) if step else 99
            exact = places <= 22 and max(-entry.low, entry.high) * 10**places < 2**50
            kind = entry.log, entry.discrete and width > 0
            power = exact * 10.0 ** min(places, 22)
            rows.append((start, end, width, *kind, entry.low, entry.high, step, power))
        with torch.inference_mode(False):
            return torch.tensor(rows, dtype=torch.float64, device=CPU).T

    def _columns(self, like: Tensor, columns: list[int] | slice = _ALL) -> _Columns:
        key = like.device, like.dtype
        if columns is not _ALL or transformed():
            return _Columns.of(upload(self._table[:, columns].to(like.dtype), like.device))
        if key not in self._uploaded:
            with torch.inference_mode(False):
                self._uploaded[key] = self._columns(like, slice(0, None))
        return self._uploaded[key]

    @cached_property
    def _uploaded(self) -> dict[tuple[torch.device, torch.dtype], _Columns]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_uploaded": {}}


def _in_numbers(entry: Choice) -> str:
    """What an array may hold for a choice, in words."""
    advice = "a dict or a frame takes the options themselves"
    if entry.is_numeric:
        return f"one of {', '.join(map(str, entry.options))}, and not an index"
    if entry.codes == (*range(len(entry.codes)),):
        return f"an index from 0 to {entry.count - 1}; {advice}"
    pairs = (
        f"{code:g} for {option!r}" for code, option in zip(entry.codes, entry.options, strict=False)
    )
    return f"{', '.join(pairs)}; {advice}"

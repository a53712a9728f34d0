"""The layout of the unit cube, and the maps between it and the inputs' own units.

There are d inputs, of which f are free, which means not fixed. The cube has a axes: one for each
option of a free choice, two for an angle, and one for any other free input.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from gpsample.space import circles
from gpsample.space.codes import ChoiceCodes
from gpsample.space.columns import ALL_COLUMNS, ColumnTable
from gpsample.space.conditions import Conditions
from gpsample.space.inputs import Input
from gpsample.space.scattered_inputs import Scattered
from gpsample_kernels.transfers import constant

_NO_OPTION = -1  # the option of an axis that belongs to no choice


class CubeMap:
    """The maps to and from the cube for a `Space`, whose members of the same names describe them.

    Attributes:
        free: The columns [f] of the free inputs.
        axes: For each axis, the column of its input.
        scattered: The inputs that scatter, by column.
    """

    def __init__(
        self,
        entries: Sequence[Input],
        *,
        table: ColumnTable,
        codes: ChoiceCodes,
        conditions: Conditions,
    ) -> None:
        self._entries = entries
        self._table = table
        self._codes = codes
        self._conditions = conditions
        self.free = [column for column, entry in enumerate(entries) if entry.width > 0]
        self.scattered = {
            column: entry for column, entry in enumerate(entries) if isinstance(entry, Scattered)
        }
        self._choices = [column for column in self.free if column in codes.choices]
        self._axis_counts = [self._count_axes(column) for column in self.free]
        self.axes: list[int] = []
        self._options: list[int] = []  # for each axis, the index of its option
        for column, count in zip(self.free, self._axis_counts, strict=True):
            self.axes += [column] * count
            self._options += range(count) if column in self._choices else [_NO_OPTION] * count
        self._circles = [self.axes.index(column) for column in table.angles]  # their first axes
        self._axes_are_columns = len(self.free) == len(self.axes) == len(entries)

    # To the cube

    def to_unit(self, x: Tensor) -> Tensor:
        unit = self.to_unit_as_active(x)
        return self._rested(unit, x) if self._conditions else unit

    def to_unit_as_active(self, x: Tensor) -> Tensor:
        if self._axes_are_columns:
            unit = self._table.scaled(x, ALL_COLUMNS)
        else:
            unit = self._table.scaled(x[..., self.axes], self.axes)
        if self._circles:
            unit = circles.onto(unit, self._circles)
        if not self._choices:
            return unit
        options = x.new_tensor(self._options)
        is_chosen = self._codes.as_indices(x)[..., self.axes].round() == options
        return unit.where(options == _NO_OPTION, is_chosen.to(x.dtype))

    def slopes_in_unit(self, x: Tensor, gradients: Tensor) -> Tensor:
        numbers = self._table.numbers(x, self.axes)
        # By the chain rule, a log scale multiplies the slope by the value.
        slopes = gradients[..., self.axes] * numbers.width * x[..., self.axes].where(numbers.log, 1)
        is_angle = x.new_tensor([column in self._table.angles for column in self.axes]).bool()
        is_inactive = ~self._conditions.active(x)[..., self.axes]
        return slopes.masked_fill(self.is_choice(x) | is_angle | is_inactive, math.nan)

    # From the cube

    def from_unit(self, unit: Tensor) -> Tensor:
        has_wide_inputs = len(self.axes) > len(self.free)
        return self._at_places(self._places_of(unit) if has_wide_inputs else unit)

    def from_shares(self, shares: Tensor) -> Tensor:
        return self._at_places(self._evened(shares, self.free))

    def beyond(self, unit: Tensor) -> Tensor:
        x = self.from_unit(unit)
        single = [axis for axis, column in enumerate(self.axes) if self.axes.count(column) == 1]
        columns = [self.axes[axis] for axis in single]
        index = torch.tensor(columns, dtype=torch.long, device=x.device)
        return x.index_copy(-1, index, self._table.unrounded(unit[..., single], columns))

    def stretch(self, lengths: Tensor) -> Tensor:
        widths = self._table.numbers(lengths, self.axes).width.where(~self.is_choice(lengths), 1)
        in_units = lengths * widths
        columns = torch.tensor(self.axes, device=lengths.device).expand_as(in_units)
        by_input = lengths.new_full((*lengths.shape[:-1], len(self._entries)), math.inf)
        return by_input.scatter_reduce(-1, columns, in_units, "amin")

    # Within the cube

    def snap(self, unit: Tensor) -> Tensor:
        if self._table.discrete:
            unit = self.to_unit(self.from_unit(unit)).where(self.is_discrete(unit), unit)
        return self.settled(unit)

    def settled(self, unit: Tensor) -> Tensor:
        if self._circles:
            unit = circles.nearest(unit, self._circles)
        return self._rested(unit, self.from_unit(unit.detach())) if self._conditions else unit

    def evened(self, uniform: Tensor) -> Tensor:
        even = self._evened(uniform, self.axes)
        return circles.onto(even, self._circles) if self._circles else even

    def is_discrete(self, like: Tensor) -> Tensor:
        return self._table.numbers(like, self.axes).discrete

    def is_choice(self, like: Tensor) -> Tensor:
        return like.new_tensor(self._options) != _NO_OPTION

    def widths(self, like: Tensor) -> Tensor:
        ones = constant((1,) * len(self.axes), like)
        if not self.scattered:
            return ones
        low, high = self.evened(torch.stack([0 * ones, ones]))
        scatters = constant(tuple(column in self.scattered for column in self.axes), like)
        return (high - low).where(scatters > 0, ones)

    def _count_axes(self, column: int) -> int:
        if column in self._choices:
            return self._codes.choices[column].count
        return 2 if column in self._table.angles else 1

    def _places_of(self, unit: Tensor) -> Tensor:
        """One place [..., f] for each free input, from all its axes of `unit` [..., a]."""
        places = []
        for column, part in zip(self.free, unit.split(self._axis_counts, -1), strict=True):
            if column in self._choices:  # the middle of the cell of its largest option
                largest = part.argmax(-1, keepdim=True).to(unit)
                places.append((largest + 0.5) / part.shape[-1])
            elif column in self._table.angles:
                places.append(circles.share_of(part))
            else:
                places.append(part)
        return torch.cat(places, -1)

    def _at_places(self, free_places: Tensor) -> Tensor:
        """The points [..., d] at which the free inputs have these places [..., f]."""
        places = free_places
        if len(self.free) < len(self._entries):
            places = free_places.new_zeros(*free_places.shape[:-1], len(self._entries))
            places[..., self.free] = free_places
        x = self._table.unrounded(places)
        # Rounding must neither leave the box nor miss its faces, and must not flatten the gradient.
        target = x.detach().where(places != 1, math.inf)
        for column, choice in self._codes.recoded.items():  # which must not reach a former option
            target[..., column].clamp_(max=choice.count - 1)
        rounded = self._table.nearest(self._codes.from_indices(target))
        return self._conditions.rested(rounded + (x - x.detach()))

    def _rested(self, unit: Tensor, x: Tensor) -> Tensor:
        """`unit` [..., a], with the axes at rest of the inputs inactive at `x` [..., d]."""
        rests = self._conditions.rests
        point = [rests.get(column, entry.high) for column, entry in enumerate(self._entries)]
        at_rest = self.to_unit_as_active(x.new_tensor(point)).masked_fill(self.is_choice(x), 0)
        return unit.where(self._conditions.active(x)[..., self.axes], at_rest)

    def _evened(self, shares: Tensor, columns: list[int]) -> Tensor:
        """The places [..., k] for uniform `shares` [..., k] of the inputs in these `columns`.

        Each level gets an equal share, and an input that scatters keeps to its usual values.
        """
        if not (self._table.levels or self.scattered):
            return shares
        shares = shares.clone()
        for column, scattered in self.scattered.items():
            share = shares[..., columns.index(column)]
            share.copy_(self._place_of(scattered.usual(share), column))
        for column, levels in self._table.levels.items():
            share = shares[..., columns.index(column)]
            index = (share * levels.count).long().clamp(0, levels.count - 1)
            share.copy_(self._place_of(share.new_tensor(levels.values)[index], column))
        return shares

    def _place_of(self, values: Tensor, column: int) -> Tensor:
        return self._table.scaled(values[..., None], [column])[..., 0]

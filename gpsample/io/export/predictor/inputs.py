"""From a point in the user's units to the model's unit cube, and whether it is beyond the data."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from gpsample.io.export.graph import Node, join, point, squared_distances, where
from gpsample.outputs.extrapolation import Coverage, InputRelation
from gpsample.space.inputs import Choice, Fidelity, Input
from gpsample.space.space import Space

_ROUNDING = 1e-7  # of a bound, by which a point may lie beyond it


@dataclass(frozen=True, eq=False)
class Query:
    """One point of `space`, in each of the forms that models need.

    Attributes:
        in_cube: Whether the models take the point of the unit cube, and not the point itself.
        shared: A cache for the nodes that several outputs are made from.
    """

    space: Space
    in_cube: bool = True
    shared: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def x(self) -> Node:
        """The point [1, d], in which an inactive input has the fixed value that the space gives."""
        values_if_inactive = self.space.conditions.rests
        if not values_if_inactive:
            return self._given
        columns = [self._given[column] for column in range(self.space.dim)]
        for column, value in values_if_inactive.items():
            columns[column] = where(self._active[column], columns[column], value)
        return join(columns)

    @property
    def named(self) -> dict[str, Node]:
        """Each input [1, 1] by name."""
        return {name: self.x[column] for column, name in enumerate(self.space.names)}

    @cached_property
    def unit(self) -> Node:
        """The point [1, a] of the cube, as `Space.to_unit` gives it."""
        parts = []
        for scale, columns in groupby(self.space.free, self._scale_of):
            if scale is None:
                parts += [self._on_several_axes(column) for column in columns]
            else:  # neighbours on the same scale are mapped together, for there may be thousands
                parts.append(self._shares(list(columns)))
        return join(parts)

    @property
    def modelled(self) -> Node:
        """The point as the models take it."""
        return self.unit if self.in_cube else self.x

    @property
    def level(self) -> Node | None:
        """The index [1, 1] of the fidelity, if the space has one."""
        for column, entry in enumerate(self._inputs):
            if isinstance(entry, Fidelity):
                return (self._one_hot(column, entry) * np.arange(entry.count)).reduce()
        return None

    @cached_property
    def valid(self) -> Node:
        """False if an input is not a number, not positive on a log scale, or no option's code."""
        checks = [self.x.isfinite(), self.unit.isfinite()]
        for column, entry in enumerate(self._inputs):
            if isinstance(entry, Choice):
                checks.append(self._one_hot(column, entry).reduce())
        return join(checks).reduce("amin")

    def beyond(self, samples: Tensor) -> Node:
        """Return [1, 1], true outside the bounds, or the `Coverage` of unit `samples` [n, a]."""
        coverage = Coverage.of(samples)
        low, high = self._widened_bounds()
        nearest = squared_distances(self.unit, coverage.samples).reduce("amin")
        tests = [
            self.x < low,
            self.x > high,
            self.unit < coverage.low,
            self.unit > coverage.high,
            1 - self.valid,
            nearest > coverage.radius**2,
        ]
        tests += [self._breaks(relation) for relation in coverage.relations]
        return where(self.valid, join(tests).reduce("amax"), 1)

    @cached_property
    def _inputs(self) -> list[Input]:
        return list(self.space.inputs.values())

    @cached_property
    def _given(self) -> Node:
        return point(self.space.dim)

    @cached_property
    def _active(self) -> dict[int, Node]:
        """By column, whether each conditional input exists at the point."""
        active: dict[int, Node] = {}
        for column, parent, codes in self.space.conditions.needs:
            is_met = self._given[parent].equals(np.array(codes)).reduce()
            if column in active:  # its earlier conditions must hold too
                is_met = is_met.minimum(active[column])
            if parent in active:  # and the parent must exist
                is_met = is_met.minimum(active[parent])
            active[column] = is_met
        return active

    def _scale_of(self, column: int) -> str | None:
        """Return "log" or "linear"; or None for an input that takes several axes of the cube."""
        entry = self._inputs[column]
        if isinstance(entry, Choice) or _is_periodic(entry):
            return None
        return "log" if entry.log else "linear"

    def _shares(self, columns: list[int]) -> Node:
        """Return the places on their axes of inputs that are all on a log scale, or all not."""
        start, end = np.array([self._inputs[column].ends for column in columns]).T
        if self._inputs[columns[0]].log:
            return (self.x[columns] / start).log() / np.log(end / start)
        return (self.x[columns] - start) / (end - start)

    def _on_several_axes(self, column: int) -> Node:
        """Return a choice as an axis for each option, or an angle as a point on a circle."""
        entry = self._inputs[column]
        if isinstance(entry, Choice):
            return self._one_hot(column, entry) * self._active.get(column, 1)
        angle = 2 * math.pi * self._shares([column])
        return 0.5 + 0.5 * join([angle.cos(), angle.sin()])

    def _one_hot(self, column: int, entry: Choice) -> Node:
        """Return [1, k], true for the option that the point has in this `column`."""
        return self.x[column].equals(np.array(entry.codes[: entry.count]))

    def _widened_bounds(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the bounds [d], with room for rounding. An angle has none."""
        low, high = np.array([(entry.low, entry.high) for entry in self._inputs]).T
        slack = np.array([math.inf if _is_periodic(entry) else 0 for entry in self._inputs])
        return low - _ROUNDING * abs(low) - slack, high + _ROUNDING * abs(high) + slack

    def _breaks(self, relation: InputRelation) -> Node:
        """Return [1, 1], as `InputRelation.is_broken_at` does."""
        other_axes = [axis for axis in range(self.unit.shape[1]) if axis != relation.column]
        centred = self.unit[other_axes] - 0.5
        powers = [centred**power for power in range(1, relation.degree + 1)]
        weights = relation.weights
        fitted = join(powers).dot(weights[1:]) + weights[0] if powers else weights[0]
        return (self.unit[relation.column] - fitted).abs() > relation.tolerance


def _is_periodic(entry: Input) -> bool:
    return getattr(entry, "periodic", False)

"""From a point in the user's units to the model's unit cube, and whether it is beyond the data."""

import math
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from gpsample.io.export.graph import Node, join, point, where
from gpsample.outputs.extrapolation import Coverage
from gpsample.space.inputs import Choice, Fidelity
from gpsample.space.space import Space


@dataclass(frozen=True, eq=False)
class Query:
    """One point of `space`. The models take its unit cube if `in_cube`, or else itself."""

    space: Space
    in_cube: bool = True
    shared: dict[Any, Any] = field(default_factory=dict)  # what several outputs are made from

    @cached_property
    def x(self) -> Node:
        """The point [1, d], with each inactive input at its rest, whatever was given for it."""
        if not (rests := self.space.conditions.rests):
            return self._given
        columns = range(self.space.dim)
        return join(
            [
                where(self._active[i], self._given[i], rests[i]) if i in rests else self._given[i]
                for i in columns
            ]
        )

    @property
    def named(self) -> dict[str, Node]:
        """Each input [1, 1] by name."""
        return {name: self.x[column] for column, name in enumerate(self.space.names)}

    @cached_property
    def unit(self) -> Node:
        """The point [1, a] of the cube, as `Space.to_unit` gives it."""
        entries, parts = [*self.space.inputs.values()], []
        for kind, group in groupby(self.space.free, self._kind):
            columns = [*group]
            if kind in ("linear", "log"):  # side by side, for there may be thousands
                parts.append(self._shares(columns))
                continue
            for column in columns:
                if isinstance(entry := entries[column], Choice):
                    chosen = self.x[column].equals(_codes(entry))
                    parts.append(chosen * self._active.get(column, 1))
                else:
                    angle = 2 * math.pi * self._shares([column])
                    parts.append(0.5 + 0.5 * join([angle.cos(), angle.sin()]))
        return join(parts)

    @property
    def modelled(self) -> Node:
        """The point as the models take it."""
        return self.unit if self.in_cube else self.x

    @property
    def level(self) -> Node | None:
        """The index [1, 1] of the fidelity, if the space has one."""
        for column, entry in enumerate(self.space.inputs.values()):
            if isinstance(entry, Fidelity):
                return (self.x[column].equals(_codes(entry)) * np.arange(entry.count)).reduce()
        return None

    @cached_property
    def valid(self) -> Node:
        """False if an input is not a number, not positive on a log scale, or no option's code."""
        checks = [self.x.isfinite(), self.unit.isfinite()]
        for column, entry in enumerate(self.space.inputs.values()):
            if isinstance(entry, Choice):
                checks.append(self.x[column].equals(_codes(entry)).reduce())
        return join(checks).reduce("amin")

    def beyond(self, samples: Tensor) -> Node:
        """True outside the bounds, or where the `Coverage` of `samples` [n, a] of the cube ends."""
        entries, unit, known = self.space.inputs.values(), self.unit, Coverage.of(samples)
        low, high = np.array([(e.low, e.high) for e in entries]).T
        slack = np.array([math.inf if getattr(e, "periodic", False) else 0 for e in entries])
        tests = [self.x < low - 1e-7 * abs(low) - slack, self.x > high + 1e-7 * abs(high) + slack]
        tests += [unit < known.low, unit > known.high, 1 - self.valid]
        nearest = (unit - known.samples).square().reduce().transpose().reduce("amin")
        tests.append(nearest > known.radius**2)
        for column, degree, weights, tolerance in known.relations:
            others = unit[[i for i in range(unit.shape[1]) if i != column]] - 0.5
            terms = [others**power for power in range(1, degree + 1)]
            fitted = join(terms).dot(weights[1:]) + weights[0] if terms else weights[0]
            tests.append((unit[column] - fitted).abs() > tolerance)
        return where(self.valid, join(tests).reduce("amax"), 1)

    @cached_property
    def _given(self) -> Node:
        return point(self.space.dim)

    @cached_property
    def _active(self) -> dict[int, Node]:
        """By column, whether each conditional input exists at the point."""
        found = dict[int, Node]()
        for column, parent, numbers in self.space.conditions.needs:
            met = self._given[parent].equals(np.array(numbers)).reduce()
            found[column] = reduce(
                Node.minimum, filter(None, map(found.get, (column, parent))), met
            )
        return found

    def _kind(self, column: int) -> str:
        entry = self.space.inputs[self.space.names[column]]
        if isinstance(entry, Choice) or getattr(entry, "periodic", False):
            return "several axes"
        return "log" if entry.log else "linear"

    def _shares(self, columns: list[int]) -> Node:
        """The places on their axes of inputs that are all on a log scale, or none."""
        entries = [*self.space.inputs.values()]
        start, end = np.array([entries[column].ends for column in columns]).T
        if entries[columns[0]].log:
            return (self.x[columns] / start).log() / np.log(end / start)
        return (self.x[columns] - start) / (end - start)


def _codes(entry: Choice) -> NDArray[np.float64]:
    return np.array(entry.codes[: entry.count])

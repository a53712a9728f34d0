"""The outputs that have a model, by name, and the quantities that a goal can be about."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from gpsample.core import Prediction, unknown
from gpsample.space.cheap import Cheap

PARTS = (".real", ".imag")  # of a complex output, which is modelled as two
T = TypeVar("T")


def whole_of(name: str) -> str:
    """The complex output of which `name` is a part, or else `name` itself."""
    return name.removesuffix(PARTS[0]).removesuffix(PARTS[1])


@dataclass(frozen=True)
class Outputs:
    """k outputs, each with one model. A tensor [k, ...] has their rows in the order of `names`.

    Attributes:
        goal: The g that the goal is about, in the goal's own order.
    """

    names: tuple[str, ...]
    goal: tuple[str, ...]

    @classmethod
    def of(
        cls, goal: tuple[str, ...], constrained: Iterable[str], derived: Iterable[str] = ()
    ) -> "Outputs":
        """Each once. The order is the one that the manual promises to a user's strategy."""
        return cls((*dict.fromkeys([*goal[:1], *constrained, *goal, *derived]),), goal)

    def row(self, name: str) -> int:
        """The row of the output `name`."""
        if name not in self.names:
            raise unknown("modelled output", name, self.names)
        return self.names.index(name)

    @property
    def goal_rows(self) -> list[int]:
        """The rows of the goal's outputs."""
        return [*map(self.names.index, self.goal)]

    def of_goal(self, values: Tensor) -> Tensor:
        """The goal's rows [g, ...] of `values` [k, ...]."""
        first, *others = (values[row : row + 1] for row in self.goal_rows)
        return torch.cat([first, *others]) if others else first

    @property
    def groups(self) -> tuple[int, ...]:
        """A number for each of the goal's outputs, which the parts of a complex one share."""
        wholes = [*map(whole_of, self.goal)]
        return tuple([*dict.fromkeys(wholes)].index(whole) for whole in wholes)


@dataclass(frozen=True)
class Quantity:
    """What a goal ranks the points by. This kind is the output `name`, which has that `row`."""

    name: str
    row: int

    def of(self, outputs: T) -> T:
        """Its own part [...] of anything that has a row for each output: values, or a model."""
        rows: Any = outputs
        return rows[self.row]

    def mean(self, x: Tensor, means: Tensor) -> Tensor:
        """Its mean [b, m] at `x` [b, m, d] of the cube, where the outputs' are `means`."""
        return means[self.row]

    def std(self, outputs: Prediction, ranges: Tensor) -> Tensor:
        """Its std [b, m] under the predicted `outputs`, whose results have `ranges` [k, b, 1]."""
        return outputs.std[self.row]


@dataclass(frozen=True)
class KnownQuantity(Quantity):
    """A cheap `function` of the inputs, which is evaluated instead of predicted."""

    function: Cheap

    def mean(self, x: Tensor, means: Tensor) -> Tensor:
        return self.function(x)

    def std(self, outputs: Prediction, ranges: Tensor) -> Tensor:
        """Next to nothing, as criteria divide by it."""
        return (1e-9 * self.of(ranges)).expand_as(self.of(outputs.std))

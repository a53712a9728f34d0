"""The named quantities that a question is about, and the rows that they have in a tensor.

A plain `Quantity` is a number that the simulator gives. The other kinds are subclasses:
`KnownQuantity` here, curves and derived numbers in outputs/quantities.py, and any of these under
the scatter of the inputs in space/scatter/quantities.py.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, Self, TypeVar

import torch
from torch import Tensor

from gpsample.core import Prediction, unknown

PARTS = (".real", ".imag")  # of a complex output, which is modelled as two
_KNOWN_STD = 1e-9  # of the range of the results; not 0, as criteria divide by it

T = TypeVar("T")


def whole_of(name: str) -> str:
    """Return the complex output of which `name` is a part, or else `name` itself."""
    return name.removesuffix(PARTS[0]).removesuffix(PARTS[1])


class CheapFunction(Protocol):
    """A function of the inputs that costs so little that it is evaluated, and not predicted."""

    def __call__(self, unit: Tensor) -> Tensor:
        """Return its values [...] at points [..., d] of the unit cube, differentiably."""

    def at(self, x: Tensor) -> Tensor:
        """Return its values [...] at points [..., d] in the user's units."""


@dataclass(frozen=True, eq=False)
class Quantity:
    """A number that the simulator gives, and that a model of its own predicts.

    Attributes:
        place: Its row among the modelled outputs, which `Outputs` fills in. It is None for a
            quantity that has no row, such as a curve that only a derived number reads.
    """

    name: str
    place: int | None = field(default=None, kw_only=True)

    @property
    def row(self) -> int:
        """Its row in any tensor [k, ...] of the modelled outputs."""
        if self.place is None:
            raise LookupError(f"{self.name!r} has no row among the modelled outputs.")
        return self.place

    @property
    def function(self) -> CheapFunction | None:
        """The function of the inputs that gives it, if it needs no simulator."""
        return None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one run's value, which is empty for a number."""
        return ()

    @property
    def is_derived(self) -> bool:
        """Whether it is worked out from other outputs."""
        return False

    @property
    def is_required(self) -> bool:
        """Whether a run that lacks it has failed, even if the goal is about another quantity."""
        return False

    @property
    def has_long_tails(self) -> bool:
        """Whether a true result may lie as far from all the others as a penalty value would."""
        return False

    @property
    def per_run(self) -> "Quantity":
        """The quantity as a single run gives it. That is itself, unless it is a statistic."""
        return self

    def of(self, outputs: T) -> T:
        """Return its own part of anything that has a row for each output: values, or a model."""
        rows: Any = outputs
        return rows[self.row]

    def mean(self, x: Tensor, means: Tensor) -> Tensor:
        """Return its mean [b, m] at `x` [b, m, d], where the outputs have `means` [k, b, m]."""
        return _row_of(means, self.row)

    def std(self, outputs: Prediction, ranges: Tensor) -> Tensor:
        """Return its std [b, m] under the predicted `outputs`, which span `ranges` [k, b, 1]."""
        return _row_of(outputs.std, self.row)


def _row_of(values: Tensor, row: int) -> Tensor:
    """`values[row]`. An only row is a view, whose gradient needs no zeros around it."""
    return values.squeeze(0) if len(values) == 1 else values[row]


@dataclass(frozen=True, eq=False)
class KnownQuantity(Quantity):
    """A cheap function of the inputs, which is evaluated instead of predicted."""

    evaluate: CheapFunction

    @property
    def function(self) -> CheapFunction:
        return self.evaluate

    def mean(self, x: Tensor, means: Tensor) -> Tensor:
        return self.evaluate(x)

    def std(self, outputs: Prediction, ranges: Tensor) -> Tensor:
        return (_KNOWN_STD * self.of(ranges)).expand_as(self.of(outputs.std))


@dataclass(frozen=True, eq=False)
class Outputs:
    """The k outputs that have a model. `outputs[name]` is the `Quantity` of any name.

    Attributes:
        names: The outputs in the order of their rows in a tensor [k, ...].
        goal: The g outputs that the goal is about, in the goal's own order.
        declared: By name, the quantities that are not plain numbers. Some may have no row.
        wrap: Turns each quantity of a single run into what the question asks of it, if that
            differs, as it does where the inputs scatter.
    """

    names: tuple[str, ...]
    goal: tuple[str, ...]
    declared: Mapping[str, Quantity] = field(default_factory=dict)
    wrap: Callable[[Quantity], Quantity] | None = None

    @classmethod
    def of(
        cls,
        goal: tuple[str, ...],
        constrained: Iterable[str] = (),
        declared: Iterable[Quantity] = (),
        wrap: Callable[[Quantity], Quantity] | None = None,
    ) -> "Outputs":
        """Return the outputs with one row for each name, and one for each derived number.

        The goal's first output leads, as the manual promises to a user's strategy.
        """
        by_name = {quantity.name: quantity for quantity in declared}
        derived = [name for name, quantity in by_name.items() if quantity.is_derived]
        names = dict.fromkeys([*goal[:1], *constrained, *goal, *derived])
        return cls(names=tuple(names), goal=goal, declared=by_name, wrap=wrap)

    def declaring(self, quantities: Iterable[Quantity]) -> Self:
        """Return these outputs with the same rows, once some are known to be these `quantities`."""
        more = {quantity.name: quantity for quantity in quantities}
        return replace(self, declared={**self.declared, **more})

    def __getitem__(self, name: str) -> Quantity:
        """Return the quantity `name`. One that nobody has declared is a plain number."""
        place = self.names.index(name) if name in self.names else None
        quantity = replace(self.declared.get(name, Quantity(name)), place=place)
        return quantity if self.wrap is None else self.wrap(quantity)

    @cached_property
    def quantities(self) -> tuple[Quantity, ...]:
        """The quantity of each row."""
        return tuple(self[name] for name in self.names)

    def row(self, name: str) -> int:
        """Return the row of the output `name`."""
        if name not in self.names:
            raise unknown("modelled output", name, self.names)
        return self.names.index(name)

    @property
    def goal_rows(self) -> list[int]:
        """The rows of the goal's outputs."""
        return [self.names.index(name) for name in self.goal]

    def of_goal(self, values: Tensor) -> Tensor:
        """Return the goal's rows [g, ...] of `values` [k, ...]."""
        first, *others = self.goal_rows
        if others != list(range(first + 1, first + 1 + len(others))):
            return torch.stack([values[row] for row in self.goal_rows])
        return values if len(values) == len(self.goal) else values[first : first + len(self.goal)]

    @property
    def groups(self) -> tuple[int, ...]:
        """A number for each of the goal's outputs, which the parts of a complex one share."""
        wholes = [whole_of(name) for name in self.goal]
        distinct = list(dict.fromkeys(wholes))
        return tuple(distinct.index(whole) for whole in wholes)

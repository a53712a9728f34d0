"""A study's constraints, ready for the unit cube."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.core.arrays import CPU
from gpsample.core.errors import InputError
from gpsample.question.cheap import Cheap
from gpsample.question.constraints import ConstraintsLike, as_constraints
from gpsample.question.formulas import Formula
from gpsample.question.goals import Goal, OptimumGoal
from gpsample.question.inputs import Choice
from gpsample.question.space import Space
from gpsample.question.subspace import Equality, Sparsity, Subspace


class Limits:
    """Intervals on k named quantities, as c one-sided inequalities."""

    def __init__(self, intervals: dict[str, tuple[float, float]], device: torch.device) -> None:
        self.intervals = intervals
        sides = [
            (row, sign, limit)
            for row, interval in enumerate(intervals.values())
            for sign, limit in zip((-1, 1), interval, strict=True)
            if math.isfinite(limit)
        ]
        table = torch.tensor(sides, dtype=torch.float64, device=device).view(-1, 3)
        self._row, self._sign, self._limit = table[:, 0].long(), table[:, 1], table[:, 2]

    def __len__(self) -> int:
        return len(self._row)

    def by_side(self, values: Tensor) -> Tensor:
        """`values` [k, ...] of the quantities, as [..., c] for their inequalities."""
        return values.movedim(0, -1).index_select(-1, self._row.to(values.device))

    def excess(self, values: Tensor) -> Tensor:
        """How far `values` [k, ...] go beyond each limit, as [..., c]; at most 0 if they obey."""
        return (self.by_side(values) - self._limit.to(values)) * self._sign.to(values)


class Rules:
    """A study's constraints and cheap objective, ready for the unit cube.

    Attributes:
        given: The inputs as the user has bounded them.
        space: Those of the cube, which also covers what the `samples` [n, d] have varied.
        modelled: The limits on simulator outputs. These follow the goal's output in every model.
        cheap: The limits on `functions`.
        subspace: What holds exactly, if anything does.
        rounded: Whether even a proposal need only obey the equalities to its last digits.
    """

    def __init__(
        self,
        constraints: ConstraintsLike,
        goal: Goal,
        space: Space,
        device: torch.device,
        samples: Tensor | None = None,
    ) -> None:
        outputs: dict[str, tuple[float, float]] = {}
        cheap: dict[str, tuple[float, float]] = {}
        self.given, self.device, self.rounded = space, device, False
        self.space = space = space if samples is None else space.covering(samples)
        self.functions: list[Cheap] = []
        self.exact: dict[str, Equality | Sparsity] = {}
        listed = as_constraints(constraints, self.given)
        modelled = [c.quantity for c in listed if not c.cheap]
        for number, constraint in enumerate(listed, 1):
            quantity, (low, high) = constraint.quantity, constraint.limits
            if isinstance(quantity, str) and not constraint.cheap:
                earlier = outputs.get(quantity, (low, high))
                outputs[quantity] = low, high = max(low, earlier[0]), min(high, earlier[1])
                if low >= high:
                    raise InputError(f"The constraints on {quantity!r} contradict each other.")
                continue
            if isinstance(quantity, str):
                own = quantity
                quantity = Arithmetic(Formula.read(quantity), space.names, low, high)
                if exact := quantity.exact(own):
                    self.exact[str(constraint)] = exact
                    continue
            elif not (own := getattr(quantity, "__name__", "")).isidentifier():
                own = f"constraint{number}"
            if (name := constraint.name or own) in cheap or name in modelled:
                name = f"{name}_{number}"
            cheap[name] = low, high
            self.functions.append(Cheap(quantity, name, space, device))
        self.subspace = self._subspace({})
        self.modelled, self.cheap = Limits(outputs, device), Limits(cheap, device)
        objective = goal.objective if isinstance(goal, OptimumGoal) else None
        self.objective = (
            Cheap(objective, "objective", space, device) if callable(objective) else None
        )

    @property
    def all_cheap(self) -> bool:
        """Whether nothing needs the simulator."""
        return self.objective is not None and not self.modelled

    @property
    def held(self) -> Mapping[int, float]:
        """The values by column of the inputs that have an axis, but do not move along it."""
        return {} if self.subspace is None else self.subspace.held

    @property
    def mixes(self) -> bool:
        """Whether an equality or a limit on non-zero inputs ties some inputs together."""
        return self.subspace is not None and bool(self.subspace.mixed)

    def holding(self, values: Mapping[int, float]) -> "Rules":
        """The same rules, with the inputs in some columns held at these `values`."""
        rules = copy.copy(self)
        rules.subspace = self._subspace(values)
        return rules

    def from_unit(self, unit: Tensor) -> Tensor:
        """Points [..., d] of the cube in their own units, with what is held or zero exactly so."""
        x = self.space.from_unit(unit)
        return x if self.subspace is None else self.subspace.tidy(x)

    def project(self, unit: Tensor) -> Tensor:
        """The nearest points to `unit` [..., d] that obey the exact rules, where that can be."""
        return unit if self.subspace is None else self.subspace.snap(unit)

    def snap(self, unit: Tensor) -> Tensor:
        """The points of the cube at which `unit` [..., d] would really be evaluated."""
        return self.space.snap(self.project(unit))

    def of_goal(self, values: Tensor) -> Tensor:
        """The goal's rows [g, ...] of `values` [k, ...]: the first, and those after the limited."""
        others = values[1 + len(self.modelled.intervals) :]
        return torch.cat([values[:1], others]) if len(others) else values[:1]

    def cheap_values(self, unit: Tensor) -> Tensor:
        """The constrained cheap functions [k, ...] at points [..., d] of the cube."""
        if not self.functions:
            return unit[..., :0].movedim(-1, 0)
        return torch.stack([function(unit) for function in self.functions])

    def cheap_excess(self, unit: Tensor) -> Tensor:
        """How far points [..., d] of the cube break each cheap limit, as [..., c]."""
        return self.cheap.excess(self.cheap_values(unit)) if self.functions else unit[..., :0]

    def obeyed(self, x: Tensor, rounded: bool = True) -> Tensor:
        """Like `allows`, for points in their own units. Those that are told may be `rounded`."""
        obeys = torch.ones_like(x[..., 0], dtype=torch.bool)
        if self.functions:
            obeys = (self.cheap.excess(torch.stack([f.at(x) for f in self.functions])) <= 0).all(-1)
        return obeys & self.exactly_obeyed(x, rounded) if self.exact else obeys

    def exactly_obeyed(self, x: Tensor, rounded: bool) -> Tensor:
        """The same for the exact rules alone."""
        return x[..., 0].isfinite() if self.subspace is None else self.subspace.obeyed(x, rounded)

    def admits(self, x: Tensor) -> Tensor:
        """[...], true where `x` [..., d] may be an answer: it also keeps to the present bounds.

        With a fidelity, it must be at the last level.
        """
        admitted = self.given.takes(x).all(-1) & self.obeyed(x) & (self.given.cost_of(x) == 1)
        return admitted if self.subspace is None else admitted & self.subspace.holds(x)

    def at_held_values(self, unit: Tensor) -> Tensor:
        """[...], true for the points [..., d] of the cube that have every held value."""
        x = self.space.from_unit(unit)
        return x[..., 0].isfinite() if self.subspace is None else self.subspace.holds(x)

    def allows(self, unit: Tensor) -> Tensor:
        """[...], true for the points of the cube that obey every cheap constraint."""
        obeys = (self.cheap_excess(unit) <= 0).all(-1)
        if not self.exact:
            return obeys
        return obeys & self.exactly_obeyed(self.space.from_unit(unit), self.rounded)

    def _subspace(self, more: Mapping[int, float]) -> Subspace | None:
        held, barred = dict(more), list[int]()
        for column, entry in enumerate(self.given.inputs.values()):
            if entry.width == 0 and column in self.space.free:
                held[column] = entry.low
            elif isinstance(entry, Choice):
                axes = [i for i, own in enumerate(self.space.axes) if own == column]
                barred += axes[entry.count :]
        if not (held or barred or self.exact):
            return None
        return Subspace(self.space, [*self.exact.values()], held, barred, self.device)


@dataclass(frozen=True)
class Arithmetic:
    """A `formula` that must lie from `low` to `high`, as a function of [..., d]."""

    formula: Formula
    inputs: list[str]
    low: float
    high: float

    def __call__(self, x: Tensor) -> Tensor:
        columns = {name: x[..., self.inputs.index(name)] for name in self.formula.names}
        value = self.formula(columns)
        # As people count, 0.1 + 0.2 is at most 0.3.
        plain = value.detach()
        for limit in filter(math.isfinite, (self.low, self.high)):
            size = abs(limit) or x.detach()[..., [*map(self.inputs.index, columns)]].abs().amin(-1)
            plain = plain.masked_fill((plain - limit).abs() <= 1e-14 * size, limit)
        return (plain + (value - value.detach())).where(plain.isfinite(), plain)

    def exact(self, text: str) -> Equality | Sparsity | None:
        """The same rule as one that points are projected onto, if it is of such a kind."""
        names, columns = self.formula.names, [*map(self.inputs.index, self.formula.names)]
        if self.formula.counted:
            return Sparsity(columns, math.floor(self.high))
        if self.low < self.high:
            return None

        def value(x: Tensor) -> Tensor:
            return self.formula(dict(zip(names, x, strict=True)))

        origin = torch.zeros(len(names), dtype=torch.float64, device=CPU)
        slopes = torch.autograd.functional.jacobian(value, origin)
        if not (slopes.any() and (slopes + value(origin)).isfinite().all()):
            raise InputError(f"The rule on {text!r} must depend on an input, and be finite.")
        return Equality(
            dict(zip(columns, slopes.tolist(), strict=True)), self.low - value(origin).item()
        )

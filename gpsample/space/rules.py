"""A study's constraints, ready for the unit cube."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from gpsample.core import CPU, InputError
from gpsample.engine.data.limits import Intervals, Limits
from gpsample.engine.data.quantities import KnownQuantity, Outputs, Quantity
from gpsample.engine.goal import Goal
from gpsample.outputs.derived import Derived
from gpsample.space.cheap import Cheap
from gpsample.space.conditions import Conditions
from gpsample.space.constraints import ConstraintsLike, as_constraints
from gpsample.space.formulas import Formula
from gpsample.space.inputs import Choice
from gpsample.space.logic import Logic, is_logic
from gpsample.space.scatter.checks import chances_of, require_sound
from gpsample.space.scatter.joint import Scatter
from gpsample.space.space import Space
from gpsample.space.subspace import Equality, Sparsity, Subspace


@dataclass(frozen=True, eq=False)
class Rules:
    """A question's quantities and constraints, ready for the unit cube.

    Attributes:
        given: The inputs as the user has bounded them.
        space: Those of the cube, which also covers what earlier samples have varied.
        named: The goal's outputs, as far as the goal or a result has named them.
        target: The quantity that ranks the points.
        objective: Its function, if that is cheap.
        modelled: The limits on `outputs`.
        cheap: The limits on `functions`.
        exact: The rules that points are projected onto, which make up the `subspace`.
        rounded: Whether even a proposal need only obey the equalities to its last digits.
        derived: The `outputs` that are worked out from what the simulator gives.
        scatter: That of the inputs, if any scatters.
        chances: By quantity, the probability with which its constraint must then hold.
    """

    given: Space
    space: Space
    device: torch.device
    objective: Cheap | None
    functions: list[Cheap]
    cheap: Limits
    exact: dict[str, Equality | Sparsity]
    subspace: Subspace | None
    named: tuple[str, ...]
    outputs: Outputs
    target: Quantity
    modelled: Limits
    rounded: bool = False
    derived: Derived = field(default_factory=Derived)
    scatter: Scatter | None = None
    chances: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        constraints: ConstraintsLike,
        goal: Goal,
        given: Space,
        device: torch.device,
        samples: Tensor | None = None,
        derived: Derived | None = None,
    ) -> "Rules":
        """The rules of a `goal`, in a cube with an axis for all that `samples` [n, d] vary."""
        outputs: Intervals = {}
        cheap: Intervals = {}
        space = given if samples is None else given.covering(samples)
        functions, exact = list[Cheap](), dict[str, Equality | Sparsity]()
        listed, chances = as_constraints(constraints, given), dict[str, set[float | None]]()
        modelled = [c.quantity for c in listed if not c.cheap]
        for number, constraint in enumerate(listed, 1):
            quantity, (low, high) = constraint.quantity, constraint.limits
            if isinstance(quantity, str) and not constraint.cheap:
                earlier = outputs.get(quantity, (low, high))
                outputs[quantity] = low, high = max(low, earlier[0]), min(high, earlier[1])
                if low >= high:
                    raise InputError(f"The constraints on {quantity!r} contradict each other.")
                chances.setdefault(quantity, set()).add(constraint.probability)
                continue
            if isinstance(quantity, str) and is_logic(quantity):
                own, quantity = quantity, Logic(quantity, space)
            elif isinstance(quantity, str):
                own = quantity
                quantity = Arithmetic(
                    Formula.read(quantity), space.names, low, high, space.conditions
                )
                if projected := quantity.exact(own):
                    exact[str(constraint)] = projected
                    continue
            elif not (own := getattr(quantity, "__name__", "")).isidentifier():
                own = f"constraint{number}"
            if (name := constraint.name or own) in cheap or name in modelled:
                name = f"{name}_{number}"
            cheap[name], chances[name] = (low, high), {constraint.probability}
            functions.append(Cheap(quantity, name, space, device))
        subspace = _subspace(given, space, exact, {}, device)
        objective = goal.formula and Cheap(goal.formula, "objective", space, device)
        own_rules = functions, Limits(cheap, [*cheap], device), exact, subspace
        derived = (derived or Derived()) | goal.derived
        for name in derived.functions.keys() & {*space.names, *cheap}:
            raise InputError(f"The derived {name!r} has the name of an input or a rule; rename it.")
        scatter, stated = Scatter.of(given), chances_of(chances)
        require_sound(scatter, goal, stated, [*exact])
        named = _named(goal.ranked([*outputs]), objective, outputs, derived, device)
        named |= {"derived": derived, "scatter": scatter, "chances": stated}
        return cls(given, space, device, objective, *own_rules, **named)

    def naming(self, named: Sequence[str]) -> "Rules":
        """These rules, once the goal's outputs are known to be those `named`."""
        own = self.objective, self.modelled.intervals, self.derived, self.device
        return replace(self, **_named(named, *own))

    @property
    def limits_goal(self) -> bool:
        """Whether a constraint is on one of the goal's own outputs."""
        return not self.modelled.intervals.keys().isdisjoint(self.outputs.goal)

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
        """These rules, with the inputs in some columns held at these `values`."""
        subspace = _subspace(self.given, self.space, self.exact, values, self.device)
        return replace(self, subspace=subspace)

    def from_unit(self, unit: Tensor) -> Tensor:
        """Points [..., d] of the cube in their own units, with what is held or zero exactly so."""
        x = self.space.from_unit(unit)
        return x if self.subspace is None else self.space.conditions.rested(self.subspace.tidy(x))

    def project(self, unit: Tensor) -> Tensor:
        """The nearest points to `unit` [..., d] that obey the exact rules, where that can be."""
        return unit if self.subspace is None else self.subspace.snap(unit)

    def snap(self, unit: Tensor) -> Tensor:
        """The points of the cube at which `unit` [..., d] would really be evaluated."""
        return self.space.snap(self.project(unit))

    def of_goal(self, values: Tensor) -> Tensor:
        """The goal's rows [g, ...] of `values` [k, ...]."""
        return self.outputs.of_goal(values)

    def cheap_columns(self, x: Tensor) -> dict[str, Tensor]:
        """Every cheap function [...] by name, at points `x` [..., d] in their own units."""
        columns = {} if self.objective is None else {self.target.name: self.objective.at(x)}
        return columns | {function.name: function.at(x) for function in self.functions}

    def cheap_values(self, unit: Tensor) -> Tensor:
        """The constrained cheap functions [k, ...] at points [..., d] of the cube."""
        if not self.functions:
            return unit[..., :0].movedim(-1, 0)
        return torch.stack([function(unit) for function in self.functions])

    def cheap_excess(self, unit: Tensor) -> Tensor:
        """How far points [..., d] of the cube break each cheap limit, as [..., c]."""
        return self.cheap.excess(self.cheap_values(unit)) if self.functions else unit[..., :0]

    def obeyed(self, x: Tensor, rounded: bool = True) -> Tensor:
        """[...], true where `x` [..., d] obeys the cheap constraints, if only as `rounded`."""
        obeys = torch.ones_like(x[..., 0], dtype=torch.bool)
        if self.functions:
            obeys = (self.cheap.excess(torch.stack([f.at(x) for f in self.functions])) <= 0).all(-1)
        return obeys & self.exactly_obeyed(x, rounded) if self.exact else obeys

    def exactly_obeyed(self, x: Tensor, rounded: bool) -> Tensor:
        """[...], true where `x` [..., d] obeys the equalities and the sparsities."""
        return x[..., 0].isfinite() if self.subspace is None else self.subspace.obeyed(x, rounded)

    def admits(self, x: Tensor) -> Tensor:
        """[...], true where `x` [..., d] may be an answer: it also keeps to the present bounds.

        With a fidelity, it must be at the last level.
        """
        admitted = self.given.takes(x).all(-1) & self.obeyed(x)
        if self.given.fidelity is not None:
            admitted &= self.given.cost_of(x) == 1
        return admitted if self.subspace is None else admitted & self.subspace.holds(x)

    def at_held_values(self, unit: Tensor) -> Tensor:
        """[...], true for the points [..., d] of the cube that have every held value."""
        x = self.space.from_unit(unit)
        return x[..., 0].isfinite() if self.subspace is None else self.subspace.holds(x)

    def allows(self, unit: Tensor) -> Tensor:
        """[...], true for the points of the cube that obey every cheap constraint."""
        if not (self.functions or self.exact):
            return unit.new_ones(unit.shape[:-1], dtype=torch.bool)
        obeys = (self.cheap_excess(unit) <= 0).all(-1)
        if not self.exact:
            return obeys
        return obeys & self.exactly_obeyed(self.space.from_unit(unit), self.rounded)


def _named(
    named: Sequence[str],
    objective: Cheap | None,
    intervals: Intervals,
    derived: Derived,
    device: torch.device,
) -> dict[str, Any]:
    """The fields of `Rules` that depend on the outputs' names."""
    goal = (*named,) or ("y" if objective is None else "objective",)
    outputs = Outputs.of(goal, intervals, derived.functions)
    place = goal[0], outputs.row(goal[0])
    target = Quantity(*place) if objective is None else KnownQuantity(*place, objective)
    modelled = Limits(intervals, outputs.names, device)
    return {"named": (*named,), "outputs": outputs, "target": target, "modelled": modelled}


def _subspace(
    given: Space,
    space: Space,
    exact: Mapping[str, Equality | Sparsity],
    fixed: Mapping[int, float],
    device: torch.device,
) -> Subspace | None:
    """What the `exact` rules, the `fixed` columns and the `given` bounds leave of the cube."""
    held, barred = dict(fixed), list[int]()
    for column, entry in enumerate(given.inputs.values()):
        if entry.width == 0 and column in space.free:
            held[column] = entry.low
        elif isinstance(entry, Choice):
            barred += [i for i, own in enumerate(space.axes) if own == column][entry.count :]
    if not (held or barred or exact):
        return None
    return Subspace(space, [*exact.values()], held, barred, device)


@dataclass(frozen=True)
class Arithmetic:
    """A `formula` that must lie from `low` to `high`, as a function of [..., d].

    It holds wherever an input that it names is inactive.
    """

    formula: Formula
    inputs: list[str]
    low: float
    high: float
    conditions: Conditions

    def __call__(self, x: Tensor) -> Tensor:
        columns = {name: x[..., self.inputs.index(name)] for name in self.formula.names}
        value = self.formula(columns)
        # As people count, 0.1 + 0.2 is at most 0.3.
        plain = value.detach()
        for limit in filter(math.isfinite, (self.low, self.high)):
            size = abs(limit) or x.detach()[..., [*map(self.inputs.index, columns)]].abs().amin(-1)
            plain = plain.masked_fill((plain - limit).abs() <= 1e-14 * size, limit)
        value = (plain + (value - value.detach())).where(plain.isfinite(), plain)
        if not self.conditions:
            return value
        low, high = self.low, self.high
        inside = (
            high - (abs(high) or 1)
            if math.isinf(low)
            else min(low + (abs(low) or 1), (low + high) / 2)
        )
        applies = self.conditions.active(x)[..., [*map(self.inputs.index, columns)]].all(-1)
        return value.where(applies, inside)

    def exact(self, text: str) -> Equality | Sparsity | None:
        """The rule as a linear equality or a sparsity to project onto, if it is one."""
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
        weights = dict(zip(columns, slopes.tolist(), strict=True))
        return Equality(weights, self.low - value(origin).item())

"""A study's quantities and constraints, ready for the unit cube of its space."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.data.dataset import Columns
from gpsample.engine.data.limits import Intervals, Limits
from gpsample.engine.data.observed import Observed
from gpsample.engine.data.quantities import CheapFunction, KnownQuantity, Outputs, Quantity
from gpsample.engine.data.rules import Rules
from gpsample.engine.goal import Goal
from gpsample.space.cheap import Cheap
from gpsample.space.constraints import ConstraintsLike, as_constraints
from gpsample.space.inputs import Choice
from gpsample.space.runs import dataset_of
from gpsample.space.scatter.joint import Scatter
from gpsample.space.scatter.quantities import OverScatter, ScatterQuestion
from gpsample.space.sorting import SortedConstraints
from gpsample.space.space import Space
from gpsample.space.subspace import Equality, Sparsity, Subspace


@dataclass(frozen=True, eq=False, kw_only=True)
class SpaceRules(Rules):
    """`Rules` that also restrict the inputs, and that know the user's units.

    Attributes:
        given: The inputs as the user has bounded them.
        space: Those of the cube, which also covers what earlier samples have varied.
        named: The goal's outputs, as far as the goal or a result has named them.
        cheap: The limits on the `functions`.
        exact: The rules that points are projected onto, which make up the `subspace`.
        rounded: Whether even a proposal need only obey the equalities to its last digits.
    """

    given: Space
    space: Space
    named: tuple[str, ...]
    functions: list[Cheap]
    cheap: Limits
    exact: dict[str, Equality | Sparsity]
    subspace: Subspace | None
    rounded: bool = False

    @classmethod
    def of(
        cls,
        constraints: ConstraintsLike,
        goal: Goal,
        given: Space,
        device: torch.device,
        samples: Tensor | None = None,
        declared: Sequence[Quantity] = (),
    ) -> "SpaceRules":
        """Return the rules of a `goal` over the inputs `given`.

        Args:
            samples: Earlier runs [n, d]. The cube has an axis for all that they vary, fixed or not.
            declared: The quantities that are not plain outputs, such as derived numbers.
        """
        space = given if samples is None else given.covering(samples)
        limits = SortedConstraints.of(as_constraints(constraints, given), space, device)
        subspace = _subspace(given, space, exact=limits.exact, fixed={}, device=device)
        objective = None
        if goal.formula is not None:
            objective = Cheap(goal.formula, "objective", space, device)
        for quantity in declared:
            if quantity.name in space.names or quantity.name in limits.cheap:
                raise InputError(
                    f"The derived {quantity.name!r} has the name of an input or a rule; rename it."
                )
        question = ScatterQuestion.of(given, goal, limits.probabilities, exact=list(limits.exact))
        named = goal.ranked(list(limits.modelled))
        outputs = _outputs(named, limits.modelled, objective, declared=declared, wrap=question)
        return cls(
            given=given,
            space=space,
            device=device,
            named=tuple(named),
            outputs=outputs,
            modelled=Limits(limits.modelled, outputs.names, device),
            functions=limits.functions,
            cheap=Limits(limits.cheap, list(limits.cheap), device),
            exact=limits.exact,
            subspace=subspace,
        )

    def naming(self, named: Sequence[str]) -> "SpaceRules":
        """Return these rules once the goal's outputs are known to be those `named`."""
        intervals = self.modelled.intervals
        declared = [kind for kind in self.outputs.declared.values() if kind.function is None]
        outputs = _outputs(
            named, intervals, self.objective, declared=declared, wrap=self.outputs.wrap
        )
        modelled = Limits(intervals, outputs.names, self.device)
        return replace(self, named=tuple(named), outputs=outputs, modelled=modelled)

    def holding(self, values: Mapping[int, float]) -> "SpaceRules":
        """Return these rules with the inputs in some columns held at these `values`."""
        subspace = _subspace(
            self.given, self.space, exact=self.exact, fixed=values, device=self.device
        )
        return replace(self, subspace=subspace)

    # The quantities

    @property
    def scatter(self) -> Scatter | None:
        """The distribution of the inputs, if any scatters."""
        return self.target.scatter if isinstance(self.target, OverScatter) else None

    @cached_property
    def chances(self) -> dict[str, float]:
        """By constrained quantity, the probability with which its limits must hold, if stated."""
        names = [*self.modelled.intervals, *self.cheap.intervals]
        constrained = [self.outputs[name] for name in names]
        return {
            quantity.name: quantity.probability
            for quantity in constrained
            if isinstance(quantity, OverScatter) and quantity.probability is not None
        }

    # Points of the cube

    @property
    def has_cheap_limits(self) -> bool:
        return bool(self.functions)

    @property
    def has_cheap_constraints(self) -> bool:
        return bool(self.functions or self.exact)

    @property
    def projects(self) -> bool:
        return self.subspace is not None

    @property
    def mixes(self) -> bool:
        return self.subspace is not None and bool(self.subspace.mixed)

    @property
    def held(self) -> Mapping[int, float]:
        """The values by column of the inputs that have an axis, but do not move along it."""
        return {} if self.subspace is None else self.subspace.held

    def allows(self, unit: Tensor) -> Tensor:
        if not self.has_cheap_constraints:
            return super().allows(unit)
        obeys = (self.cheap_excess(unit) <= 0).all(-1)
        if not self.exact:
            return obeys
        return obeys & self.exactly_obeyed(self.space.from_unit(unit), self.rounded)

    def cheap_values(self, unit: Tensor) -> Tensor:
        """Return the constrained cheap functions [k, ...] at the points `unit` [..., d]."""
        if not self.functions:
            return unit[..., :0].movedim(-1, 0)
        return torch.stack([function(unit) for function in self.functions])

    def cheap_excess(self, unit: Tensor) -> Tensor:
        return self.cheap.excess(self.cheap_values(unit)) if self.functions else unit[..., :0]

    def project(self, unit: Tensor) -> Tensor:
        return unit if self.subspace is None else self.subspace.snap(unit)

    def project_smoothly(self, unit: Tensor, frozen: Tensor) -> Tensor:
        return unit if self.subspace is None else self.subspace.project(unit, frozen)

    def at_held_values(self, unit: Tensor) -> Tensor:
        x = self.space.from_unit(unit)
        return x[..., 0].isfinite() if self.subspace is None else self.subspace.holds(x)

    def from_unit(self, unit: Tensor) -> Tensor:
        """Return the points `unit` in their own units, with what is held or zero exactly so."""
        x = self.space.from_unit(unit)
        return x if self.subspace is None else self.space.conditions.rested(self.subspace.tidy(x))

    # Points in the user's units

    def cheap_columns(self, x: Tensor) -> dict[str, Tensor]:
        """Return every cheap function [...] by name, at the points `x` [..., d]."""
        columns = {} if self.objective is None else {self.target.name: self.objective.at(x)}
        return columns | {function.name: function.at(x) for function in self.functions}

    def obeyed(self, x: Tensor, rounded: bool = True) -> Tensor:
        """Return [...], true where `x` [..., d] obeys the cheap constraints, if only `rounded`."""
        if self.functions:
            obeys = self.cheap.holds(torch.stack([function.at(x) for function in self.functions]))
        else:
            obeys = torch.ones_like(x[..., 0], dtype=torch.bool)
        return obeys & self.exactly_obeyed(x, rounded) if self.exact else obeys

    def exactly_obeyed(self, x: Tensor, rounded: bool) -> Tensor:
        """Return [...], true where `x` [..., d] obeys the equalities and the sparsities."""
        return x[..., 0].isfinite() if self.subspace is None else self.subspace.obeyed(x, rounded)

    def admits(self, x: Tensor) -> Tensor:
        """Return [...], true where `x` [..., d] may be an answer: it is also within the bounds.

        With a fidelity, it must be at the last level.
        """
        admitted = self.given.takes(x).all(-1) & self.obeyed(x)
        if self.given.fidelity is not None:
            admitted &= self.given.cost_of(x) == 1
        return admitted if self.subspace is None else admitted & self.subspace.holds(x)

    def observe(
        self, x: Tensor, y: Columns, noise: Columns | None = None, gradients: Columns | None = None
    ) -> Observed:
        """Return the runs in the cube, each with its verdict. They are as `dataset_of` takes."""
        x = x if x.ndim == 3 else x[None]
        if self.objective is not None:
            y = {**y, self.target.name: self.objective.at(x).where(self._has_run(x, y), torch.nan)}
        data = dataset_of(self.space, self.outputs.names, x, y, noise=noise, gradients=gradients)
        return Observed.judged(data, self, self.admits(x))

    def _has_run(self, x: Tensor, y: Columns) -> Tensor:
        """Where the simulator gave some output, as only there does a cheap objective count."""
        given = [y[name].isfinite() for name in self.outputs.names if name != self.target.name]
        if not given:
            return torch.tensor(True, device=x.device)
        return torch.stack(given).any(0).to(x.device)


def space_rules(rules: Rules) -> SpaceRules:
    """Return the `rules` of a scene as a study's, with its `Space`; or refuse the engine's own."""
    if not isinstance(rules, SpaceRules):
        raise InputError(
            "This strategy needs a study's inputs and constraints, and not just a model; give it "
            "to gs.Study, gs.run or gs.compare."
        )
    return rules


def _outputs(
    named: Sequence[str],
    constrained: Intervals,
    objective: CheapFunction | None,
    *,
    declared: Iterable[Quantity],
    wrap: Callable[[Quantity], Quantity] | None,
) -> Outputs:
    """The modelled outputs. Until the goal's is `named`, it is called "y" or "objective"."""
    if objective is None:
        return Outputs.of(tuple(named) or ("y",), constrained, declared, wrap)
    goal = tuple(named) or ("objective",)
    return Outputs.of(goal, constrained, [*declared, KnownQuantity(goal[0], objective)], wrap)


def _subspace(
    given: Space,
    space: Space,
    *,
    exact: Mapping[str, Equality | Sparsity],
    fixed: Mapping[int, float],
    device: torch.device,
) -> Subspace | None:
    """What the `exact` rules, the `fixed` columns and the `given` bounds leave of the cube."""
    held = dict(fixed)
    barred: list[int] = []  # the axes of options that only earlier samples had
    for column, entry in enumerate(given.inputs.values()):
        if entry.width == 0 and column in space.free:
            held[column] = entry.low
        elif isinstance(entry, Choice):
            option_axes = [axis for axis, owner in enumerate(space.axes) if owner == column]
            barred += option_axes[entry.count :]
    if not (held or barred or exact):
        return None
    return Subspace(space, list(exact.values()), held=held, barred=barred, device=device)

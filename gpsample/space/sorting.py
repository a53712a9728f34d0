"""Sorting a study's constraints by how a search keeps to them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from gpsample.core import InputError
from gpsample.engine.data.limits import Intervals
from gpsample.space.arithmetic import Arithmetic
from gpsample.space.cheap import Cheap
from gpsample.space.constraints import Constraint
from gpsample.space.formulas import Formula
from gpsample.space.logic import Logic, is_logic
from gpsample.space.space import Space
from gpsample.space.subspace import Equality, Sparsity


@dataclass
class SortedConstraints:
    """Limits on outputs, inequalities on cheap functions, and rules to project onto.

    Attributes:
        modelled: The interval of each constrained output.
        cheap: The interval of each of the `functions`, by its name.
        exact: The linear equalities and the sparsities, by their text.
        probabilities: By quantity, those that its constraints state, with None for one that has
            none.
    """

    modelled: Intervals = field(default_factory=dict)
    cheap: Intervals = field(default_factory=dict)
    functions: list[Cheap] = field(default_factory=list)
    exact: dict[str, Equality | Sparsity] = field(default_factory=dict)
    probabilities: dict[str, set[float | None]] = field(default_factory=dict)

    @classmethod
    def of(
        cls, constraints: Sequence[Constraint], space: Space, device: torch.device
    ) -> "SortedConstraints":
        """Return the `constraints` sorted, with their functions ready for the cube of `space`."""
        result = cls()
        output_names = [constraint.quantity for constraint in constraints if not constraint.cheap]
        for number, constraint in enumerate(constraints, 1):
            if isinstance(constraint.quantity, str) and not constraint.cheap:
                result._add_modelled(constraint.quantity, constraint)
                continue
            function = _function_of(constraint, space)
            label = _label_of(constraint, number)
            exact_rule = function.exact(label) if isinstance(function, Arithmetic) else None
            if exact_rule is not None:
                result.exact[str(constraint)] = exact_rule
                continue
            name = constraint.name or label
            if name in result.cheap or name in output_names:
                name = f"{name}_{number}"
            result.cheap[name] = constraint.limits
            result.probabilities[name] = {constraint.probability}
            result.functions.append(Cheap(function, name, space, device))
        return result

    def _add_modelled(self, name: str, constraint: Constraint) -> None:
        """Narrow the interval of the output `name` to that of the `constraint`."""
        low, high = constraint.limits
        earlier_low, earlier_high = self.modelled.get(name, (low, high))
        low = max(low, earlier_low)
        high = min(high, earlier_high)
        if low >= high:
            raise InputError(f"The constraints on {name!r} contradict each other.")
        self.modelled[name] = (low, high)
        self.probabilities.setdefault(name, set()).add(constraint.probability)


def _function_of(constraint: Constraint, space: Space) -> Callable[..., Any]:
    """What a cheap constraint limits, as a function of [..., d] inputs in their own units."""
    quantity = constraint.quantity
    if not isinstance(quantity, str):
        return quantity
    if is_logic(quantity):
        return Logic(quantity, space)
    low, high = constraint.limits
    formula = Formula.read(quantity)
    return Arithmetic(formula, inputs=space.names, low=low, high=high, conditions=space.conditions)


def _label_of(constraint: Constraint, number: int) -> str:
    """A cheap constraint's text, its function's name, or else its `number` among them all."""
    if isinstance(constraint.quantity, str):
        return constraint.quantity
    name = getattr(constraint.quantity, "__name__", "")
    return name if name.isidentifier() else f"constraint{number}"

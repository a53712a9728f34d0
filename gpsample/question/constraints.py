"""Limits on simulator outputs and on cheap functions of the inputs."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from gpsample.core import options
from gpsample.core.errors import InputError
from gpsample.question.cheap import Cheap
from gpsample.question.goals import Goal, OptimumGoal
from gpsample.question.space import Space


@dataclass(frozen=True)
class Constraint:
    """Keep `quantity` from `low` to `high`, or within `tolerance` of `equals`.

    Args:
        quantity: The name of a simulator output, which gets its own model. Or a cheap function of
            [..., d] inputs in their own units, in torch or NumPy, which no proposal violates.
        name: What to call a cheap function in results; by default its own name.
    """

    quantity: str | Callable[..., Any]
    low: float | None = None
    high: float | None = None
    _: KW_ONLY
    equals: float | None = None
    tolerance: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.quantity, str) or callable(self.quantity)):
            raise InputError(
                f"A Constraint needs an output's name or a function, not {self.quantity!r}."
            )
        bounded = (self.low, self.high) != (None, None)
        if bounded == (self.equals is not None) or (self.equals is None) != (
            self.tolerance is None
        ):
            raise InputError("A Constraint needs low or high, or else equals with a tolerance.")
        low, high = self.limits
        if not low < high or (math.isinf(low) and math.isinf(high)):
            raise InputError(
                f"A Constraint needs a finite limit and room between its limits, not {low:g} to "
                f"{high:g}; for an equality, give equals and a positive tolerance."
            )

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest value allowed."""
        if self.equals is not None:
            centre = options.real(self.equals, "equals")
            margin = options.real(self.tolerance, "tolerance")
            return centre - margin, centre + margin
        low = -math.inf if self.low is None else options.real(self.low, "low", infinite=True)
        high = math.inf if self.high is None else options.real(self.high, "high", infinite=True)
        return low, high


def read_constraint(text: str) -> Constraint:
    """The constraint that "stress<=250", "1<gain<2", "stress=:250" or "mass=3+-0.1" describes."""
    words = re.split(r"\s*(<=?|>=?|≤|≥|==?)\s*", text.strip())
    signs = "".join({"≤": "<", "≥": ">"}.get(sign, sign[0]) for sign in words[1::2])
    values = words[::2] if ">" not in signs else words[::-2]
    try:
        if signs in ("<<", ">>"):
            return Constraint(values[1], float(values[0]), float(values[2]))
        if signs in ("<", ">") and re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", values[0], re.I):
            return Constraint(values[1], low=float(values[0]))
        if signs in ("<", ">"):
            return Constraint(values[0], high=float(values[1]))
        if signs == "=" and ":" in values[1]:
            low, high = (float(limit) if limit else None for limit in values[1].split(":"))
            return Constraint(values[0], low, high)
        centre, margin = map(float, re.split(r"\+/?-|±", values[1]) if signs == "=" else ())
        return Constraint(values[0], equals=centre, tolerance=margin)
    except InputError:
        raise
    except ValueError:
        forms = "'stress<=250', '1<=gain<=2' or 'mass=3+-0.1'"
        raise InputError(f"A constraint must look like {forms}, not {text!r}.") from None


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
        modelled: The limits on simulator outputs. These follow the goal's output in every model.
        cheap: The limits on `functions`.
    """

    def __init__(
        self, constraints: Iterable[Constraint], goal: Goal, space: Space, device: torch.device
    ) -> None:
        outputs: dict[str, tuple[float, float]] = {}
        cheap: dict[str, tuple[float, float]] = {}
        self.space = space
        self.functions: list[Cheap] = []
        listed = [*constraints]
        for number, constraint in enumerate(listed, 1):
            if not isinstance(constraint, Constraint):
                raise InputError(f"constraints must be gs.Constraint objects, not {constraint!r}.")
            quantity, (low, high) = constraint.quantity, constraint.limits
            if isinstance(quantity, str):
                earlier = outputs.get(quantity, (low, high))
                outputs[quantity] = low, high = max(low, earlier[0]), min(high, earlier[1])
                if low >= high:
                    raise InputError(f"The constraints on {quantity!r} contradict each other.")
                continue
            own = getattr(quantity, "__name__", "")
            name = constraint.name or (own if own.isidentifier() else f"constraint{number}")
            if name in cheap or any(name == getattr(c, "quantity", None) for c in listed):
                name = f"{name}_{number}"
            cheap[name] = low, high
            self.functions.append(Cheap(quantity, name, space, device))
        self.modelled, self.cheap = Limits(outputs, device), Limits(cheap, device)
        objective = goal.objective if isinstance(goal, OptimumGoal) else None
        self.objective = (
            Cheap(objective, "objective", space, device) if callable(objective) else None
        )

    @property
    def all_cheap(self) -> bool:
        """Whether nothing needs the simulator."""
        return self.objective is not None and not self.modelled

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

    def obeyed(self, x: Tensor) -> Tensor:
        """Like `allows`, for points in their own units, so that no rounding comes between."""
        if not self.functions:
            return torch.ones_like(x[..., 0], dtype=torch.bool)
        return (self.cheap.excess(torch.stack([f.at(x) for f in self.functions])) <= 0).all(-1)

    def allows(self, unit: Tensor) -> Tensor:
        """[...], true for the points of the cube that obey every cheap constraint."""
        return (self.cheap_excess(unit) <= 0).all(-1)

"""Another library's optimiser as a strategy."""

import inspect
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gpsample.core import CPU, Flag, InputError, options, require_finite, unknown
from gpsample.engine.data.rules import Rules
from gpsample.engine.goal import Goal
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample.space.rules import space_rules
from gpsample.space.space import Space

_SUPPLIED = ("space", "bounds", "seed", "objectives")  # the arguments that an optimiser can get
_ROUNDING = 1e-9  # by which a point may lie outside the unit cube


def asks_and_tells(thing: Any) -> bool:
    """Return whether `thing` is such an optimiser, its class, or a function that makes one."""
    unwrapped = getattr(thing, "func", thing)  # of a partial
    if hasattr(unwrapped, "ask") and hasattr(unwrapped, "tell"):
        return True
    if not inspect.isfunction(unwrapped):
        return False
    required = set(options.required_of(thing))
    return "seed" in required and required.issubset(_SUPPLIED)


class _ByObjectives(type):
    """Makes `isinstance` ask whether a goal has objectives."""

    def __instancecheck__(cls, goal: object) -> bool:
        return isinstance(goal, Goal) and bool(goal.senses)


class _GoalWithObjectives(metaclass=_ByObjectives):
    """Stands for every goal that minimises or maximises one output or several."""


@dataclass(frozen=True)
class AskTell(Strategy):
    """Let any object with `ask(count)` and `tell(x, y)` choose the points, one seed at a time.

    `ask` gives `count` points in the inputs' own units. `tell` gets NumPy arrays [n, d] and [n], or
    [n, g] for a trade-off, in which lower is better and NaN is a failed run. Under constraints it
    also gets `constraints` [n, c], which hold where they are at most 0.

    Args:
        make: Its class, or a function that returns one, which is given those of `space`, `bounds`
            [d, 2], `seed` and `objectives` (their number) that it takes. An object is copied.
        initial: False lets it start from its own points, and not from a design of ours.
    """

    make: Any
    initial: Flag = True

    serves = _GoalWithObjectives
    needs_model = False
    needs_results = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._is_object:
            return
        if not callable(self.make):
            raise InputError(f"An optimiser needs the methods ask and tell, unlike {self.make!r}.")
        for name in options.required_of(self.make):
            if name not in _SUPPLIED:
                error = unknown("argument of an optimiser", name, _SUPPLIED)
                raise InputError(f"{error} Give it a value with functools.partial.")

    @property
    def batched(self) -> bool:
        """False, so that each run is timed and stored alone."""
        return False

    @property
    def takes_design(self) -> bool:
        return self.initial

    def check(self, rules: Rules) -> None:
        if space_rules(rules).space.fidelity is not None:
            raise InputError("An ask-and-tell optimiser cannot choose among fidelities.")
        if rules.has_cheap_constraints or rules.objective is not None:
            raise InputError(
                "An ask-and-tell optimiser cannot be held to cheap constraints or told of a cheap "
                "objective; give them as outputs, or use one of our strategies."
            )

    def propose(self, scene: Scene, count: int) -> Tensor:
        """Return new points [1, count, d]. A resumed study tells a new optimiser every result."""
        rules = space_rules(scene.rules)
        if rules.held:
            raise InputError("An ask-and-tell optimiser, as of another library, cannot fix inputs.")
        optimiser = self._up_to_date(scene)
        if hasattr(optimiser, "keep_running"):
            optimiser.keep_running(rules.space.from_unit(scene.pending[0]).to(CPU))
        with torch.enable_grad():  # for one that is written in torch
            unit = _in_unit_cube(optimiser.ask(count), count, rules.space)
            return unit.to(scene.pending.device)[None]

    @property
    def _is_object(self) -> bool:
        return hasattr(self.make, "ask") and not isinstance(self.make, type)

    def _up_to_date(self, scene: Scene) -> Any:
        """The optimiser of this `scene`, after it has been told the results that it lacked."""
        optimiser, known = scene.cache.get("optimiser") or (self._new_optimiser(scene), set())
        observed = scene.observed
        ids = range(observed.x.shape[-2]) if observed.ids is None else observed.ids.tolist()
        outcomes = list(zip(ids, scene.y[0].isnan().tolist(), strict=True))
        # Runs finish in any order. One that failed may be tried again, and then has a result.
        new_rows = [
            row
            for row, (run_id, failed) in enumerate(outcomes)
            if (run_id, failed) not in known and (run_id, False) not in known
        ]
        if new_rows:
            _tell(optimiser, scene, new_rows)
        scene.cache["optimiser"] = optimiser, known | set(outcomes)
        return optimiser

    def _new_optimiser(self, scene: Scene) -> Any:
        if self._is_object:
            return deepcopy(self.make)
        assert scene.seeds is not None
        space = space_rules(scene.rules).given
        supplied = {
            "space": space,
            "bounds": [(entry.low, entry.high) for entry in space.inputs.values()],
            "seed": int(scene.seeds),
            "objectives": len(scene.goal.senses),
        }
        parameters = options.parameters_of(self.make)
        return self.make(**{name: value for name, value in supplied.items() if name in parameters})


def _tell(optimiser: Any, scene: Scene, rows: list[int]) -> None:
    """Hand over copies of the samples in these `rows`."""
    rules = scene.rules
    outputs = scene.observed.outputs[:, 0, rows]
    x = rules.space.from_unit(scene.observed.x[0, rows]).to(CPU, copy=True).numpy()
    y = scene.goal.losses(rules.of_goal(outputs)).T.squeeze(-1).to(CPU, copy=True).numpy()
    violations = rules.modelled.excess(outputs).to(CPU).numpy()
    with torch.enable_grad():
        if rules.modelled:
            optimiser.tell(x, y, constraints=violations)
        else:
            optimiser.tell(x, y)


def _in_unit_cube(points: Any, count: int, space: Space) -> Tensor:
    """Check the `points` that `ask` gave, and return them in the unit cube [count, d]."""
    x = space.read(points, "What ask gave", CPU).detach()
    require_finite(x, "What ask gave")
    if x.shape != (count, space.dim):
        raise InputError(f"ask({count}) must give {count} points, not shape {list(x.shape)}.")
    unit = space.to_unit(x)
    if (unit - 0.5).abs().max() > 0.5 + _ROUNDING:
        raise InputError(f"ask gave a point outside the bounds: {x.tolist()}.")
    return unit.clamp(0, 1)

"""Another library's optimiser as a strategy."""

import inspect
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gpsample.core import CPU, Flag, InputError, options, require_finite, unknown
from gpsample.engine.data.rules import Rules
from gpsample.engine.extremum import OptimumGoal
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample.goals.pareto.goal import Pareto
from gpsample.space.rules import space_rules
from gpsample.space.space import Space

_SUPPLIED = ("space", "bounds", "seed", "objectives")
_ROUNDING = 1e-9  # in the unit cube


def asks_and_tells(thing: Any) -> bool:
    """Whether `thing` is such an optimiser, its class, or a function that makes one."""
    if hasattr(inner := getattr(thing, "func", thing), "ask") and hasattr(inner, "tell"):
        return True
    wanted = options.required_of(thing) if inspect.isfunction(inner) else []
    return "seed" in wanted and {*wanted} <= {*_SUPPLIED}


@dataclass(frozen=True)
class AskTell(Strategy):
    """Let any object with `ask(count)` and `tell(x, y)` choose the points, one seed at a time.

    `ask` gives `count` points in the inputs' own units. `tell` gets NumPy arrays [n, d] and [n], or
    [n, g] for a trade-off, in which lower is better and NaN is a failed run. Under constraints it
    also gets `constraints` [n, c], which hold where they are at most 0.

    Args:
        make: Its class, or a function that returns one, which is given those of `space`, `bounds`
            [d, 2], `seed` and `objectives` (their number) that it takes. An object is copied.
        initial: False lets it start from its own points in a comparison, not the shared design.
    """

    make: Any
    initial: Flag = True
    serves = (OptimumGoal, Pareto)
    needs_model = needs_results = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self._is_object or callable(self.make)):
            raise InputError(f"An optimiser needs the methods ask and tell, unlike {self.make!r}.")
        for name in () if self._is_object else options.required_of(self.make):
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
        """`count` new points [1, count, d]. A resumed study tells a new optimiser every result."""
        rules = space_rules(scene.rules)
        space = rules.space
        n = scene.observed.x.shape[-2]
        if rules.held:
            raise InputError("An ask-and-tell optimiser cannot keep inputs fixed.")
        optimiser, told = scene.cache.get("optimiser") or (self._new(scene), set())
        # Runs finish in any order. One that failed may be tried again, and then has a result.
        ids = range(n) if scene.observed.ids is None else scene.observed.ids.tolist()
        results = [*zip(ids, scene.y[0].isnan().tolist(), strict=True)]
        new = [not {(run, failed), (run, False)} & told for run, failed in results]
        if rows := [row for row in range(n) if new[row]]:
            _tell(optimiser, scene, rows)
        scene.cache["optimiser"] = optimiser, told | {*results}
        if hasattr(optimiser, "keep_running"):
            optimiser.keep_running(space.from_unit(scene.pending[0]).to(CPU))
        with torch.enable_grad():  # for one that is written in torch
            return _asked(optimiser.ask(count), count, space).to(scene.pending.device)[None]

    @property
    def _is_object(self) -> bool:
        return hasattr(self.make, "ask") and not isinstance(self.make, type)

    def _new(self, scene: Scene) -> Any:
        if self._is_object:
            return deepcopy(self.make)
        assert scene.seeds is not None
        space = space_rules(scene.rules).given
        supplies = {"space": space, "seed": int(scene.seeds), "objectives": len(scene.goal.senses)}
        supplies["bounds"] = [(entry.low, entry.high) for entry in space.inputs.values()]
        taken = options.parameters_of(self.make)
        return self.make(**{name: value for name, value in supplies.items() if name in taken})


def _tell(optimiser: Any, scene: Scene, rows: list[int]) -> None:
    """Hand over the samples in these `rows`."""
    rules, goal, outputs = scene.rules, scene.goal, scene.observed.outputs[:, 0, rows]
    y = goal.losses(rules.of_goal(outputs)).T.squeeze(-1)
    more = {"constraints": rules.modelled.excess(outputs).to(CPU).numpy()}
    x = rules.space.from_unit(scene.observed.x[0, rows])
    with torch.enable_grad():
        arrays = (field.to(CPU, copy=True).numpy() for field in (x, y))
        optimiser.tell(*arrays, **(more if rules.modelled else {}))


def _asked(points: Any, count: int, space: Space) -> Tensor:
    """What `ask` gave, as points [count, d] of the unit cube."""
    x = space.read(points, "What ask gave", CPU).detach()
    require_finite(x, "What ask gave")
    if x.shape != (count, space.dim):
        raise InputError(f"ask({count}) must give {count} points, not shape {[*x.shape]}.")
    if ((unit := space.to_unit(x)) - 0.5).abs().max() > 0.5 + _ROUNDING:
        raise InputError(f"ask gave a point outside the bounds: {x.tolist()}.")
    return unit.clamp(0, 1)

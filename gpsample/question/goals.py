"""What the user wants to know about the simulator's output.

Goals work on outputs `y` [..., n] in which NaN marks a sample that does not count.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

import torch
from torch import Tensor

from gpsample.core import options
from gpsample.core.errors import InputError, unknown, warn

_MOST_OBJECTIVES = 6


@dataclass(frozen=True)
class Goal(ABC):
    """A question about one output. `output` names it where the simulator gives several."""

    output: str | None = field(default=None, kw_only=True)

    @property
    def outputs(self) -> tuple[str, ...]:
        """The outputs that the goal names, `output` first."""
        return () if self.output is None else (self.output,)

    @abstractmethod
    def loss(self, y: Tensor) -> Tensor:
        """A ranking of the outputs `y`, in which lower is better."""

    def lowest_loss(self, y: Tensor) -> Tensor:
        """The loss [...] of the best sample; infinite if there is none."""
        return self.loss(y).nan_to_num(math.inf, math.inf).amin(-1)

    def accepts(self, loss: Tensor) -> Tensor:
        """Whether a sample with this loss answers the question at all."""
        return loss.isfinite()


@dataclass(frozen=True)
class RegionGoal(Goal):
    """Find the inputs whose output lies between two limits."""

    moves: ClassVar[bool] = False  # whether the limits follow the samples and their noise level

    @abstractmethod
    def limits(self, y: Tensor, noise_std: Tensor) -> tuple[Tensor, Tensor]:
        """The lower and upper limits [...], given the samples and their noise level [...]."""

    @property
    def parts(self) -> tuple["RegionGoal", ...]:
        """The goal for each output."""
        return (self,)

    def __and__(self, other: "RegionGoal") -> "AllOf":
        return AllOf([self, other])


@dataclass(frozen=True)
class Band(RegionGoal):
    """Which inputs give an output from `low` to `high`? One of them may be infinite."""

    low: float
    high: float

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            limit = options.real(getattr(self, name), f"Band's {name}", infinite=True)
            object.__setattr__(self, name, limit)
        if not self.low < self.high:
            raise InputError(f"Band's low ({self.low:g}) must be below its high ({self.high:g}).")
        if math.isinf(self.low) and math.isinf(self.high):
            raise InputError("Band needs at least one finite limit.")

    def loss(self, y: Tensor) -> Tensor:
        """How far outside the band each output lies; most negative deep inside it."""
        return torch.maximum(self.low - y, y - self.high)

    def accepts(self, loss: Tensor) -> Tensor:
        """Only an output inside the band does."""
        return loss <= 0

    def limits(self, y: Tensor, noise_std: Tensor) -> tuple[Tensor, Tensor]:
        """The band itself, whatever the samples."""
        return y.new_full(y.shape[:-1], self.low), y.new_full(y.shape[:-1], self.high)


@dataclass(frozen=True)
class _NearBest(RegionGoal):
    within: float = 0.0
    margin: float = field(default=0.0, kw_only=True)
    noise_allowance: float = field(default=1.0, kw_only=True)
    sign: ClassVar[int]
    moves = True

    def __post_init__(self) -> None:
        for name in ("within", "margin", "noise_allowance"):
            options.real(getattr(self, name), name, least=0)
        if self.within == self.margin == 0:
            raise InputError(
                f"{type(self).__name__} needs a positive `within` (a share of the best value, "
                "such as 0.5) or `margin` (in the output's units)."
            )

    def loss(self, y: Tensor) -> Tensor:
        """The outputs, negated if larger is better."""
        return self.sign * y

    def limits(self, y: Tensor, noise_std: Tensor) -> tuple[Tensor, Tensor]:
        """The moving threshold on one side, and no limit on the other."""
        best = self.lowest_loss(y)
        typical = y.abs().nanmedian(-1).values
        if self.margin == 0 and (best.abs() <= 1e-9 * typical).any():
            warn(
                "The best value is 0, so a margin relative to it is empty; give "
                f"{type(self).__name__}(margin=...) an absolute one."
            )
        best = best + 2 * self.noise_allowance * noise_std
        edge = best + self.within * best.abs() + self.margin
        endless = torch.full_like(edge, math.inf)
        return (-endless, edge) if self.sign > 0 else (-edge, endless)


@dataclass(frozen=True)
class NearMinimum(_NearBest):
    """Which inputs come within the share `within` of the lowest output?

    The threshold moves with the best sample f (Couckuyt et al. 2013): it is
    b + within·|b| + margin, with b = f + 2·noise_allowance·τ and τ the model's noise level.
    """

    sign = 1


@dataclass(frozen=True)
class NearMaximum(_NearBest):
    """Which inputs come within the share `within` of the highest output? See `NearMinimum`."""

    sign = -1


@dataclass(frozen=True)
class AllOf(RegionGoal):
    """Which inputs meet several region goals at once? Each names its own output.

    `a & b` and `[a, b]` mean the same. The first goal ranks the samples.
    """

    goals: Sequence[RegionGoal]

    def __post_init__(self) -> None:
        goals = [as_goal(goal) for goal in self.goals]
        parts = [part for goal in goals if isinstance(goal, RegionGoal) for part in goal.parts]
        names = {part.output for part in parts} - {None}
        if not goals or not all(isinstance(goal, RegionGoal) for goal in goals):
            raise InputError(
                f"Only bands and near-optimal regions can be joined, not {goals}; to limit an "
                "optimum, give constraints."
            )
        if len(names) < len(parts):
            raise InputError("Each of several goals must name a different output, with output=.")
        object.__setattr__(self, "goals", tuple(parts))
        object.__setattr__(self, "output", parts[0].output)

    @property
    def parts(self) -> tuple[RegionGoal, ...]:
        """The goal for each output."""
        return tuple(self.goals)

    @property
    def outputs(self) -> tuple[str, ...]:
        """The output of each part."""
        return tuple(name for part in self.parts for name in part.outputs)

    def loss(self, y: Tensor) -> Tensor:
        """That of the first goal."""
        return self.parts[0].loss(y)

    def limits(self, y: Tensor, noise_std: Tensor) -> tuple[Tensor, Tensor]:
        """Those of the first goal."""
        return self.parts[0].limits(y, noise_std)


@dataclass(frozen=True)
class Approximate(Goal):
    """What does the whole function look like?

    `output` is a name or several. By default it is every output that no constraint bounds.
    """

    output: Any = field(default=None, kw_only=True)
    others: tuple[str, ...] = field(default=(), init=False)

    def __post_init__(self) -> None:
        if self.output is None or isinstance(self.output, str):
            return
        names = [*self.output] if isinstance(self.output, Sequence) else []
        if not (names and all(isinstance(name, str) for name in names)):
            raise InputError(f"output must be a name or a list of names, not {self.output!r}.")
        first, *others = dict.fromkeys(names)
        object.__setattr__(self, "output", first)
        object.__setattr__(self, "others", tuple(others))

    @property
    def outputs(self) -> tuple[str, ...]:
        """The outputs that the goal names."""
        return (*super().outputs, *self.others)

    def loss(self, y: Tensor) -> Tensor:
        """The outputs: the best sample is the lowest."""
        return y


@dataclass(frozen=True)
class OptimumGoal(Goal):
    """Find the best feasible input.

    `objective` is an output's name, or a cheap function of [..., d] inputs in their own units,
    which is then evaluated directly.
    """

    objective: str | Callable[..., Any] | None = None
    sign: ClassVar[int]

    def __post_init__(self) -> None:
        if isinstance(self.objective, str) and self.output in (None, self.objective):
            object.__setattr__(self, "output", self.objective)
            object.__setattr__(self, "objective", None)
        elif not (self.objective is None or callable(self.objective)):
            raise InputError(
                f"{type(self).__name__} takes one output's name or a function, not "
                f"{self.objective!r}."
            )

    def loss(self, y: Tensor) -> Tensor:
        """The outputs, negated if larger is better."""
        return y if self.sign > 0 else -y


@dataclass(frozen=True)
class Minimize(OptimumGoal):
    """Which feasible input gives the lowest output?"""

    sign = 1


@dataclass(frozen=True)
class Maximize(OptimumGoal):
    """Which feasible input gives the highest output?"""

    sign = -1


@dataclass(frozen=True)
class Pareto(Goal):
    """Which feasible inputs are the best trade-offs between two to six outputs?

    Args:
        minimize: The names of the outputs that should be small.
        maximize: Those of the outputs that should be large.
        reference: By name, the worst value that is still of interest, which focuses the search.
            For an objective without one, it lies a little beyond the front found so far.
    """

    minimize: str | Sequence[str] = ()
    maximize: str | Sequence[str] = ()
    reference: Any = None
    output: str | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        for side in ("minimize", "maximize"):
            names = (given,) if isinstance(given := getattr(self, side), str) else given
            if not (isinstance(names, list | tuple) and all(isinstance(n, str) for n in names)):
                raise InputError(
                    f"Pareto's {side} must be a list of outputs' names, not {given!r}."
                )
            object.__setattr__(self, side, (*names,))
        if twice := [name for name in self.outputs if self.outputs.count(name) > 1]:
            raise InputError(f"Pareto names the objective {twice[0]!r} twice.")
        if not 2 <= len(self.outputs) <= _MOST_OBJECTIVES:
            advice = "use Minimize or Maximize for one, as in pareto:min=mass:max=range for two"
            advice = advice if len(self.outputs) < 2 else "make the others constraints"
            raise InputError(
                f"Pareto takes 2 to {_MOST_OBJECTIVES} objectives, not {len(self.outputs)}; "
                f"{advice}."
            )
        object.__setattr__(self, "output", self.outputs[0])
        object.__setattr__(self, "reference", (*self.read_reference(self.reference).items(),))

    @property
    def outputs(self) -> tuple[str, ...]:
        """The objectives: those to minimise, and then those to maximise."""
        return (*self.minimize, *self.maximize)

    def loss(self, y: Tensor) -> Tensor:
        """That of the first objective."""
        return y if self.minimize else -y

    def losses(self, y: Tensor) -> Tensor:
        """The objectives `y` [g, ...], with those to maximise negated. It is its own inverse."""
        count = len(self.minimize)
        return torch.cat([y[:count], -y[count:]]) if self.maximize else y

    def read_reference(self, reference: Any) -> dict[str, float]:
        """A reference point by name, checked. It may leave objectives out."""
        try:
            given = {} if reference is None else dict(reference)
        except (TypeError, ValueError):
            raise InputError(
                f"reference must give values by name, as {{{self.outputs[0]!r}: 10}}, not "
                f"{reference!r}."
            ) from None
        for name in (name for name in given if name not in self.outputs):
            raise unknown("objective in the reference", name, self.outputs)
        named = (name for name in self.outputs if name in given)
        return {name: options.real(given[name], f"The reference of {name}") for name in named}

    def wanted(self, losses: Tensor, front: Tensor) -> Tensor:
        """Those [b, n] of a `front` that beat the user's reference, or all of it if none does."""
        wanted = front & ~(losses >= self._given(losses)).any(0)
        return wanted.where(wanted.any(-1, keepdim=True), front)

    def reference_for(self, losses: Tensor, front: Tensor, margin: Tensor | float = 0.1) -> Tensor:
        """The reference [g, b, 1] for `losses` [g, b, n], of which `front` [b, n] are the best.

        One that is not given lies a `margin` of the front's extent beyond it, or if that is less,
        the extent of all the samples.
        """
        given, front = self._given(losses), self.wanted(losses, front)
        worst = losses.where(front, -math.inf).amax(-1, keepdim=True)
        best = losses.where(front, math.inf).amin(-1, keepdim=True)
        spread = (losses - best).nan_to_num(0, 0, 0).abs().amax(-1, keepdim=True)
        spread = spread.where(spread > 0, 1)
        extent = (worst - best).where(worst > best, spread)  # a front of one point has none
        return (worst + spread.minimum(margin * extent)).where(given.isnan(), given)

    def _given(self, like: Tensor) -> Tensor:
        values = [dict(self.reference).get(name, math.nan) for name in self.outputs]
        return self.losses(like.new_tensor(values))[:, None, None]


def _read_pareto(text: str) -> Pareto:
    """From "pareto:min=mass:max=range:reference.mass=5", in which a key may come again."""
    sides: dict[str, list[str]] = {"min": [], "max": []}
    reference = {}
    for part in text.split(":")[1:]:
        key, _, value = (piece.strip() for piece in part.partition("="))
        if key.startswith("reference."):
            reference[key.removeprefix("reference.")] = options.literal(value)
        elif (side := key.removesuffix("imize")) in sides and value:
            sides[side].append(value)
        else:
            raise InputError(
                f"Cannot read {part!r} in the goal {text!r}; write it as "
                "pareto:min=mass:max=range, and add :reference.mass=5 to focus it."
            )
    return Pareto(sides["min"], sides["max"], reference)


GOALS: dict[str, Callable[..., Goal]] = {
    "band": Band,
    "near-min": NearMinimum,
    "near-max": NearMaximum,
    "min": Minimize,
    "max": Maximize,
    "approximate": Approximate,
    "pareto": Pareto,
}
GoalLike: TypeAlias = Goal | str | Sequence[Goal | str]


def as_goal(goal: GoalLike) -> Goal:
    """The goal itself, or the one that a short form such as "band:20:30" or a list stands for."""
    if isinstance(goal, str) and goal.partition(":")[0].strip().lower() == "pareto":
        return _read_pareto(goal)
    if isinstance(goal, str) and "&" not in goal:
        return options.build(goal, GOALS, "goal")
    if isinstance(goal, str | list | tuple):
        several: Any = goal.split("&") if isinstance(goal, str) else goal
        return as_goal(several[0]) if len(several) == 1 else AllOf(several)
    if not isinstance(goal, Goal):
        raise InputError(f"goal must be a goal such as Band(20, 30) or 'band:20:30', not {goal!r}.")
    return goal

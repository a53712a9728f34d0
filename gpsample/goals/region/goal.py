"""The goals that ask which inputs give outputs within some limits."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from gpsample.core import InputError, figure, options, warn
from gpsample.engine.goal import Goal
from gpsample.study.goals import as_goal
from gpsample_kernels.repeatable import median


@dataclass(frozen=True)
class RegionGoal(Goal):
    """Find the inputs whose output lies between two limits."""

    moves: ClassVar[bool] = False  # whether the limits follow the samples and their noise level

    answer = "region"
    metrics = "region"
    scattered_answer = "margin"
    default_strategy = "cover"
    batch = 10

    @abstractmethod
    def limits(self, y: Tensor, noise_std: Tensor) -> tuple[Tensor, Tensor]:
        """Return the lower and upper limits [...], for samples `y` [..., n] and their noise."""

    @property
    def parts(self) -> tuple["RegionGoal", ...]:
        return (self,)

    def __and__(self, other: "RegionGoal") -> "AllOf":
        return AllOf([self, other])


@dataclass(frozen=True)
class Band(RegionGoal):
    """Which inputs give an output from `low` to `high`? One of them may be infinite.

    Examples:
        >>> goal = gs.Band(20, 30, output="gain")
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            limit = options.real(getattr(self, name), f"Band's {name}", infinite=True)
            object.__setattr__(self, name, limit)
        if not self.low < self.high:
            raise InputError(
                f"Band's low ({figure(self.low)}) must be below its high ({figure(self.high)})."
            )
        if math.isinf(self.low) and math.isinf(self.high):
            raise InputError("Band needs at least one finite limit.")

    def loss(self, y: Tensor) -> Tensor:
        """Return how far outside the band each of `y` lies; most negative deep inside it."""
        return torch.maximum(self.low - y, y - self.high)

    def accepts(self, loss: Tensor) -> Tensor:
        """Return where the `loss` is that of an output inside the band."""
        return loss <= 0

    def limits(self, y: Tensor, noise_std: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ends [...] of the band, whatever the samples."""
        return y.new_full(y.shape[:-1], self.low), y.new_full(y.shape[:-1], self.high)


@dataclass(frozen=True)
class _NearBest(RegionGoal):
    """The inputs whose output is near the best. A subclass sets `sign`: 1 for the lowest."""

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
        """Return the outputs, negated if larger is better."""
        return self.sign * y

    def limits(self, y: Tensor, noise_std: Tensor) -> tuple[Tensor, Tensor]:
        """Return the moving threshold [...] on one side, and no limit on the other."""
        best = self.lowest_loss(y)
        if self.margin == 0 and (best.abs() <= 1e-9 * median(y.abs())).any():
            warn(
                "The best value is 0, so a margin relative to it is empty; give "
                f"{type(self).__name__}(margin=...) an absolute one."
            )
        best = best + 2 * self.noise_allowance * noise_std
        threshold = best + self.within * best.abs() + self.margin
        infinity = torch.full_like(threshold, math.inf)
        return (-infinity, threshold) if self.sign > 0 else (-threshold, infinity)


@dataclass(frozen=True)
class NearMinimum(_NearBest):
    """Which inputs come within the share `within` of the lowest output?

    The threshold moves with the best sample f (Couckuyt et al. 2013): it is
    b + within·|b| + margin, with b = f + 2·noise_allowance·τ and τ the model's noise level.

    Examples:
        >>> goal = gs.NearMinimum(0.5, output="drag")  # up to 50% above the least drag
    """

    sign = 1


@dataclass(frozen=True)
class NearMaximum(_NearBest):
    """Which inputs come within the share `within` of the highest output? See `NearMinimum`.

    Examples:
        >>> goal = gs.NearMaximum(margin=3, output="gain")  # down to 3 below the highest gain
    """

    sign = -1


@dataclass(frozen=True)
class AllOf(RegionGoal):
    """Which inputs meet several region goals at once? Each names its own output.

    `a & b` and `[a, b]` mean the same. The first goal ranks the samples.

    Examples:
        >>> goal = gs.Band(20, 30, output="gain") & gs.NearMinimum(0.5, output="noise")
    """

    goals: Sequence[RegionGoal]

    def __post_init__(self) -> None:
        goals = [as_goal(goal) for goal in self.goals]
        if not goals or not all(isinstance(goal, RegionGoal) for goal in goals):
            raise InputError(
                f"Only bands and near-optimal regions can be joined, not {goals}; to limit an "
                "optimum, give constraints."
            )
        parts = [part for goal in goals for part in goal.parts]
        names = {part.output for part in parts} - {None}
        if len(names) < len(parts):
            raise InputError("Each of several goals must name a different output, with output=.")
        object.__setattr__(self, "goals", tuple(parts))
        object.__setattr__(self, "output", parts[0].output)

    @property
    def parts(self) -> tuple[RegionGoal, ...]:
        return tuple(self.goals)

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts for name in part.outputs)

    def renamed(self, rename: Callable[[str], str]) -> Self:
        return replace(self, goals=[part.renamed(rename) for part in self.parts])

    def loss(self, y: Tensor) -> Tensor:
        """Return the loss of the first goal."""
        return self.parts[0].loss(y)

    def limits(self, y: Tensor, noise_std: Tensor) -> tuple[Tensor, Tensor]:
        """Return the limits of the first goal."""
        return self.parts[0].limits(y, noise_std)

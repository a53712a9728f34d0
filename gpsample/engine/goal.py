"""What every goal tells the rest of the library. In outputs [..., n], NaN does not count."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol, Self

from torch import Tensor

from gpsample.core import Settings


class OutputRange(Protocol):
    """The part of a goal that wants one output between two limits."""

    @property
    def output(self) -> str | None:
        """The name of that output, if the goal gives one."""

    @property
    def moves(self) -> bool:
        """Whether the limits follow the samples and their noise level."""

    def limits(self, y: Tensor, noise_std: Tensor) -> tuple[Tensor, Tensor]:
        """Return the lower and upper limits [...], given the results and their noise [...]."""

    def loss(self, y: Tensor) -> Tensor:
        """Return a ranking of the outputs `y`, in which lower is better."""


@dataclass(frozen=True)
class Goal(Settings, ABC):
    """A question about the simulator's outputs. A subclass needs only `loss`.

    Attributes:
        output: The one that ranks the samples, where the simulator gives several.
        answer: How a study reports it: a subclass of `Answer`, or the name of a built-in one. By
            default a study reports the best sample.
        metrics: How a comparison scores it: a subclass of `Metrics`, or the name of a built-in
            one. By default a comparison scores the model's accuracy.
        scattered_answer: The `answer` where some inputs scatter; None if it cannot allow for that.
        batch: How many points a step chooses by default.
        learns_outputs: Whether the model itself is the answer. Errors then count in the outputs'
            own units, and a goal that names no output is of them all.
        only_constraints: Whether it asks about the study's constraints alone, so that their limits
            are what matters in every output.
    """

    output: str | None = field(default=None, kw_only=True)

    answer: ClassVar[Any] = None
    metrics: ClassVar[Any] = None
    scattered_answer: ClassVar[Any] = None
    batch: ClassVar[int] = 1
    learns_outputs: ClassVar[bool] = False
    only_constraints: ClassVar[bool] = False

    @abstractmethod
    def loss(self, y: Tensor) -> Tensor:
        """Return a ranking of the outputs `y`, in their shape, in which lower is better."""

    def losses(self, y: Tensor) -> Tensor:
        """Return the `loss` [g, ...] of each of its g outputs `y` [g, ...]."""
        return self.loss(y)

    def lowest_loss(self, y: Tensor) -> Tensor:
        """Return the loss [...] of the best of the samples `y` [..., n]; infinite with none."""
        return self.loss(y).nan_to_num(math.inf, math.inf).amin(-1)

    def accepts(self, loss: Tensor) -> Tensor:
        """Return whether a sample with this `loss` answers the question at all, in its shape."""
        return loss.isfinite()

    @property
    def outputs(self) -> tuple[str, ...]:
        """The outputs that the goal names, `output` first."""
        return () if self.output is None else (self.output,)

    @property
    def senses(self) -> tuple[int, ...]:
        """If it optimises its outputs: 1 for each to minimise, and −1 for each to maximise."""
        return ()

    @property
    def parts(self) -> tuple[OutputRange, ...]:
        """If it wants its outputs within limits: what sets the limits of each."""
        return ()

    @property
    def formula(self) -> Callable[..., Any] | None:
        """A cheap function of the inputs that gives `output`, if the simulator does not."""
        return None

    @property
    def needs_scatter(self) -> str:
        """The name of any setting of it that means nothing unless some input scatters."""
        return ""

    def ranked(self, constrained: Sequence[str]) -> tuple[str, ...]:
        """Return its `outputs` in a study that has constraints on the outputs `constrained`."""
        return self.outputs

    def renamed(self, rename: Callable[[str], str]) -> Self:
        """Return this goal with each of its outputs called `rename(name)`."""
        return replace(self, output=rename(self.output)) if self.output else self

    @property
    def default_strategy(self) -> Any:
        """A strategy or its name, for a study that gives none. With None, it learns the model."""
        return None

    def default_for(self, derived: Collection[str]) -> Any:
        """Return the `default_strategy` of a study in which the outputs `derived` are so."""
        return self.default_strategy

    def design_size(self, dim: int) -> int:
        """Return the size of the default initial design in `dim` inputs."""
        return min(10 * dim + 1, 51)

    def design(self, size: int, dim: int, budget: int | None, batch: int) -> Any:
        """Return the default initial design, for which the `budget` leaves `size` points.

        A number stands for a Latin hypercube of that size.
        """
        return size

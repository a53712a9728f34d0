"""What every goal tells the rest of the library. In outputs [..., n], NaN does not count."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

from torch import Tensor

from gpsample.core import Settings
from gpsample.outputs.derived import Derived


@dataclass(frozen=True)
class Goal(Settings, ABC):
    """A question about the simulator's outputs. A subclass needs only `loss`.

    Attributes:
        output: The one that ranks the samples, where the simulator gives several.
        answer, metrics: How a study reports it, and how a comparison scores it: a subclass of
            `Answer` and of `Metrics`, or the name of a built-in one.
        scattered_answer: The `answer` where some inputs scatter; None if it cannot allow for that.
        batch: How many points a step chooses by default.
        learns_outputs: Whether the model itself is the answer. Errors then count in the outputs'
            own units, and a goal that names no output is of them all.
    """

    output: str | None = field(default=None, kw_only=True)

    answer: ClassVar[Any] = "best"
    metrics: ClassVar[Any] = "approximation"
    scattered_answer: ClassVar[Any] = None
    batch: ClassVar[int] = 1
    learns_outputs: ClassVar[bool] = False

    @property
    def default_strategy(self) -> Any:
        """A strategy or its name, for a study that gives none."""
        return "local-variance"

    @property
    def outputs(self) -> tuple[str, ...]:
        """The outputs that the goal names, `output` first."""
        return () if self.output is None else (self.output,)

    @property
    def senses(self) -> tuple[int, ...]:
        """If it optimises its outputs: 1 for each to minimise, and −1 for each to maximise."""
        return ()

    @property
    def parts(self) -> tuple[Any, ...]:
        """If it wants its outputs within limits: the `RegionGoal` that sets those of each."""
        return ()

    @property
    def formula(self) -> Callable[..., Any] | None:
        """A cheap function of the inputs that gives `output`, if the simulator does not."""
        return None

    @property
    def derived(self) -> Derived:
        """The numbers that it works out from the simulator's outputs, such as a misfit."""
        return Derived()

    @property
    def needs_scatter(self) -> str:
        """What of it means nothing unless some input scatters; empty if nothing does."""
        return ""

    def ranked(self, constrained: Sequence[str]) -> tuple[str, ...]:
        """Its `outputs`, in a study that has constraints on these."""
        return self.outputs

    def default_for(self, derived: Derived) -> Any:
        """The `default_strategy`, for a study that has these `derived` numbers."""
        return self.default_strategy

    def design(self, size: int, dim: int, budget: int | None, batch: int) -> Any:
        """The default initial design, for which the `budget` leaves `size` points: a hypercube."""
        return size

    def design_size(self, dim: int) -> int:
        """The size of the default initial design in `dim` inputs."""
        return min(10 * dim + 1, 51)

    def renamed(self, rename: Callable[[str], str]) -> Self:
        """This goal with each of its outputs called `rename(name)`."""
        return replace(self, output=rename(self.output)) if self.output else self

    def losses(self, y: Tensor) -> Tensor:
        """The `loss` of each of its outputs `y` [g, ...]."""
        return self.loss(y)

    @abstractmethod
    def loss(self, y: Tensor) -> Tensor:
        """A ranking of the outputs `y`, in which lower is better."""

    def lowest_loss(self, y: Tensor) -> Tensor:
        """The loss [...] of the best sample; infinite if there is none."""
        return self.loss(y).nan_to_num(math.inf, math.inf).amin(-1)

    def accepts(self, loss: Tensor) -> Tensor:
        """Whether a sample with this loss answers the question at all."""
        return loss.isfinite()

"""The kind of `Quantity` that a question is about where its inputs scatter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.data.quantities import CheapFunction, Quantity
from gpsample.engine.goal import Goal
from gpsample.space.scatter.checks import chances_of, require_sound
from gpsample.space.scatter.joint import Scatter
from gpsample.space.scatter.statistic import HasStatistic, Statistic
from gpsample.space.space import Space


@dataclass(frozen=True, eq=False, kw_only=True)
class OverScatter(Quantity):
    """The distribution of a quantity of any other kind, as the inputs `scatter` around a design.

    The cube holds the inputs' actual values, so a model and a search see the `base` quantity.

    Attributes:
        statistic: What stands for the distribution, if the quantity is the goal's objective.
        probability: That with which its constraint must hold, if it has one that states any.
    """

    base: Quantity
    scatter: Scatter
    statistic: Statistic
    probability: float | None

    @property
    def per_run(self) -> Quantity:
        return self.base

    @property
    def is_required(self) -> bool:
        """True, as a run that lacked it would count as one that had met its limit."""
        return True

    @property
    def has_long_tails(self) -> bool:
        """True, as runs are made far out in the tails of the inputs."""
        return True

    @property
    def function(self) -> CheapFunction | None:
        return self.base.function

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    @property
    def is_derived(self) -> bool:
        return self.base.is_derived

    def mean(self, x: Tensor, means: Tensor) -> Tensor:
        return self.base.mean(x, means)

    def std(self, outputs: Prediction, ranges: Tensor) -> Tensor:
        return self.base.std(outputs, ranges)


@dataclass(frozen=True, eq=False)
class ScatterQuestion:
    """What a study asks under the `scatter`. It turns each of its quantities into `OverScatter`.

    Attributes:
        chances: By quantity, the probability with which its constraint must hold.
    """

    scatter: Scatter
    statistic: Statistic
    chances: Mapping[str, float]

    @classmethod
    def of(
        cls,
        space: Space,
        goal: Goal,
        probabilities: Mapping[str, set[float | None]],
        exact: Sequence[str],
    ) -> "ScatterQuestion | None":
        """Return the question, or None if no input scatters. One with no meaning is refused.

        Args:
            probabilities: By quantity, those that its constraints state.
            exact: The texts of the rules that must hold exactly.
        """
        scatter = Scatter.of(space)
        chances = chances_of(probabilities)
        require_sound(scatter, goal, chances=chances, exact=exact)
        if scatter is None:
            return None
        statistic = goal.statistic if isinstance(goal, HasStatistic) else Statistic()
        return cls(scatter, statistic, chances)

    def __call__(self, quantity: Quantity) -> OverScatter:
        """Return the distribution of `quantity`."""
        return OverScatter(
            quantity.name,
            place=quantity.place,
            base=quantity,
            scatter=self.scatter,
            statistic=self.statistic,
            probability=self.chances.get(quantity.name),
        )


def over_scatter(quantity: Quantity) -> OverScatter:
    """Return a `quantity` of a study whose inputs scatter, typed as what it then is."""
    assert isinstance(quantity, OverScatter)
    return quantity

"""Running a problem in place of a simulator, with noise that depends only on the seed and step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from gpsample.bench.problems.problem import Problem
from gpsample.engine.data.quantities import Quantity
from gpsample.engine.data.sampled import Sampled
from gpsample_kernels import Stream


@dataclass(frozen=True, eq=False)
class Simulation:
    """Runs a `problem` whose outputs are all plain numbers.

    Attributes:
        has_sources: Whether a run gives more than its numbers, which are all that a folder keeps.
    """

    problem: Problem

    has_sources: ClassVar[bool] = False

    def quantity(self, name: str) -> Quantity:
        """Return the output `name`, as its kind of quantity."""
        return Quantity(name)

    def exact_values(self, name: str, x: Tensor) -> Tensor:
        """Return the p values [..., p] of the output `name` at `x` [..., d], without noise."""
        return self.problem.exactly(x)[name][..., None]

    def run(
        self, x: Tensor, noise: Stream, first: int, modelled: Sequence[str]
    ) -> tuple[dict[str, Tensor], dict[str, Sampled]]:
        """Return every number [b, q] at `x` [b, q, d], and the sources [b, q, p] behind them.

        Args:
            noise: The stream of one step, for the b seeds.
            first: The place of the first of the points within that step.
            modelled: The outputs that have a model. Only their sources are returned.
        """
        problem = self.problem
        numbers = problem.exactly(x)
        if problem.noise:
            for name in ["y", *(problem.objectives or ())]:
                stream = noise if name == "y" else noise.fork(name)
                draws = stream.normal(first + x.shape[1])[:, first:]
                numbers[name] = numbers[name] + problem.noise * draws
        return numbers, {}

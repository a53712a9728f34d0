"""What a study's samples and models say of a trade-off."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from gpsample.core import CPU, GpsampleError, options, warn
from gpsample.core.names import unused
from gpsample.goals.pareto.goal import Pareto
from gpsample.goals.pareto.trade_off import SampledFront, predicted_front, spread_along
from gpsample.space.domain import space_domain
from gpsample.study.analysis.assessment import Assessment
from gpsample.study.analysis.results import table_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class TradeOff:
    """The part of an `assessment` that is about the front of a `Pareto` goal."""

    assessment: Assessment
    goal: Pareto

    @classmethod
    def of(cls, assessment: Assessment) -> "TradeOff":
        """Return the trade-off of a study, or raise an error if its goal is of another kind."""
        goal = assessment.results.goal
        if not isinstance(goal, Pareto):
            raise GpsampleError(f"The goal {type(goal).__name__} has no front; use gs.Pareto.")
        return cls(assessment, goal)

    @property
    def samples(self) -> SampledFront:
        """The samples' front as tensors, for plots and stopping rules."""
        results = self.assessment.results

        def find() -> SampledFront:
            y = results.rules.of_goal(results.observed.outputs)[:, 0].to(CPU)
            return SampledFront(self.goal, y, results.feasible)

        return self.assessment.kept("sampled front", find)

    @property
    def cube_front(self) -> tuple[Tensor, Tensor]:
        """Points [m, d] of the cube on the model's front, and their losses [g, m]."""
        return self.assessment.kept(
            "predicted front", lambda: predicted_front(self.goal, self.assessment.modelled_scene)
        )

    def front(self) -> "pd.DataFrame":
        """Return the inputs and outputs of the samples on the front, indexed by their row."""
        results = self.assessment.results
        rows = self.samples.rows.tolist()
        samples = [results.sample(row) for row in rows]
        records = [results.beside(sample.x, sample.outputs) for sample in samples]
        objectives = [results.column_of(name) for name in results.outputs]
        return table_of(records, first=[*results.space.names, *objectives], index=rows)

    def hypervolume(self, reference: Mapping[str, float] | None = None) -> float:
        """Return what the samples dominate up to the `reference`, with a warning if nothing."""
        samples = self.samples
        point = samples.reference(reference)
        volume = samples.hypervolume(point)
        if volume == 0 and len(samples.rows):
            warn(f"No sample beats the reference {point} in every objective; loosen it.")
        return volume

    def predicted_front(self, count: int) -> "pd.DataFrame":
        """Return up to `count` designs along the model's front, with each output's mean and std."""
        space = self.assessment.results.space
        unit, losses = self.cube_front
        count = options.whole(count, "count")
        if len(unit):
            unit = unit[spread_along(losses, count)]
        x = space_domain(self.assessment.scene().allowed).from_unit(unit).to(CPU)
        designs = table_of([space.point(design) for design in x], first=space.names)
        return designs.assign(**self._predictions(x)) if len(x) else designs

    def _predictions(self, x: Tensor) -> dict[str, list[float]]:
        """The mean and the std of each output at `x` [m, d], under names that no input has."""
        results = self.assessment.results
        columns: dict[str, list[float]] = {}
        for name, model in self.assessment.of_numbers.items():
            prediction = model.predict(x)
            columns[unused(name, [*results.space.names, *columns])] = prediction.mean.tolist()
            taken = [*results.space.names, *columns, *results.observed.names]
            columns[unused(f"{name}_std", taken)] = prediction.std.tolist()
        return columns

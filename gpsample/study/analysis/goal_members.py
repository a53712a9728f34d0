"""The members of a study that only some goals give a meaning. Each hands on to that goal's code."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from torch import Tensor

from gpsample import registry
from gpsample.core import Values
from gpsample.study.analysis.assessment import Assessment
from gpsample.study.analysis.goal_limits import limits_by_output, region_of, samples_inside
from gpsample.study.analysis.region import Region
from gpsample_kernels import threads_for

if TYPE_CHECKING:
    import pandas as pd

    import gpsample as gs


class GoalMembers(ABC):
    """A base of `Study`, whose members raise a `GpsampleError` if its goal has no such thing."""

    @property
    @abstractmethod
    def _assessment(self) -> Assessment: ...

    def _analysis(self, name: str) -> Any:
        """What the goal that has registered this `name` makes of the study's models."""
        return registry.ANALYSES[name](self._assessment)

    # Regions

    @property
    def limits(self) -> tuple[float, float]:
        """The values of `output` between which the goal's region lies, as far as is known."""
        return self.all_limits[self._assessment.results.output]

    @property
    def all_limits(self) -> dict[str, tuple[float, float]]:
        """By name, the values between which each of the goal's outputs is in the region."""
        return limits_by_output(self._assessment)

    @property
    def inside(self) -> Tensor:
        """[n], true for the feasible samples that lie in the goal's region."""
        return samples_inside(self._assessment)

    def region(self) -> Region:
        """Return the inputs that are feasible and meet a region goal, with volume and parts."""
        return region_of(self._assessment)

    # Trade-offs

    @property
    def front(self) -> "pd.DataFrame":
        """The feasible samples that no other beats in every objective, indexed by their row in `x`.

        It has their inputs and outputs, from the best in the first objective to the worst. An
        output that has an input's name gets an underscore added.
        """
        return self._analysis("trade-off").front()

    def hypervolume(self, reference: Mapping[str, float] | None = None) -> float:
        """Return the volume of outputs that the `front` dominates, up to `reference` by name.

        An objective that is left out takes the goal's reference, or one just beyond the front.
        """
        return self._analysis("trade-off").hypervolume(reference)

    def predicted_front(self, count: int = 50) -> "pd.DataFrame":
        """Return up to `count` designs, evenly along the model's front. They may not have been run.

        Each predicted output has its std beside it, as "mass" and "mass_std".
        """
        return self._analysis("trade-off").predicted_front(count)

    # Calibration

    def calibration(self) -> "gs.Calibration":
        """Return the parameters that match a `Match` goal's data: best fit, intervals and draws."""
        return self._analysis("calibration")

    # Inputs that scatter

    @threads_for()
    def reliability(self, design: Values = None) -> "gs.FailureProbability":
        """Return the probability that the scatter around a nominal `design` breaks any constraint.

        By default that is the study's only design, or the recommended one. A dict needs only the
        inputs that are chosen. A region goal's limits count as constraints.
        """
        return self._analysis("robustness").reliability(design)

    @threads_for()
    def propagation(self, output: str | None = None, design: Values = None) -> "gs.Propagation":
        """Return the distribution of any `output`, by default the goal's, around a `design`.

        The nominal design is as for `reliability`.
        """
        return self._analysis("robustness").propagation(output, design)

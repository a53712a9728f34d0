"""What a study's models say of a nominal design, once its inputs scatter."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from gpsample.core import GpsampleError, InputError, Values, computing, unknown
from gpsample.engine.models.model import Model
from gpsample.engine.models.surrogate import Hints
from gpsample.goals.reliability.estimates.propagation import Propagation
from gpsample.goals.reliability.estimates.reliability import Estimate, FailureProbability
from gpsample.goals.reliability.search.designs import CAUTION, THOROUGH, NominalDesigns
from gpsample.goals.reliability.search.limit_states import LimitStates
from gpsample.goals.reliability.search.robust_objective import Scenarios
from gpsample.space.held import read_design
from gpsample.space.runs import dataset_of
from gpsample.space.scatter.joint import Scatter
from gpsample.study.analysis.assessment import Assessment
from gpsample_kernels import rare, threads_for

# Of the estimate of an optimum's statistic.
_WEIGHTED_SCENARIOS = 8192
_PLAIN_SCENARIOS = 4096
_SMOOTHING = 0.02  # of a quantile, in stds of the loss

_HISTORY_LENGTH = 8  # estimates
_ROUNDING = 1e-9  # relative, by which a user's design may lie outside its bounds


class NominalDesign(NamedTuple):
    """A design in the user's units, and whether it keeps to the constraints under the scatter."""

    x: Tensor  # [1, 1, d]
    is_feasible: bool


@dataclass(frozen=True, eq=False)
class Robustness:
    """The part of an `assessment` that is about the scatter."""

    assessment: Assessment

    @classmethod
    def of(cls, assessment: Assessment) -> "Robustness":
        """Return the robustness of an `assessment`, which caches it with all its estimates."""
        return assessment.kept("robustness", lambda: cls(assessment))

    @threads_for()
    def reliability(self, design: Values = None) -> FailureProbability:
        """Return the probability that the scatter around a nominal `design` breaks any constraint.

        By default that is the study's only design, or the recommended one. A dict needs only the
        inputs that are chosen. A region goal's limits count as constraints.
        """
        if not self.states.names:
            raise GpsampleError("The study has no constraint that the scatter could break.")
        if design is None:
            return self._reliability
        return FailureProbability(self.states, self._read_design(design)[None, None])

    @threads_for()
    def propagation(self, output: str | None = None, design: Values = None) -> Propagation:
        """Return the distribution of any `output` around a nominal `design`.

        The output is by default the goal's. The design is as for `reliability`.
        """
        name = output or self.assessment.results.output
        if design is not None:
            return self._propagate(name, design)
        return self.assessment.kept(f"propagation of {name}", lambda: self._propagate(name, None))

    @property
    def scatter(self) -> Scatter:
        """The scatter of the inputs. It is an error to ask if there is none."""
        scatter = self.assessment.results.rules.scatter
        if scatter is None:
            raise GpsampleError(
                "No input scatters; give some a std, or make them gs.Random, in a study with "
                "previous= this one."
            )
        return scatter

    @cached_property
    def states(self) -> LimitStates:
        """The limit states of the present model."""
        _ = self.scatter  # for its error, if nothing scatters
        with computing():
            return LimitStates.of(self.assessment.modelled_scene)

    @cached_property
    def recommended(self) -> NominalDesign:
        """The design that is best if the model errs on the bad side."""
        states = self.states
        goal = self.assessment.results.goal
        if goal.learns_outputs and states.scatter.designs is not None:
            raise GpsampleError(f"The goal {type(goal).__name__} chooses no design; give design=.")
        with computing():
            x, is_feasible = NominalDesigns(states).best(CAUTION, THOROUGH)
        return NominalDesign(x, bool(is_feasible))

    @cached_property
    def objective(self) -> Estimate:
        """An optimum's statistic at the `recommended` design."""
        scene = self.states.scene
        scenarios = Scenarios.of(
            scene,
            proposal=rare.plain(self.scatter.dim, scene.lasting),
            count=_WEIGHTED_SCENARIOS,
            plain=_PLAIN_SCENARIOS,
            stream=scene.lasting,
        )
        x = self.states.place(self.recommended.x, scenarios.normal)
        formula = scene.rules.objective
        draws = self.propagation().drawn(x) if formula is None else formula(x)[None]
        sign = scene.goal.senses[0]
        losses = sign * draws[:, :, None]
        return Estimate.of(sign * scenarios.statistic(scene, losses, _SMOOTHING))

    def earlier(self, count: int) -> FailureProbability:
        """Return the default `reliability` by the first `count` runs.

        Their model has the present hyperparameters.
        """
        with computing():
            states = LimitStates.of(self.assessment.scene(count))
        return FailureProbability(states, self.recommended.x)

    @cached_property
    def history(self) -> dict[int, Estimate]:
        """By number of runs, the default `reliability`: from the first d + 2 results to all."""
        results = self.assessment.results
        total = len(results.y)
        results_so_far = results.y.isfinite().cumsum(0)
        too_few = results_so_far < len(results.space.free) + 2
        first = min(int(too_few.sum()) + 1, total)
        spaced = np.linspace(first, total, _HISTORY_LENGTH).round().astype(int)
        counts = np.unique(spaced).tolist()
        estimates = {count: self.earlier(count).estimate for count in counts[:-1]}
        estimates[total] = self._reliability.estimate
        return estimates

    @cached_property
    def _reliability(self) -> FailureProbability:
        return FailureProbability(self.states, self.recommended.x)

    def _propagate(self, name: str, design: Values) -> Propagation:
        scene = self.states.scene
        nominal = self.recommended.x[0, 0] if design is None else self._read_design(design)
        return Propagation(
            name=name,
            model=self._model(name),
            scatter=self.scatter,
            cube=self.states.rules.space,
            design=nominal,
            stream=scene.lasting.fork("propagation"),
            runs=scene.observed.x,
        )

    def _model(self, name: str) -> Model:
        """The model [1] of an output. One that the question does not need is fitted now."""
        results = self.assessment.results
        scene = self.assessment.modelled_scene
        if name in scene.observed.names and not self.assessment.is_curve(name):
            return scene.model[results.row(name)]
        finished = results.records.finished
        outputs = dict.fromkeys(output for record in finished for output in record.outputs)
        if name not in outputs:
            raise unknown("output", name, outputs)
        if any(name in record.curves for record in finished):
            raise InputError(f"{name!r} is a curve; make a number of it with derived=.")
        x = results.records.as_meant(finished).to(scene.rules.device)
        data = dataset_of(results.rules.space, [name], x, results.records.values([name]))
        with computing():
            return self.assessment.surrogate.learn(data, Hints())[0]

    def _read_design(self, design: Values) -> Tensor:
        """One nominal design [d], with the inputs that nobody chooses filled in."""
        results = self.assessment.results
        nominal = self.scatter.nominal
        x = read_design(design, results.space, "design")
        for (name, bounds), value in zip(nominal.items(), x.tolist(), strict=True):
            low = bounds.low - _ROUNDING * abs(bounds.low)
            high = bounds.high + _ROUNDING * abs(bounds.high)
            if not low <= value <= high:
                fault = "lies outside its bounds" if bounds.width else "is not chosen"
                raise InputError(f"In design, {name} = {value:g} {fault}.")
        return x.to(results.rules.device)

"""What a study's models say of a nominal design, once its inputs scatter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from gpsample.core import GpsampleError, InputError, Values, computing, unknown
from gpsample.engine.models.model import Model
from gpsample.engine.models.surrogate import Hints
from gpsample.goals.reliability.estimates.propagation import Propagation
from gpsample.goals.reliability.estimates.reliability import Estimate, FailureProbability
from gpsample.goals.reliability.search.designs import CAUTION, THOROUGH, Nominals
from gpsample.goals.reliability.search.limit_states import LimitStates
from gpsample.goals.reliability.search.robust_objective import Scenarios
from gpsample.space.held import read_design
from gpsample.space.runs import dataset_of
from gpsample.space.scatter.joint import Scatter
from gpsample.study.analysis.assessment import Assessment
from gpsample_kernels import rare, threads_for


@dataclass(frozen=True, eq=False)
class Robustness:
    """The part of an `assessment` that is about the scatter."""

    assessment: Assessment

    @classmethod
    def of(cls, assessment: Assessment) -> "Robustness":
        """Return that of an `assessment`, which keeps it and so all that it has worked out."""
        return assessment.kept("robustness", lambda: cls(assessment))

    @threads_for()
    def reliability(self, design: Values = None) -> FailureProbability:
        """The probability that the scatter around a nominal `design` breaks any constraint.

        By default that is the study's only design, or the recommended one. A dict needs only the
        inputs that are chosen. A region goal's limits count as constraints.
        """
        if not self.states.names:
            raise GpsampleError("The study has no constraint that the scatter could break.")
        if design is None:
            return self._reliability
        return FailureProbability(self.states, self._read(design)[None, None])

    @threads_for()
    def propagation(self, output: str | None = None, design: Values = None) -> Propagation:
        """The distribution of any `output`, by default the goal's, around a nominal `design`.

        The design is as for `reliability`.
        """
        name, scene = output or self.assessment.results.output, self.states.scene

        def work() -> Propagation:
            where = self.recommended[0][0, 0] if design is None else self._read(design)
            stream = scene.lasting.fork("propagation")
            return Propagation(
                name,
                self._model(name),
                self.scatter,
                self.states.rules.space,
                where,
                stream,
                runs=scene.observed.x,
            )

        return self.assessment.kept(f"propagation of {name}", work) if design is None else work()

    @property
    def scatter(self) -> Scatter:
        """That of the inputs, or an error if there is none."""
        if (found := self.assessment.results.rules.scatter) is None:
            raise GpsampleError(
                "No input scatters; give some a std, or make them gs.Random, in a study with "
                "previous= this one."
            )
        return found

    @cached_property
    def states(self) -> LimitStates:
        """Those of the present model."""
        _ = self.scatter
        with computing():
            return LimitStates.of(self.assessment.modelled_scene)

    @cached_property
    def recommended(self) -> tuple[Tensor, bool]:
        """The best design [1, 1, d] if the model errs on the bad side, and whether it will do."""
        states, goal = self.states, self.assessment.results.goal
        if goal.learns_outputs and states.scatter.designs is not None:
            raise GpsampleError(f"The goal {type(goal).__name__} chooses no design; give design=.")
        with computing():
            design, feasible = Nominals(states).best(CAUTION, THOROUGH)
        return design, bool(feasible)

    @cached_property
    def objective(self) -> Estimate:
        """An optimum's statistic at the `recommended` design."""
        scene = self.states.scene
        cheap, sign, stream = scene.rules.objective, scene.goal.senses[0], scene.lasting
        scenarios = Scenarios.of(scene, rare.plain(self.scatter.dim, stream), 8192, 4096, stream)
        x = self.states.place(self.recommended[0], scenarios.normal)
        drawn = self.propagation().drawn(x) if cheap is None else cheap(x)[None]
        return Estimate.of(sign * scenarios.statistic(scene, sign * drawn[:, :, None], 0.02))

    def earlier(self, count: int) -> FailureProbability:
        """The default `reliability` by the first `count` runs, with today's hyperparameters."""
        with computing():
            states = LimitStates.of(self.assessment.scene(count))
        return FailureProbability(states, self.recommended[0])

    @cached_property
    def history(self) -> dict[int, Estimate]:
        """That estimate after some numbers of runs, up to all of them."""
        told = self.assessment.results.y.isfinite().cumsum(0)
        first = min(int((told < len(self.assessment.results.space.free) + 2).sum()) + 1, len(told))
        counts = np.unique(np.linspace(first, len(told), 8).round().astype(int)).tolist()
        found = {count: self.earlier(count).estimate for count in counts[:-1]}
        return found | {len(told): self._reliability.estimate}

    @cached_property
    def _reliability(self) -> FailureProbability:
        return FailureProbability(self.states, self.recommended[0])

    def _model(self, name: str) -> Model:
        """The model [1] of an output. One that the question does not need is fitted now."""
        results, scene = self.assessment.results, self.assessment.modelled_scene
        if name in scene.observed.names and not self.assessment.is_curve(name):
            return scene.model[results.row(name)]
        told = dict.fromkeys(k for record in results.records.finished for k in record.outputs)
        if name not in told:
            raise unknown("output", name, told)
        if any(name in record.curves for record in results.records.finished):
            raise InputError(f"{name!r} is a curve; make a number of it with derived=.")
        x = results.records.as_meant(results.records.finished).to(scene.rules.device)
        data = dataset_of(results.rules.space, [name], x, results.records.values([name]))
        with computing():
            return self.assessment.surrogate.learn(data, Hints())[0]

    def _read(self, design: Values) -> Tensor:
        """One nominal design [d], with the inputs that nobody chooses filled in."""
        results, nominal = self.assessment.results, self.scatter.nominal
        x = read_design(design, results.space, "design")
        for (name, own), value in zip(nominal.items(), x.tolist(), strict=True):
            if not own.low - 1e-9 * abs(own.low) <= value <= own.high + 1e-9 * abs(own.high):
                wanted = "lies outside its bounds" if own.width else "is not chosen"
                raise InputError(f"In design, {name} = {value:g} {wanted}.")
        return x.to(results.rules.device)

"""The best nominal design by the model, for a yield or for an optimum under scatter.

The first climb is from random designs. Each later one is from the best so far, on importance
samples around that, with its limits corrected there by many more such samples.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from gpsample.engine.optimize.ascent import Evaluation, SearchBudget
from gpsample.goals.reliability.search.limit_states import LimitStates
from gpsample.goals.reliability.search.robust_objective import RobustObjective, Scenarios
from gpsample.space.discrete import maximise_on_steps
from gpsample.space.space import Space
from gpsample_kernels import Stream, rare, take_rows
from gpsample_kernels.transfers import constant

CAUTION = 2.0  # stds by which a recommendation takes every output to be worse than predicted
_CANDIDATES = 128  # designs for the first climb
_LATEST_RUNS = 32  # whose designs are among those
_ADAPTATION_SAMPLES = 512  # in each round of adapting the importance sampler
_MOST_PLAIN = 128  # samples for an objective
_NEAR = tuple(0.1 * 0.75**i for i in range(11))  # steps in the cube of the designs
_SMOOTH = 0.15  # the width of a quantile's sigmoid in climbs
_SHARP = 0.02  # and in corrections


class Effort(NamedTuple):
    """The first climb's starts, the samples of each climb, and those that correct the later."""

    starts: int
    samples: tuple[int, ...]
    correcting: int
    budget: SearchBudget


QUICK = Effort(
    starts=4,
    samples=(32, 128),
    correcting=2048,
    budget=SearchBudget(12, tolerance=1e-4, race=False),
)
THOROUGH = Effort(
    starts=8,
    samples=(64, 256, 1024),
    correcting=32768,
    budget=SearchBudget(40, tolerance=1e-9, race=False),
)


@dataclass(frozen=True, eq=False)
class NominalDesigns:
    """Nominal designs [b, n, d] in the user's units, for a study with these limit `states`."""

    states: LimitStates

    def drawn(self, count: int, stream: Stream) -> Tensor:
        """Return `count` random designs [b, count, d]."""
        space = self.states.scatter.designs
        if space is None:
            x = self.states.scene.observed.x
            return self.states.scatter.only_design(x).expand(len(x), count, -1)
        return self._held(space.from_shares(stream.uniform(count, len(space.free))))

    def best(self, caution: float, effort: Effort) -> tuple[Tensor, Tensor]:
        """Return the best design [b, 1, d], and whether [b, 1] it keeps to the constraints.

        Every output is taken to be `caution` stds of the model worse than predicted.
        """
        states = self.states
        scene = states.scene
        stream = scene.stream.fork("design")
        if states.scatter.designs is None:
            only = self.drawn(1, stream)
            return only, only[..., 0].isfinite()

        space = self._space
        of_runs = space.nearest(scene.rules.space.from_unit(scene.observed.x[:, -_LATEST_RUNS:]))
        x = torch.cat([self._held(of_runs), self.drawn(_CANDIDATES - of_runs.shape[1], stream)], 1)
        proposal = rare.plain(states.scatter.dim, stream)
        first_count, *later_counts = effort.samples
        objective = self._objective(x, proposal, first_count, caution, stream.fork(0))
        groups = space.to_unit(x).unflatten(1, (-1, effort.starts)).transpose(1, 2)
        x, violation = self._climb(objective, x.new_zeros(()), groups, effort.budget)

        for turn, count in enumerate(later_counts, start=1):
            fork = stream.fork(turn)
            proposal = states.proposal(x, _ADAPTATION_SAMPLES, fork, caution)
            objective = self._objective(x, proposal, count, caution, fork)
            offset = _correction(objective, x, proposal, effort.correcting, fork.fork("many"))
            groups = self._with_neighbours(x, fork.fork("near"))[:, None]
            x, violation = self._climb(objective, offset, groups, effort.budget)
        return x, violation <= 1e-6

    @property
    def _space(self) -> Space:
        return cast(Space, self.states.scatter.designs)

    def _objective(
        self, designs: Tensor, proposal: rare.Proposal, count: int, caution: float, stream: Stream
    ) -> RobustObjective:
        """The objective on `count` samples of the `proposal`, scaled for these `designs`."""
        plain = min(count // 2, _MOST_PLAIN)
        scenarios = Scenarios.of(self.states.scene, proposal, count, plain=plain, stream=stream)
        return RobustObjective.among(
            designs, self.states, scenarios, caution=caution, smoothing=_SMOOTH
        )

    def _with_neighbours(self, design: Tensor, stream: Stream) -> Tensor:
        """The `design` in the cube, and points near it, which show a climb the usual scales."""
        unit = self._space.to_unit(design)
        steps = stream.normal(len(_NEAR), unit.shape[-1]) * ~self._space.is_choice(unit)
        steps = steps * constant(_NEAR, unit)[:, None]
        return torch.cat([unit, (unit + steps).clamp(0, 1)], 1)

    def _climb(
        self, objective: RobustObjective, offset: Tensor, groups: Tensor, budget: SearchBudget
    ) -> tuple[Tensor, Tensor]:
        """The best design [b, 1, d] from `groups` [b, s, g, d] of the cube, and its violation."""
        space = self._space

        def evaluate(unit: Tensor) -> Evaluation:
            score, excess = objective(self._held(space.from_unit(unit)))
            return Evaluation(score, excess + offset)

        maxima = maximise_on_steps(space, evaluate, groups, budget)
        row = maxima.best()
        design = self._held(space.from_unit(take_rows(maxima.x, row)))
        return design, maxima.violation.gather(-1, row)

    def _held(self, design: Tensor) -> Tensor:
        """`design` [..., d] with the inputs that this step holds at their values."""
        held = self.states.rules.held
        if not held:
            return design
        columns = list(design.unbind(-1))
        for column, value in held.items():
            columns[column] = torch.full_like(columns[column], value)
        return torch.stack(columns, -1)


def _correction(
    objective: RobustObjective, design: Tensor, proposal: rare.Proposal, count: int, stream: Stream
) -> Tensor:
    """What to add to the `objective`'s limits, for them to be at `design` as by `count` samples."""
    rough = objective(design).excess
    if rough.shape[-1] == 0:
        return design.new_zeros(())
    many = Scenarios.of(objective.states.scene, proposal, count, plain=2, stream=stream)
    return replace(objective, scenarios=many, smoothing=_SHARP)(design).excess - rough

"""The best nominal design by the model, for a yield or for an optimum under scatter.

The first climb is from random designs. Each later one is from the best so far, on importance
samples around that, with its limits corrected there by many more such samples.
"""

from dataclasses import dataclass, replace
from functools import partial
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
_NEAR = (*(0.1 * 0.75**i for i in range(11)),)  # steps in the cube of the designs
_SMOOTH, _SHARP = 0.15, 0.02  # the width of a quantile's sigmoid, in climbs and in corrections


class Effort(NamedTuple):
    """The first climb's starts, the samples of each climb, and those that correct the later."""

    starts: int
    samples: tuple[int, ...]
    correcting: int
    budget: SearchBudget


QUICK = Effort(4, (32, 128), 2048, SearchBudget(12, 1e-4, False))
THOROUGH = Effort(8, (64, 256, 1024), 32768, SearchBudget(40, 1e-9, False))


@dataclass(frozen=True, eq=False)
class Nominals:
    """Nominal designs [b, n, d] in the user's units, as the limit `states` judge them."""

    states: LimitStates

    def drawn(self, count: int, stream: Stream) -> Tensor:
        """`count` designs at random."""
        if (space := self.states.scatter.designs) is None:
            x = self.states.scene.observed.x
            return self.states.scatter.only_design(x).expand(len(x), count, -1)
        return self._held(space.from_shares(stream.uniform(count, len(space.free))))

    def best(self, caution: float, effort: Effort) -> tuple[Tensor, Tensor]:
        """The best design [b, 1, d], and whether [b, 1] it keeps to the constraints.

        Every output is taken to be `caution` stds of the model worse than predicted.
        """
        states, scene = self.states, self.states.scene
        stream, space = scene.stream.fork("design"), states.scatter.designs
        if space is None:
            return (only := self.drawn(1, stream)), only[..., 0].isfinite()
        runs = space.nearest(scene.rules.space.from_unit(scene.observed.x[:, -32:]))
        x = torch.cat([self._held(runs), self.drawn(128 - runs.shape[1], stream)], 1)
        proposal, starts = rare.plain(states.scatter.dim, stream), effort.starts
        for turn, count in enumerate(effort.samples):
            own, offset = stream.fork(turn), x.new_zeros(())
            if turn:
                proposal, starts = states.proposal(x, 512, own, caution), 1
            scenarios = Scenarios.of(scene, proposal, count, min(count // 2, 128), own)
            judge = RobustObjective.among(x, states, scenarios, caution, _SMOOTH)
            if turn and (rough := judge(x).excess).shape[-1]:
                many = Scenarios.of(scene, proposal, effort.correcting, 2, own.fork("many"))
                offset = replace(judge, scenarios=many, smoothing=_SHARP)(x).excess - rough
            unit = space.to_unit(x)
            if turn:  # its neighbours tell the climb the scales of the score and the limits
                steps = own.fork("near").normal(len(_NEAR), unit.shape[-1]) * ~space.is_choice(unit)
                steps = steps * constant(_NEAR, unit)[:, None]
                unit = torch.cat([unit, (unit + steps).clamp(0, 1)], 1)
            groups = unit.unflatten(1, (-1, starts)).transpose(1, 2)
            evaluate = partial(self._evaluate, judge, offset)
            found = maximise_on_steps(space, evaluate, groups, effort.budget)
            x = self._held(space.from_unit(take_rows(found.x, row := found.best())))
        return x, found.violation.gather(-1, row) <= 1e-6

    def _evaluate(self, judge: RobustObjective, offset: Tensor, unit: Tensor) -> Evaluation:
        score, excess = judge(self._held(cast(Space, self.states.scatter.designs).from_unit(unit)))
        return Evaluation(score, excess + offset)

    def _held(self, design: Tensor) -> Tensor:
        """`design` [..., d] with the inputs that this step holds at their values."""
        if not (held := self.states.rules.held):
            return design
        columns = [*design.unbind(-1)]
        for column, value in held.items():
            columns[column] = torch.full_like(columns[column], value)
        return torch.stack(columns, -1)

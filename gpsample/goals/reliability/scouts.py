"""Runs far out in the scatter, which look for a way to fail that no model knows of.

The letters are b seeds, m candidates, n runs and d inputs of the unit cube.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpsample.goals.reliability.search.limit_states import LimitStates
from gpsample_kernels import Stream, nearest_distance, take_rows

_DIRECTIONS = 256
_SETTLED, _SURE = 0.15, 0.05  # shares of the probability that are in doubt
_NEAR, _FAR = 0.75, 2.0  # stds beyond the reliability index


@dataclass(frozen=True, eq=False)
class Scouts:
    """The scouts around one `design` [b, 1, d], of two kinds.

    A near one lies just so far out that a failure there would still count, in the direction that
    the least slope from the nearest run would make fail. But no slope announces a crash or a jump.
    So a far one goes where the runs have reached least far, and overshoots so that few are needed.

    Attributes:
        chance: [b, 1], the probability of failure beside which another would count.
        log_doubt: [b, 1], ln of the share of that which is in doubt.
    """

    states: LimitStates
    design: Tensor
    chance: Tensor
    log_doubt: Tensor
    stream: Stream

    def among(self, picks: Tensor, pending: Tensor) -> Tensor:
        """The `picks` [b, count, d], of which every other is a scout once little is in doubt.

        Where a border is known, all scouts are far, and every sixth run is one from the start.
        An optimum, which has more to settle, gets only those.
        """
        scene = self.states.scene
        count = picks.shape[1]
        settled = self.log_doubt < math.log(_SETTLED)
        bordered = self.states.bordered
        if not (settled | bordered).any():
            return picks
        picks = picks.clone()
        numbers = range(scene.iteration // 2, (scene.iteration + count) // 2)
        for done, number in enumerate(numbers):
            is_due = number % 3 == 0
            if scene.goal.senses:
                goes_far = (settled | bordered) & is_due
                goes_near = torch.zeros_like(settled)
            else:
                by_turns = (self.log_doubt < math.log(_SURE)) & (number % 2 == 1)
                goes_far = (bordered & (settled | is_due)) | by_turns
                goes_near = settled & ~goes_far
            taken = torch.cat([scene.observed.x, pending, picks], 1)
            place = slice(count - 1 - done, count - done)
            for goes, best in (
                (goes_near, self._nearest_to_failing),
                (goes_far, self._least_reached),
            ):
                if goes.any():
                    x, found = best(taken)
                    picks[:, place] = x.where((goes & found)[..., None], picks[:, place])
        return picks

    def _nearest_to_failing(self, taken: Tensor) -> tuple[Tensor, Tensor]:
        """The best near scout [b, 1, d] beside the points `taken`, and whether [b, 1] any is."""
        x, margin = self._near
        size = x.std(1, keepdim=True).clamp_min(1e-9)
        gap = nearest_distance(x / size, taken / size)
        score, row = (gap / (margin + 1)).where((margin > 0) & (gap > 1e-3), -1).max(-1, True)
        return take_rows(x, row), score > 0

    def _least_reached(self, taken: Tensor) -> tuple[Tensor, Tensor]:
        """The same for a far scout. A run has reached as far as its projection on a direction."""
        x, margin = self._far
        centre = self.states.place(self.design, torch.zeros_like(self._directions[:, :1]))
        size = x.std(1, keepdim=True)
        scales = size.reciprocal().where(size > 1e-9, 0)
        outward = (x - centre) * scales
        projections = outward @ ((taken - centre) * scales).mT
        reached = projections.amax(-1) / outward.square().sum(-1).clamp_min(1e-300)
        least, row = reached.where(margin > 0, math.inf).min(-1, True)
        return take_rows(x, row), least < 0.99

    @cached_property
    def _directions(self) -> Tensor:
        normal = self.stream.normal(_DIRECTIONS, self.states.scatter.dim)
        return normal / normal.norm(dim=-1, keepdim=True)

    @cached_property
    def _near(self) -> tuple[Tensor, Tensor]:
        return self._candidates(_NEAR)

    @cached_property
    def _far(self) -> tuple[Tensor, Tensor]:
        return self._candidates(_FAR)

    def _candidates(self, beyond: float) -> tuple[Tensor, Tensor]:
        """Points [b, m, d] so many stds `beyond` the reliability index, and their margins [b, m].

        A margin is positive where a run is allowed, and predicted to pass.
        """
        states = self.states
        reach = beyond - torch.special.ndtri(self.chance.clamp(1e-12, 0.1))
        radius = (reach.square() + states.scatter.dim - 1).sqrt()
        x = states.place(self.design, radius[..., None] * self._directions)
        level = states.levels(x, [0])[0]
        margin = (-level / level.std(-1, keepdim=True).clamp_min(1e-300)).amin(0)
        return x, margin.where(states.scene.rules.allows(x), 0)

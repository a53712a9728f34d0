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
# These two are shares of the probability that are uncertain.
_SETTLED = 0.15  # under which scouting begins
_SURE = 0.05  # under which every other scout is a far one
# These two are in stds beyond the reliability index.
_NEAR = 0.75
_FAR = 2.0


@dataclass(frozen=True, eq=False)
class Scouts:
    """The scouts around one `design` [b, 1, d], of two kinds.

    A near one lies just so far out that a failure there would still count, in the direction that
    the least slope from the nearest run would make fail. But no slope announces a crash or a jump.
    So a far one goes where the runs have reached least far, and overshoots so that few are needed.

    Attributes:
        chance: [b, 1], the probability of failure beside which another would count.
        log_uncertainty: [b, 1], the logarithm of the share of that which is uncertain.
    """

    states: LimitStates
    design: Tensor
    chance: Tensor
    log_uncertainty: Tensor
    stream: Stream

    def among(self, picks: Tensor, pending: Tensor) -> Tensor:
        """Return the `picks` [b, count, d], with every other a scout once little is uncertain.

        Where a border is known, all scouts are far, and every sixth run is one from the start.
        An optimum, which has more to settle, gets only those.
        """
        scene = self.states.scene
        count = picks.shape[1]
        if not (self._is_settled | self.states.has_border).any():
            return picks
        picks = picks.clone()
        numbers = range(scene.iteration // 2, (scene.iteration + count) // 2)
        for index, number in enumerate(numbers):
            goes_near, goes_far = self._kinds(number)
            taken = torch.cat([scene.observed.x, pending, picks], 1)
            place = slice(count - 1 - index, count - index)  # the last picks give way first
            if goes_near.any():
                x, exists = self._nearest_to_failing(taken)
                picks[:, place] = x.where((goes_near & exists)[..., None], picks[:, place])
            if goes_far.any():
                x, exists = self._least_reached(taken)
                picks[:, place] = x.where((goes_far & exists)[..., None], picks[:, place])
        return picks

    @cached_property
    def _is_settled(self) -> Tensor:
        return self.log_uncertainty < math.log(_SETTLED)

    def _kinds(self, number: int) -> tuple[Tensor, Tensor]:
        """Whether [b, 1] the scout of this `number` is a near one, and whether it is a far one."""
        settled = self._is_settled
        has_border = self.states.has_border
        is_third = number % 3 == 0
        if self.states.scene.goal.senses:
            return torch.zeros_like(settled), (settled | has_border) & is_third
        by_turns = (self.log_uncertainty < math.log(_SURE)) & (number % 2 == 1)
        goes_far = (has_border & (settled | is_third)) | by_turns
        return settled & ~goes_far, goes_far

    def _nearest_to_failing(self, taken: Tensor) -> tuple[Tensor, Tensor]:
        """The best near scout [b, 1, d] beside the points `taken`, and whether [b, 1] any is."""
        x, margin = self._near
        std = x.std(1, keepdim=True).clamp_min(1e-9)
        gap = nearest_distance(x / std, taken / std)
        eligible = (margin > 0) & (gap > 1e-3)
        score, row = (gap / (margin + 1)).where(eligible, -1).max(-1, keepdim=True)
        return take_rows(x, row), score > 0

    def _least_reached(self, taken: Tensor) -> tuple[Tensor, Tensor]:
        """The same for a far scout. A run has reached as far as its projection on a direction."""
        x, margin = self._far
        centre = self.states.place(self.design, torch.zeros_like(self._directions[:, :1]))
        std = x.std(1, keepdim=True)
        scales = std.reciprocal().where(std > 1e-9, 0)
        outward = (x - centre) * scales
        projections = outward @ ((taken - centre) * scales).mT
        reached = projections.amax(-1) / outward.square().sum(-1).clamp_min(1e-300)
        least, row = reached.where(margin > 0, math.inf).min(-1, keepdim=True)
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
        # Each of the other directions adds about 1 to the squared radius of a likely failure.
        radius = (reach.square() + states.scatter.dim - 1).sqrt()
        x = states.place(self.design, radius[..., None] * self._directions)
        level = states.levels(x, cautions=[0])[0]
        margin = (-level / level.std(-1, keepdim=True).clamp_min(1e-300)).amin(0)
        return x, margin.where(states.scene.rules.allows(x), 0)

"""Hamiltonian Monte Carlo within bounds, for many problems and chains at once (Neal 2011).

Every trajectory has the same number of leapfrog steps, so no chain waits for another. A chain that
meets a bound is reflected. The letters are g problems, c chains of each, and p variables.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample_kernels.streams import Stream

Energy = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps positions [g, c, p] to minus their log-density [g, c], and its gradient [g, c, p]."""

_LEAPS = 10  # in a trajectory
_ACCEPTANCE = 0.75  # that the steps are tuned to
_JITTER = 0.5  # the share by which a trajectory's steps may be shorter, so that none is periodic
_PSEUDO_DRAWS = 10  # the weight of the earlier scales, beside the spread of a window's draws


class Chains(NamedTuple):
    """Where the chains are, and the `steps` [g, 1, p] that a leap takes along each variable."""

    position: Tensor  # [g, c, p]
    energy: Tensor  # [g, c]
    gradient: Tensor  # [g, c, p]
    steps: Tensor


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """Draws from the density of an `energy`, between bounds [g, 1, p] that are finite.

    A variable whose bounds meet stays there.
    """

    energy: Energy
    low: Tensor
    high: Tensor

    def start(self, position: Tensor, steps: Tensor) -> Chains:
        """Return chains at the nearest allowed points to `position` [g, c, p]."""
        position = position.clamp(self.low, self.high)
        return Chains(position, *self.energy(position), steps=steps * (self.high > self.low))

    def run(
        self, chains: Chains, rounds: int, stream: Stream, tuning: float = 0
    ) -> tuple[Chains, Tensor]:
        """Return the `chains` after so many trajectories, and their positions [r, g, c, p].

        Args:
            stream: [g], the random numbers of this run.
            tuning: How fast each problem's steps follow its acceptance. The draws are exact only
                if this is 0.
        """
        shape = chains.position.shape[1:]
        momenta = stream.fork("momenta").normal(rounds, *shape)
        lengths = 1 - _JITTER * stream.fork("lengths").uniform(rounds, shape[0], 1)
        levels = stream.fork("acceptance").uniform(rounds, shape[0])
        positions = []
        for turn in range(rounds):
            chains, chance = self._move(chains, momenta[:, turn], lengths[:, turn], levels[:, turn])
            if tuning:
                surplus = chance.mean(-1)[:, None, None] - _ACCEPTANCE
                chains = chains._replace(steps=chains.steps * (tuning * surplus).exp())
            positions.append(chains.position)
        return chains, torch.stack(positions)

    def warm_up(self, chains: Chains, windows: tuple[int, ...], stream: Stream) -> Chains:
        """Return the `chains` after some `windows` of trajectories, with steps that suit them.

        After each window but the last, the steps take the proportions of the variables' spreads.
        """
        for number, rounds in enumerate(windows, start=1):
            chains, positions = self.run(chains, rounds, stream.fork(number), tuning=1.5 / number)
            if number < len(windows):
                chains = chains._replace(steps=_in_proportion(chains.steps, positions))
        return chains

    def _move(
        self, chains: Chains, momentum: Tensor, length: Tensor, level: Tensor
    ) -> tuple[Chains, Tensor]:
        """The chains after one trajectory, and the chance [g, c] that it had of being accepted."""
        steps = chains.steps * length
        before = chains.energy + 0.5 * momentum.square().sum(-1)
        position, energy, gradient, _ = chains
        for leap in range(_LEAPS):
            momentum = momentum.addcmul(steps, gradient, value=-1 if leap else -0.5)
            position, momentum = self._reflected(position.addcmul(steps, momentum), momentum)
            energy, gradient = self.energy(position)
            gradient = gradient.nan_to_num(0, 0, 0)
        momentum = momentum.addcmul(steps, gradient, value=-0.5)
        after = energy + 0.5 * momentum.square().sum(-1)

        chance = (before - after).exp().nan_to_num(0).clamp_max(1)
        moves = level < chance
        moved = chains._replace(
            position=position.where(moves[..., None], chains.position),
            energy=energy.where(moves, chains.energy),
            gradient=gradient.where(moves[..., None], chains.gradient),
        )
        return moved, chance

    def _reflected(self, position: Tensor, momentum: Tensor) -> tuple[Tensor, Tensor]:
        """Both, after as many reflections as bring the `position` within the bounds."""
        width = (self.high - self.low).clamp_min(1e-300)
        beyond_high = (position - self.low).remainder(2 * width) - width
        return self.high - beyond_high.abs(), momentum.where(beyond_high <= 0, -momentum)


def _in_proportion(steps: Tensor, positions: Tensor) -> Tensor:
    """The `steps` [g, 1, p], in proportion to the spread of the later `positions` [r, g, c, p].

    Their length in standard deviations stays as it was along the variable where that is greatest.
    """
    draws = positions[len(positions) // 3 :].movedim(0, 1).flatten(1, 2)
    spread = draws.std(1, keepdim=True)
    tightest = (steps / spread.clamp_min(1e-300)).amax(-1, keepdim=True)
    weight = draws.shape[1] / (draws.shape[1] + _PSEUDO_DRAWS)
    return steps.lerp((tightest * spread).where(spread > 0, steps), weight)

"""Draws from the posterior of a calibration's parameters, in one basin.

The letters are b seeds, w walkers, d parameters and r components of the residuals.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.goals.calibration.least_squares import Basin
from gpsample_kernels import Stream, ensemble, linalg

_WALKERS = 1024
_SNAPSHOTS = 4  # the draws are the walkers at so many times
_STEPS = 40  # between two snapshots
_SLIDES = 5  # along a ridge between two snapshots, and four times as many before the first
_STRIDE = 0.4  # the std of the longest slide, in the unit cube
_NEWTON = 4  # steps back onto the ridge after a slide
_ASIDE = 0.1  # a parameter's share in the ridge's direction, under which it takes no part
_SURE_ASIDE = 10.0  # stds of the surrogate, beyond which such a parameter is believed to move
_SURE = 3.0  # stds of the surrogate, beyond which a change along a ridge is believed


def draw(basin: Basin, noise: Tensor, stream: Stream) -> Tensor:
    """Points [b, 4096, d] in the cube, for a `noise` variance [b, 1] and an even prior.

    Markov chains start from the basin's Laplace approximation, and keep to what is allowed.
    """
    runs = basin.runs
    rules = runs.scene.rules

    def log_density(x: Tensor) -> Tensor:
        at = rules.snap(x.clamp(0, 1)) if runs.restricted else x
        density = (-basin.deviance(at, noise) / 2).nan_to_num(-math.inf)
        return density.where(_is_allowed(basin, x), -math.inf)

    # Under tight constraints most may be lost, so some start next to the fit.
    x = basin.spread(_WALKERS, noise, stream)
    x = basin.x.lerp(x, 0.01).where(log_density(x).isinf()[..., None], x)
    x = basin.x.where(log_density(x).isinf()[..., None], x)
    snapshots = []
    for turn in range(_SNAPSHOTS + 1):
        x = ensemble.walk(log_density, x, _STEPS, stream.fork(turn))
        snapshots.append(x)
    snapshots = snapshots[:0:-1]

    pinned, is_ridge = basin.determined(noise)
    if is_ridge.any() and not rules.space.snaps and runs.scene.allowed.size == math.inf:
        ridge = _Ridge(basin, noise, pinned)
        x = ridge.walk(x, 3 * _SLIDES, stream.fork("ridge"))
        for turn, snapshot in enumerate(snapshots):
            x = ridge.walk(x, _SLIDES, stream.fork("slide").fork(turn))
            snapshots[turn] = ridge.steadied(x, snapshot).where(is_ridge[..., None], snapshot)
    found = torch.cat(snapshots, 1)
    return rules.snap(found) if runs.restricted else found


def _is_allowed(basin: Basin, x: Tensor) -> Tensor:
    """[b, w], true where `x` is within the bounds and the constraints."""
    runs = basin.runs
    allowed = ((x >= 0) & (x <= 1)).all(-1)
    if not runs.restricted:
        return allowed
    at = runs.scene.rules.snap(x.clamp(0, 1))
    return allowed & (runs.excess(at) <= 0).all(-1) & runs.scene.rules.allows(at)


class _Slopes(NamedTuple):
    """The pinned components at the walkers, and how they change."""

    level: Tensor  # [b, w, d]
    slopes: Tensor  # [b, w, d, d], by parameter and component
    factor: Tensor  # [b, w, d, d], Cholesky's of their Gram matrix

    def step_for(self, change: Tensor) -> Tensor:
        """The shortest step [b, w, d] that makes this `change` [b, w, d] in the level."""
        return (self.slopes @ linalg.cholesky_solve(self.factor, change[..., None]))[..., 0]

    def along(self, step: Tensor) -> Tensor:
        """The part of a `step` [b, w, d] that leaves the level as it is."""
        return step - self.step_for((step[..., None, :] @ self.slopes)[..., 0, :])


@dataclass(frozen=True, eq=False)
class _Ridge:
    """The parameters that fit alike, as the data fix only the `pinned` components [b, d, r].

    A chain of straight steps cannot follow a ridge that is thin and curved, and it stays near the
    runs, where the surrogate is sure. This one steps along the ridge and returns to the level of
    the pinned components that it had: a Metropolis chain on a manifold. The other components
    count against a place only as far as the surrogate is sure that they change.
    """

    basin: Basin
    noise: Tensor
    pinned: Tensor

    def walk(self, x: Tensor, steps: int, stream: Stream) -> Tensor:
        """The walkers `x` [b, w, d] after so many `steps`."""
        tangent = self.basin.runs.tangent
        for step in range(steps):
            fork = stream.fork(step)
            size, chance = fork.fork("size").uniform(2, x.shape[1]).unbind(1)
            stride = _STRIDE * 10 ** (-1.5 * size[..., None] ** 2)
            jump = stride * fork.normal(*x.shape[1:])
            here = self._slopes(x)
            forth = here.along(jump if tangent is None else jump @ tangent)
            moved = x + forth
            for _ in range(_NEWTON):
                there = self._slopes(moved)
                moved = moved + there.step_for(here.level - there.level).nan_to_num(0, 0, 0)
                moved = moved.clamp(-1, 2)
            there = self._slopes(moved)
            back = there.along(x - moved)
            proposal = ((forth.square() - back.square()) / stride.square()).sum(-1) / 2
            gain = self._log_density(moved, there) - self._log_density(x, here) + proposal
            arrived = (here.level - there.level).square().sum(-1) < 0.1 * self.noise
            accepted = arrived & _is_allowed(self.basin, moved) & (gain > chance.log())
            x = moved.where(accepted[..., None], x)
        return x

    def steadied(self, x: Tensor, near_runs: Tensor) -> Tensor:
        """The walkers `x`, less the wandering of parameters that take no part in the ridge.

        Far from the runs the surrogate's error moves those too. They keep their values in the
        draws `near_runs` [b, w, d], but for any change of which the surrogate is sure.
        """
        identity = torch.ones_like(x[:, 0]).diag_embed()
        tangent = self.basin.runs.tangent
        directions = self._slopes(self.basin.x).along(identity if tangent is None else tangent)
        is_aside = directions.norm(dim=-1)[:, None] < _ASIDE

        here = self._slopes(x)
        moves = linalg.cholesky_solve(here.factor, here.slopes.mT)
        variance = self.basin.predict(x)[1] @ self.pinned.mT.square()
        doubt = _SURE_ASIDE * (variance[..., None, :] @ moves.square())[..., 0, :].sqrt()
        steady = x - (x - near_runs).clamp(-doubt, doubt).where(is_aside, 0)
        return steady.where(_is_allowed(self.basin, steady)[..., None], x)

    def _slopes(self, x: Tensor) -> _Slopes:
        mean, _, slopes, _ = self.basin.model.linearised(x)
        basis = self.basin.weighted(self.pinned).mT
        slopes = slopes @ basis[:, None]
        if self.basin.runs.tangent is not None:
            slopes = self.basin.runs.tangent[:, None] @ slopes
        unused = (self.pinned == 0).all(-1).to(x).diag_embed()
        factor = torch.linalg.cholesky_ex(slopes.mT @ slopes + unused[:, None]).L
        return _Slopes(mean @ basis, slopes, factor)

    def _log_density(self, x: Tensor, slopes: _Slopes) -> Tensor:
        """[b, w], per length of the ridge, which is the more where the ridge is wide."""
        at_fit = self.basin.predict(self.basin.x)[0] @ self._others
        mean, variance = self.basin.predict(x)
        change = mean @ self._others - at_fit
        doubt = _SURE * (variance @ self._others.square()).sqrt()
        believed = change - change.clamp(-doubt, doubt)
        chi2 = (at_fit + believed).square().sum(-1) / self.noise
        log_width = -slopes.factor.diagonal(0, -2, -1).log().sum(-1)
        return log_width - chi2 / 2 + self.basin.log_on_branch(x)

    @cached_property
    def _others(self) -> Tensor:
        """The projector [b, r, r] off the pinned components."""
        pinned = self.pinned
        identity = torch.eye(pinned.shape[-1], dtype=pinned.dtype, device=pinned.device)
        return identity - pinned.mT @ pinned

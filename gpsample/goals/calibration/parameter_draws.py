"""Draws from the posterior of a calibration's parameters, in one basin.

The letters are b seeds, w walkers, d parameters and r components of the residuals.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.goals.calibration.basin import Basin
from gpsample_kernels import ensemble, linalg, metropolis
from gpsample_kernels.metropolis import Walkers
from gpsample_kernels.streams import Stream

_WALKERS = 1024
_SNAPSHOTS = 4  # the draws are the walkers at so many times
_STEPS = 40  # between two snapshots, and twice as many before the first
_RIDGE_STEPS = 5  # along a ridge between two snapshots, and four times as many before the first
_LONGEST_STRIDE = 0.4  # the std of the longest of those, in the unit cube
_NEWTON_STEPS = 4  # back onto the ridge after one
_LEAST_SHARE = 0.1  # a parameter's share in the ridge's direction, under which it takes no part
_SURE_OFF_RIDGE = 10.0  # stds of the surrogate, beyond which such a parameter is believed to move
_SURE = 3.0  # stds of the surrogate, beyond which a change along a ridge is believed


def draw(basin: Basin, noise: Tensor, stream: Stream) -> Tensor:
    """Return draws [b, 4096, d] in the cube, for a `noise` variance [b, 1] and a uniform prior.

    Markov chains start from the basin's Laplace approximation, and keep to what is allowed.
    """
    scene = basin.runs.scene
    log_density = partial(_log_density, basin, noise)

    # Under tight constraints most starts may be outside, so those move next to the fit, or onto it.
    x = basin.spread(_WALKERS, noise, stream)
    x = basin.x.lerp(x, 0.01).where(log_density(x).isinf()[..., None], x)
    x = basin.x.where(log_density(x).isinf()[..., None], x)

    x = ensemble.walk(log_density, x, _STEPS, stream.fork(0))  # the burn-in
    snapshots: list[Tensor] = []  # the latest first
    for turn in range(1, _SNAPSHOTS + 1):
        x = ensemble.walk(log_density, x, _STEPS, stream.fork(turn))
        snapshots.insert(0, x)

    pinned, is_ridge = basin.determined(noise)
    if is_ridge.any() and not scene.rules.space.snaps and scene.allowed.size == math.inf:
        ridge = _Ridge(basin, noise, pinned)
        x = ridge.walk(x, 3 * _RIDGE_STEPS, stream.fork("ridge"))
        for turn, snapshot in enumerate(snapshots):
            x = ridge.walk(x, _RIDGE_STEPS, stream.fork("slide").fork(turn))
            snapshots[turn] = ridge.steadied(x, snapshot).where(is_ridge[..., None], snapshot)
    draws = torch.cat(snapshots, 1)
    return scene.rules.snap(draws) if basin.runs.restricted else draws


def _log_density(basin: Basin, noise: Tensor, x: Tensor) -> Tensor:
    """The posterior's log-density [b, w] at `x` [b, w, d], up to a constant."""
    runs = basin.runs
    snapped = runs.scene.rules.snap(x.clamp(0, 1)) if runs.restricted else x
    log_likelihood = (-basin.deviance(snapped, noise) / 2).nan_to_num(-math.inf)
    return log_likelihood.where(_is_allowed(basin, x), -math.inf)


def _is_allowed(basin: Basin, x: Tensor) -> Tensor:
    """Whether [b, w] each of `x` is within the bounds and the constraints."""
    runs = basin.runs
    in_cube = ((x >= 0) & (x <= 1)).all(-1)
    if not runs.restricted:
        return in_cube
    snapped = runs.scene.rules.snap(x.clamp(0, 1))
    return in_cube & (runs.excess(snapped) <= 0).all(-1) & runs.scene.rules.allows(snapped)


class _Slopes(NamedTuple):
    """The pinned components at the walkers, and how they change."""

    level: Tensor  # [b, w, d]
    slopes: Tensor  # [b, w, d, d], by parameter and component
    factor: Tensor  # [b, w, d, d]: the Cholesky factor of their Gram matrix

    def step_for(self, change: Tensor) -> Tensor:
        """Return the shortest step [b, w, d] that makes this `change` [b, w, d] in the level."""
        return (self.slopes @ linalg.cholesky_solve(self.factor, change[..., None]))[..., 0]

    def along(self, step: Tensor) -> Tensor:
        """Return the part of a `step` [b, w, d] that leaves the level as it is."""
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
        """Return the walkers `x` [b, w, d] after so many `steps`."""
        for step in range(steps):
            x = self._step(x, stream.fork(step))
        return x

    def steadied(self, x: Tensor, near_runs: Tensor) -> Tensor:
        """Return the walkers `x`, less the wandering of parameters that take no part in the ridge.

        Far from the runs the surrogate's error moves those too. They keep their values in the
        draws `near_runs` [b, w, d], but for any change of which the surrogate is sure.
        """
        tangent = self.basin.runs.tangent
        axes = torch.ones_like(x[:, 0]).diag_embed() if tangent is None else tangent
        shares = self._slopes(self.basin.x).along(axes).norm(dim=-1)
        is_off_ridge = shares[:, None] < _LEAST_SHARE

        # The surrogate's error in the pinned components, as an error in each parameter.
        here = self._slopes(x)
        sensitivity = linalg.cholesky_solve(here.factor, here.slopes.mT)
        level_variance = self.basin.predict(x)[1] @ self.pinned.mT.square()
        std = (level_variance[..., None, :] @ sensitivity.square())[..., 0, :].sqrt()

        margin = _SURE_OFF_RIDGE * std
        steady = x - (x - near_runs).clamp(-margin, margin).where(is_off_ridge, 0)
        return steady.where(_is_allowed(self.basin, steady)[..., None], x)

    def _step(self, x: Tensor, stream: Stream) -> Tensor:
        """One Metropolis-Hastings step: a normal one along the ridge, and then back onto it."""
        size, uniform = stream.fork("size").uniform(2, x.shape[1]).unbind(1)
        stride = _LONGEST_STRIDE * 10 ** (-1.5 * size[..., None] ** 2)
        jump = stride * stream.normal(*x.shape[1:])
        if self.basin.runs.tangent is not None:
            jump = jump @ self.basin.runs.tangent
        here = self._slopes(x)
        forth = here.along(jump)
        trial = self._onto_level(x + forth, here.level)

        there = self._slopes(trial)
        back = there.along(x - trial)
        has_arrived = (here.level - there.level).square().sum(-1) < 0.1 * self.noise
        is_valid = has_arrived & _is_allowed(self.basin, trial)
        walkers = metropolis.accept(
            Walkers(x, self._log_density(x, here)),
            trials=Walkers(trial, self._log_density(trial, there).where(is_valid, -math.inf)),
            uniform=uniform,
            log_hastings=((forth.square() - back.square()) / stride.square()).sum(-1) / 2,
        )
        return walkers.x

    def _onto_level(self, x: Tensor, level: Tensor) -> Tensor:
        """The points near `x` whose pinned components have this `level`, by Newton's method."""
        for _ in range(_NEWTON_STEPS):
            slopes = self._slopes(x)
            step = slopes.step_for(level - slopes.level).nan_to_num(0, 0, 0)
            x = (x + step).clamp(-1, 2)  # one that diverges stays finite, and is refused later
        return x

    def _slopes(self, x: Tensor) -> _Slopes:
        level, slopes = self.basin.model.projected_mean(x, self.basin.weighted(self.pinned).mT)
        if self.basin.runs.tangent is not None:
            slopes = self.basin.runs.tangent[:, None] @ slopes
        unused = (self.pinned == 0).all(-1).to(x).diag_embed()
        factor = torch.linalg.cholesky_ex(slopes.mT @ slopes + unused[:, None]).L
        return _Slopes(level=level, slopes=slopes, factor=factor)

    def _log_density(self, x: Tensor, slopes: _Slopes) -> Tensor:
        """The log-density [b, w] per length of the ridge, which is more where the ridge is wide."""
        at_fit = self.basin.predict(self.basin.x)[0] @ self._off_pinned
        mean, variance = self.basin.predict(x)
        change = mean @ self._off_pinned - at_fit
        margin = _SURE * (variance @ self._off_pinned.square()).sqrt()
        sure_change = change - change.clamp(-margin, margin)
        chi2 = (at_fit + sure_change).square().sum(-1) / self.noise
        log_width = -slopes.factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return log_width - chi2 / 2 + self.basin.log_on_branch(x)

    @cached_property
    def _off_pinned(self) -> Tensor:
        """The projector [b, r, r] off the pinned components."""
        pinned = self.pinned
        identity = torch.eye(pinned.shape[-1], dtype=pinned.dtype, device=pinned.device)
        return identity - pinned.mT @ pinned

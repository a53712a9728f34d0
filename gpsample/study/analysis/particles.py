"""Drawing points in proportion to a probability, however small a share of the cube holds it.

This is sequential Monte Carlo (Del Moral et al. 2006). The region's limits start out slack and are
tightened by stages, at each of which the points are reweighted, resampled and moved.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.space.subspace import Subspace
from gpsample_kernels import Stream

Chances = Callable[[Tensor], Callable[[float], Tensor]]
"""Maps points [m, d] of the unit cube, and then a slack, to log-probabilities [m]."""

_UNIFORM, _PARTICLES, _MOVES, _MOST_STAGES = 2**15, 2048, 8, 40


class Particles(NamedTuple):
    """m points whose density is the probability over its integral."""

    x: Tensor  # [m, d]
    log_probability: Tensor  # [m]
    integral: float
    error: float  # the integral's relative Monte Carlo error


def among(rows: Tensor, value: Tensor, stream: Stream) -> Particles:
    """The particles among listed `rows` [m, d], from the log-probability [m] of each."""
    if (integral := value.exp().mean().item()) < 1e-30:
        return Particles(rows[:_PARTICLES], value[:_PARTICLES], 0.0, 0.0)
    drawn = _resample(value.exp(), stream)
    return Particles(rows[drawn], value[drawn], integral, 0.0)


def draw(chances: Chances, dim: int, stream: Stream, subspace: Subspace | None = None) -> Particles:
    """The particles of `chances` with no slack. If those are negligible, the integral is 0."""
    own = stream.fork("uniform")
    x = own.uniform(_UNIFORM, dim) if subspace is None else subspace.sample(_UNIFORM // 4, own)
    value, slack, integral, variance = torch.zeros_like(x[:, 0]), 1e6, 1.0, 0.0
    for stage in range(_MOST_STAGES):
        at = chances(x)
        slack = _tighten(at, value, slack)
        weights = (at(slack) - value).exp()
        if (integral := integral * weights.mean().item()) < 1e-30:
            break
        # Later stages count double, since their points are not independent.
        variance += min(stage + 1, 2) * (1 / _effective(weights) - 1 / len(x))
        x = x[_resample(weights, stream.fork(stage))]
        x, value = move(partial(_with_slack, chances, slack), x, stream.fork(stage), subspace)
        if slack == 0:
            return Particles(x, value, integral, math.sqrt(max(variance, 0)))
    return Particles(x[:_PARTICLES], chances(x[:_PARTICLES])(0), 0.0, 0.0)


def move(
    log_probability: Callable[[Tensor], Tensor],
    x: Tensor,
    stream: Stream,
    subspace: Subspace | None = None,
) -> tuple[Tensor, Tensor]:
    """`x` [m, d] after Metropolis steps of all sizes, and its log-probability [m]."""
    width, value = x.std(0, correction=0).clamp_min(1e-4), log_probability(x)
    for step in range(_MOVES):
        own = stream.fork("move").fork(step)
        size, rate, luck = own.fork("sizes").uniform(3, len(x), 1)
        # Moving few inputs at a time lets those that do not matter travel far.
        changed = own.fork("which").uniform(*x.shape) < x.shape[-1] ** -rate
        shift = changed * width * 2 * 10 ** (-2 * size**2) * own.normal(*x.shape)
        trial = x + shift if subspace is None else subspace.shifted(x, shift)
        trial = 1 - (trial % 2 - 1).abs()  # mirrored at the faces, which keeps the step symmetric
        new = log_probability(trial)
        taken = new - value > luck[:, 0].log()
        x, value = trial.where(taken[:, None], x), new.where(taken, value)
    return x, value


def _with_slack(chances: Chances, slack: float, x: Tensor) -> Tensor:
    return chances(x)(slack)


def _effective(weights: Tensor) -> float:
    """How many equal weights these are worth."""
    return (weights.sum().square() / weights.square().sum()).nan_to_num(0).item()


def _tighten(at: Callable[[float], Tensor], value: Tensor, slack: float) -> float:
    """The least slack, up to the present one, that leaves a fifth of the points effective."""

    def keeps_enough(trial: float) -> bool:
        return _effective((at(trial) - value).exp()) >= _PARTICLES / 5

    if keeps_enough(0):
        return 0
    low, high = 1e-12 * slack, slack
    for _ in range(16):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if keeps_enough(middle) else (middle, high)
    return high


def _resample(weights: Tensor, stream: Stream) -> Tensor:
    """Rows in proportion to `weights`, by systematic resampling."""
    marks = (torch.arange(_PARTICLES, device=weights.device) + stream.uniform(1)) / _PARTICLES
    return torch.searchsorted(weights.cumsum(0), marks * weights.sum()).clamp_max(len(weights) - 1)

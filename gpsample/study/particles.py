"""Drawing points in proportion to a probability, however small a share of the cube holds it.

This is sequential Monte Carlo (Del Moral et al. 2006): uniform points are weighted by a rising
power of the probability, resampled, and moved by Metropolis steps.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample_kernels.streams import Stream

LogProbability = Callable[[Tensor], Tensor]
"""Maps points [m, d] of the unit cube to [m]."""

_UNIFORM, _PARTICLES, _MOVES, _MOST_STAGES = 2**15, 2048, 8, 40


class Particles(NamedTuple):
    """m points whose density is the probability over its integral."""

    x: Tensor  # [m, d]
    log_probability: Tensor  # [m]
    integral: float
    error: float  # the integral's relative Monte Carlo error


def draw(log_probability: LogProbability, dim: int, stream: Stream) -> Particles:
    """The particles of `log_probability`. If it is negligible everywhere, their integral is 0."""
    x = stream.fork("uniform").uniform(_UNIFORM, dim)
    value, left, log_integral, variance = log_probability(x), 1.0, 0.0, 0.0
    for stage in range(_MOST_STAGES):
        step, effective = _step(value, left)
        log_integral += (step * value).logsumexp(0).item() - math.log(len(x))
        variance += (1 if stage == 0 else 2) * max(1 / effective - 1 / len(x), 0)
        rows = _resample((step * value).softmax(0), stream.fork(stage))
        left -= step
        x, value = move(log_probability, x[rows], value[rows], stream.fork(stage), 1 - left)
        if left == 0:
            return Particles(x, value, math.exp(log_integral), math.sqrt(variance))
        if log_integral < -100:
            break
    return Particles(x, value, 0.0, 0.0)


def move(
    log_probability: LogProbability, x: Tensor, value: Tensor, stream: Stream, power: float = 1.0
) -> tuple[Tensor, Tensor]:
    """`x` [m, d] and its log-probability `value`, after Metropolis steps of all sizes."""
    width = x.std(0, correction=0).clamp_min(1e-4)
    for step in range(_MOVES):
        own = stream.fork("move").fork(step)
        size, rate, luck = own.fork("sizes").uniform(3, len(x), 1)
        # Moving few inputs at a time lets those that do not matter travel far.
        changed = own.fork("which").uniform(*x.shape) < x.shape[-1] ** -rate
        trial = x + changed * width * 2 * 10 ** (-2 * size) * own.normal(*x.shape)
        trial = 1 - (trial % 2 - 1).abs()  # mirrored at the faces, which keeps the step symmetric
        new = log_probability(trial)
        taken = power * (new - value) > luck[:, 0].log()
        x, value = trial.where(taken[:, None], x), new.where(taken, value)
    return x, value


def _step(value: Tensor, most: float) -> tuple[float, float]:
    """The largest rise in the power that keeps enough effective points, and their number."""
    steps = most * 0.7 ** torch.arange(120, dtype=value.dtype, device=value.device)
    effective = (steps[:, None] * value).softmax(-1).square().sum(-1).reciprocal()
    effective[-1] = effective[-1].clamp_min(_PARTICLES / 5)
    first = (effective >= _PARTICLES / 5).byte().argmax()
    return steps[first].item(), effective[first].item()


def _resample(weights: Tensor, stream: Stream) -> Tensor:
    """Rows in proportion to `weights`, by systematic resampling."""
    marks = (torch.arange(_PARTICLES, device=weights.device) + stream.uniform(1)) / _PARTICLES
    return torch.searchsorted(weights.cumsum(0), marks).clamp_max(len(weights) - 1)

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
from gpsample_kernels import metropolis
from gpsample_kernels.metropolis import Walkers
from gpsample_kernels.rare import resampled
from gpsample_kernels.streams import Stream

Chances = Callable[[Tensor], Callable[[float], Tensor]]
"""Maps points [m, d] of the unit cube, and then a slack, to log-probabilities [m]."""

_UNIFORM_POINTS = 2**15  # with which the first stage begins
_PARTICLES = 2048
_MOVES = 8  # Metropolis steps in a stage
_MOST_STAGES = 40
_FIRST_SLACK = 1e6
_BISECTIONS = 16  # of the slack's logarithm, over twelve decades
_NEGLIGIBLE = 1e-30  # an integral that counts as 0


class Particles(NamedTuple):
    """m points whose density is the probability over its integral."""

    x: Tensor  # [m, d]
    log_probability: Tensor  # [m]
    integral: float
    error: float  # the integral's relative Monte Carlo error


def among(rows: Tensor, log_probability: Tensor, stream: Stream) -> Particles:
    """Return the particles among listed `rows` [m, d], which have this `log_probability` [m]."""
    integral = log_probability.exp().mean().item()
    if integral < _NEGLIGIBLE:
        return Particles(rows[:_PARTICLES], log_probability[:_PARTICLES], integral=0.0, error=0.0)
    drawn = resampled(log_probability, _PARTICLES, stream)
    return Particles(rows[drawn], log_probability[drawn], integral=integral, error=0.0)


def draw(chances: Chances, dim: int, stream: Stream, subspace: Subspace | None = None) -> Particles:
    """Return the particles of `chances` with no slack. A negligible integral is given as 0."""
    if subspace is None:
        x = stream.fork("uniform").uniform(_UNIFORM_POINTS, dim)
    else:
        x = subspace.sample(_UNIFORM_POINTS // 4, stream.fork("uniform"))
    log_probability = torch.zeros_like(x[:, 0])
    slack = _FIRST_SLACK
    integral = 1.0
    variance = 0.0  # of the integral, relative to its square

    for stage in range(_MOST_STAGES):
        at_slack = chances(x)
        slack = _tightened(at_slack, log_probability, slack)
        log_weights = at_slack(slack) - log_probability
        weights = log_weights.exp()
        integral *= weights.mean().item()
        if integral < _NEGLIGIBLE:
            break
        # Later stages count double, since their points are not independent.
        variance += min(stage + 1, 2) * (1 / _effective_size(weights) - 1 / len(x))

        fork = stream.fork(stage)
        x = x[resampled(log_weights, _PARTICLES, fork)]
        x, log_probability = move(partial(_with_slack, chances, slack), x, fork, subspace)
        if slack == 0:
            error = math.sqrt(max(variance, 0))
            return Particles(x, log_probability, integral=integral, error=error)
    x = x[:_PARTICLES]
    return Particles(x, chances(x)(0), integral=0.0, error=0.0)


def move(
    log_probability: Callable[[Tensor], Tensor],
    x: Tensor,
    stream: Stream,
    subspace: Subspace | None = None,
) -> Walkers:
    """Return `x` [m, d] after Metropolis steps of all sizes, with its log-probability [m]."""
    width = x.std(0, correction=0).clamp_min(1e-4)
    return metropolis.move(
        log_probability,
        Walkers(x, log_probability(x)),
        propose=partial(_propose, width=width, subspace=subspace),
        streams=[stream.fork("move").fork(step) for step in range(_MOVES)],
    )


def _propose(
    x: Tensor, stream: Stream, width: Tensor, subspace: Subspace | None
) -> tuple[Tensor, Tensor]:
    """A normal step, of between 0.02 and 2 times each input's `width` [d]; and a uniform draw."""
    size, rate, uniform = stream.fork("sizes").uniform(3, len(x), 1)
    # Moving few inputs at a time lets those that do not matter travel far.
    is_moved = stream.fork("which").uniform(*x.shape) < x.shape[-1] ** -rate
    shift = is_moved * width * 2 * 10 ** (-2 * size**2) * stream.normal(*x.shape)
    trial = x + shift if subspace is None else subspace.shifted(x, shift)
    mirrored = 1 - (trial % 2 - 1).abs()  # at the faces, which keeps the step symmetric
    return mirrored, uniform[:, 0]


def _with_slack(chances: Chances, slack: float, x: Tensor) -> Tensor:
    return chances(x)(slack)


def _effective_size(weights: Tensor) -> float:
    """How many equal weights these are worth."""
    return (weights.sum().square() / weights.square().sum()).nan_to_num(0).item()


def _tightened(at_slack: Callable[[float], Tensor], log_probability: Tensor, slack: float) -> float:
    """The least slack, up to the present one, that leaves a fifth of the particles effective."""

    def leaves_enough(trial: float) -> bool:
        return _effective_size((at_slack(trial) - log_probability).exp()) >= _PARTICLES / 5

    if leaves_enough(0):
        return 0
    low = 1e-12 * slack
    high = slack
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        if leaves_enough(middle):
            high = middle
        else:
            low = middle
    return high

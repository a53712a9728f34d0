"""Markov chains that move by differences between each other's states (ter Braak 2006)."""

import torch
from torch import Tensor

from gpsample_kernels import metropolis
from gpsample_kernels.distances import take_rows
from gpsample_kernels.metropolis import LogDensity, Walkers
from gpsample_kernels.repeatable import median
from gpsample_kernels.streams import Stream

_OPTIMAL_SCALE = 2.38  # over √(2d), the best multiple of a difference for a normal density


def walk(log_density: LogDensity, x: Tensor, steps: int, stream: Stream) -> Tensor:
    """Return the walkers `x` [b, w, d] after so many Metropolis `steps` in a `log_density` [b, w].

    The moves take the shape of the density, however thin, and keep to any plane that `x` lies in.
    At the start and halfway, a walker that is stranded far below the others joins one of them.
    """
    walkers = Walkers(x, log_density(x))
    streams = [stream.fork(step) for step in range(steps)]
    for half in streams[: steps // 2], streams[steps // 2 :]:
        if half:
            walkers = _rejoined(walkers, half[0])
            walkers = metropolis.move(log_density, walkers, _propose, half)
    return walkers.x


def _pairs(count: int, stream: Stream) -> Tensor:
    """Two random rows [b, 2, w] for each of `count` walkers."""
    return stream.bits(2, count) % count


def _propose(x: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
    """Add to each walker the difference of two others, at times shortened up to a hundredfold."""
    count, dim = x.shape[-2:]
    first, second = _pairs(count, stream).unbind(1)
    size, uniform = stream.fork("size").uniform(2, count).unbind(1)
    multiple = _OPTIMAL_SCALE / (2 * dim) ** 0.5 * 10 ** (-2 * size[..., None] ** 3)
    return x + multiple * (take_rows(x, first) - take_rows(x, second)), uniform


def _rejoined(walkers: Walkers, stream: Stream) -> Walkers:
    """The `walkers`, with each stranded one replaced by a random one of the better half."""
    x, log_density = walkers
    count, dim = x.shape[-2:]
    # A normal's log-density varies by about √(d/2), so none of its draws falls this far.
    least = median(log_density, keepdim=True).clamp_min(-1e300) - 10 - 2 * dim
    better_half = log_density.topk(count // 2).indices
    donors = better_half.gather(-1, _pairs(count, stream)[:, 0] // 2)
    rows = donors.where(log_density < least, torch.arange(count, device=x.device))
    return Walkers(take_rows(x, rows), log_density.gather(-1, rows))

"""Markov chains that move by differences between each other's states (ter Braak 2006)."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpsample_kernels.distances import take_rows
from gpsample_kernels.repeatable import median
from gpsample_kernels.streams import Stream


def walk(log_density: Callable[[Tensor], Tensor], x: Tensor, steps: int, stream: Stream) -> Tensor:
    """The walkers `x` [b, w, d] after so many Metropolis `steps` in a density [b, w].

    The moves take the density's own shape, however thin, and keep to any plane that `x` lies in.
    Twice in the first half, a walker that is stranded far below the others joins one of them.
    """
    (count, dim), level = x.shape[-2:], log_density(x)
    for step in range(steps):
        own = stream.fork(step)
        rows, (size, chance) = (
            own.bits(2, count) % count,
            own.fork("size").uniform(2, count).unbind(1),
        )
        if step in (0, steps // 2):
            least = median(level, -1, True).clamp_min(-1e300) - 10 - 2 * dim
            donors = level.topk(count // 2).indices.gather(-1, rows[:, 0] // 2)
            rejoined = donors.where(level < least, torch.arange(count, device=x.device))
            x, level = take_rows(x, rejoined), level.gather(-1, rejoined)
        length = 2.38 / (2 * dim) ** 0.5 * 10 ** (-2 * size[..., None] ** 3)
        moved = x + length * (take_rows(x, rows[:, 0]) - take_rows(x, rows[:, 1]))
        accepted = (new := log_density(moved)) - level > chance.log()
        x, level = moved.where(accepted[..., None], x), new.where(accepted, level)
    return x

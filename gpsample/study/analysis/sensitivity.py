"""Sobol indices: the share of a function's variance that each input accounts for."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import CPU
from gpsample.engine.data.designs import Sobol
from gpsample.space.space import Space
from gpsample_kernels import Stream, threads_for

_MOST_SINGLY, _NEGLIGIBLE = 64, 0.02


class Importance(NamedTuple):
    """For each input that is not fixed, its share [f] of the variance."""

    names: list[str]
    alone: Tensor  # the first-order index
    total: Tensor  # with all its interactions


@threads_for()
def sobol_indices(
    function: Callable[[Tensor], Tensor], space: Space, costly: bool = False
) -> Importance:
    """The indices of `function`, from [m, d] to [m], with inputs spread evenly over `space`.

    The estimators are those of Saltelli et al. (2010), on about 200,000 Sobol points, or on a
    tenth of those if the function is `costly`. Over 64 inputs are tried in groups. A group's total
    index bounds that of each member, so one under 2% is not split, and its members share it evenly.
    """
    dim, names = len(space.free), [space.names[column] for column in space.free]
    count = 2 ** max(8, min(13, ((20_000 if costly else 200_000) // (dim + 2)).bit_length() - 1))
    points = Sobol(count).sample(2 * dim, Stream.from_seeds(torch.tensor(0, device=CPU)))
    a, b = map(space.from_shares, points.split(dim, -1))
    both = torch.stack([function(a).to(CPU), function(b).to(CPU)])
    alone, total = both.new_zeros(2, dim)
    if both.std() <= 1e-12 * both.abs().max():
        return Importance(names, alone, total)
    if dim == 1:
        return Importance(names, alone + 1, total + 1)
    centre, variance = both.mean(), both.var(correction=0)
    at_a, at_b = both - centre
    groups = [*torch.arange(dim, device=CPU).tensor_split(dim if dim <= _MOST_SINGLY else 16)]
    while groups:
        columns, mixed = [space.free[index] for index in groups[-1].tolist()], a.clone()
        mixed[:, columns] = b[:, columns]
        change, group = function(mixed).to(CPU) - centre - at_a, groups.pop()
        first, whole = (at_b * change).mean() / variance, change.square().mean() / (2 * variance)
        alone[group], total[group] = first / len(group), whole / len(group)
        if len(group) > 1 and whole > _NEGLIGIBLE:
            groups += group.tensor_split(min(len(group), 4))
    return Importance(names, alone.clamp(0, 1), total.clamp(0, 1))

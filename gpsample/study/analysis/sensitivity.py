"""Sobol indices: the share of a function's variance that each input accounts for."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import CPU
from gpsample.engine.data.designs import Sobol
from gpsample.space.space import Space
from gpsample_kernels import Stream, threads_for

# About how many times a function is evaluated, and the limits on the rows of one matrix of points.
_EVALUATIONS = 200_000
_COSTLY_EVALUATIONS = 20_000
_FEWEST_ROWS = 2**8
_MOST_ROWS = 2**13

_CONSTANT = 1e-12  # the std, relative to the values, that is only rounding

# Many inputs are tried in groups, and a group that matters is split.
_MOST_SINGLY = 64
_FIRST_GROUPS = 16
_SUBGROUPS = 4
_NEGLIGIBLE = 0.02  # a total index


class Importance(NamedTuple):
    """For each input that is not fixed, its share [f] of the variance."""

    names: list[str]
    alone: Tensor  # the first-order index
    total: Tensor  # with all its interactions


@threads_for()
def sobol_indices(
    function: Callable[[Tensor], Tensor], space: Space, costly: bool = False
) -> Importance:
    """Return the indices of `function`, from [m, d] to [m], with inputs spread evenly over `space`.

    The estimators are those of Saltelli et al. (2010), on about 200,000 Sobol points, or on a
    tenth of those if the function is `costly`. Over 64 inputs are tried in groups. A group's total
    index bounds that of each member, so one under 2% is not split, and its members share it evenly.
    """
    dim = len(space.free)
    names = [space.names[column] for column in space.free]
    a, b = _point_matrices(space, costly)
    values = torch.stack([function(a).to(CPU), function(b).to(CPU)])
    alone, total = values.new_zeros(2, dim)
    if values.std() <= _CONSTANT * values.abs().max():
        return Importance(names, alone, total)
    if dim == 1:
        return Importance(names, alone + 1, total + 1)

    mean = values.mean()
    variance = values.var(correction=0)
    at_a, at_b = values - mean
    group_count = dim if dim <= _MOST_SINGLY else _FIRST_GROUPS
    groups = list(torch.arange(dim, device=CPU).tensor_split(group_count))
    while groups:
        group = groups.pop()
        columns = [space.free[index] for index in group.tolist()]
        mixed = a.clone()
        mixed[:, columns] = b[:, columns]
        change = function(mixed).to(CPU) - mean - at_a
        group_alone = (at_b * change).mean() / variance
        group_total = change.square().mean() / (2 * variance)
        alone[group] = group_alone / len(group)
        total[group] = group_total / len(group)
        if len(group) > 1 and group_total > _NEGLIGIBLE:
            groups += group.tensor_split(min(len(group), _SUBGROUPS))
    return Importance(names, alone.clamp(0, 1), total.clamp(0, 1))


def _point_matrices(space: Space, costly: bool) -> tuple[Tensor, Tensor]:
    """Saltelli's independent matrices A and B [m, d], in which m is a power of 2."""
    dim = len(space.free)
    affordable = (_COSTLY_EVALUATIONS if costly else _EVALUATIONS) // (dim + 2)
    most = min(max(affordable, _FEWEST_ROWS), _MOST_ROWS)
    rows = 2 ** (most.bit_length() - 1)
    shares = Sobol(rows).sample(2 * dim, Stream.from_seeds(torch.tensor(0, device=CPU)))
    first, second = shares.split(dim, -1)
    return space.from_shares(first), space.from_shares(second)

"""Sobol indices: the share of a function's variance that each input accounts for."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core.arrays import CPU
from gpsample.question.designs import Sobol
from gpsample.question.space import Space
from gpsample_kernels.streams import Stream
from gpsample_kernels.threads import threads_for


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
    tenth of those if the function is `costly`.
    """
    from scipy import stats  # slow to import

    dim = len(space.free)
    count = 2 ** max(8, min(13, ((20_000 if costly else 200_000) // (dim + 2)).bit_length() - 1))
    points = Sobol(count).sample(2 * dim, Stream.from_seeds(torch.tensor(0, device=CPU)))
    a, b = points.split(dim, -1)
    mixed = (b.where(own, a) for own in torch.eye(dim, dtype=torch.bool, device=CPU))
    values = torch.stack([function(space.from_shares(x)).to(CPU) for x in [a, b]])
    values = torch.cat([values, *(function(space.from_shares(x)).to(CPU)[None] for x in mixed)])
    names = [space.names[column] for column in space.free]
    if values.std() <= 1e-12 * values.abs().max():
        return Importance(names, *values.new_zeros(2, dim))
    if dim == 1:
        return Importance(names, *values.new_ones(2, 1))
    f = values[:, None].numpy()
    found = stats.sobol_indices(func={"f_A": f[0], "f_B": f[1], "f_AB": f[2:]}, n=count)
    shares = (
        values.new_tensor(s).view(dim).clamp(0, 1) for s in (found.first_order, found.total_order)
    )
    return Importance(names, *shares)

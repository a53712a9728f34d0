"""Small systems of neighbouring samples, on which a moving window is fitted and predicts."""

import torch
from torch import Tensor

from gpsample.engine.gp.data import Samples, System, Trend
from gpsample.engine.gp.kernels.families import Kernel
from gpsample.engine.gp.posterior.exact import solve
from gpsample.engine.models.subsets import strided_rows
from gpsample_kernels import likelihood, take_rows
from gpsample_kernels.neighbours import Neighbours

_SAMPLES = 4000  # in all the neighbourhoods together
_WIDE = 8  # one in so many is spread over the space, for under noise a close one shows no scale


def windows(system: System, rows: Tensor, degree: int) -> tuple[System, Trend]:
    """The m systems [..., m] of the samples `rows` [..., m, w], and the trend of each."""
    local = system.blocks(rows)
    low, high = local.x.detach().aminmax(dim=-2)
    trend = Trend.over(local.x, (high - low).where(high > low, 1), local.mask, degree)
    terms = trend(local.x) if local.mask is None else trend(local.x) * local.mask[..., None]
    return local._replace(terms=terms), trend


def neighbourhoods(system: System, theta: Tensor, size: int, degree: int) -> System:
    """Systems [..., b] of `size` samples each, which are close for the lengthscales in `theta`."""
    n, dim = system.x.shape[-2:]
    count = max(2, min(_SAMPLES, 2 * n) // size)
    wide = min(-(-count // _WIDE), n // size)
    sparse = strided_rows(system.used, wide * size)
    centres = take_rows(system.x, strided_rows(system.used, min(count - wide, n)))
    near = Neighbours.among(system.x, system.mask, theta[..., :dim].exp(), size).of(centres)
    rows = torch.cat([near, sparse.unflatten(-1, (wide, size))], -2)
    return windows(system, rows, degree)[0]


def pooled_variance(
    family: Kernel, theta: Tensor, nugget: Tensor, samples: Samples, size: int
) -> Tensor:
    """The likeliest σ² [...] on the neighbourhoods."""
    local = neighbourhoods(samples.system(), theta, size, samples.trend.degree)
    solution, _ = solve(family, theta[..., None, :], nugget[..., None], None, local)
    misfit = local.with_scatter(solution, nugget[..., None]).misfit.sum(-1)
    return likelihood.process_variance(solution._replace(misfit=misfit), local.results.sum(-1))

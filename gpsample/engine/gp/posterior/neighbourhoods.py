"""Small systems of neighbouring samples, on which a moving window is fitted and predicts."""

import math

import torch
from torch import Tensor

from gpsample.engine.gp.data.samples import Samples
from gpsample.engine.gp.data.system import KrigingSystem
from gpsample.engine.gp.data.trends import Trend
from gpsample.engine.gp.kernels.families import Kernel
from gpsample.engine.gp.posterior.exact import solve
from gpsample.engine.models.subsets import strided_rows
from gpsample_kernels import likelihood, take_rows
from gpsample_kernels.neighbours import Neighbours

_MOST_SAMPLES = 4000  # in all the neighbourhoods together

# One neighbourhood in so many is spread over the whole space, since under noise a close one shows
# no lengthscale.
_ONE_WIDE_IN = 8


def local_systems(system: KrigingSystem, rows: Tensor, degree: int) -> tuple[KrigingSystem, Trend]:
    """Return the systems [..., m] of the samples `rows` [..., m, w], and the trend of each."""
    local = system.windows(rows)
    low, high = local.x.detach().aminmax(dim=-2)
    span = (high - low).where(high > low, 1)
    trend = Trend.over(local.x, span, local.mask, degree)
    terms = trend(local.x)
    if local.mask is not None:
        terms = terms * local.mask[..., None]
    return local._replace(terms=terms), trend


def neighbourhoods(system: KrigingSystem, theta: Tensor, size: int, degree: int) -> KrigingSystem:
    """Return systems [..., b] of `size` samples each, most of them close in the lengthscales.

    The lengthscales are those in `theta`, and each system has a trend of this `degree`.
    """
    n, dim = system.x.shape[-2:]
    count = max(2, min(_MOST_SAMPLES, 2 * n) // size)
    wide_count = min(math.ceil(count / _ONE_WIDE_IN), n // size)
    wide = strided_rows(system.used, wide_count * size).unflatten(-1, (wide_count, size))

    centres = take_rows(system.x, strided_rows(system.used, min(count - wide_count, n)))
    lengthscale = theta[..., :dim].exp()
    close = Neighbours.among(system.x, system.mask, lengthscale, size).of(centres)
    local, _ = local_systems(system, torch.cat([close, wide], -2), degree)
    return local


def pooled_variance(
    family: Kernel, theta: Tensor, nugget: Tensor, samples: Samples, size: int
) -> Tensor:
    """Return the likeliest σ² [...] for the `neighbourhoods`, taken to be independent."""
    local = neighbourhoods(samples.system, theta, size, samples.trend.degree)
    nugget = nugget[..., None]
    solution, _ = solve(family, theta[..., None, :], nugget, variance=None, system=local)
    misfit = local.with_scatter(solution, nugget).misfit.sum(-1)
    return likelihood.process_variance(solution._replace(misfit=misfit), local.result_count.sum(-1))

"""A model's variogram beside the experimental one (Sasena 2002, 3.6.1), and fitting by it."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.gp.data import Samples, System
from gpsample.engine.gp.kernels.families import Kernel
from gpsample.engine.gp.posterior.process import Process
from gpsample.engine.models.subsets import strided_rows
from gpsample_kernels import exact_distances, variogram
from gpsample_kernels.repeatable import sums_by


class Variogram(NamedTuple):
    """Half the mean squared difference between two samples' outputs, in k classes of distance."""

    lag: Tensor  # [k]: the mean distance in lengthscales
    experimental: Tensor  # [k]: as the samples have it, less their least-squares trend
    model: Tensor  # [k]: as the model expects it of the same pairs, with the noise
    pairs: Tensor  # [k]: how many those are

    @classmethod
    def of(cls, process: Process, bins: int) -> "Variogram":
        """One batch entry's variogram, less the longest tenth of the pairs, which join edges."""
        samples, family = process.samples, process.family
        if process.batch_shape:
            raise InputError("Each batch entry has its own variogram; take one, as in model[0].")
        if process.has_side_data:
            raise InputError("A model with gradients or several fidelities has no one variogram.")
        lengthscale = family.parameters(process.theta, samples.x.shape[-1]).get("lengthscale")
        if samples.count < 3 or lengthscale is None:
            raise InputError("A variogram needs three samples, and a kernel with lengthscales.")
        most = min(family.most_searched, int(samples.count))
        system = process.system.subset(strided_rows(process.system.used, most))
        matrix = family(system.x, system.x, process.theta, exact=True)
        matrix = system.with_noise(matrix, process.nugget, process.variance)
        unit, z = samples.scale.square(), system.x / lengthscale
        seen = unit * variogram.cloud(system.terms, system.y)
        expected = unit * process.variance * variogram.implied(matrix)
        each = torch.stack([exact_distances(z, z), seen, expected, ones := torch.ones_like(seen)])
        each = each[:, ones.triu(1) > 0]
        place = (bins * each[0] / each[0].quantile(0.9, interpolation="higher")).long()
        sums = sums_by(place.clamp(0, bins), each, bins + 1)[:, :bins]
        sums = sums[:, sums[3] > 0]
        return cls._make([*(sums[:3] / sums[3]), sums[3].long()])


def matched(matrix: Tensor, system: System, with_gradient: bool) -> variogram.Match:
    """How well the correlation `matrix`, with its noise, matches the variogram of `system`."""
    seen = variogram.cloud(system.terms, system.y)
    weights = variogram.near_pairs(system.x, system.used)
    return variogram.match(matrix, seen, weights, system.count, with_gradient)


def sill(family: Kernel, theta: Tensor, nugget: Tensor, samples: Samples) -> Tensor:
    """The σ² [...] that matches best at these hyperparameters."""
    system = samples.system()
    if system.y.shape[-1] > family.most_searched:
        system = system.subset(strided_rows(system.used, family.most_searched))
    matrix = system.with_noise(family.matrix(system.x, theta), nugget, None)
    return matched(matrix, system, False).sill.where(~samples.flat, 1)

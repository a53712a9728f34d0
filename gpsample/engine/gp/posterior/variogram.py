"""A model's variogram beside the experimental one (Sasena 2002, 3.6.1), and fitting by it."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.gp.data.samples import Samples
from gpsample.engine.gp.data.system import KrigingSystem
from gpsample.engine.gp.kernels.families import Kernel
from gpsample.engine.gp.posterior.process import Process
from gpsample.engine.models.subsets import strided_rows
from gpsample_kernels import exact_distances, variogram
from gpsample_kernels.repeatable import sums_by

_SHARE_OF_PAIRS = 0.9  # that a variogram shows; the longest pairs only join the edges of the space


class Variogram(NamedTuple):
    """Half the mean squared difference between two samples' outputs, in k classes of distance."""

    lag: Tensor  # [k]: the mean distance in lengthscales
    experimental: Tensor  # [k]: as the samples have it, less their least-squares trend
    model: Tensor  # [k]: as the model expects it of the same pairs, with the noise
    pairs: Tensor  # [k]: how many those are

    @classmethod
    def of(cls, process: Process, bins: int) -> "Variogram":
        """Return one batch entry's variogram, in those of so many `bins` that hold any pair."""
        if process.batch_shape:
            raise InputError("Each batch entry has its own variogram; take one, as in model[0].")
        if process.has_side_data:
            raise InputError("A model with gradients or several fidelities has no one variogram.")
        samples = process.samples
        family = process.family
        lengthscale = family.parameters(process.theta, samples.x.shape[-1]).get("lengthscale")
        if samples.count < 3 or lengthscale is None:
            raise InputError("A variogram needs three samples, and a kernel with lengthscales.")

        size = min(family.most_searched, int(samples.count))
        system = process.system.subset(strided_rows(process.system.used, size))
        correlations = family(system.x, system.x, process.theta, exact=True)
        matrix = system.with_noise(correlations, process.nugget, process.variance)
        unit = samples.scale.square()
        observed = unit * variogram.cloud(system.terms, system.y)
        expected = unit * process.variance * variogram.implied(matrix)

        scaled = system.x / lengthscale
        ones = torch.ones_like(observed)
        by_pair = torch.stack([exact_distances(scaled, scaled), observed, expected, ones])
        by_pair = by_pair[:, ones.triu(1) > 0]
        distance = by_pair[0]
        longest = distance.quantile(_SHARE_OF_PAIRS, interpolation="higher")
        bin_of_pair = (bins * distance / longest).long().clamp(0, bins)
        sums = sums_by(bin_of_pair, by_pair, bins + 1)[:, :bins]  # the last has the longer pairs

        lag, experimental, model, pairs = sums[:, sums[3] > 0]
        return cls(lag / pairs, experimental / pairs, model / pairs, pairs.long())


def match_variogram(matrix: Tensor, system: KrigingSystem, with_gradient: bool) -> variogram.Match:
    """Return how well the correlation `matrix`, with its noise, fits the variogram of `system`."""
    observed = variogram.cloud(system.terms, system.y)
    weights = variogram.near_pairs(system.x, system.used)
    return variogram.match(matrix, observed, weights, system.count, with_gradient)


def sill(family: Kernel, theta: Tensor, nugget: Tensor, samples: Samples) -> Tensor:
    """Return the σ² [...] that fits the experimental variogram best at these hyperparameters."""
    system = samples.system
    if system.y.shape[-1] > family.most_searched:
        system = system.subset(strided_rows(system.used, family.most_searched))
    matrix = system.with_noise(family.matrix(system.x, theta), nugget, variance=None)
    return match_variogram(matrix, system, with_gradient=False).sill.where(~samples.flat, 1)

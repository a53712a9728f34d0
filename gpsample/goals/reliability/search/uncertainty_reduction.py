"""Choosing a batch, one run after another, by how much uncertainty each would remove.

A run whose result has the correlation ρ with a point leaves √(1 − ρ²) of that one's std, and about
that share of its uncertainty. The letters are r limit states and outputs, b seeds, m points and d
inputs.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.engine.search.believer import LEAST_GAP
from gpsample.goals.reliability.search.limit_states import LimitStates
from gpsample.goals.reliability.search.sides import correlation_of
from gpsample.goals.reliability.search.uncertainty import WIDENING, Uncertainty
from gpsample_kernels import Stream, nearest_distance, rare, take_rows

_FEWEST_POINTS = 256  # which are both the candidates and the points of integration
_FAN = 0.5  # the std of the depths at which a batch aims at a border, in widened stds


class _Covariance(NamedTuple):
    """The covariance among m points, on the scale of their results before any was chosen."""

    matrix: Tensor  # [r, b, m, m]
    variance: Tensor  # [r, b, m]: its diagonal

    def reduction(self, noise: Tensor, weights: Tensor) -> Tensor:
        """The weighted fall [b, m] in all the stds, for a run at each point with this `noise`."""
        explained = self.matrix.square() / (self.variance + noise)[..., None]
        std_after = (self.variance[:, :, None] - explained).relu().sqrt()
        return ((self.variance.sqrt()[:, :, None] - std_after) * weights[:, :, None]).sum((0, -1))

    def given(self, row: Tensor, noise: Tensor) -> "_Covariance":
        """The covariance once the point `row` [b, 1] has been run."""
        result_std = (self.variance + noise).take_along_dim(row[None], -1).sqrt()
        explained = self.matrix.take_along_dim(row[None, ..., None], -2) / result_std[..., None]
        return _Covariance(
            matrix=self.matrix - explained.mT * explained,
            variance=(self.variance - explained[:, :, 0].square()).relu(),
        )


def most_informative(
    states: LimitStates, uncertainty: Uncertainty, pending: Tensor, count: int, stream: Stream
) -> Tensor:
    """Return `count` of the uncertain points [b, count, d], given the `pending` and each other."""
    scene = states.scene
    waiting = pending.shape[1]
    points, weights = _resampled(uncertainty, max(_FEWEST_POINTS, 4 * count), stream)
    # The random points at the end serve only if too few of the others can be run.
    x = torch.cat([pending, points, scene.candidates(count)], 1)
    weights = torch.nn.functional.pad(weights, (waiting, count))
    usable = scene.rules.allows(x) & (nearest_distance(x, scene.taken) > LEAST_GAP)

    of_outputs = correlation_of(scene.model.covariance(x), scene.model.noise_std)
    matrix = torch.cat([states.correlation(x, of_outputs), of_outputs])
    covariance = _Covariance(matrix, matrix.diagonal(dim1=-2, dim2=-1).clamp_min(1e-12))
    weights = weights / covariance.variance.sqrt()
    simulator_noise = 1 - covariance.variance + 1e-9
    border_noise = states.noise(x, WIDENING, _aims(count, x))
    border_noise = torch.nn.functional.pad(border_noise, (0, 0, 0, 0, 0, len(of_outputs)))

    picks = []
    for turn in range(waiting + count):
        noise = simulator_noise + border_noise[max(turn - waiting + 1, 0)]
        if turn < waiting:
            row = x.new_full((len(x), 1), turn, dtype=torch.long)
        else:
            row = covariance.reduction(noise, weights).where(usable, -1).argmax(-1, keepdim=True)
        picks.append(take_rows(x, row))
        usable &= nearest_distance(x, picks[-1]) > LEAST_GAP
        covariance = covariance.given(row, noise)
    return torch.cat(picks[waiting:], 1)


def _resampled(uncertainty: Uncertainty, size: int, stream: Stream) -> tuple[Tensor, Tensor]:
    """Points [b, size, d], and the weight [r, b, size] of what is uncertain at each.

    They are drawn in proportion to the root of their uncertainty, which keeps the lesser parts too.
    """
    log_masses = uncertainty.log_masses.nan_to_num(-math.inf, 0, -math.inf)
    log_root = log_masses.logsumexp(0).clamp_min(-1e6) / 2
    rows = rare.resampled(log_root, size, stream.fork("points"))
    log_weights = (log_masses - log_root).take_along_dim(rows[None], -1)
    largest = log_weights.amax((0, 2), keepdim=True).clamp_min(-1e6)
    return take_rows(uncertainty.x, rows), (log_weights - largest).exp()


def _aims(count: int, x: Tensor) -> Tensor:
    """In stds from a border, where the pending runs are taken to aim, and then each of `count`.

    A batch fans out across it. Runs at one depth would tend to fall on the same side, and all say
    the same.
    """
    levels = (torch.arange(count, dtype=x.dtype, device=x.device) + 0.5) / count
    quantiles = torch.special.ndtri(levels)
    nearest_first = quantiles[quantiles.abs().argsort(stable=True)]
    return torch.nn.functional.pad(_FAN * nearest_first, (1, 0))

"""Criteria for several objectives, which are minimised and whose predictions are independent.

`mean` and `std` are [g, b, m], for g objectives, b seeds and m points.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from gpsample.engine.acquisition import normal
from gpsample.engine.acquisition.improvement import log_ei
from gpsample_kernels import chunk_rows, map_rows, take_rows
from gpsample_kernels.dominance import Boxes

_NODES = 16


def log_ehvi(mean: Tensor, std: Tensor, boxes: Boxes) -> Tensor:
    """The expected hypervolume improvement [b, m] (Emmerich, Giannakoglou and Naujoks 2006).

    Within each of the `boxes` it is the product over the objectives of EI(high) − EI(low).
    """
    empty = torch.ge(*boxes.corners()).any(0)[..., None]

    def score(chunk: Tensor) -> tuple[Tensor]:
        mean, std = chunk.movedim(-1, 0)[..., None, :]
        table = log_ei(mean, std, boxes.edges[..., None])
        table = torch.nn.functional.pad(table, (0, 0, 1, 0), value=-1e300)
        low, high = take_rows(table, boxes.low), take_rows(table, boxes.high)
        sides = high + (low - high).clamp(-40, -1e-16).expm1().neg().log()
        return (sides.sum(0).masked_fill(empty, -torch.inf).logsumexp(-2),)

    rows = chunk_rows(boxes.low.numel(), mean.device, at_least=8)
    return map_rows(score, torch.stack([mean, std], -1), rows)[0]


def log_chebyshev_ei(mean: Tensor, std: Tensor, best: Tensor) -> Tensor:
    """The expected improvement [b, m] of the largest objective on `best` [b, 1].

    It is the integral up to `best` of the chance that all are lower, by Gauss-Legendre quadrature
    over the stretch in which that chance is not negligible.
    """
    std = std.clamp_min(normal.LEAST_STD)
    # Above this the chance is 1, and needs no quadrature.
    top = (mean + 5 * std).amax(0).minimum(best)
    slope = (std * normal.mills_ratio(((top - mean) / std).clamp_max(20))).reciprocal().sum(0)
    width = (15 / slope).minimum(((top - mean).relu() + 5 * std).amin(0))
    nodes, weights = (mean.new_tensor(field) for field in _quadrature())
    z = ((top - mean)[..., None] - width[..., None] * nodes) / std[..., None]
    below = (normal.log_cdf(z).sum(0) + weights.log()).logsumexp(-1) + width.log()
    certain = (best - top).clamp_min(1e-300).log().masked_fill(top >= best, -1e300)
    return below.logaddexp(certain)


@cache
def _quadrature() -> tuple[list[float], list[float]]:
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return ((nodes + 1) / 2).tolist(), (weights / 2).tolist()

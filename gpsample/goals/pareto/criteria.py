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

_NODES = 16  # of the quadrature
_REACH = 5  # stds, beyond which a normal variable's tail is negligible
_LOG_ZERO = -1e300  # finite, so that differences and gradients are too


def log_ehvi(mean: Tensor, std: Tensor, boxes: Boxes) -> Tensor:
    """Return the logarithm [b, m] of the expected hypervolume improvement.

    Within each of the `boxes` that is the product over the objectives of EI(high) − EI(low)
    (Emmerich, Giannakoglou and Naujoks 2006).
    """
    low_corners, high_corners = boxes.corners()
    is_empty = (low_corners >= high_corners).any(0)[..., None]

    def score(chunk: Tensor) -> tuple[Tensor]:
        mean, std = chunk.movedim(-1, 0)[..., None, :]
        # The boxes share their edges, so EI is tabulated. Its first row is for an edge at −∞.
        table = log_ei(mean, std, boxes.edges[..., None])
        table = torch.nn.functional.pad(table, (0, 0, 1, 0), value=_LOG_ZERO)
        at_low = take_rows(table, boxes.low)
        at_high = take_rows(table, boxes.high)
        log_sides = at_high + (at_low - at_high).clamp(-40, -1e-16).expm1().neg().log()
        return (log_sides.sum(0).masked_fill(is_empty, -torch.inf).logsumexp(-2),)

    rows = chunk_rows(boxes.low.numel(), mean.device, at_least=8)
    return map_rows(score, torch.stack([mean, std], -1), rows)[0]


def log_chebyshev_ei(mean: Tensor, std: Tensor, best: Tensor) -> Tensor:
    """Return the log of the expected improvement [b, m] of the largest objective on `best` [b, 1].

    That is the integral up to `best` of the chance that all are lower, by Gauss-Legendre quadrature
    over the stretch in which that chance is not negligible.
    """
    std = std.clamp_min(normal.LEAST_STD)
    # Above this the chance is 1, and needs no quadrature.
    top = (mean + _REACH * std).amax(0).minimum(best)
    above_mean = top - mean
    # The chance's logarithm is concave, so by this slope it falls by at least 15 over the width.
    log_slope = (std * normal.mills_ratio((above_mean / std).clamp_max(20))).reciprocal().sum(0)
    width = (15 / log_slope).minimum((above_mean.relu() + _REACH * std).amin(0))

    nodes, weights = (mean.new_tensor(field) for field in _quadrature())
    z = (above_mean[..., None] - width[..., None] * nodes) / std[..., None]
    below_top = (normal.log_cdf(z).sum(0) + weights.log()).logsumexp(-1) + width.log()
    above_top = (best - top).clamp_min(1e-300).log().masked_fill(top >= best, _LOG_ZERO)
    return below_top.logaddexp(above_top)


@cache
def _quadrature() -> tuple[list[float], list[float]]:
    """The Gauss-Legendre nodes and weights on the interval from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return ((nodes + 1) / 2).tolist(), (weights / 2).tolist()

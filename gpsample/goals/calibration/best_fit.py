"""Which point a calibration reports: the model's least squares, or the best run."""

import math
from typing import NamedTuple

from torch import Tensor

from gpsample.goals.calibration.least_squares import LeastSquares
from gpsample_kernels import take_rows

_SURE = 4.0  # stds of its predicted χ², by which the model's fit must beat the best run
_LUCK = 3.0  # stds by which a simulator's noise may have lowered the best run's χ²
_FAINT = 0.01  # of the best run's χ², under which a simulator's noise brings it no luck


class BestFit(NamedTuple):
    """The point `x` [1, 1, d] in the unit cube, and its modelled `residuals` [1, 1, N]."""

    x: Tensor
    residuals: Tensor

    @classmethod
    def of(cls, runs: LeastSquares) -> "BestFit":
        """The model's fit where that is sure to beat the best of one seed's `runs`, or that run."""
        best = runs.best
        row = runs.ranking.argmin(-1, True)
        mean, variance = best.model.by_component(best.x)
        std = (4 * mean.square() * variance + 2 * variance.square()).sum().sqrt()
        at_most = best.chi2 + variance.sum() + _SURE * std
        is_on_branch = best.branch is None or best.branch.score(best.x) > _SURE
        if (is_on_branch and at_most <= _chi2_to_beat(runs, row)) or runs.ranking.isinf().all():
            return cls(best.x, best.residuals)
        return cls(take_rows(runs.scene.observed.x, row), take_rows(runs.residuals, row))


def _chi2_to_beat(runs: LeastSquares, row: Tensor) -> Tensor:
    """That of the best run, `row`. If the simulator is noisy, that run is worse than it looks.

    A fitted noise is believed only if neither that χ² nor the likest other run belies it.
    """
    told = take_rows(runs.residuals, row)
    chi2 = told.square().sum()
    noise = runs.best.model.noise_variance.sum()
    changes = (runs.residuals - told).square().sum(-1).nan_to_num(math.inf)
    least_change = changes.scatter(-1, row, math.inf).min()
    if _FAINT * chi2 < noise < 2 * chi2.minimum(least_change):
        return chi2 + _LUCK * 2 * (chi2 * noise / told.shape[-1]).sqrt()
    return chi2

"""Which point a calibration reports: the model's least squares, or the best run."""

import math
from typing import NamedTuple

from torch import Tensor

from gpsample.goals.calibration.basin import Basin
from gpsample_kernels import take_rows

_SURE = 4.0  # stds of its predicted χ², by which the model's fit must beat the best run
_LUCK = 3.0  # stds by which a simulator's noise may have lowered the best run's χ²
_FAINT = 0.01  # of the best run's χ², under which a simulator's noise brings it no luck


class BestFit(NamedTuple):
    """The point `x` [1, 1, d] in the unit cube, and its modelled `residuals` [1, 1, N]."""

    x: Tensor
    residuals: Tensor

    @classmethod
    def of(cls, basin: Basin) -> "BestFit":
        """Return the fit in the best run's `basin` if it is sure to beat that run, or the run."""
        runs = basin.runs
        mean, variance = basin.model.by_component(basin.x)
        # These are the moments of a sum of squared normal variables.
        chi2_mean = basin.chi2 + variance.sum()
        chi2_std = (4 * mean.square() * variance + 2 * variance.square()).sum().sqrt()
        is_on_branch = basin.branch is None or basin.branch.score(basin.x) > _SURE
        is_better = is_on_branch and chi2_mean + _SURE * chi2_std <= _chi2_to_beat(basin)
        if is_better or runs.ranking.isinf().all():
            return cls(basin.x, basin.residuals)
        return cls(
            x=take_rows(runs.scene.observed.x, runs.best_row),
            residuals=take_rows(runs.residuals, runs.best_row),
        )


def _chi2_to_beat(basin: Basin) -> Tensor:
    """The χ² of the best run. If the simulator is noisy, that run is worse than it looks.

    A fitted noise is believed only if neither that χ² nor the most similar other run belies it.
    """
    runs = basin.runs
    residuals = take_rows(runs.residuals, runs.best_row)
    chi2 = residuals.square().sum()
    noise = basin.model.noise_variance.sum()
    changes = (runs.residuals - residuals).square().sum(-1).nan_to_num(math.inf)
    least_change = changes.scatter(-1, runs.best_row, math.inf).min()
    if _FAINT * chi2 < noise < 2 * chi2.minimum(least_change):
        chi2_std = 2 * (chi2 * noise / residuals.shape[-1]).sqrt()
        return chi2 + _LUCK * chi2_std
    return chi2

"""Whether a calibration's best fit matches the data, and whether it is still improving.

The letter b counts the seeds.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpsample.goals.calibration.basin import Basin
from gpsample.goals.calibration.least_squares import NEW_GAP, LeastSquares
from gpsample_kernels import nearest_distance

# The gain in χ² that is worth a run: the lesser of the first two, or at a mismatch the third.
WORTHWHILE_GAIN = 0.2
_WORTHWHILE_SHARE = 0.003
_WORTHWHILE_SHARE_AT_MISMATCH = 0.03
_ON_RIDGE = 5.0  # times as much must be gained there

EXACT = 1e-5  # of the measurements' size, under which residuals are of no account
_SERIAL = 0.5  # the correlation between neighbouring residuals, beyond which they are no noise
_SIGNIFICANCE = 1e-3  # of the χ² test


@dataclass(frozen=True, eq=False)
class GoodnessOfFit:
    """Tests of the fit in the `basin` of the best run."""

    basin: Basin

    @classmethod
    def of(cls, runs: LeastSquares) -> "GoodnessOfFit":
        """Return the tests for these `runs`, which fits the model around the best of them."""
        return cls(Basin.around(runs, runs.best_row))

    @cached_property
    def inflation(self) -> Tensor:
        """χ² over its degrees of freedom [b, 1], but at least 1."""
        return (self.basin.chi2 / max(self.basin.runs.dof, 1)).clamp_min(1)

    def too_large_for(self, share: float) -> Tensor:
        """Return whether [b, 1] noise as stated gives so large a χ² less than once in 1,000.

        Correlated values scatter χ² as only a `share` of that many independent ones would.
        """
        chi2 = share * self.basin.chi2
        dof = torch.full_like(chi2, share * max(self.basin.runs.dof, 1))
        return torch.special.gammaincc(dof / 2, chi2 / 2) < _SIGNIFICANCE

    @cached_property
    def systematic(self) -> Tensor:
        """Whether [b, 1] the residuals follow a shape, as noise would not."""
        runs = self.basin.runs
        residuals = self.basin.residuals
        least_correlation = max(_SERIAL, 3 / math.sqrt(residuals.shape[-1]))
        products = (residuals[..., 1:] * residuals[..., :-1]).sum(-1)
        is_serial = products > least_correlation * self.basin.chi2
        return is_serial & ((residuals * runs.noise).norm(dim=-1) > EXACT * runs.misfit.size)

    @cached_property
    def mismatched(self) -> Tensor:
        """Whether [b, 1] independent noise fails to explain the residuals."""
        fits_noise = bool(self.basin.runs.misfit.levels.size)
        return self.too_large_for(1) | (self.systematic & fits_noise)

    @cached_property
    def improving(self) -> Tensor:
        """Whether [b, 1] a run at the best fit would be new, and worth more than any other."""
        basin = self.basin
        x = basin.runs.scene.observed.x
        # Under noise the run that looks best is a lucky one, so all count as the model has them.
        at_runs = basin.expected(x).where(basin.runs.ranking.isfinite(), math.inf)
        if basin.branch is not None:
            at_runs = at_runs.where(basin.branch.holds, math.inf)
        gain = at_runs.amin(-1, keepdim=True) - basin.expected(basin.x)
        return (gain > self._worthwhile_gain) & (nearest_distance(basin.x, x) > NEW_GAP)

    @property
    def _worthwhile_gain(self) -> Tensor:
        chi2 = self.basin.chi2
        gain = (_WORTHWHILE_SHARE * chi2).clamp_max(WORTHWHILE_GAIN)
        # Along a ridge the model's errors look like gains, and would keep the runs in one spot.
        gain = (_ON_RIDGE * gain).where(self.basin.is_ridge, gain)
        return (_WORTHWHILE_SHARE_AT_MISMATCH * chi2).where(self.mismatched, gain)

"""The posterior of a calibration's parameters in the unit cube, over all the basins that count.

It is of one seed. The letters are m draws and d parameters.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy import special
from torch import Tensor

from gpsample.goals.calibration import parameter_draws
from gpsample.goals.calibration.basin import UNDETERMINED, Basin
from gpsample.goals.calibration.fit_errors import FitErrors
from gpsample.goals.calibration.goodness_of_fit import GoodnessOfFit
from gpsample.goals.calibration.least_squares import LeastSquares

_RIVAL = 12.0  # of χ²: a basin that is worse by more has no weight to speak of
_ALTERNATIVE_WEIGHT = 0.02  # of the posterior, from which another basin is reported
_NOTABLE_WEIGHT = 0.1  # of the posterior, from which the model must be accurate in a basin
_ROUGH = 0.3  # of the noise's variance: a squared error of the model that widens intervals
_AMBIGUOUS = 0.25  # the share of the posterior whose side of a jump is open, for runs to be due
_SHIFT = 0.2  # of a parameter's std: how far the model's error may move a ridge, to no effect
_PROBES = 256  # points of the posterior, at which the model's error is checked


@dataclass(frozen=True, eq=False)
class ParameterPosterior:
    """A mixture of the basins' posteriors, for the fit whose `goodness` is given."""

    goodness: GoodnessOfFit

    @cached_property
    def noise_variance(self) -> Tensor:
        """The variance [1, 1] of independent noise. If fitted, it gives Student's interval."""
        dof = self._runs.dof
        if self._runs.misfit.all_fitted and dof > 0:
            student = (special.stdtrit(dof, 0.975) / special.ndtri(0.975)) ** 2
            return float(student) * (self.goodness.basin.chi2 / dof).clamp_min(1e-6)
        return self.goodness.inflation.where(self.goodness.too_large_for(1), 1)

    @cached_property
    def errors(self) -> FitErrors:
        """What the residuals show beyond independent noise."""
        return FitErrors(self.goodness, self.noise_variance.item())

    @cached_property
    def basins(self) -> list[Basin]:
        """The basin of the best run, and then any others in which runs have come as near."""
        runs = self._runs
        best = self.goodness.basin
        margin = _RIVAL * self.noise_variance * self.errors.widening
        basins = [best]
        rows, exist = runs.rows_of_other_basins(3)
        for row in rows[exist]:
            may_rival = runs.residuals[0, row].square().sum() < best.chi2 + 10 * margin
            if not may_rival:
                continue
            basin = Basin.around(runs, row.view(1, 1))
            if basin.chi2 < best.chi2 + margin and all(other.is_apart(basin) for other in basins):
                basins.append(basin)
        return [self.errors.weighted(basin) for basin in basins]

    @cached_property
    def weights(self) -> Tensor:
        """Each basin's share of the posterior, by Laplace's approximation."""
        deviances = []
        for basin in self.basins:
            precisions, _ = basin.precision(self.noise_variance)
            at_fit = basin.deviance(basin.x, self.noise_variance)
            deviances.append(at_fit + precisions.log().sum(-1))
        return (-torch.cat(deviances)[:, 0] / 2).softmax(0)

    @cached_property
    def draws_by_basin(self) -> list[Tensor]:
        """Each basin's draws [1, m, d]."""
        stream = self._runs.scene.lasting.fork("calibration")
        return [parameter_draws.draw(basin, self.noise_variance, stream) for basin in self.basins]

    @cached_property
    def draws(self) -> Tensor:
        """Draws [1, m, d], of which each basin has its share."""
        counts = (self.weights * self.draws_by_basin[0].shape[1]).round().long().tolist()
        pairs = zip(self.draws_by_basin, counts, strict=True)
        return torch.cat([draws[:, :count] for draws, count in pairs], 1)

    @property
    def is_undetermined(self) -> Tensor:
        """Whether [d] each parameter's std by the data alone is over a quarter of its range."""
        precisions, axes = self.basins[0].precision(self.noise_variance, prior=0.1)
        if self._runs.tangent is not None:
            axes = self._runs.tangent @ axes
        return (axes.square() / precisions).sum(-1)[0] > UNDETERMINED**2

    @property
    def alternatives(self) -> list[Tensor]:
        """The fits [1, 1, d] of the other basins that have weight, and lie clear of the best."""
        best = self.basins[0]
        precisions, axes = best.precision(self.noise_variance)
        # This squared Mahalanobis distance is far in the tail of χ² with d degrees of freedom.
        clear = 4 * axes.shape[-1] + 25
        fits = []
        others = zip(self.basins[1:], self.draws_by_basin[1:], self.weights[1:], strict=True)
        for basin, draws, weight in others:
            distances = (((draws - best.x) @ axes).square() * precisions).sum(-1)
            if weight > _ALTERNATIVE_WEIGHT and distances.min() > clear:
                fits.append(basin.x)
        return fits

    @cached_property
    def is_settled(self) -> bool:
        """Whether the model's error is small beside the noise or rounding, where fits may lie."""
        return all(
            self._is_accurate(basin)
            for basin, weight in zip(self.basins, self.weights, strict=True)
            if weight > _NOTABLE_WEIGHT
        )

    @property
    def _runs(self) -> LeastSquares:
        return self.goodness.basin.runs

    def _is_accurate(self, basin: Basin) -> bool:
        runs = self._runs
        x = basin.spread(_PROBES, self.noise_variance, runs.scene.lasting)
        if basin.branch is not None:
            if basin.branch.ambiguity(x).sum() > _AMBIGUOUS:
                return False
            x = x.where(basin.branch.score(x)[..., None] > 0, basin.x)
        _, variance = basin.predict(x)
        squared_error = variance.sum(-1).quantile(0.75).item()
        is_exact = math.sqrt(squared_error) * runs.noise.mean().item() < 1e-6 * runs.misfit.size
        if is_exact or squared_error < _ROUGH * self.noise_variance.item():
            return True
        return self._is_harmless_on_ridge(basin, variance)

    def _is_harmless_on_ridge(self, basin: Basin, variance: Tensor) -> bool:
        """Whether the model's `variance` [1, m, r] moves each parameter by little of its spread."""
        pinned, is_ridge = basin.determined(self.noise_variance)
        if not (is_ridge and pinned.any()):
            return False
        sensitivity = pinned.mT @ torch.linalg.pinv(basin.weighted(basin.jacobian) @ pinned.mT)
        shifts = (variance @ sensitivity.square()).quantile(0.75, 1).sqrt()
        return bool((shifts <= _SHIFT * self.draws.std(1) + 1e-12).all())

"""The errors of all a calibration's outputs, and the weights that allow for them.

The best fit stays that of least squares. Errors that are correlated or systematic move it farther
than independent noise would, and the weights widen the posterior around it by just that much. The
letters are N values, r components of their model, and k directions that the parameters can move.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import torch
from numpy.polynomial import Chebyshev
from torch import Tensor

from gpsample.goals.calibration.basin import Basin
from gpsample.goals.calibration.error_model import FEWEST, Arrangement, OutputErrors
from gpsample.goals.calibration.goal import Match
from gpsample.goals.calibration.goodness_of_fit import EXACT, GoodnessOfFit
from gpsample_kernels.transfers import upload

_SURE = 10.0  # times the surrogate's squared error, for residuals to be the simulator's own
_FAINT = 0.01  # of a stated noise, under which residuals are of no account
_SLIGHT = 1e-3  # the share of a direction in an output, under which it absorbs nothing there


class _OutputFit(NamedTuple):
    """The orthonormal directions that the fit can move one output in, and that output's errors."""

    tangent: Tensor
    errors: OutputErrors


class _Excess(NamedTuple):
    """The errors that the fit has absorbed, by their principal directions."""

    ratios: Tensor  # [k]: their variances over that of independent noise
    directions: Tensor  # [N, k]


@dataclass(frozen=True, eq=False)
class FitErrors:
    """What the residuals of the fit whose `goodness` is given show, for one seed.

    Attributes:
        variance: That of independent noise, which is the least that any direction is given.
    """

    goodness: GoodnessOfFit
    variance: float

    @property
    def basin(self) -> Basin:
        """The basin of the best run."""
        return self.goodness.basin

    @property
    def outputs(self) -> dict[str, OutputErrors]:
        """The errors of each output, with a complex one as two."""
        return {name: fit.errors for name, fit in self._fits.items()}

    @cached_property
    def shaped(self) -> bool:
        """Whether the residuals follow a shape that no noise would.

        The parameters may even be able to remove it, if a bound or a constraint did not hold them.
        """
        removable = (self._residuals @ self._tangent).square().sum()
        chi2 = self._residuals.square().sum().item()
        is_held_back = removable > max(chi2 / 2, self._surrogate_squares(slice(None)), 1)
        if is_held_back and self.goodness.systematic.item():
            return True
        return any(errors.shaped for errors in self.outputs.values())

    @property
    def independent_share(self) -> float:
        """The number of independent values that would give χ² its scatter, as a share of N."""
        total = 0.0
        for name, errors in self.outputs.items():
            rho_squared = 0 if errors.discrepancy else errors.correlation**2
            total += len(self._rows(name)) * (1 + rho_squared) / (1 - rho_squared)
        return len(self._residuals) / total

    @property
    def widening(self) -> float:
        """The most by which a variance exceeds that of independent noise."""
        return 1.0 if self._excess is None else self._excess.ratios.max().item()

    def weighted(self, basin: Basin) -> Basin:
        """Return a `basin` of the same runs, with weights that allow for these errors.

        Changes that the fit's slopes do not span, which come of curvature, count as little as the
        least certain of those that they do.
        """
        if self._excess is None:
            return basin
        directions = basin.model.vectors @ self._excess.directions
        least_weight = self.widening**-0.5
        weights = directions * (self._excess.ratios.rsqrt() - least_weight) @ directions.mT
        weights.diagonal(dim1=1, dim2=2).add_(least_weight)
        return replace(basin, weights=weights)

    @cached_property
    def _excess(self) -> _Excess | None:
        """The absorbed errors of all the outputs; None if independent noise covers them."""
        count = self._tangent.shape[1]
        excess = self._tangent.new_zeros(count, count)
        for name, (tangent, errors) in self._fits.items():
            if errors.absorbed is not None:
                values, axes = torch.linalg.eigh(errors.absorbed / self.variance)
                shares = self._tangent[self._rows(name)].T @ tangent @ axes
                excess += shares * (values - 1).relu() @ shares.T
        if not excess.any():
            return None
        values, axes = torch.linalg.eigh(excess)
        return _Excess(ratios=1 + values.relu(), directions=self._tangent @ axes)

    @cached_property
    def _fits(self) -> dict[str, _OutputFit]:
        measurements = self.basin.runs.misfit.measurements
        names = dict.fromkeys(measurement.output for measurement in measurements)
        return {name: self._fit(name) for name in names}

    def _fit(self, name: str) -> _OutputFit:
        runs = self.basin.runs
        discrepancy = cast(Match, runs.scene.goal).discrepancy
        measurements = [
            measurement for measurement in runs.misfit.measurements if measurement.output == name
        ]
        stated = all(measurement.std is not None for measurement in measurements)
        rows = self._rows(name)
        tangent = _range_of(self._tangent[rows] * self._std_corrections(rows)[:, None], _SLIGHT)
        residuals = self._residuals[rows]
        residuals = residuals - tangent @ (residuals @ tangent)

        is_telling = residuals.square().sum() > self._negligible_squares(rows, stated)
        if is_telling and len(rows) - tangent.shape[1] >= FEWEST:
            layout = Arrangement.of(measurements, residuals.device)
            errors = OutputErrors.fit(
                residuals, tangent, layout, stated=stated, discrepancy=discrepancy
            )
        elif discrepancy:  # with nothing to show its size, it is taken to be as large as the noise
            absorbed = 2 * self.variance * tangent.T @ tangent
            errors = OutputErrors(discrepancy=True, absorbed=absorbed)
        else:
            errors = OutputErrors()
        return _OutputFit(tangent, errors)

    def _negligible_squares(self, rows: Tensor, stated: bool) -> float:
        """The sum of squares over these `rows`, under which residuals say nothing of the errors."""
        runs = self.basin.runs
        size = np.linalg.norm((runs.misfit.values / runs.misfit.scale)[rows.tolist()]).item()
        rounding = EXACT * size / runs.noise[0, 0, rows].mean().item()
        faint = len(rows) * _FAINT**2 if stated else 0
        return max(rounding**2, faint, self._surrogate_squares(rows))

    def _std_corrections(self, rows: Tensor) -> Tensor:
        """Factors for the tangent's `rows`, which take the noise out of it.

        Stds that were worked out from the measured values share their noise, and so do slopes in
        units of those stds. The parameters could then seem to explain the noise itself. Such stds
        are a closer function of the measured values than of the fitted ones, and are replaced by
        that function of the fitted ones.
        """
        runs = self.basin.runs
        indices = rows.tolist()
        unchanged = torch.ones_like(self._residuals[rows])
        log_stds = np.log(runs.misfit.scale[indices])
        if runs.misfit.relative[indices].any() or np.ptp(log_stds) == 0 or len(indices) < FEWEST:
            return unchanged
        simulated = runs.scale.simulated(self.basin.residuals * runs.noise)[0, 0, rows]
        floor = 1e-3 * np.exp(log_stds.min())
        measured = np.log(abs(runs.misfit.values[indices]) + floor)
        fitted = np.log(abs(simulated.cpu().numpy()) + floor)
        if not np.isfinite(fitted).all() or np.ptp(measured) == 0 or np.ptp(fitted) == 0:
            return unchanged

        # With `full`, NumPy does not warn of a fit that is poorly conditioned.
        degree = min(len(indices) // 3, 5)
        of_measured = Chebyshev.fit(measured, log_stds, degree, full=True)[0]
        of_fitted = Chebyshev.fit(fitted, log_stds, degree, full=True)[0]
        if 2 * np.std(of_measured(measured) - log_stds) >= np.std(of_fitted(fitted) - log_stds):
            return unchanged
        factors = np.exp((of_measured(measured) - of_measured(fitted)).clip(-1, 1))
        return upload(torch.from_numpy(factors), unchanged.device)

    def _rows(self, name: str) -> Tensor:
        """The rows of the output `name` among the N values."""
        masks = [
            np.full(len(measurement.values), measurement.output == name)
            for measurement in self.basin.runs.misfit.measurements
        ]
        rows = np.flatnonzero(np.concatenate(masks))
        return upload(torch.from_numpy(rows), self._residuals.device)

    @cached_property
    def _residuals(self) -> Tensor:
        return self.basin.residuals[0, 0]

    @cached_property
    def _tangent(self) -> Tensor:
        """A basis [N, k] of the changes by which the parameters move residuals beyond the noise."""
        slopes = (self.basin.jacobian @ self.basin.model.vectors)[0].nan_to_num(0, 0, 0)
        return _range_of(slopes.T, min(self.variance, 1) ** 0.5)

    def _surrogate_squares(self, rows: Tensor | slice) -> float:
        """The sum of squares over these `rows` that the surrogate's own error could explain."""
        model = self.basin.model
        _, variance = model.by_component(self.basin.x)
        return _SURE * (variance @ model.vectors[..., rows].square()).sum().item()


def _range_of(matrix: Tensor, least: float) -> Tensor:
    """The left singular vectors of `matrix` whose singular values exceed `least`."""
    vectors, singular, _ = torch.linalg.svd(matrix, full_matrices=False)
    return vectors[:, singular > least]

"""The errors of all a calibration's outputs, and the weights that allow for them.

The best fit stays that of least squares. Errors that are correlated or systematic move it farther
than independent noise would, and the weights widen the posterior around it by just that much. The
letters are N values, r components of their model, and k directions that the parameters can move.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import torch
from numpy.polynomial import Chebyshev
from torch import Tensor

from gpsample.goals.calibration.error_model import FEWEST, Arrangement, OutputErrors
from gpsample.goals.calibration.goal import Match
from gpsample.goals.calibration.least_squares import EXACT, Basin
from gpsample_kernels.transfers import upload

_SURE = 10.0  # times the surrogate's squared error, for residuals to be the simulator's own
_FAINT = 0.01  # of a stated noise, under which residuals are of no account
_SLIGHT = 1e-3  # the share of a direction in an output, under which it absorbs nothing there


@dataclass(frozen=True, eq=False)
class FitErrors:
    """What the residuals at the fit of a `basin` show, for one seed.

    Attributes:
        variance: That of independent noise, which is the least that any direction is given.
    """

    basin: Basin
    variance: float

    @property
    def outputs(self) -> dict[str, OutputErrors]:
        """The verdict on each output, with a complex one as two."""
        return {name: errors for name, (_, errors) in self._fits.items()}

    @cached_property
    def shaped(self) -> bool:
        """Whether the residuals follow a shape that no noise would.

        The parameters may even be able to remove it, if a bound or a constraint did not hold them.
        """
        removable = (self._residuals @ self._tangent).square().sum()
        held_back = removable > max(self._residuals.square().sum().item() / 2, self._unsure, 1)
        if held_back and self.basin.runs.systematic.item():
            return True
        return any(errors.shaped for errors in self.outputs.values())

    @property
    def independent_share(self) -> float:
        """The number of independent values that would give χ² its scatter, as a share of N."""
        total = 0.0
        for name, errors in self.outputs.items():
            square = 0 if errors.discrepancy else errors.correlation**2
            total += len(self._rows(name)) * (1 + square) / (1 - square)
        return len(self._residuals) / total

    @property
    def widening(self) -> float:
        """The most by which a variance exceeds that of independent noise."""
        return 1.0 if self._excess is None else self._excess[0].max().item()

    def weighted(self, basin: Basin) -> Basin:
        """A `basin` of the same runs, with weights that allow for these errors.

        Changes that the fit's slopes do not span, which come of curvature, count as little as the
        least certain of those that they do.
        """
        if self._excess is None:
            return basin
        ratios, directions = self._excess
        directions = basin.model.vectors @ directions
        least = self.widening**-0.5
        weights = directions * (ratios.rsqrt() - least) @ directions.mT
        weights.diagonal(0, 1, 2).add_(least)
        return replace(basin, weights=weights)

    @cached_property
    def _excess(self) -> tuple[Tensor, Tensor] | None:
        """The absorbed errors' variances [k] over `variance`, and their directions [N, k]."""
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
        return 1 + values.relu(), self._tangent @ axes

    @cached_property
    def _fits(self) -> dict[str, tuple[Tensor, OutputErrors]]:
        names = dict.fromkeys(each.output for each in self.basin.runs.misfit.measurements)
        return {name: self._fit(name) for name in names}

    def _fit(self, name: str) -> tuple[Tensor, OutputErrors]:
        """The orthonormal directions that the fit can move this output in, and its errors."""
        runs = self.basin.runs
        discrepancy = cast(Match, runs.scene.goal).discrepancy
        measurements = [each for each in runs.misfit.measurements if each.output == name]
        stated = all(each.std is not None for each in measurements)
        rows = self._rows(name)
        tangent = _range_of(self._tangent[rows] * self._steadying(rows)[:, None], _SLIGHT)
        residuals = self._residuals[rows]
        residuals = residuals - tangent @ (residuals @ tangent)

        size = np.linalg.norm((runs.misfit.values / runs.misfit.scale)[rows.tolist()])
        rounding = EXACT * size / runs.noise[0, 0, rows].mean().item()
        faint = stated * len(rows) * _FAINT**2
        unsure = self._unsure_in(rows)
        is_telling = residuals.square().sum() > max(rounding**2, faint, unsure)
        if is_telling and len(rows) - tangent.shape[1] >= FEWEST:
            layout = Arrangement.of(measurements, residuals.device)
            return tangent, OutputErrors.fit(residuals, tangent, layout, stated, discrepancy)
        if discrepancy:  # with nothing to show its size, it is taken to be as large as the noise
            absorbed = 2 * self.variance * tangent.T @ tangent
            return tangent, OutputErrors(discrepancy=True, absorbed=absorbed)
        return tangent, OutputErrors()

    def _steadying(self, rows: Tensor) -> Tensor:
        """Factors for the tangent's `rows`, which take the noise out of it.

        Stds that were worked out from the measured values share their noise, and so do slopes in
        units of those stds. The parameters could then seem to explain the noise itself. Such stds
        are a closer function of the measured values than of the fitted ones, and are replaced by
        that function of the fitted ones.
        """
        runs = self.basin.runs
        ours = rows.tolist()
        unchanged = torch.ones_like(self._residuals[rows])
        stds = np.log(runs.misfit.scale[ours])
        if runs.misfit.relative[ours].any() or np.ptp(stds) == 0 or len(ours) < FEWEST:
            return unchanged
        simulated = runs.scale.simulated(self.basin.residuals * runs.noise)[0, 0, rows]
        measured, fitted = (
            np.log(abs(values) + 1e-3 * np.exp(stds.min()))
            for values in (runs.misfit.values[ours], simulated.cpu().numpy())
        )
        if not np.isfinite(fitted).all() or np.ptp(measured) == 0 or np.ptp(fitted) == 0:
            return unchanged
        degree = min(len(ours) // 3, 5)
        law, rival = (Chebyshev.fit(y, stds, degree, full=True)[0] for y in (measured, fitted))
        if 2 * np.std(law(measured) - stds) >= np.std(rival(fitted) - stds):
            return unchanged
        factors = np.exp((law(measured) - law(fitted)).clip(-1, 1))
        return upload(torch.from_numpy(factors), unchanged.device)

    def _rows(self, name: str) -> Tensor:
        measurements = self.basin.runs.misfit.measurements
        is_ours = [np.full(len(each.values), each.output == name) for each in measurements]
        rows = np.flatnonzero(np.concatenate(is_ours))
        return upload(torch.from_numpy(rows), self._residuals.device)

    @cached_property
    def _residuals(self) -> Tensor:
        return self.basin.residuals[0, 0]

    @cached_property
    def _tangent(self) -> Tensor:
        """[N, k], of the changes by which the parameters can move a residual beyond the noise."""
        slopes = (self.basin.jacobian @ self.basin.model.vectors)[0].nan_to_num(0, 0, 0)
        return _range_of(slopes.T, min(self.variance, 1) ** 0.5)

    @property
    def _unsure(self) -> float:
        return self._unsure_in(slice(None))

    def _unsure_in(self, rows: Tensor | slice) -> float:
        """The sum of squares over these `rows` that the surrogate's own error could explain."""
        model = self.basin.model
        variance = model.by_component(self.basin.x)[1] @ model.vectors[..., rows].square()
        return _SURE * variance.sum().item()


def _range_of(matrix: Tensor, least: float) -> Tensor:
    """The left singular vectors of `matrix` whose singular values exceed `least`."""
    vectors, singular, _ = torch.linalg.svd(matrix, full_matrices=False)
    return vectors[:, singular > least]

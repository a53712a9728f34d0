"""A Gaussian process with nothing to fit: a radial kernel, a mean of 0 and a variance of 1."""

from typing import Any

import torch
from torch import Tensor

from gpsample_kernels import correlations, gls, linalg
from gpsample_kernels.autodiff import tracked
from gpsample_kernels.cholesky import nugget_cholesky
from gpsample_kernels.compiled_prediction import CompiledKernel, CompiledPredictor
from gpsample_kernels.radial_kernels import KINDS, RadialKernel
from gpsample_kernels.transfers import constant


class SimpleProcess:
    """The posterior given `y` [b, l] at the first l of the points `z` [b, n, d], in lengthscales.

    The other points are pending: they lower the variance, and leave the mean as it is.
    """

    def __init__(self, kernel: RadialKernel, z: Tensor, y: Tensor, nugget: float) -> None:
        self._kernel = kernel
        self._z = z
        factor = nugget_cholesky(correlations.radial_matrix(z, kernel), nugget)
        self._kriging = gls.SimpleKriging.fit(factor, y[..., None])

    def moments(self, z: Tensor, memo: dict[str, Any] | None = None) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance [b, m] at `z` [b, m, d].

        Args:
            memo: As for `CompiledPredictor.moments_again`, if these points will be asked again.
        """
        if tracked(z, self._z) or not CompiledKernel.suits(self._z):
            return self._in_torch(z)
        predictor = self._compiled()
        if not predictor.kernel.takes(z):
            return self._in_torch(z)
        mean, std = predictor.moments(z) if memo is None else predictor.moments_again(z, memo)
        return mean, std.square_()

    def _in_torch(self, z: Tensor) -> tuple[Tensor, Tensor]:
        explained = self._kriging.explained(correlations.radial(self._z, z, self._kernel).mT)
        return self._kriging.mean(explained)[..., 0], gls.remaining_variance(1, explained)

    def _compiled(self) -> CompiledPredictor:
        """It is ordinary Kriging in which the trend's term is zero."""
        factor, white_y = self._kriging
        zero = constant((0,), white_y)
        one = constant((1,), white_y)
        solution = gls.Solution(
            factor=factor,
            white_terms=torch.zeros_like(white_y),
            trend_factor=one,
            coefficients=zero[None],
            weights=linalg.solve_triangular(factor.mT, white_y, upper=True),
            misfit=zero,
        )
        unit_lengths = torch.zeros_like(self._z[..., 0, :])
        kernel = CompiledKernel.of((KINDS.index(self._kernel),), unit_lengths, self._z)
        return CompiledPredictor.of(
            kernel, mask=None, solution=solution, term=zero, units=(zero, one, one), plain=None
        )

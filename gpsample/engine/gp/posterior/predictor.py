"""Exact Kriging as a pure function of the points (Sacks et al. 1989)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.gp.data import Trend
from gpsample.engine.gp.data.known import MeanFunction
from gpsample.engine.gp.kernels.families import Kernel
from gpsample_kernels import gls


@dataclass(frozen=True, eq=False)
class ExactPredictor:
    """mean = shift + scale·(fᵀβ + rᵀw), and variance = σ²·(k − ‖L⁻¹r‖² + ‖u‖²).

    r holds a point's correlations with the `rows`, f its trend terms, and u the error of the
    estimated trend. The state is whole when it is made, and no branch depends on a tensor's value.
    """

    family: Kernel
    theta: Tensor  # [..., p]
    rows: Tensor  # [..., n, d], as the kernel takes them
    mask: Tensor | None  # [..., n]
    trend: Trend
    solution: gls.Solution  # L, β and w
    shift: Tensor  # [..., 1]
    scale: Tensor  # [..., 1]
    sigma: Tensor  # [..., 1]
    formula: MeanFunction | None = None  # a known function that the mean adds

    def __call__(self, x: Tensor) -> Prediction:
        """The mean and std [..., m] at `x` [..., m, d]."""
        cross, terms = self.relate(x)
        prior = self.family.diagonal(x, self.theta)
        relative = gls.variance(self.solution, cross, terms, prior).clamp_min(gls.LEAST_VARIANCE)
        return Prediction(self.mean(x, cross, terms), relative.sqrt() * self.sigma)

    def relate(self, x: Tensor, exact: bool = False) -> tuple[Tensor, Tensor]:
        """r [..., m, n] and f [..., m, t] at `x`. `exact` keeps the digits of near-duplicates."""
        cross = self.family(x, self.rows, self.theta, exact)
        return cross if self.mask is None else cross * self.mask[..., None, :], self.trend(x)

    def mean(self, x: Tensor, cross: Tensor, terms: Tensor) -> Tensor:
        """The mean [..., m] at `x`, from r and f."""
        return torch.addcmul(self.level(x), self.scale, gls.mean(self.solution, cross, terms))

    def level(self, x: Tensor) -> Tensor:
        """The part [..., m or 1] of the mean at `x` that is not Kriged."""
        return self.shift if self.formula is None else self.shift + self.formula(x)

    def factors(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """L⁻¹r [..., n, m] and u [..., t, m] at `x`, which make up its posterior covariance."""
        return gls.covariance_factors(self.solution, *self.relate(x))

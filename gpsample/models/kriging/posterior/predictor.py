"""Exact Kriging as a pure function of the points (Sacks et al. 1989)."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsample.core import Prediction
from gpsample.models.kriging.data import Trend
from gpsample.models.kriging.data.known import MeanFunction
from gpsample.models.kriging.kernels.families import Family
from gpsample_kernels import gls
from gpsample_kernels.cholesky import add_diagonal


@dataclass(frozen=True, eq=False)
class ExactPredictor:
    """mean = shift + scale·(fᵀβ + rᵀw), and variance = σ²·(k − ‖L⁻¹r‖² + ‖u‖²).

    r holds a point's correlations with the `rows`, f its trend terms, and u the error of the
    estimated trend. The state is whole when it is made, and no branch depends on a tensor's value.
    """

    family: Family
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

    def padded(self, size: int) -> "ExactPredictor":
        """The same predictor with `size` rows, of which the new ones are masked."""
        fit, n = self.solution, self.rows.shape[-2]
        index, more = torch.arange(max(size, n), device=self.rows.device), max(size - n, 0)
        mask = (index < n).expand(*self.rows.shape[:-2], -1)
        mask = mask if self.mask is None else pad(self.mask, (0, more))
        factor = add_diagonal(pad(fit.factor, (0, more, 0, more)), index >= n)
        terms, weights = (pad(field, (0, 0, 0, more)) for field in (fit.white_terms, fit.weights))
        solution = fit._replace(factor=factor, white_terms=terms, weights=weights)
        return replace(
            self, rows=self.rows[..., index.clamp_max(n - 1), :], mask=mask, solution=solution
        )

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

"""Exact Kriging as a pure function of the points (Sacks et al. 1989)."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.gp.data.known import MeanFunction
from gpsample.engine.gp.data.trends import Trend
from gpsample.engine.gp.kernels.families import Kernel
from gpsample_kernels import cached_with_graph, gls
from gpsample_kernels.floors import LEAST_VARIANCE


@dataclass(frozen=True, eq=False)
class ExactPredictor:
    """mean = shift + scale·(fᵀβ + rᵀw), and variance = σ²·(k − ‖L⁻¹r‖² + ‖u‖²).

    r holds a point's correlations with the n `rows`, k that with itself, f its t trend terms, and
    u the error of the estimated trend. A call can be traced, as it computes nothing lazily and no
    branch depends on a tensor's value.
    """

    family: Kernel
    theta: Tensor  # [..., p], the kernel's parameters
    rows: Tensor  # [..., n, d], the samples as the kernel takes them
    mask: Tensor | None  # [..., n]
    trend: Trend
    solution: gls.Solution  # L, β and w
    shift: Tensor  # [..., 1]
    scale: Tensor  # [..., 1]
    sigma: Tensor  # [..., 1]
    formula: MeanFunction | None = None  # a known function that the mean adds

    def __call__(self, x: Tensor) -> Prediction:
        """Return the mean and std [..., m] at `x` [..., m, d]."""
        cross, terms = self.cross_and_terms(x)
        prior = self.family.diagonal(x, self.theta)
        variance = gls.variance(self.solution, cross, terms, prior).clamp_min(LEAST_VARIANCE)
        return Prediction(self.mean(x, cross, terms), variance.sqrt() * self.sigma)

    def cross_and_terms(self, x: Tensor, exact: bool = False) -> tuple[Tensor, Tensor]:
        """Return the cross-correlations r [..., m, n] and the trend terms f [..., m, t] at `x`.

        With `exact`, distances keep their digits between near-duplicates.
        """
        cross = self.family(x, self.rows, self.theta, exact)
        if self.mask is not None:
            cross = cross * self.mask[..., None, :]
        return cross, self.trend(x)

    @cached_with_graph
    def correlations(self) -> Callable[[Tensor], Tensor]:
        """The map from points to their correlations [..., m, n], with masked samples too.

        It is for many calls, and for weights that are zero at a masked sample.
        """
        return self.family.with_samples(self.rows, self.theta)

    def mean(self, x: Tensor, cross: Tensor, terms: Tensor) -> Tensor:
        """Return the mean [..., m] at `x`, from its `cross_and_terms`."""
        return torch.addcmul(self.offset(x), self.scale, gls.mean(self.solution, cross, terms))

    def offset(self, x: Tensor) -> Tensor:
        """Return the part [..., m or 1] of the mean at `x` that is not Kriged."""
        return self.shift if self.formula is None else self.shift + self.formula(x)

    def covariance_factors(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return L⁻¹r [..., n, m] and u [..., t, m] at `x`, of which covariances are made."""
        cross, terms = self.cross_and_terms(x)
        return gls.covariance_factors(self.solution, cross, terms)

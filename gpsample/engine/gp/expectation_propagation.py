"""A normal approximation to a Gaussian process of which only the signs at n samples are known.

It is expectation propagation (Rasmussen and Williams 2006, 3.6), with all sites updated at once.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.special import log_ndtr

from gpsample.core import Prediction
from gpsample_kernels import linalg

NUGGET = 1e-7  # the variance of the noise that is added before the sign is taken
_DAMPING = 0.7  # the share of its update that a site takes in a round
_WELL_INSIDE = 2.0  # stds from the border, from which a sample begins to count as well on its side


@dataclass(frozen=True, eq=False)
class SignPosterior:
    """The prior, times a normal site in place of each sign.

    Attributes:
        matrix: K [..., n, n], the prior covariance.
        signs: [..., n], 1 or −1; 0 for a sample that is left out.
        precision: τ̃ [..., n], of each site.
        shift: ν̃ [..., n], each site's precision times its mean.
    """

    matrix: Tensor
    signs: Tensor
    precision: Tensor
    shift: Tensor

    @classmethod
    def fit(cls, matrix: Tensor, signs: Tensor, rounds: int) -> "SignPosterior":
        """Return the approximation after so many `rounds` of updates, starting from the prior."""
        zero = matrix.new_zeros(matrix.shape[:-1])
        posterior = cls(matrix, signs, precision=zero, shift=zero)
        for _ in range(rounds):
            posterior = posterior._updated()
        return posterior

    @cached_property
    def whitening(self) -> Tensor:
        """W [..., n, n], where WᵀW is the inverse of K plus the sites' variances."""
        return linalg.solve_triangular(self._factor, self._root[..., 0].diag_embed(), upper=False)

    @cached_property
    def weights(self) -> Tensor:
        """[..., n, 1], by which a point's covariances with the samples add up to its mean."""
        return self._unexplained(self.shift[..., None])

    @cached_property
    def amplitude_row(self) -> Tensor:
        """A further row [..., 1, n] of the `whitening`, which holds the function's amplitude fixed.

        Signs say nothing of a function's amplitude, so its posterior is a cone. A normal
        approximation lets the amplitude pass through 0, which would flip every sign with a chance
        of about 1%. The row conditions on the function's projection onto its mean, and so leaves
        only the uncertainty of where it changes sign.
        """
        direction = self._unexplained(self.weights)
        variance = (self.weights * (self.matrix @ direction)).sum(-2, keepdim=True)
        return (direction * variance.clamp_min(1e-12).rsqrt()).mT

    @property
    def left_out(self) -> Tensor:
        """The mean over the std [..., n] at each sample without its sign, at a fixed amplitude."""
        mean, std = self._cavities
        of_amplitude = (self.amplitude_row @ self.matrix)[..., 0, :].square()
        return mean / (std.square() - of_amplitude).clamp_min(NUGGET).sqrt()

    def with_skew_correction(self, strength: Tensor) -> "SignPosterior":
        """Return the same mean, with less variance at the samples that are well on their side.

        Among many samples of one sign, the true posterior is skewed away from 0. A normal one has
        0 only about three stds away, however many they are. So each such sample is taken to have
        shown its value, with a variance of that value's square over `strength` [..., 1].
        """
        mean = self._mean
        is_well_inside = (self.signs * self.left_out - _WELL_INSIDE).clamp(0, 1)
        added = strength * is_well_inside / mean.square().clamp_min(NUGGET)
        return replace(self, precision=self.precision + added, shift=self.shift + added * mean)

    def log_likelihood(self, outliers: int) -> Tensor:
        """Return ln P [...] of the signs, without the `outliers` that the rest predict worst."""
        mean, std = self._cavities
        log_chance = log_ndtr(self._margins) * self.signs.abs()
        precision_ratio = self.precision * std.square()  # of each site to its cavity
        misfit = self.precision * mean.square() - self.shift * (2 * mean + self.shift * std**2)
        of_sites = (
            self.shift * self._mean + precision_ratio.log1p() + misfit / (1 + precision_ratio)
        )
        log_pivots = self._factor.diagonal(dim1=-2, dim2=-1).log()
        total = (log_chance + of_sites / 2 - log_pivots).sum(-1)
        return total - log_chance.topk(outliers, largest=False).values.sum(-1)

    @cached_property
    def _factor(self) -> Tensor:
        """The Cholesky factor of I + √τ̃·K·√τ̃, whose eigenvalues are all at least 1."""
        scaled = (self._root * self.matrix).mul_(self._root.mT)
        scaled.diagonal(dim1=-2, dim2=-1).add_(1)
        return torch.linalg.cholesky_ex(scaled.mT).L  # which is the same, in LAPACK's order

    @cached_property
    def _root(self) -> Tensor:
        """√τ̃, as [..., n, 1]."""
        return self.precision.sqrt()[..., None]

    @cached_property
    def _mean(self) -> Tensor:
        """The posterior mean [..., n] at the samples."""
        return (self.matrix @ self.weights)[..., 0]

    @cached_property
    def _cavities(self) -> Prediction:
        """The mean and std [..., n] at each sample, without its site."""
        white = linalg.solve_triangular(self._factor, self._root * self.matrix, upper=False)
        explained = torch.linalg.vecdot(white, white, dim=-2)
        variance = (self.matrix.diagonal(dim1=-2, dim2=-1) - explained).clamp_min(1e-14)
        cavity_share = (1 - variance * self.precision).clamp_min(1e-6)  # of the whole precision
        mean = (self._mean - variance * self.shift) / cavity_share
        return Prediction(mean, (variance / cavity_share).sqrt())

    @property
    def _margins(self) -> Tensor:
        """[..., n], the stds by which each cavity is on the side of its sign."""
        mean, std = self._cavities
        return self.signs * mean / (std.square() + NUGGET).sqrt()

    def _unexplained(self, columns: Tensor) -> Tensor:
        """c − WᵀWKc for the `columns` c [..., n, 1]."""
        solved = linalg.cholesky_solve(self._factor, self._root * (self.matrix @ columns))
        return columns.addcmul(self._root, solved, value=-1)

    def _updated(self) -> "SignPosterior":
        """With each site moved towards the one that matches the truncated cavity's moments."""
        mean, std = self._cavities
        noisy_variance = std.square() + NUGGET
        margins = self._margins
        mills = inverse_mills_ratio(margins) * self.signs.abs()
        # These are the derivatives of ln Φ(margin) in the cavity's mean, with the second negated.
        slope = self.signs * mills / noisy_variance.sqrt()
        curvature = mills * (margins + mills) / noisy_variance
        variance_left = (1 - std.square() * curvature).clamp_min(1e-6)  # as a share of the cavity's
        return SignPosterior(
            self.matrix,
            self.signs,
            precision=self.precision.lerp(curvature / variance_left, _DAMPING),
            shift=self.shift.lerp((slope + mean * curvature) / variance_left, _DAMPING),
        )


def inverse_mills_ratio(z: Tensor) -> Tensor:
    """Return φ(z)/Φ(z), for the standard normal density φ and distribution function Φ."""
    return (-z.square() / 2 - math.log(2 * math.pi) / 2 - log_ndtr(z)).exp()

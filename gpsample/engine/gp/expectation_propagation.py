"""A normal approximation to a Gaussian process of which only the signs at n samples are known.

It is expectation propagation (Rasmussen and Williams 2006, 3.6), with all sites updated at once.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample_kernels import linalg

NUGGET = 1e-7  # the variance of the noise that is added before the sign is taken
_DAMPING = 0.7
_SURE = 2.0  # stds, from which a sample begins to count as well on its side


@dataclass(frozen=True, eq=False)
class SignPosterior:
    """The prior covariance `matrix` [..., n, n], times a normal site in place of each sign.

    Attributes:
        signs: [..., n], 1 or −1; 0 for a sample that is left out.
        precision: [..., n], of each site.
        shift: [..., n], each site's precision times its mean.
    """

    matrix: Tensor
    signs: Tensor
    precision: Tensor
    shift: Tensor

    @classmethod
    def fit(cls, matrix: Tensor, signs: Tensor, rounds: int) -> "SignPosterior":
        """The approximation after so many `rounds` of updates, starting from the prior."""
        nothing = matrix.new_zeros(matrix.shape[:-1])
        posterior = cls(matrix, signs, precision=nothing, shift=nothing)
        for _ in range(rounds):
            posterior = posterior._updated()
        return posterior

    @cached_property
    def whitening(self) -> Tensor:
        """W [..., n, n], where WᵀW is the inverse of the `matrix` plus the sites' variances."""
        root = self.precision.sqrt().diag_embed()
        return linalg.solve_triangular(self._factor, root, upper=False)

    @cached_property
    def weights(self) -> Tensor:
        """[..., n, 1], by which the covariances with the samples add up to the mean."""
        return self._less_explained(self.shift[..., None])

    @cached_property
    def size_row(self) -> Tensor:
        """A further row [..., 1, n] of the `whitening`, which holds the function's size fixed.

        Signs say nothing of a function's size, so its posterior is a cone. A normal approximation
        lets that size pass through 0, which would flip every sign with a chance of about 1%. The
        row conditions on the function's projection onto its mean, and so leaves only the doubt of
        where it changes sign.
        """
        direction = self._less_explained(self.weights)
        variance = (self.weights * (self.matrix @ direction)).sum(-2, keepdim=True)
        return (direction * variance.clamp_min(1e-12).rsqrt()).mT

    @property
    def left_out(self) -> Tensor:
        """The mean over the std [..., n] at each sample without its sign, at that fixed size."""
        mean, std = self._cavities
        of_size = (self.size_row @ self.matrix)[..., 0, :].square()
        return mean / (std.square() - of_size).clamp_min(NUGGET).sqrt()

    def with_firm_signs(self, firmness: Tensor) -> "SignPosterior":
        """The same mean, with less variance at the samples that are well on their side.

        Among many samples of one sign, the true posterior is skewed away from 0. A normal one has
        0 only about three stds away, however many they are. So each such sample is taken to have
        shown its value, with a variance of that value's square over `firmness` [..., 1].
        """
        mean = (self.matrix @ self.weights)[..., 0]
        on_its_side = (self.signs * self.left_out - _SURE).clamp(0, 1)
        added = firmness * on_its_side / mean.square().clamp_min(NUGGET)
        return replace(self, precision=self.precision + added, shift=self.shift + added * mean)

    def log_likelihood(self, pardon: int) -> Tensor:
        """ln P [...] of the signs, but for the `pardon` that the others predict worst."""
        mean, std = self._cavities
        log_chance = torch.special.log_ndtr(self._margins) * self.signs.abs()
        gain = self.precision * std.square()
        misfit = self.precision * mean.square() - self.shift * (2 * mean + self.shift * std**2)
        fitted = (self.matrix @ self.weights)[..., 0]
        of_sites = (self.shift * fitted + gain.log1p() + misfit / (1 + gain)) / 2
        total = (log_chance + of_sites - self._factor.diagonal(0, -2, -1).log()).sum(-1)
        return total - log_chance.topk(pardon, largest=False).values.sum(-1)

    @cached_property
    def _factor(self) -> Tensor:
        root = self.precision.sqrt()
        scaled = root[..., None] * self.matrix * root[..., None, :]
        return torch.linalg.cholesky_ex(scaled + torch.ones_like(root).diag_embed()).L

    @cached_property
    def _cavities(self) -> Prediction:
        """The mean and std [..., n] at each sample, without its own site."""
        explained = (self.whitening @ self.matrix).square().sum(-2)
        variance = (self.matrix.diagonal(0, -2, -1) - explained).clamp_min(1e-14)
        others = (1 - variance * self.precision).clamp_min(1e-6)
        mean = (self.matrix @ self.weights)[..., 0] - variance * self.shift
        return Prediction(mean / others, (variance / others).sqrt())

    @property
    def _margins(self) -> Tensor:
        """[..., n], the stds by which each cavity is on the side of its sign."""
        mean, std = self._cavities
        return self.signs * mean / (std.square() + NUGGET).sqrt()

    def _less_explained(self, columns: Tensor) -> Tensor:
        """c − WᵀWKc for the `columns` c [..., n, 1]."""
        return columns - self.whitening.mT @ (self.whitening @ (self.matrix @ columns))

    def _updated(self) -> "SignPosterior":
        """With each site moved towards the one that gives the moments of the cut-off cavity."""
        mean, std = self._cavities
        total = std.square() + NUGGET
        margins = self._margins
        pull = hazard(margins) * self.signs.abs()
        curvature = pull * (margins + pull) / total
        kept = (1 - std.square() * curvature).clamp_min(1e-6)
        shift = (self.signs * pull / total.sqrt() + mean * curvature) / kept
        return SignPosterior(
            self.matrix,
            self.signs,
            precision=self.precision.lerp(curvature / kept, _DAMPING),
            shift=self.shift.lerp(shift, _DAMPING),
        )


def hazard(z: Tensor) -> Tensor:
    """φ(z)/Φ(z)."""
    return (-z.square() / 2 - math.log(2 * math.pi) / 2 - torch.special.log_ndtr(z)).exp()

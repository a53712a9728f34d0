"""A shared process's posterior once each component has its own ratio of noise to signal.

Noise is alike in all the components, but their signals are not. So component j has ρ_j times the
relative noise for which the matrix was factorised. One rotation of the whitened samples makes the
noise's part ν of their covariance diagonal, and no further factorisation is needed.

The letters are b seeds, m neighbours of the centre, c points and r components.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gpsample_kernels import gls

_LEAST_RATIO = 1e-6
_MOST_RATIO = 1e3


class ComponentNoise(NamedTuple):
    """The corrections that give each component its own noise."""

    rotation: Tensor  # [b, m, m]
    gains: Tensor  # [b, m, r]: 1 / (1 − ν + ρν)
    centre_covariance: Tensor  # [b, m, r]: ρ − 1 times the rotated one with the centre's noise
    noise: Tensor  # [b, 1, r]: ρ times its variance
    signal: Tensor  # [b, 1, r]: each component's process variance

    @classmethod
    def of(
        cls, kriging: gls.SimpleKriging, used: Tensor, noise: Tensor, value_noise: Tensor
    ) -> "ComponentNoise":
        """Return the corrections to a `kriging` of the changes at the `used` [b, m] neighbours.

        Args:
            noise: [b, 1, 1], the variance with which it was factorised, in the kernel's units.
            value_noise: [b, 1, 1], the variance of the noise in one value, in the values' units.
        """
        ones = used[..., None].to(noise)
        # The centre's noise enters every change, and each neighbour's only its own.
        loadings = noise.sqrt() * torch.cat([ones, ones[..., 0].diag_embed()], -1)
        white_loadings = gls.whiten(kriging.factor, loadings)
        noise_covariance = (white_loadings @ white_loadings.mT).nan_to_num(0, 0, 0)
        noise_shares, rotation = torch.linalg.eigh(noise_covariance)
        noise_shares = noise_shares.clamp(0, 1)[..., None]

        signal_dof = (ones.sum(1, keepdim=True) - noise_shares.sum(1, keepdim=True)).clamp_min(1)
        signal = kriging.white_y.square().sum(1, keepdim=True) / signal_dof
        ratio = (value_noise / (noise * signal).clamp_min(1e-300)).clamp(_LEAST_RATIO, _MOST_RATIO)
        return cls(
            rotation=rotation,
            gains=1 / (1 + (ratio - 1) * noise_shares),
            centre_covariance=(ratio - 1) * noise.sqrt() * (rotation.mT @ white_loadings[..., :1]),
            noise=ratio * noise,
            signal=signal,
        )

    def corrected(self, kriging: gls.SimpleKriging) -> tuple[gls.SimpleKriging, Tensor]:
        """Return the `kriging` with a corrected mean, and an offset [b, 1, r] to add to that."""
        rotated = self.gains * (self.rotation.mT @ kriging.white_y)
        offset = (self.centre_covariance * rotated).sum(1, keepdim=True)
        return kriging._replace(white_y=self.rotation @ rotated), offset

    def variance(self, explained: Tensor, prior: Tensor) -> Tensor:
        """Return each component's variance [b, c, r].

        `explained` [b, m, c] holds the whitened covariances, and `prior` [b, c, 1] the variance.
        """
        rotated = explained.mT @ self.rotation
        by_centre = self.gains * self.centre_covariance
        # This is Σ gains·(rotated + centre_covariance)², without a tensor [b, c, m, r].
        reduction = (
            rotated.square() @ self.gains
            + 2 * rotated @ by_centre
            + (by_centre * self.centre_covariance).sum(1, keepdim=True)
        )
        return (prior + self.noise - reduction).clamp_min(0) * self.signal

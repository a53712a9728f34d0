"""The sparse axis-aligned subspace prior on the lengthscales (Eriksson and Jankowiak 2021).

τ is half-Cauchy(0.1), and each (spanᵢ/ℓᵢ)² is half-Cauchy(τ). The chains move in ln τ and in the
logarithms uᵢ of those squares over τ, which are independent under the prior. Their position is a
fit's parameters with u in the place of ln ℓ, and then ln τ.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample_kernels.hamiltonian import Energy

_LOG_SHRINKAGE = math.log(0.1)
_TAIL = 16  # from the middle of a log-half-Cauchy, beyond which lies 1e-7 of it


@dataclass(frozen=True, eq=False)
class SparsePrior:
    """That prior, for inputs whose spans have the logarithms `log_span` [g, 1, d]."""

    log_span: Tensor

    @property
    def dim(self) -> int:
        """The number of inputs."""
        return self.log_span.shape[-1]

    def position(self, parameters: Tensor) -> Tensor:
        """Return a position [g, c, p + 1] for these `parameters` [g, c, p], with a likely τ."""
        log_squares = 2 * (self.log_span - parameters[..., : self.dim])
        log_tau = log_squares.mean(-1, keepdim=True).clamp_max(_LOG_SHRINKAGE)
        return torch.cat([log_squares - log_tau, parameters[..., self.dim :], log_tau], -1)

    def parameters(self, position: Tensor) -> Tensor:
        """Return the parameters [g, c, p] at a `position` [g, c, p + 1]."""
        log_squares = position[..., : self.dim] + position[..., -1:]
        log_lengthscale = self.log_span.add(log_squares, alpha=-0.5)
        return torch.cat([log_lengthscale, position[..., self.dim : -1]], -1)

    def bounds(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """Return the bounds [g, 1, p + 1] of a position, given those of the parameters.

        They meet where those of the lengthscales do, as for outputs that are constant.
        """
        is_fixed = (low == high)[..., : self.dim].all(-1, keepdim=True)

        def of_position(bound: Tensor, end: float) -> Tensor:
            ends = torch.full_like(self.log_span, end)
            free = torch.cat([ends, bound[..., self.dim :], ends[..., :1] + _LOG_SHRINKAGE], -1)
            return self.position(bound).where(is_fixed, free)

        return of_position(low, -_TAIL), of_position(high, _TAIL)

    def added_to(self, energy: Energy) -> Energy:
        """Return the energy of positions, from an `energy` of the parameters."""
        dim = self.dim

        def with_prior(position: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = energy(self.parameters(position))
            # The logarithm of a half-Cauchy variable has the density 1/(π cosh).
            local = position[..., :dim]
            shared = position[..., -1:] - _LOG_SHRINKAGE
            value = value + local.cosh().log().sum(-1) + shared.cosh().log()[..., 0]
            by_log_squares = -0.5 * gradient[..., :dim]
            by_local = by_log_squares + local.tanh()
            by_shared = by_log_squares.sum(-1, keepdim=True) + shared.tanh()
            return value, torch.cat([by_local, gradient[..., dim:], by_shared], -1)

        return with_prior

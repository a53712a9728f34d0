"""Kernels of the change from one sample, the centre, and the fit of their hyperparameters.

The letters are b seeds, m neighbours of the centre, c points, d inputs and r components.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample_kernels import gls, lbfgsb, likelihood
from gpsample_kernels.cholesky import half_log_det, nugget_cholesky
from gpsample_kernels.transfers import constant

_REPLICATES = 3.0  # as which the values count in the likelihood, though they are many and alike
_STD_OF_MEAN = 1.0  # the prior std of the mean log-lengthscale
_STD_ABOUT_MEAN = 0.7  # and of each log-lengthscale about that
_LOG_LENGTHSCALE_LIMIT = 5
_LEAST_LOG_NOISE = -20
# Each start is a log-lengthscale, relative to the kernel's prior, and the log of the noise.
_STARTS = [
    (log_lengthscale, log_noise)
    for log_lengthscale in (-1, 0, 1)
    for log_noise in (_LEAST_LOG_NOISE, -8, -7, -6, -5, -4)
]
_DRIFT = 0.3  # the variance of the local kernel's drifting curvature


@dataclass(frozen=True)
class ChangeKernel:
    """The covariance of two changes from the centre, at the steps s and z in lengthscales.

    Attributes:
        formula: Maps |s|², |z|² and s·z to that covariance.
        nugget: A share of each variance, that keeps the matrix sound.
        log_lengthscale: The likeliest one before any sample.
    """

    formula: Callable[[Tensor, Tensor, Tensor], Tensor]
    nugget: float
    log_lengthscale: float

    def __call__(self, s: Tensor, z: Tensor) -> Tensor:
        """Return the covariance [..., c, m] of the steps `s` [..., c, d] and `z` [..., m, d]."""
        s_squared = s.square().sum(-1, keepdim=True)
        z_squared = z.square().sum(-1)[..., None, :]
        return self.formula(s_squared, z_squared, s @ z.mT)

    def variance(self, squared: Tensor) -> Tensor:
        """Return the prior variance of the change at steps of these `squared` lengths."""
        return self.formula(squared, squared, squared)

    def factorise(self, steps: Tensor, used: Tensor, noise: Tensor) -> Tensor:
        """Return the Cholesky factor [b, m, m] for the changes at the `used` [b, m] `steps`.

        Each change has its sample's `noise` variance [b, 1, 1], and all share that of the centre.
        """
        matrix = self(steps, steps)
        nugget = self.nugget * matrix.diagonal(dim1=1, dim2=2) + noise[:, 0] + 1e-200
        return nugget_cholesky(matrix + noise, nugget, used)


def _taylor(s_squared: Tensor, z_squared: Tensor, dot: Tensor) -> Tensor:
    """The covariance of a slope, a curvature, and a drift in that which fades with distance."""
    return (
        dot
        + dot.square() / 2
        + _DRIFT * s_squared * z_squared * _between(s_squared, z_squared, dot)
    )


def _stationary(s_squared: Tensor, z_squared: Tensor, dot: Tensor) -> Tensor:
    """k(s, z) − k(s, 0) − k(0, z) + k(0, 0), for the rational kernel k."""
    return (
        _between(s_squared, z_squared, dot) - (1 + s_squared).rsqrt() - (1 + z_squared).rsqrt() + 1
    )


def _between(s_squared: Tensor, z_squared: Tensor, dot: Tensor) -> Tensor:
    """The rational kernel 1/√(1 + |s − z|²) between two steps."""
    return (1 + s_squared + z_squared - 2 * dot).rsqrt()


LOCAL = ChangeKernel(_taylor, nugget=1e-12, log_lengthscale=0)
"""A quadratic whose curvature drifts, so that a sample counts less the farther off it is."""
GLOBAL = ChangeKernel(_stationary, nugget=1e-6, log_lengthscale=-1)
"""The rational kernel, which is alike everywhere."""


def fit_hyperparameters(
    kernel: ChangeKernel, steps: Tensor, change: Tensor, used: Tensor, most_noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the likeliest inverse lengthscales [b, 1, d] and noise variance [b, 1, 1].

    The noise of all the values together is held to about the variance `most_noise` [b]. Far samples
    that the kernel suits badly would otherwise be explained by a noise that drowns the near ones.

    Args:
        steps: [b, m, d], from the centre to its neighbours, in the unit cube.
        change: [b, m, r], of the values over those steps.
        used: [b, m], true for the neighbours that have a result.
    """
    seeds, _, dim = steps.shape
    size = change.norm(dim=(1, 2)).clamp_min(1e-300)
    change = change / size[:, None, None]
    counts = used.sum(-1).to(steps)
    log_noise_limit = (most_noise * counts).clamp(1e-300, 1e300).log() - 2 * size.log()

    def loss(theta: Tensor, entry: Tensor) -> Tensor:
        scale, noise = _hyperparameters(theta)
        count = counts[entry]
        factor = kernel.factorise(steps[entry] * scale, used[entry], noise)
        misfit = gls.SimpleKriging.fit(factor, change[entry]).misfit + 1e-300
        log_likelihood = likelihood.profiled(misfit.log(), count, half_log_det(factor))
        excess_noise = ((noise[:, 0, 0] * misfit).log() - log_noise_limit[entry]).relu()
        data_loss = count * excess_noise.square() - log_likelihood
        return (_REPLICATES * data_loss + _prior_loss(kernel, theta)).nan_to_num(1e10, 1e10, 1e10)

    starts = tuple(
        (offset + kernel.log_lengthscale,) * dim + (log_noise,) for offset, log_noise in _STARTS
    )
    thetas = constant(starts, steps)
    entries = torch.arange(seeds, device=steps.device).repeat_interleave(len(starts))
    start_losses = loss(thetas.repeat(seeds, 1), entries).view(seeds, -1)
    start = thetas[start_losses.argmin(-1)]

    low = constant((-_LOG_LENGTHSCALE_LIMIT,) * dim + (_LEAST_LOG_NOISE,), steps)
    high = constant((_LOG_LENGTHSCALE_LIMIT,) * dim + (0,), steps)
    optimum = lbfgsb.minimize(
        lbfgsb.differentiate(loss), start, low, high, rounds=10, tolerance=1e-2
    )
    return _hyperparameters(optimum.x)


def _hyperparameters(theta: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse lengthscales [b, 1, d] and the noise variance [b, 1, 1] for `theta` [b, d + 1].

    It holds the log-lengthscales, and then the log of the noise as a distance in the cube.
    """
    log_lengthscales, log_noise = theta[:, None].split([theta.shape[-1] - 1, 1], -1)
    relative_log_noise = log_noise - log_lengthscales.mean(-1, keepdim=True)
    return (-log_lengthscales).exp(), (2 * relative_log_noise).exp()


def _prior_loss(kernel: ChangeKernel, theta: Tensor) -> Tensor:
    """Minus the log-prior [b] of `theta` [b, d + 1], which leans slightly towards less noise."""
    log_lengthscales = theta[:, :-1]
    mean = log_lengthscales.mean(-1, keepdim=True)
    of_mean = ((mean[:, 0] - kernel.log_lengthscale) / _STD_OF_MEAN).square()
    about_mean = ((log_lengthscales - mean) / _STD_ABOUT_MEAN).square().sum(-1)
    return (of_mean + about_mean) / 2 + theta[:, -1] / 10

"""The correlation functions in ordinary torch, with right derivatives of any order.

Points are already in lengthscales, and q = r² is their squared distance. A square root has no
derivative at 0, so where points coincide a Matérn kernel takes its series in q.
"""

import torch
from torch import Tensor

from gpsample_kernels import profiles
from gpsample_kernels.profiles import LARGEST_EXPONENT

COINCIDENT = 1e-16  # a squared distance


def squared(a: Tensor, b: Tensor, exact: bool) -> Tensor:
    """‖aᵢ − bⱼ‖² [..., m, n]. If `exact`, its value comes from the differences."""
    q = (a * a).sum(-1, keepdim=True) + (b * b).sum(-1, keepdim=True).mT + a @ (-2 * b).mT
    if not exact:
        return q
    distances = torch.cdist(a.detach(), b.detach(), compute_mode="donot_use_mm_for_euclid_dist")
    return distances.square() + (q - q.detach())


def radial(a: Tensor, b: Tensor, profile: profiles.Profile, exact: bool) -> Tensor:
    """k(‖aᵢ − bⱼ‖) [..., m, n], for `a` [..., m, d] and `b` [..., n, d]."""
    q = squared(a, b, exact)
    if not isinstance(profile, profiles.Mixed):
        return _PROFILES[profile](q)
    kind = profile.kinds[..., None, None]
    value = _gaussian(q).where(kind == 0, _matern52(q))
    return _rational(q).where(kind == 2, value) if profile.count > 2 else value


def power_exponential(a: Tensor, b: Tensor, exponent: Tensor) -> Tensor:
    """exp(−Σₖ |aᵢₖ − bⱼₖ|^pₖ) [..., m, n], with `exponent` [..., d]."""
    h, power = a[..., :, None, :] - b[..., None, :, :], exponent[..., None, None, :]
    terms = (h.where(h != 0, 1).abs().log() * power).exp().where(h != 0, h.square() * (power == 2))
    return (-terms.sum(-1).clamp_max(LARGEST_EXPONENT)).exp()


def anova(a: Tensor, b: Tensor, gamma: Tensor) -> Tensor:
    """Πⱼ(1 − γⱼ + γⱼ/√(1 + hⱼ²)) [..., m, n], with `gamma` [..., d]."""
    h, gamma = a[..., :, None, :] - b[..., None, :, :], gamma[..., None, None, :]
    return (1 - gamma + gamma * (1 + h.square()).rsqrt()).log().sum(-1).exp()


def _root(q: Tensor) -> Tensor:
    return q.clamp(COINCIDENT, LARGEST_EXPONENT**2).sqrt()


def _gaussian(q: Tensor) -> Tensor:
    # Unlike a clamp, the shift adds nothing to a backward pass.
    return torch.add((0.5 * q.detach() - LARGEST_EXPONENT).relu(), q, alpha=-0.5).exp()


def _matern52(q: Tensor) -> Tensor:
    s = _root(q := 5 * q)
    return ((1 + s + s * s / 3) * (-s).exp()).where(q > COINCIDENT, 1 - q / 6 + q * q / 24)


def _matern32(q: Tensor) -> Tensor:
    s = _root(q := 3 * q)
    return ((1 + s) * (-s).exp()).where(q > COINCIDENT, 1 - q / 2)


def _exponential(q: Tensor) -> Tensor:
    return (-_root(q)).exp().where(q > COINCIDENT, 1)


def _rational(q: Tensor) -> Tensor:
    return (1 + q).rsqrt()


_PROFILES = dict(
    zip(profiles.KINDS, (_gaussian, _matern52, _rational, _matern32, _exponential), strict=True)
)

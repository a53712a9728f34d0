"""Deciding whether a Triton kernel is used: only on CUDA, and once it has passed its self-check.

GPSAMPLE_TRITON=0 turns them all off. Under TRITON_INTERPRET=1 they run on the CPU too, slowly.
"""

import os
import warnings
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from gpsample_kernels import plain
from gpsample_kernels.chunks import BLOCK
from gpsample_kernels.profiles import KINDS
from gpsample_kernels.streams import Stream

NAMES = ("matrix", "contraction", "mean", "nearest", "block_minima", "anova", "anova_contraction")
_MOST_INPUTS = 1024


class Plain:
    """What each kernel computes, in the plainest torch. `kinds` [...] index `profiles.KINDS`."""

    @staticmethod
    def matrix(z: Tensor, kinds: Tensor) -> Tensor:
        """The correlations [..., n, n] of `z` [..., n, d]."""
        return _correlate(z, z, kinds)[0]

    @staticmethod
    def contraction(z: Tensor, kinds: Tensor, weights: Tensor) -> Tensor:
        """Σⱼ weightsᵢⱼ·∂Rᵢⱼ/∂ln ℓ as [..., n, d], for `weights` [..., n, n] or [..., 1, n]."""
        pull = weights * _correlate(z, z, kinds)[1]
        return (pull[..., None] * (z[..., None, :] - z[..., None, :, :]).square()).sum(-2)

    @staticmethod
    def mean(a: Tensor, z: Tensor, kinds: Tensor, weights: Tensor) -> Tensor:
        """The correlations of `a` [..., m, d] with `z`, times `weights` [..., n], as [..., m]."""
        return (_correlate(a, z, kinds)[0] * weights[..., None, :]).sum(-1)

    @staticmethod
    def nearest(a: Tensor, b: Tensor, usable: Tensor) -> Tensor:
        """Which [..., m] of those `b` [..., n, d] that are `usable` is nearest to each of `a`."""
        return _squared(a, b).where(usable[..., None, :], torch.inf).argmin(-1)

    @staticmethod
    def block_minima(a: Tensor, b: Tensor) -> Tensor:
        """The least squared distance [..., m, ⌈n/BLOCK⌉] from each of `a` to each block of `b`."""
        return torch.stack([block.amin(-1) for block in _squared(a, b).split(BLOCK, -1)], -1)

    @staticmethod
    def anova(a: Tensor, b: Tensor, gamma: Tensor) -> Tensor:
        """The ANOVA kernel K [..., m, n] of `a` and `b`, with `gamma` [..., d]."""
        return plain.anova(a, b, gamma)

    @staticmethod
    def anova_contraction(
        a: Tensor, b: Tensor, gamma: Tensor, weights: Tensor, columns: Tensor
    ) -> Tensor:
        """Σⱼ weightsᵢⱼ·columnsⱼₖ·(∂K/∂bⱼₖ/γₖ, Q − K) [..., m, d, 2]. Q is K without factor k."""
        h, gamma = a[..., None, :] - b[..., None, :, :], gamma[..., None, None, :]
        factors = 1 - gamma + gamma * (root := (1 + h * h).rsqrt())
        pull = factors.prod(-1, keepdim=True) * weights[..., None] * columns[..., None, :, :]
        return torch.stack([pull / factors * h * root**3, pull / factors - pull], -1).sum(-3)


def kernel(name: str, points: Tensor) -> Callable[..., Tensor] | None:
    """The fused function `name` for `points` [..., d], or None where torch is to do the work."""
    if torch.compiler.is_compiling() or not (points.is_cuda or interpreted()):
        return None
    if points.shape[-1] > _MOST_INPUTS or not enabled():
        return None
    return _checked(name, points.device, points.dtype)


def interpreted() -> bool:
    """Whether the kernels run on the CPU too."""
    return os.environ.get("TRITON_INTERPRET") == "1"


def enabled() -> bool:
    """Whether the setting allows the kernels."""
    return os.environ.get("GPSAMPLE_TRITON", "1").lower() not in ("0", "off", "false")


def fault(
    name: str,
    device: torch.device,
    dtype: torch.dtype,
    m: int = 40,
    n: int = 3 * BLOCK + 7,
    dim: int = 3,
    shares: int | None = 2,
) -> str:
    """What is wrong with the kernel `name` on random points; empty if it agrees with torch.

    A kernel has one binary for each precision, whatever the sizes, so this tries the one in use.
    By default there are two blocks of points, and two instances that each loop over two blocks of
    samples. With `shares` None, the samples are shared out as they are in real work.
    """
    stream = Stream.from_seeds(torch.arange(len(KINDS), device=device))
    a, z = (5 / dim**0.5 * stream.fork(rows).uniform(rows, dim).to(dtype) for rows in (m, n))
    kinds, weights = torch.arange(len(KINDS), device=device), stream.normal(n, n).to(dtype)
    gamma, wide = stream.uniform(dim).to(dtype), stream.normal(m, n).to(dtype)
    trials: dict[str, list[tuple[Tensor, ...]]] = {
        "matrix": [(z, kinds)],
        "contraction": [(z, kinds, weights), (z, kinds, weights[:, :1])],
        "mean": [(a[0], z, kinds, weights[:, 0])],
        "nearest": [(a, z, weights[:, 0] >= weights[:, 0, :1])],
        "block_minima": [(a, z), (a, z[0])],
        "anova": [(a, z, gamma)],
        "anova_contraction": [(a, z, gamma, wide, z), (a, z, gamma, wide[:, :1], z)],
    }
    tolerance = 1e-11 if dtype == torch.float64 else 1e-3
    try:
        from gpsample_kernels.triton import launch

        for arguments in trials[name]:
            with launch.shared_among(shares):
                found = getattr(launch, name)(*arguments)
            expected = getattr(Plain, name)(*arguments)
            if name == "nearest":  # rounding may pick another sample that is as near
                squared = _squared(a, z).where(arguments[2][:, None], torch.inf)
                found = squared.gather(-1, found[..., None])
                expected = squared.gather(-1, expected[..., None])
            torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)
    except Exception as error:  # Triton may be absent, or fail to compile or to launch in any way
        return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    return ""


@cache
def _checked(name: str, device: torch.device, dtype: torch.dtype) -> Callable[..., Tensor] | None:
    if reason := fault(name, device, dtype):
        warnings.warn(
            f"The Triton kernel {name!r} is not used, and torch does its work more slowly "
            f"({reason}). Set GPSAMPLE_TRITON=0 to do so without this warning.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    from gpsample_kernels.triton import launch

    return getattr(launch, name)


def _squared(a: Tensor, b: Tensor) -> Tensor:
    return (a[..., None, :] - b[..., None, :, :]).square().sum(-1)


def _correlate(a: Tensor, b: Tensor, kinds: Tensor) -> tuple[Tensor, Tensor]:
    squared = _squared(a, b)
    value, decay = torch.zeros_like(squared), torch.zeros_like(squared)
    for kind, profile in enumerate(KINDS):
        own, (new_value, new_decay) = kinds[..., None, None] == kind, profile(squared.clone(), True)
        assert new_decay is not None
        value, decay = new_value.where(own, value), new_decay.where(own, decay)
    return value, decay

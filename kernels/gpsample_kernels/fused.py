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
from gpsample_kernels.radial_kernels import KINDS
from gpsample_kernels.streams import Stream

NAMES = ("matrix", "contraction", "mean", "nearest", "block_minima", "anova", "anova_contraction")
_MOST_INPUTS = 1024


class Plain:
    """What each Triton kernel computes, in the plainest torch. `kinds` [...] index `KINDS`."""

    @staticmethod
    def matrix(z: Tensor, kinds: Tensor) -> Tensor:
        """Return the correlations [..., n, n] of `z` [..., n, d]."""
        value, _ = _correlate(z, z, kinds)
        return value

    @staticmethod
    def contraction(z: Tensor, kinds: Tensor, weights: Tensor) -> Tensor:
        """Return Σⱼ weightsᵢⱼ·∂Rᵢⱼ/∂ln ℓ [..., n, d], for `weights` [..., n, n] or [..., 1, n]."""
        _, decay = _correlate(z, z, kinds)
        return ((weights * decay)[..., None] * _steps(z, z).square()).sum(-2)

    @staticmethod
    def mean(a: Tensor, z: Tensor, kinds: Tensor, weights: Tensor) -> Tensor:
        """Return the correlations of `a` [..., m, d] with `z`, times `weights` [..., n]."""
        value, _ = _correlate(a, z, kinds)
        return (value * weights[..., None, :]).sum(-1)

    @staticmethod
    def nearest(a: Tensor, b: Tensor, usable: Tensor) -> Tensor:
        """Return which [..., m] of the `usable` `b` [..., n, d] is nearest to each of `a`."""
        return _squared(a, b).where(usable[..., None, :], torch.inf).argmin(-1)

    @staticmethod
    def block_minima(a: Tensor, b: Tensor) -> Tensor:
        """Return the least squared distance [..., m, ⌈n/BLOCK⌉] from `a` to each block of `b`."""
        return torch.stack([block.amin(-1) for block in _squared(a, b).split(BLOCK, -1)], -1)

    @staticmethod
    def anova(a: Tensor, b: Tensor, gamma: Tensor) -> Tensor:
        """Return the ANOVA kernel K [..., m, n] of `a` and `b`, with `gamma` [..., d]."""
        return plain.anova(a, b, gamma)

    @staticmethod
    def anova_contraction(
        a: Tensor, b: Tensor, gamma: Tensor, weights: Tensor, columns: Tensor
    ) -> Tensor:
        """Return Σⱼ weightsᵢⱼ·columnsⱼₖ·(∂K/∂bⱼₖ/γₖ, Q − K) as [..., m, d, 2].

        Q is K without the factor of input k.
        """
        steps = _steps(a, b)
        gamma = gamma[..., None, None, :]
        root = (1 + steps * steps).rsqrt()
        factors = 1 - gamma + gamma * root
        whole = factors.prod(-1, keepdim=True) * weights[..., None] * columns[..., None, :, :]
        others = whole / factors
        return torch.stack([others * steps * root**3, others - whole], -1).sum(-3)


def kernel(name: str, points: Tensor) -> Callable[..., Tensor] | None:
    """Return the fused function `name` for `points` [..., d], or None if torch does the work."""
    if torch.compiler.is_compiling() or not (points.is_cuda or interpreted()):
        return None
    if points.shape[-1] > _MOST_INPUTS or not enabled():
        return None
    return _checked(name, points.device, points.dtype)


def interpreted() -> bool:
    """Return whether the kernels run on the CPU too, in Triton's interpreter."""
    return os.environ.get("TRITON_INTERPRET") == "1"


def enabled() -> bool:
    """Return whether the setting GPSAMPLE_TRITON allows the kernels."""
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
    """Return what is wrong with the kernel `name` on random points, or "" if it agrees with torch.

    A kernel has one binary for each precision, whatever the sizes, so this tries the one in use.
    By default there are two blocks of points, and two instances that each loop over two blocks of
    samples. With `shares` None, the samples are shared out as they are in real work.
    """
    trials = _trials(device, dtype, m=m, n=n, dim=dim)[name]
    tolerance = 1e-11 if dtype == torch.float64 else 1e-3
    try:
        from gpsample_kernels.triton import launch

        for arguments in trials:
            with launch.shared_among(shares):
                actual = getattr(launch, name)(*arguments)
            expected = getattr(Plain, name)(*arguments)
            if name == "nearest":  # rounding may pick another sample that is as near
                a, z, usable = arguments
                squared = _squared(a, z).where(usable[:, None], torch.inf)
                actual = squared.gather(-1, actual[..., None])
                expected = squared.gather(-1, expected[..., None])
            torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)
    except Exception as error:  # Triton may be absent, or fail to compile or to launch in any way
        first_line = str(error).strip().partition("\n")[0]
        return f"{type(error).__name__}: {first_line}"
    return ""


def _trials(
    device: torch.device, dtype: torch.dtype, m: int, n: int, dim: int
) -> dict[str, list[tuple[Tensor, ...]]]:
    """Random arguments for each kernel, with a batch entry for each kind of radial kernel."""
    kinds = torch.arange(len(KINDS), device=device)
    stream = Stream.from_seeds(kinds)
    width = 5 / dim**0.5  # in lengthscales
    a = width * stream.fork(m).uniform(m, dim).to(dtype)
    z = width * stream.fork(n).uniform(n, dim).to(dtype)
    gamma = stream.uniform(dim).to(dtype)
    square_weights = stream.normal(n, n).to(dtype)
    cross_weights = stream.normal(m, n).to(dtype)
    usable = square_weights[:, 0] >= square_weights[:, 0, :1]
    return {
        "matrix": [(z, kinds)],
        "contraction": [(z, kinds, square_weights), (z, kinds, square_weights[:, :1])],
        "mean": [(a[0], z, kinds, square_weights[:, 0])],
        "nearest": [(a, z, usable)],
        "block_minima": [(a, z), (a, z[0])],
        "anova": [(a, z, gamma)],
        "anova_contraction": [
            (a, z, gamma, cross_weights, z),
            (a, z, gamma, cross_weights[:, :1], z),
        ],
    }


@cache
def _checked(name: str, device: torch.device, dtype: torch.dtype) -> Callable[..., Tensor] | None:
    """The kernel if it passes its self-check, and otherwise None, with one warning."""
    reason = fault(name, device, dtype)
    if reason:
        warnings.warn(
            f"The Triton kernel {name!r} is not used, and torch does its work more slowly "
            f"({reason}). Set GPSAMPLE_TRITON=0 to do so without this warning.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    from gpsample_kernels.triton import launch

    return getattr(launch, name)


def _steps(a: Tensor, b: Tensor) -> Tensor:
    return a[..., None, :] - b[..., None, :, :]


def _squared(a: Tensor, b: Tensor) -> Tensor:
    return _steps(a, b).square().sum(-1)


def _correlate(a: Tensor, b: Tensor, kinds: Tensor) -> tuple[Tensor, Tensor]:
    """The correlations [..., m, n] and their decay."""
    squared = _squared(a, b)
    value = torch.zeros_like(squared)
    decay = torch.zeros_like(squared)
    for kind, radial_kernel in enumerate(KINDS):
        is_kind = kinds[..., None, None] == kind
        kind_value, kind_decay = radial_kernel(squared.clone(), with_decay=True)
        value = kind_value.where(is_kind, value)
        decay = kind_decay.where(is_kind, decay)
    return value, decay

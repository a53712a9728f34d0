"""The kernel of several fidelities: fₗ = ρₗ·fₗ₋₁ + δₗ (Kennedy and O'Hagan 2000).

A row is a point with one more column, its level. A point without that is of the last level.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.engine.gp.kernels.families import Kernel

_EXTRAS = 3  # the parameters of a level after those of its δ's kernel: ρ, variance and noise


class Terms(NamedTuple):
    """`theta` in its parts, for l levels. Variances are shares of the last level's.

    Attributes:
        theta: The parameters [..., l, k] of each δ's kernel.
        rho: The factor ρ [..., l] on the level before. The first is not used.
        variance: That [..., l] of each δ.
        noise: The noise variance [..., l] of each level.
    """

    theta: Tensor
    rho: Tensor
    variance: Tensor
    noise: Tensor

    def packed(self) -> Tensor:
        """Return the parts as one vector [..., l·(k + 3)], level by level."""
        extras = torch.stack([self.rho, self.variance, self.noise], -1)
        return torch.cat([self.theta, extras], -1).flatten(-2)

    @property
    def loadings(self) -> Tensor:
        """The std [..., l, l] with which each level, in a row, holds each δ, in a column."""
        stds = torch.diag_embed(self.variance.sqrt())
        row = torch.zeros_like(self.rho)
        rows = []
        for level, std in enumerate(stds.unbind(-2)):
            row = self.rho[..., level, None] * row + std
            rows.append(row)
        return torch.stack(rows, -2)


@dataclass(frozen=True)
class Autoregressive(Kernel):
    """The sum over the δ of each one's kernel, times its loadings on the two points' levels.

    Attributes:
        base: The kernel from whose variants each δ has one.
        dim: The number of inputs, without the level.
        parts: Each δ's kernel, which is `base` or a narrowed form of it.
    """

    base: Kernel
    dim: int
    parts: tuple[Kernel, ...]

    def terms(self, theta: Tensor) -> Terms:
        """Return the parts of `theta`."""
        table = theta.unflatten(-1, (len(self.parts), -1))
        rho, variance, noise = table[..., -_EXTRAS:].unbind(-1)
        return Terms(theta=table[..., :-_EXTRAS], rho=rho, variance=variance, noise=noise)

    def __call__(self, a: Tensor, b: Tensor, theta: Tensor, exact: bool = False) -> Tensor:
        terms = self.terms(theta)
        a_inputs = a[..., : self.dim]
        b_inputs = a_inputs if a is b else b[..., : self.dim]
        loadings = terms.loadings
        a_loadings = self._of_level(a, loadings).unbind(-1)
        b_loadings = self._of_level(b, loadings).unbind(-1)
        thetas = terms.theta.unbind(-2)

        def covariance(index: int) -> Tensor:
            correlation = self.parts[index](a_inputs, b_inputs, thetas[index], exact)
            return correlation * (a_loadings[index][..., None] * b_loadings[index][..., None, :])

        total = covariance(0)
        for index in range(1, len(self.parts)):
            total = total + covariance(index)
        return total

    def diagonal(self, a: Tensor, theta: Tensor) -> Tensor:
        variance = self._of_level(a, self.terms(theta).loadings).square().sum(-1)
        return variance * torch.ones_like(a[..., 0])

    def noise_share(self, a: Tensor, theta: Tensor) -> Tensor:
        return self._of_level(a, self.terms(theta).noise[..., None])[..., 0]

    def narrowed(self, theta: Tensor) -> Kernel:
        thetas = self.terms(theta).theta.unbind(-2)
        return replace(self, parts=tuple(self.base.narrowed(part) for part in thetas))

    def names(self, theta: Tensor) -> list[str]:
        by_level = [self.base.names(part) for part in self.terms(theta).theta.unbind(-2)]
        return [" + ".join(names) for names in zip(*by_level, strict=True)]

    def parameters(self, theta: Tensor, dim: int) -> dict[str, Tensor]:
        """Return ρ, and the lengthscales of one kernel that has the last level's slopes."""
        terms = self.terms(theta)
        lengths = self.base.parameters(terms.theta, dim)["lengthscale"]
        shares = terms.loadings[..., -1, :, None].square()
        lengthscale = (shares / lengths.square()).sum(-2).rsqrt()
        return {"lengthscale": lengthscale, "rho": terms.rho[..., 1:]}

    def trainable(self, size: int, dim: int) -> dict[str, list[int]]:
        width = size // len(self.parts)
        starts = range(0, size, width)
        return {
            "log_lengthscale": [start + axis for start in starts for axis in range(dim)],
            "rho": [start + width - _EXTRAS for start in starts[1:]],
        }

    def _of_level(self, x: Tensor, table: Tensor) -> Tensor:
        """The row [..., m or 1, k] of `table` [..., l, k] for the level of each of `x`."""
        if x.shape[-1] == self.dim:
            return table[..., -1:, :]
        levels = torch.arange(len(self.parts), device=x.device)
        return (x[..., -1:] == levels).to(table) @ table

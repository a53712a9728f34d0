"""The kernel of several fidelities: fₗ = ρₗ·fₗ₋₁ + δₗ (Kennedy and O'Hagan 2000).

A row is a point with one more column, its level. A point without that is of the last level.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.engine.gp.kernels.families import Kernel


class Terms(NamedTuple):
    """`theta` in its parts, for l levels. Variances are shares of the last level's."""

    theta: Tensor  # [..., l, k], of each δ's kernel
    rho: Tensor  # [..., l]; the first is not used
    variance: Tensor  # [..., l], of each δ
    noise: Tensor  # [..., l]

    def packed(self) -> Tensor:
        """As one vector."""
        return torch.cat([self.theta, torch.stack(self[1:], -1)], -1).flatten(-2)

    @property
    def loadings(self) -> Tensor:
        """[..., l, l]: the std with which each level holds each δ."""
        rows = [torch.zeros_like(self.rho)]
        for level, own in enumerate(torch.diag_embed(self.variance.sqrt()).unbind(-2)):
            rows.append(self.rho[..., level, None] * rows[-1] + own)
        return torch.stack(rows[1:], -2)


@dataclass(frozen=True)
class Autoregressive(Kernel):
    """A kernel of the family `base` for each level's δ, in `dim` inputs."""

    base: Kernel
    dim: int
    parts: tuple[Kernel, ...]

    def terms(self, theta: Tensor) -> Terms:
        """The parts of `theta`."""
        table = theta.unflatten(-1, (len(self.parts), -1))
        return Terms(table[..., :-3], *table[..., -3:].unbind(-1))

    def __call__(self, a: Tensor, b: Tensor, theta: Tensor, exact: bool = False) -> Tensor:
        terms, x = self.terms(theta), a[..., : self.dim]
        other, loadings = x if a is b else b[..., : self.dim], terms.loadings
        ours, theirs = self._of_level(a, loadings), self._of_level(b, loadings)
        thetas = terms.theta.unbind(-2)
        each = zip(self.parts, thetas, ours.unbind(-1), theirs.unbind(-1), strict=True)
        first, *rest = (
            f(x, other, t, exact) * (u[..., None] * v[..., None, :]) for f, t, u, v in each
        )
        return sum(rest, first)

    def diagonal(self, a: Tensor, theta: Tensor) -> Tensor:
        own = self._of_level(a, self.terms(theta).loadings).square().sum(-1)
        return own * torch.ones_like(a[..., 0])

    def noise_share(self, a: Tensor, theta: Tensor) -> Tensor:
        return self._of_level(a, self.terms(theta).noise[..., None])[..., 0]

    def names(self, theta: Tensor) -> list[str]:
        each = map(self.base.names, self.terms(theta).theta.unbind(-2))
        return [" + ".join(names) for names in zip(*each, strict=True)]

    def parameters(self, theta: Tensor, dim: int) -> dict[str, Tensor]:
        """The lengthscales are those of one kernel with the last level's slopes."""
        terms = self.terms(theta)
        lengths = self.base.parameters(terms.theta, dim)["lengthscale"]
        shares = terms.loadings[..., -1, :, None].square()
        lengthscale = (shares / lengths.square()).sum(-2).rsqrt()
        return {"lengthscale": lengthscale, "rho": terms.rho[..., 1:]}

    def trainable(self, size: int, dim: int) -> dict[str, list[int]]:
        starts = range(0, size, width := size // len(self.parts))
        lengths = [start + axis for start in starts for axis in range(dim)]
        return {"log_lengthscale": lengths, "rho": [start + width - 3 for start in starts[1:]]}

    def narrowed(self, theta: Tensor) -> Kernel:
        return replace(self, parts=(*map(self.base.narrowed, self.terms(theta).theta.unbind(-2)),))

    def _of_level(self, x: Tensor, table: Tensor) -> Tensor:
        """The row [..., m or 1, k] of `table` [..., l, k] for the level of each of `x`."""
        if x.shape[-1] == self.dim:
            return table[..., -1:, :]
        levels = torch.arange(len(self.parts), device=x.device)
        return (x[..., -1:] == levels).to(table) @ table

"""Polynomial trends."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}
RESOLVED = 1e-7  # the least variation of a term that counts, as a share of the largest


def term_count(degree: int, dim: int) -> int:
    """The number of monomials up to `degree` in `dim` inputs."""
    return math.comb(dim + degree, degree)


def _monomials(x: Tensor, degree: int) -> Tensor:
    terms = [torch.ones_like(x[..., :1]), x]
    if degree == 2:
        first, second = torch.triu_indices(x.shape[-1], x.shape[-1], device=x.device)
        terms.append(x[..., first] * x[..., second])
    return torch.cat(terms, -1)


def _steps(level: Tensor, count: int) -> Tensor:
    return (level >= torch.arange(count, device=level.device)).to(level)


def _basis(terms: Tensor, mask: Tensor | None) -> Tensor:
    terms = terms if mask is None else terms * mask[..., None]
    _, sizes, directions = torch.linalg.svd(terms, full_matrices=False)
    scale = sizes.reciprocal().where(sizes > RESOLVED * sizes[..., :1], 0)
    return directions.mT * scale[..., None, :]


@dataclass(frozen=True, eq=False)
class Trend:
    """The polynomials up to a degree, in a basis that is orthonormal over the samples.

    A combination that the samples cannot tell from zero, as with collinear or constant inputs,
    becomes a term that is zero everywhere, which the least-squares solver then ignores.
    """

    degree: int
    centre: Tensor  # [..., 1, d]
    span: Tensor  # [..., 1, d]
    basis: Tensor | None  # [..., t, t]; of a constant trend, 0 where the mean is known
    levels: int = 1  # of fidelity, each with its own constant; see `Autoregressive`

    @classmethod
    def over(cls, x: Tensor, span: Tensor, mask: Tensor | None, degree: int) -> "Trend":
        """The trend for the samples `x` [..., n, d] that `mask` [..., n] keeps."""
        x = x.detach()  # no prediction depends on the basis
        centre, span = x.mean(-2, keepdim=True), span.detach()[..., None, :]
        if degree == 0:
            return cls(degree, centre, span, None)
        return cls(degree, centre, span, _basis(_monomials((x - centre) / span, degree), mask))

    def with_unknown_slopes(self, x: Tensor, std: Tensor) -> "Trend":
        """This trend, with a slope along each input that is the same in all of `x` [..., n, d].

        Such a term is zero at the samples, so the solver leaves its coefficient at 0 with a std of
        σ. Its size makes that a slope with this `std` [...], in σ for each span. It takes the place
        of one of the last terms, which are zero everywhere.
        """
        assert self.basis is not None
        first, count = x[..., :1, :].detach(), self.basis.shape[-1]
        held = (x == first).all(-2, keepdim=True)
        place = count - held.cumsum(-1)
        slopes = held.mT & (place.mT == torch.arange(count, device=x.device))
        slopes = pad(slopes * std[..., None, None], (0, 0, 1, count - 1 - x.shape[-1]))
        return replace(self, centre=first.where(held, self.centre), basis=self.basis + slopes)

    def by_level(self, rows: Tensor, mask: Tensor | None, count: int) -> "Trend":
        """A constant for each of `count` levels. One without `rows` has that of the level below."""
        return replace(self, levels=count, basis=_basis(_steps(rows[..., -1:], count), mask))

    def __call__(self, x: Tensor) -> Tensor:
        """The terms [..., m, t] at `x` [..., m, d]."""
        if self.basis is not None and self.levels > 1:
            tagged = x.shape[-1] > self.centre.shape[-1]
            level = x[..., -1:] if tagged else torch.full_like(x[..., :1], self.levels - 1)
            return _steps(level, self.levels) @ self.basis
        if self.basis is None:
            return torch.ones_like(x[..., :1])
        if self.degree == 0:
            return torch.ones_like(x[..., :1]) * self.basis
        return _monomials((x - self.centre) / self.span, self.degree) @ self.basis

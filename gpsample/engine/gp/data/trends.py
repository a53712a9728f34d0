"""The polynomial trend of universal Kriging. The letters are n samples, d inputs and t terms."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}
LEAST_VARIATION = 1e-7  # of a term or an input that counts as varying, as a share of the largest


def term_count(degree: int, dim: int) -> int:
    """Return the number of monomials up to `degree` in `dim` inputs."""
    return math.comb(dim + degree, degree)


@dataclass(frozen=True, eq=False)
class Trend:
    """The polynomials up to a degree, in a basis that is orthonormal over the samples.

    A combination that the samples cannot tell from zero, as with collinear or constant inputs,
    becomes a term that is zero everywhere, which the least-squares solver then ignores.

    Attributes:
        centre, span: [..., 1, d]. The monomials are those of (x − centre)/span.
        basis: [..., t, t], from the monomials to the terms. A constant trend has none, unless some
            batch entry's mean is known; it is then 0 for that entry, and 1 for the others.
        levels: The number of fidelities, each of which has a constant; see `Autoregressive`.
    """

    degree: int
    centre: Tensor
    span: Tensor
    basis: Tensor | None
    levels: int = 1

    @classmethod
    def over(cls, x: Tensor, span: Tensor, mask: Tensor | None, degree: int) -> "Trend":
        """Return the trend for the samples `x` [..., n, d] that `mask` [..., n] keeps."""
        x = x.detach()  # no prediction depends on the basis
        centre = x.mean(-2, keepdim=True)
        span = span.detach()[..., None, :]
        basis = None
        if degree > 0:
            basis = _orthonormal_basis(_monomials((x - centre) / span, degree), mask)
        return cls(degree=degree, centre=centre, span=span, basis=basis)

    def __call__(self, x: Tensor) -> Tensor:
        """Return the terms [..., m, t] at `x` [..., m, d], which may have a column of levels."""
        if self.basis is None:
            return torch.ones_like(x[..., :1])
        if self.levels > 1:
            has_level = x.shape[-1] > self.centre.shape[-1]
            level = x[..., -1:] if has_level else torch.full_like(x[..., :1], self.levels - 1)
            return _level_steps(level, self.levels) @ self.basis
        if self.degree == 0:
            return torch.ones_like(x[..., :1]) * self.basis
        return _monomials((x - self.centre) / self.span, self.degree) @ self.basis

    def by_level(self, levels: Tensor, mask: Tensor | None, count: int) -> "Trend":
        """Return a trend with a constant for each of `count` levels, for samples at these `levels`.

        `levels` is [..., n]. A level without samples has the constant of the one below.
        """
        basis = _orthonormal_basis(_level_steps(levels[..., None], count), mask)
        return replace(self, levels=count, basis=basis)

    def with_unknown_slopes(self, x: Tensor, std: Tensor) -> "Trend":
        """Return this trend, with a slope along each input that is constant in `x` [..., n, d].

        Such a term is zero at the samples, so the solver leaves its coefficient at 0 with a std of
        σ. Its size makes that a slope with this `std` [...], in σ for each span. It takes the place
        of one of the last terms, which are zero everywhere.
        """
        assert self.basis is not None
        size = self.basis.shape[-1]
        first = x[..., :1, :].detach()
        is_constant = (x == first).all(-2, keepdim=True)
        term_of_input = size - is_constant.cumsum(-1)
        is_slope = is_constant.mT & (term_of_input.mT == torch.arange(size, device=x.device))
        # The monomials are 1, then the inputs, and then any of higher degree.
        slopes = pad(is_slope * std[..., None, None], (0, 0, 1, size - 1 - x.shape[-1]))
        centre = first.where(is_constant, self.centre)
        return replace(self, centre=centre, basis=self.basis + slopes)


def _monomials(x: Tensor, degree: int) -> Tensor:
    """The monomials [..., m, t] of `x` [..., m, d], up to a `degree` of 1 or 2."""
    monomials = [torch.ones_like(x[..., :1]), x]
    if degree == 2:
        first, second = torch.triu_indices(x.shape[-1], x.shape[-1], device=x.device)
        monomials.append(x[..., first] * x[..., second])
    return torch.cat(monomials, -1)


def _level_steps(level: Tensor, count: int) -> Tensor:
    """[..., m, count], 1 for each level up to a point's `level` [..., m, 1], and 0 above it."""
    return (level >= torch.arange(count, device=level.device)).to(level)


def _orthonormal_basis(columns: Tensor, mask: Tensor | None) -> Tensor:
    """The matrix [..., t, t] that makes the `columns` [..., n, t] orthonormal, or else zero."""
    if mask is not None:
        columns = columns * mask[..., None]
    _, singular_values, directions = torch.linalg.svd(columns, full_matrices=False)
    is_resolved = singular_values > LEAST_VARIATION * singular_values[..., :1]
    scale = singular_values.reciprocal().where(is_resolved, 0)
    return directions.mT * scale[..., None, :]

"""Polynomial trends."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}


def term_count(degree: int, dim: int) -> int:
    """The number of monomials up to `degree` in `dim` inputs."""
    return math.comb(dim + degree, degree)


def _monomials(x: Tensor, degree: int) -> Tensor:
    terms = [torch.ones_like(x[..., :1]), x]
    if degree == 2:
        first, second = torch.triu_indices(x.shape[-1], x.shape[-1], device=x.device)
        terms.append(x[..., first] * x[..., second])
    return torch.cat(terms, -1)


@dataclass(frozen=True, eq=False)
class Trend:
    """The polynomials up to a degree, in a basis that is orthonormal over the samples.

    A combination that the samples cannot tell from zero, as with collinear or constant inputs,
    becomes a term that is zero everywhere, which the least-squares solver then ignores.
    """

    degree: int
    centre: Tensor  # [..., 1, d]
    span: Tensor  # [..., 1, d]
    basis: Tensor | None  # [..., t, t]

    @classmethod
    def over(cls, x: Tensor, span: Tensor, mask: Tensor | None, degree: int) -> "Trend":
        """The trend for the samples `x` [..., n, d] that `mask` [..., n] keeps."""
        centre, span = x.mean(-2, keepdim=True), span[..., None, :]
        if degree == 0:
            return cls(degree, centre, span, None)
        terms = _monomials((x - centre) / span, degree)
        terms = terms if mask is None else terms * mask[..., None]
        _, sizes, directions = torch.linalg.svd(terms, full_matrices=False)
        scale = sizes.reciprocal().where(sizes > 1e-7 * sizes[..., :1], 0)
        return cls(degree, centre, span, directions.mT * scale[..., None, :])

    def __call__(self, x: Tensor) -> Tensor:
        """The terms [..., m, t] at `x` [..., m, d]."""
        if self.basis is None:
            return torch.ones_like(x[..., :1])
        return _monomials((x - self.centre) / self.span, self.degree) @ self.basis

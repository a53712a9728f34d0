"""The linear system of a fit, as the likelihood sees it."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import map_tensors
from gpsample.engine.gp.data.repeats import Noise
from gpsample_kernels import gls, take_rows, tracked
from gpsample_kernels.cholesky import add_diagonal

# Rounding disturbs the eigenvalues of an n × n correlation matrix in proportion to n. A search
# needs this much on the diagonal, per sample, to factorise at all.
LEAST_TO_FACTORISE = 4e-15
_OF_EACH_SAMPLE = "y", "mask", "noise", "scatter", "spare"


class UnderWarps(NamedTuple):
    """The samples under each of w warps, standardised. Masked ones are zero."""

    y: Tensor  # [..., w, n]
    scatter: Tensor | None  # [..., w, n]
    log_jacobian: Tensor  # [..., w, n], relative to the identity's
    penalty: Tensor  # [..., w]


class System(NamedTuple):
    """The tensors that the likelihood needs. Masked samples have zero `terms` and `y`."""

    x: Tensor  # [..., n, d]
    terms: Tensor  # [..., n, t]
    y: Tensor  # [..., n]
    count: Tensor  # type: ignore[assignment]  # [...] of the samples in use
    mask: Tensor | None  # [..., n]
    noise: Noise | None = None
    scatter: Tensor | None = None  # [..., n]; see Replicates
    spare: Tensor | None = None  # [..., n]
    warps: UnderWarps | None = None  # to choose from, in place of `y`
    inherited: Tensor | None = None  # [..., n, n]; see Data
    pool: int = 1  # so many batch entries in a row share one σ²
    known_sigma: bool = False

    @property
    def used(self) -> Tensor:
        """[..., n], true for the samples that are not masked."""
        return torch.ones_like(self.y, dtype=torch.bool) if self.mask is None else self.mask

    @property
    def results(self) -> Tensor:
        """How many results [...] there are, with the repeats."""
        return self.pooled(self.count if self.spare is None else self.count + self.spare.sum(-1))

    def pooled(self, values: Tensor) -> Tensor:
        """`values` [e, ...], each replaced by the mean of those that share its σ²."""
        if self.pool == 1:
            return values
        return values.unflatten(0, (-1, self.pool)).mean(1).repeat_interleave(self.pool, 0)

    def with_scatter(self, solution: gls.Solution, nugget: Tensor) -> gls.Solution:
        """`solution`, with the scatter of the repeats in its misfit."""
        if self.scatter is None:
            return solution
        scatter = self.scatter.sum(-1) / nugget.clamp_min(1e-300)
        return solution._replace(misfit=solution.misfit + scatter)

    @property
    def has_variance(self) -> bool:
        """Whether σ² is a parameter like the others, as it cannot be concentrated out."""
        known_noise = self.noise is not None and self.noise.known is not None
        return self.known_sigma or self.inherited is not None or known_noise

    def masked(self, matrix: Tensor) -> Tensor:
        """`matrix` [..., n, n] with each masked sample's row and column zero."""
        if self.mask is None:
            return matrix
        return matrix * (self.mask[..., :, None] & self.mask[..., None, :])

    def diagonal(self, nugget: Tensor, variance: Tensor | None) -> Tensor:
        """Each sample's noise variance over σ², for the `nugget` [...] and σ² [...]."""
        if self.noise is None:
            return nugget[..., None]
        if variance is None or self.noise.known is None:
            return nugget[..., None] * self.noise.share
        least = LEAST_TO_FACTORISE * self.count[..., None]
        return self.noise.variance(nugget[..., None], variance[..., None]) + least

    def parts(
        self, matrix: Tensor, nugget: Tensor, variance: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """`matrix` masked, and the noise that its diagonal is to get."""
        if self.inherited is not None and variance is not None:
            matrix = matrix + self.inherited / variance[..., None, None]
        noise = self.diagonal(nugget, variance)
        return self.masked(matrix), noise if self.mask is None else noise.where(self.mask, 1)

    def with_noise(self, matrix: Tensor, nugget: Tensor, variance: Tensor | None) -> Tensor:
        """`matrix`, masked and with the noise on its diagonal. It may be overwritten."""
        matrix, noise = self.parts(matrix, nugget, variance)
        if tracked(matrix, noise):
            return add_diagonal(matrix, noise)
        matrix.diagonal(dim1=-2, dim2=-1).add_(noise)
        return matrix

    def subset(self, rows: Tensor) -> "System":
        """The samples `rows` [..., m] alone."""

        def taken(field: Tensor) -> Tensor:
            return field.take_along_dim(rows if field.ndim == rows.ndim else rows[..., None, :], -1)

        x, terms = (field.take_along_dim(rows[..., None], -2) for field in (self.x, self.terms))
        each = {name: map_tensors(taken, getattr(self, name)) for name in _OF_EACH_SAMPLE}
        if self.inherited is not None:
            each["inherited"] = block(self.inherited, rows)
        if (warps := self.warps) is not None:
            scatter, jacobian = map_tensors(taken, warps.scatter), taken(warps.log_jacobian)
            warps = UnderWarps(taken(warps.y), scatter, jacobian, warps.penalty)
        count = self.count.clamp_max(rows.shape[-1])
        return self._replace(x=x, terms=terms, count=count, warps=warps, **each)

    def blocks(self, rows: Tensor) -> "System":
        """A system [..., m] for each row of samples in `rows` [..., m, w], with no trend terms."""
        flat, sizes = rows.flatten(-2), rows.shape[-2:]

        def taken(field: Tensor) -> Tensor:
            return field.expand(*flat.shape[:-1], -1).gather(-1, flat).unflatten(-1, sizes)

        x = take_rows(self.x, flat).unflatten(-2, sizes)
        each = {name: map_tensors(taken, getattr(self, name)) for name in _OF_EACH_SAMPLE}
        local = System(x, x[..., :0], count=self.count, **each)
        return local._replace(count=local.used.sum(-1).to(x))


def block(matrix: Tensor, rows: Tensor) -> Tensor:
    return matrix.take_along_dim(rows[..., None], -2).take_along_dim(rows[..., None, :], -1)

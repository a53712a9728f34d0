"""The Kriging system: all that the likelihood needs but the kernel and the hyperparameters.

The model is y ~ N(Fβ, σ²R), where R is the kernel's matrix plus the noise over σ². The letters are
n samples, d inputs, t terms of the trend, and w warps or samples in a window.
"""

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

# The binary places to which standardised outputs are rounded, so that a fit does not depend on the
# outputs' units. The error of that is far below any nugget.
OUTPUT_BITS = 34


class WarpedOutputs(NamedTuple):
    """A system's standardised outputs under each of w warps. Masked ones are zero."""

    y: Tensor  # [..., w, n]
    scatter: Tensor | None  # [..., w, n], as in `KrigingSystem`
    log_jacobian: Tensor  # [..., w, n], relative to the identity's
    penalty: Tensor  # [..., w], the log-likelihood that each warp must gain


class KrigingSystem(NamedTuple):
    """The standardised samples as plain tensors. A masked one has zero `terms` and `y`.

    Attributes:
        x: [..., n, d], the rows as the kernel takes them, with any columns that it adds.
        terms: F [..., n, t], the trend's terms.
        y: [..., n], the outputs.
        count: [...], the number of samples in use.
        mask: [..., n], true for the samples in use; None if all are.
        noise: That of each sample; None if all have the fitted one.
        scatter: [..., n], the sum of squares of a design's repeats about their mean.
        scatter_freedom: [..., n], the degrees of freedom of that sum.
        warps: Versions of `y`, of which the likelihood takes the likeliest.
        inherited: [..., n, n], a known covariance of the outputs' errors.
        pool_size: The number of consecutive batch entries that share one σ².
        known_sigma: Whether the user has fixed σ, for some batch entries at least.
        restricted: Whether the likelihood integrates the trend's coefficients out, in place of
            taking the likeliest (Patterson and Thompson 1971).
    """

    x: Tensor
    terms: Tensor
    y: Tensor
    count: Tensor  # type: ignore[assignment]
    mask: Tensor | None
    noise: Noise | None = None
    scatter: Tensor | None = None
    scatter_freedom: Tensor | None = None
    warps: WarpedOutputs | None = None
    inherited: Tensor | None = None
    pool_size: int = 1
    known_sigma: bool = False
    restricted: bool = False

    @property
    def used(self) -> Tensor:
        """[..., n], true for the samples that are not masked."""
        return torch.ones_like(self.y, dtype=torch.bool) if self.mask is None else self.mask

    @property
    def result_count(self) -> Tensor:
        """The number [...] of results, with the repeats."""
        if self.scatter_freedom is None:
            return self.pooled(self.count)
        return self.pooled(self.count + self.scatter_freedom.sum(-1))

    @property
    def freedom(self) -> Tensor:
        """The likelihood's degrees of freedom [...]: the results, less any `restricted` terms."""
        if not self.restricted:
            return self.result_count
        return self.result_count - (self.terms != 0).any(-2).sum(-1)

    @property
    def has_known_errors(self) -> bool:
        """Whether some of the covariance does not scale with σ²."""
        known_noise = self.noise is not None and self.noise.known is not None
        return self.inherited is not None or known_noise

    @property
    def variance_is_parameter(self) -> bool:
        """Whether σ² is searched for with the others, as it cannot be concentrated out."""
        return self.known_sigma or self.has_known_errors

    def pooled(self, values: Tensor) -> Tensor:
        """Return `values` [e, ...], each replaced by the mean of those that share its σ²."""
        if self.pool_size == 1:
            return values
        means = values.unflatten(0, (-1, self.pool_size)).mean(1)
        return means.repeat_interleave(self.pool_size, 0)

    def with_scatter(self, solution: gls.Solution, nugget: Tensor) -> gls.Solution:
        """Return `solution`, with the scatter of the repeats added to its misfit."""
        if self.scatter is None:
            return solution
        scatter = self.scatter.sum(-1) / nugget.clamp_min(1e-300)
        return solution._replace(misfit=solution.misfit + scatter)

    # The matrix R. The `nugget` [...] is the fitted noise variance over σ², and the `variance` is
    # σ² [...], or None where that is concentrated out.

    def masked(self, matrix: Tensor) -> Tensor:
        """Return `matrix` [..., n, n] with each masked sample's row and column zero."""
        if self.mask is None:
            return matrix
        return matrix * (self.mask[..., :, None] & self.mask[..., None, :])

    def noise_diagonal(self, nugget: Tensor, variance: Tensor | None) -> Tensor:
        """Return each sample's noise variance over σ², as [..., n] or [..., 1]."""
        if self.noise is None:
            return nugget[..., None]
        if variance is None or self.noise.known is None:
            return nugget[..., None] * self.noise.share
        least = LEAST_TO_FACTORISE * self.count[..., None]
        return self.noise.variance(nugget[..., None], unit=variance[..., None]) + least

    def matrix_and_noise(
        self, correlations: Tensor, nugget: Tensor, variance: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return R as a matrix [..., n, n], and the noise that is to be added to its diagonal.

        In their sum, a masked sample has a row of the identity.
        """
        if self.inherited is not None and variance is not None:
            correlations = correlations + self.inherited / variance[..., None, None]
        noise = self.noise_diagonal(nugget, variance)
        if self.mask is not None:
            noise = noise.where(self.mask, 1)
        return self.masked(correlations), noise

    def with_noise(self, correlations: Tensor, nugget: Tensor, variance: Tensor | None) -> Tensor:
        """Return R [..., n, n] from the kernel's `correlations`, which may be overwritten."""
        matrix, noise = self.matrix_and_noise(correlations, nugget, variance)
        if tracked(matrix, noise):
            return add_diagonal(matrix, noise)
        matrix.diagonal(dim1=-2, dim2=-1).add_(noise)
        return matrix

    # Smaller systems

    def subset(self, rows: Tensor) -> "KrigingSystem":
        """Return the system of the samples `rows` [..., m], which has any masked ones last."""

        def take(field: Tensor) -> Tensor:
            return field.take_along_dim(rows if field.ndim == rows.ndim else rows[..., None, :], -1)

        warps = self.warps
        if warps is not None:
            warps = warps._replace(
                y=take(warps.y),
                scatter=map_tensors(take, warps.scatter),
                log_jacobian=take(warps.log_jacobian),
            )
        return self._replace(
            x=self.x.take_along_dim(rows[..., None], -2),
            terms=self.terms.take_along_dim(rows[..., None], -2),
            y=take(self.y),
            count=self.count.clamp_max(rows.shape[-1]),
            mask=map_tensors(take, self.mask),
            noise=map_tensors(take, self.noise),
            scatter=map_tensors(take, self.scatter),
            scatter_freedom=map_tensors(take, self.scatter_freedom),
            warps=warps,
            inherited=None if self.inherited is None else submatrix(self.inherited, rows),
        )

    def windows(self, rows: Tensor) -> "KrigingSystem":
        """Return a batch [..., m] of systems of the samples `rows` [..., m, w], with no trend."""
        flat_rows = rows.flatten(-2)
        sizes = rows.shape[-2:]

        def take(field: Tensor) -> Tensor:
            return (
                field.expand(*flat_rows.shape[:-1], -1).gather(-1, flat_rows).unflatten(-1, sizes)
            )

        x = take_rows(self.x, flat_rows).unflatten(-2, sizes)
        local = KrigingSystem(
            x=x,
            terms=x[..., :0],
            y=take(self.y),
            count=self.count,
            mask=map_tensors(take, self.mask),
            noise=map_tensors(take, self.noise),
            scatter=map_tensors(take, self.scatter),
            scatter_freedom=map_tensors(take, self.scatter_freedom),
        )
        return local._replace(count=local.used.sum(-1).to(x))


def submatrix(matrix: Tensor, rows: Tensor) -> Tensor:
    """Return these `rows` [..., m] and the same columns of `matrix` [..., n, n]."""
    return matrix.take_along_dim(rows[..., None], -2).take_along_dim(rows[..., None, :], -1)

"""A local model: a quadratic around one sample, with an error that grows with the distance.

It lives in coordinates u = (x − centre)·metric, in which the curvature should be the same in every
direction. Its prior favours such a round bowl, so the metric carries what earlier fits learnt of
the curvature, as the least-change updates of Powell (2004) do. The letters are k outputs, b seeds
and m neighbours.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample_kernels import linalg, tracked
from gpsample_kernels.arithmetic import DIFFERENTIABLE
from gpsample_kernels.cholesky import add_diagonal, extend_cholesky, jittered_cholesky
from gpsample_kernels.distances import is_repeat, take_rows
from gpsample_kernels.loops import quadratic
from gpsample_kernels.native.arrays import Checked
from gpsample_kernels.native.functions import is_native
from gpsample_kernels.radial_kernels import matern52
from gpsample_kernels.repeatable import quantile

_LEAST_SIGMA = 1e-100  # criteria divide by the std
_LEARNING_RATE = 0.3  # the power of the fitted curvature by which one fit moves the metric
_MOST_LOG_RATIO = 2  # between a curvature and the median one, as far as one fit believes it
_LEAST_SCALE = 1e-4  # of an axis of the metric, as a share of the largest


@dataclass(frozen=True, eq=False)
class LocalQuadratic:
    """A Gaussian process for each output, of the samples nearest to `centre`.

    It has those members of a `Model` that a `Believer` needs.
    """

    centre: Tensor  # [b, 1, d]
    metric: Tensor  # [b, d, d], scaled so that d + 1 other samples lie within |u| = 1
    rows: Tensor  # [b, m]: the neighbours among the samples, the nearest first
    u: Tensor  # [b, m, d]: their coordinates
    used: Tensor  # [k, b, m], false for a repeat or a missing result
    factor: Tensor  # [k, b, m, m]: the Cholesky factor of their covariance
    whitened: Tensor  # [k, b, m, 1]: the factor's inverse times the outputs, less their level
    level: Tensor  # [k, b, 1]: the outputs at the centre
    sigma: Tensor  # [k, b, 1]: the scale of each output's process
    target: int  # the row of the output to descend

    window = None
    members = None
    tasks = 1

    @classmethod
    def fit(
        cls, x: Tensor, y: Tensor, centre: Tensor, metric: Tensor, target: int = 0
    ) -> "LocalQuadratic":
        """Return the model of `x` [b, n, d] and `y` [k, b, n] around the row `centre` [b, 1].

        NaN is no result.
        """
        n, dim = x.shape[-2:]
        origin = take_rows(x, centre)
        distance = ((x - origin) @ metric).norm(dim=-1).where(y[target].isfinite(), math.inf)
        neighbours = 3 * (dim + 1) * (dim + 2) // 4 + 2 * dim  # well over a quadratic's terms
        nearest, rows = distance.topk(min(n, neighbours), largest=False)
        steps = take_rows(x, rows) - origin
        distinct = nearest.isfinite() & ~is_repeat(steps)

        reach = nearest.where(distinct & (distinct.cumsum(-1) <= dim + 2), 0).amax(-1)
        metric = metric / reach.where(reach > 0, 1)[:, None, None]
        u = steps @ metric

        level = y.take_along_dim(centre[None], -1).nan_to_num(0)
        rise = y.take_along_dim(rows[None], -1) - level
        used = rise.isfinite() & distinct
        factor = _factorised(u, used)
        whitened = linalg.solve_triangular(factor, rise.where(used, 0)[..., None], upper=False)
        sigma = whitened.norm(dim=-2) / used.sum(-1, keepdim=True).clamp_min(1).sqrt()
        return cls(
            centre=origin,
            metric=metric,
            rows=rows,
            u=u,
            used=used,
            factor=factor,
            whitened=whitened,
            level=level,
            sigma=sigma,
            target=target,
        )

    @property
    def in_cube(self) -> "LocalQuadratic":
        """The model that does not check its queries, which is this one."""
        return self

    def coordinates(self, x: Tensor) -> Tensor:
        """Return the coordinates u [b, c, d] of the points `x` [b, c, d]."""
        return (x - self.centre) @ self.metric

    def moments(self, x: Tensor) -> Prediction:
        """Return the mean and std [k, b, c] at `x` [b, c, d]."""
        if x.shape[::2] == self.u.shape[::2] and is_native(x) and not tracked(x):
            mean, std = x.new_empty(2, *self.used.shape[:-1], x.shape[1])
            quadratic.moments(self.level.numel(), self._compiled, x.contiguous(), mean, std)
            return Prediction(mean, std)
        u = self.coordinates(x)
        cross = _kernel(self.u, u) * self.used[..., None]
        explained = linalg.solve_triangular(self.factor, cross, upper=False)
        variance = (_prior_variance(u) - explained.square().sum(-2)).clamp_min(
            quadratic.LEAST_VARIANCE
        )
        mean = self.level + (explained * self.whitened).sum(-2)
        return Prediction(mean, variance.sqrt() * self.sigma.clamp_min(_LEAST_SIGMA))

    @cached_property
    def _compiled(self) -> Checked[quadratic.Quadratics]:
        model = quadratic.Quadratics(
            shape=_shape_variance(self.u),
            centre=self.centre.contiguous(),
            metric=self.metric.contiguous(),
            u=self.u.contiguous(),
            used=self.used.double().contiguous(),
            upper=self.factor.mT.contiguous(),
            whitened=self.whitened.mT.contiguous(),
            level=self.level.contiguous(),
            sigma=self.sigma.clamp_min(_LEAST_SIGMA).contiguous(),
        )
        return Checked(model)

    def moments_again(self, x: Tensor, memo: dict[str, Any]) -> Prediction:
        """Return the `moments`, which cost too little to be kept."""
        return self.moments(x)

    def predict_mean(self, x: Tensor) -> Tensor:
        """Return the mean [k, b, c] at `x` [b, c, d]."""
        return self.moments(x).mean

    predict_median = predict_mean

    def expecting(self, x: Tensor, y: Tensor) -> "LocalQuadratic":
        """Return the model that has seen its own prediction `y` at `x`, so only the std changes."""
        u = self.coordinates(x)
        corner = add_diagonal(_kernel(u, u), 1e-9 * _prior_variance(u)).expand(*y.shape, -1)
        cross = _kernel(u, self.u) * self.used[..., None, :]
        factor, _ = extend_cholesky(self.factor, cross, corner, 1e-3 * corner.amax((-2, -1)))
        return replace(
            self,
            u=torch.cat([self.u, u], -2),
            used=torch.cat([self.used, torch.ones_like(y).bool()], -1),
            factor=factor,
            whitened=torch.cat([self.whitened, torch.zeros_like(y)[..., None]], -2),
        )

    def loo_errors(self) -> Tensor:
        """Return the error [k, b, m] of each neighbour as the others predict it; NaN if unused."""
        identity = torch.diag_embed(torch.ones_like(self.factor[..., 0]))
        inverse = linalg.solve_triangular(self.factor, identity, upper=False)
        errors = (inverse * self.whitened).sum(-2) / inverse.square().sum(-2)
        return errors.where(self.used, math.nan)

    @cached_property
    def curvatures(self) -> tuple[Tensor, Tensor, Tensor]:
        """The target's gradient [b, 1, d], and the Hessian's eigenvalues [b, d] and vectors."""
        gradient, hessian = self.derivatives()
        values, vectors = torch.linalg.eigh(hessian)
        return gradient, values, vectors

    def derivatives(self) -> tuple[Tensor, Tensor]:
        """Return the gradient [b, 1, d] and Hessian [b, d, d] in u of the target's quadratic."""
        factor = self.factor[self.target]
        weights = linalg.solve_triangular(factor.mT, self.whitened[self.target], upper=True)
        weighted_u = weights * self.u
        gradient = quadratic.SLOPE_STD**2 * weighted_u.sum(-2, keepdim=True)
        bowl = quadratic.BOWL_STD**2 * (weighted_u * self.u).sum((-2, -1))
        shape = _shape_variance(self.u) * weighted_u.mT @ self.u
        return gradient, 2 * add_diagonal(shape, bowl[:, None])

    def improved_metric(self) -> Tensor:
        """Return a metric [b, d, d] of determinant 1, which makes the fitted bowl rounder."""
        _, curvatures, axes = self.curvatures
        log_curvatures = curvatures.abs().clamp_min(1e-300).log()
        log_ratios = log_curvatures - quantile(log_curvatures, 0.5)
        log_ratios = log_ratios.clamp(-_MOST_LOG_RATIO, _MOST_LOG_RATIO)
        stretched = self.metric @ (axes * (_LEARNING_RATE / 2 * log_ratios).exp()[:, None])

        # A rotation changes no distance, so only the symmetric part is kept.
        axes, scales, _ = torch.linalg.svd(stretched)
        log_scales = scales.maximum(_LEAST_SCALE * scales[:, :1]).log()
        return axes * (log_scales - log_scales.mean(-1, keepdim=True)).exp()[:, None] @ axes.mT


def _factorised(u: Tensor, used: Tensor) -> Tensor:
    """The Cholesky factor [k, b, m, m] of the covariance, with the identity in the unused rows."""
    covariance = _kernel(u, u)
    matrix = covariance * (used[..., None] & used[..., None, :])
    matrix.diagonal(0, -2, -1).add_(covariance.diagonal(0, -2, -1), alpha=1e-12).add_(~used)
    factor, _ = jittered_cholesky(matrix)
    return factor


def _kernel(u: Tensor, v: Tensor) -> Tensor:
    """A quadratic's covariance [b, m, c], plus that of a Matérn 5/2 error."""
    product = u @ v.mT
    u_squared = u.square().sum(-1, keepdim=True)
    v_squared = (u_squared if v is u else v.square().sum(-1, keepdim=True)).mT
    separation = (u_squared + v_squared).sub(product, alpha=2) * quadratic.ERROR_LENGTHSCALE**-2
    separation = separation.clamp(*quadratic.SEPARATIONS)
    (correlation,) = matern52.formula(separation, DIFFERENTIABLE, order=0)
    return quadratic.covariance(product, u_squared, v_squared, correlation, _shape_variance(u))


def _prior_variance(u: Tensor) -> Tensor:
    """The diagonal [b, c] of `_kernel(u, u)`."""
    squared = u.square().sum(-1)
    return quadratic.covariance(squared, squared, squared, 1, _shape_variance(u))


def _shape_variance(u: Tensor) -> float:
    return (quadratic.SHAPE_STD / u.shape[-1] ** 2) ** 2

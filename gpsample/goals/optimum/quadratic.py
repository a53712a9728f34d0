"""A local model: a quadratic around one sample, with an error that grows with the distance.

It lives in coordinates u = (x − centre)·metric, in which the valley should be round. Its prior
favours a round bowl there, so the metric carries what earlier fits learnt of the curvature, as the
least-change updates of Powell (2004) do. The letters are k outputs, b seeds and m neighbours.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample_kernels import linalg
from gpsample_kernels.arithmetic import DIFFERENTIABLE
from gpsample_kernels.cholesky import add_diagonal, extend_cholesky, jittered_cholesky
from gpsample_kernels.distances import is_repeat, take_rows
from gpsample_kernels.radial_kernels import LARGEST_EXPONENT, matern52

# Prior stds at |u| = 1: of the slope, of a round bowl, of any other curvature times d², and of what
# no quadratic explains. Results change little if any of them is halved or doubled.
_SLOPE, _BOWL, _SHAPE, _ERROR = 6.0, 3.0, 50.0, 0.06
_LEARNING_RATE = 0.3  # the power of the fitted curvature by which one fit moves the metric


@dataclass(frozen=True, eq=False)
class LocalQuadratic:
    """A Gaussian process for each output, of the samples nearest to `centre`.

    The output in the row `target` is the one to descend.
    """

    centre: Tensor  # [b, 1, d]
    metric: Tensor  # [b, d, d], scaled so that d + 1 other samples lie within |u| = 1
    rows: Tensor  # [b, m]: the neighbours among the samples, the nearest first
    u: Tensor  # [b, m, d]
    used: Tensor  # [k, b, m]
    factor: Tensor  # [k, b, m, m]
    whitened: Tensor  # [k, b, m, 1]: the factor's inverse times the outputs, less their level
    level: Tensor  # [k, b, 1]
    sigma: Tensor  # [k, b, 1]
    target: int

    window, tasks = None, 1  # as in `Model`, of which it has what a `Believer` needs

    @classmethod
    def fit(
        cls,
        x: Tensor,
        y: Tensor,
        centre: Tensor,
        metric: Tensor,
        target: int = 0,
    ) -> "LocalQuadratic":
        """Of `x` [b, n, d] and `y` [k, b, n] around the row `centre` [b, 1]. NaN is no result."""
        (n, dim), origin = x.shape[-2:], take_rows(x, centre)
        distance = ((x - origin) @ metric).norm(dim=-1).where(y[target].isfinite(), math.inf)
        wanted = 3 * (dim + 1) * (dim + 2) // 4 + 2 * dim  # well over a quadratic's terms
        nearest, rows = distance.topk(min(n, wanted), largest=False)
        steps = take_rows(x, rows) - origin
        distinct = nearest.isfinite() & ~is_repeat(steps)
        reach = nearest.where(distinct & (distinct.cumsum(-1) <= dim + 2), 0).amax(-1)
        u = steps @ (metric := metric / reach.where(reach > 0, 1)[:, None, None])

        level = y.take_along_dim(centre[None], -1).nan_to_num(0)
        rise = y.take_along_dim(rows[None], -1) - level
        used = rise.isfinite() & distinct
        matrix = (full := _kernel(u, u)) * (used[..., None] & used[..., None, :])
        matrix.diagonal(0, -2, -1).add_(full.diagonal(0, -2, -1), alpha=1e-12).add_(~used)
        factor, _ = jittered_cholesky(matrix)
        rise = rise.where(used, 0)[..., None]
        whitened = linalg.solve_triangular(factor, rise, upper=False)
        sigma = whitened.norm(dim=-2) / used.sum(-1, keepdim=True).clamp_min(1).sqrt()
        return cls(origin, metric, rows, u, used, factor, whitened, level, sigma, target)

    @property
    def in_cube(self) -> "LocalQuadratic":
        """Itself, as it checks no query."""
        return self

    def rounded(self, x: Tensor) -> Tensor:
        """The coordinates u [b, c, d] of `x`."""
        return (x - self.centre) @ self.metric

    def moments(self, x: Tensor) -> Prediction:
        """The mean and std [k, b, c] at `x` [b, c, d]."""
        cross = _kernel(self.u, u := self.rounded(x)) * self.used[..., None]
        explained = linalg.solve_triangular(self.factor, cross, upper=False)
        left = (_variance(u) - explained.square().sum(-2)).clamp_min(1e-20)
        mean = self.level + (explained * self.whitened).sum(-2)
        return Prediction(mean, left.sqrt() * self.sigma.clamp_min(1e-100))

    def predict_mean(self, x: Tensor) -> Tensor:
        """The mean alone."""
        return self.moments(x).mean

    predict_median = predict_mean

    def expecting(self, x: Tensor, y: Tensor) -> "LocalQuadratic":
        """The model that has also seen its own prediction `y` at `x`, so only the std changes."""
        u = self.rounded(x)
        corner = add_diagonal(_kernel(u, u), 1e-9 * _variance(u)).expand(*y.shape, -1)
        cross = _kernel(u, self.u) * self.used[..., None, :]
        factor, _ = extend_cholesky(self.factor, cross, corner, 1e-3 * corner.amax((-2, -1)))
        used = torch.cat([self.used, torch.ones_like(y).bool()], -1)
        whitened = torch.cat([self.whitened, torch.zeros_like(y)[..., None]], -2)
        u = torch.cat([self.u, u], -2)
        return replace(self, u=u, used=used, factor=factor, whitened=whitened)

    def loo_errors(self) -> Tensor:
        """The error [k, b, m] of each neighbour as the others predict it, in the outputs' units."""
        identity = torch.diag_embed(torch.ones_like(self.factor[..., 0]))
        inverse = linalg.solve_triangular(self.factor, identity, upper=False)
        errors = (inverse * self.whitened).sum(-2) / inverse.square().sum(-2)
        return errors.where(self.used, math.nan)

    def derivatives(self) -> tuple[Tensor, Tensor]:
        """The gradient [b, 1, d] and Hessian [b, d, d] in u of the target's quadratic."""
        factor, whitened = self.factor[self.target], self.whitened[self.target]
        weights = linalg.solve_triangular(factor.mT, whitened, upper=True)
        pulls = weights * self.u
        bowl = _BOWL**2 * (pulls * self.u).sum((-2, -1))
        hessian = 2 * add_diagonal(_shape(self.u) ** 2 * pulls.mT @ self.u, bowl[:, None])
        return _SLOPE**2 * pulls.sum(-2, keepdim=True), hessian

    def rounder_metric(self) -> Tensor:
        """A metric [b, d, d] of determinant 1, in which the fitted valley is nearer to round."""
        curvatures, axes = torch.linalg.eigh(self.derivatives()[1])
        logs = curvatures.abs().clamp_min(1e-300).log()
        logs = (logs - logs.quantile(0.5, -1, keepdim=True)).clamp(-2, 2)
        stretched = self.metric @ (axes * (_LEARNING_RATE / 2 * logs).exp()[:, None])
        axes, scales, _ = torch.linalg.svd(stretched)
        logs = scales.maximum(1e-4 * scales[:, :1]).log()
        return axes * (logs - logs.mean(-1, keepdim=True)).exp()[:, None] @ axes.mT


def _kernel(u: Tensor, v: Tensor) -> Tensor:
    """A quadratic's covariance [b, m, c], and that of a Matérn 5/2 error of lengthscale 2."""
    dot, a = u @ v.mT, u.square().sum(-1, keepdim=True)
    b = (a if v is u else v.square().sum(-1, keepdim=True)).mT
    squared = (a + b).sub(dot, alpha=2).mul(1 / 4).clamp(1e-30, matern52.cutoff(LARGEST_EXPONENT))
    (matern,) = matern52.formula(squared, DIFFERENTIABLE, order=0)
    polynomial = (
        (_SLOPE**2 * dot + 1).addcmul(a, b, value=_BOWL**2).addcmul(dot, dot, value=_shape(u) ** 2)
    )
    return polynomial.addcmul((a + 1 / 3) * (b + 1 / 3), matern, value=_ERROR**2)


def _variance(u: Tensor) -> Tensor:
    a = u.square().sum(-1)
    second = _BOWL**2 + _shape(u) ** 2 + _ERROR**2
    return (second * a + (_SLOPE**2 + 2 / 3 * _ERROR**2)) * a + (1 + _ERROR**2 / 9)


def _shape(u: Tensor) -> float:
    return _SHAPE / u.shape[-1] ** 2

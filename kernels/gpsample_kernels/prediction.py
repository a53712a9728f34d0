"""Ordinary Kriging with a radial kernel, and its gradient in x, in as few operations as possible.

Gradient ascent asks for a few points at a time, so its cost is the number of torch calls. This
makes a quarter of those that autograd makes of the general formulas in `gls`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpsample_kernels import cholesky, fused, gls, linalg, plain
from gpsample_kernels.autodiff import backward_through
from gpsample_kernels.floors import LEAST_VARIANCE
from gpsample_kernels.mixed import RadialOrMixed, kinds_of
from gpsample_kernels.transfers import constant

_FEW_DIFFERENCES = 2048  # which take less time than the calls that would avoid them
_FAR = 1e40  # the squared distance of a masked sample, at which every kernel has died out


class RadialPredictor(NamedTuple):
    """All of a prediction that does not depend on the query point.

    Attributes:
        kernel: The radial kernel.
        centre: The mean [..., 1, d] of the samples.
        lengthscale: [..., 1, d].
        z: The samples [..., n, d], in lengthscales from the centre.
        lifted: [..., d + 2, n], which maps a point's (a, ‖a‖², 1) to its squared distances.
        factor: The Cholesky factor L [..., n, n].
        readout: [..., n, 2], which maps correlations to the mean and to the trend's error.
        offset: [..., 1, 2], which is added to those two.
        sigma: The process's std [..., 1].
        strips: The `cholesky.strips` of the factor, if there are points enough to repay them.
    """

    kernel: RadialOrMixed
    centre: Tensor
    lengthscale: Tensor
    z: Tensor
    lifted: Tensor
    factor: Tensor
    readout: Tensor
    offset: Tensor
    sigma: Tensor
    strips: tuple[Tensor, ...] = ()

    @classmethod
    def of(
        cls,
        kernel: RadialOrMixed,
        x: Tensor,
        mask: Tensor | None,
        lengthscale: Tensor,
        solution: gls.Solution,
        term: Tensor | None,
        units: tuple[Tensor, Tensor, Tensor],
    ) -> "RadialPredictor":
        """Return the predictor from those samples `x` [..., n, d] where `mask` [..., n] holds.

        Args:
            term: The trend's one term [..., 1, 1]. It is 1, or 0 where the mean is known.
            units: The outputs' shift, their scale and the process's std, each [..., 1].
        """
        shift, scale, sigma = units
        centre = x.mean(-2, keepdim=True)
        z = (x - centre) / lengthscale
        norm = z.square().sum(-1, keepdim=True)
        if mask is not None:
            norm = norm.where(mask[..., None], _FAR)
        lifted = torch.cat([-2 * z, torch.ones_like(norm), norm], -1).mT

        scale = scale[..., None]
        trend_std = solution.trend_factor.reciprocal()
        to_trend_error = gls.solved_terms(solution) * -trend_std
        readout = torch.cat([solution.weights * scale, to_trend_error], -1)
        if term is not None:
            trend_std = trend_std * term
        offset = torch.cat([shift[..., None] + solution.coefficients * scale, trend_std], -1)
        return cls(
            kernel=kernel,
            centre=centre,
            lengthscale=lengthscale,
            z=z,
            lifted=lifted,
            factor=solution.factor,
            readout=readout,
            offset=offset,
            sigma=sigma,
        )

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the std [..., m] at `x` [..., m, d], differentiable in `x`."""
        return _Moments.apply(x, self)

    def plain(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `moments` in ordinary torch, for their higher derivatives."""
        a = (x - self.centre) / self.lengthscale
        cross = plain.radial(a, self.z, self.kernel, exact=False)
        is_masked = self.lifted[..., -1:, :] == _FAR
        if is_masked.any():
            cross = cross * ~is_masked
        mean, trend_error = (cross @ self.readout + self.offset).unbind(-1)
        explained = gls.whiten(self.factor, cross.mT)
        variance = trend_error * trend_error - (explained * explained).sum(-2) + 1
        return mean, variance.clamp_min(LEAST_VARIANCE).sqrt() * self.sigma

    def for_many(self) -> "RadialPredictor":
        """Return this predictor, prepared for the variance at many more points than samples."""
        return self._replace(strips=cholesky.strips(self.factor))

    def mean(self, x: Tensor) -> Tensor:
        """Return the mean [..., m] at `x` [..., m, d], with no gradient."""
        if x.is_cpu and x.numel() * self.z.shape[-2] <= _FEW_DIFFERENCES:
            steps = torch.addcdiv(
                self.z.unsqueeze(-3),
                (self.centre - x).unsqueeze(-2),
                self.lengthscale.unsqueeze(-2),
            )
            squared = torch.linalg.vecdot(steps, steps)
        else:
            a = self.scaled(x)
            fused_mean = fused.kernel("mean", x)
            if fused_mean:
                total = fused_mean(a, self.z, kinds_of(self.kernel, x), self.readout[..., 0])
                return total + self.offset[..., 0]
            squared = self.squared_distances(a)
        cross = self.kernel(squared, with_decay=False)[0]
        return (cross @ self.readout).add_(self.offset).select(-1, 0)

    def scaled(self, x: Tensor) -> Tensor:
        """Return `x` [..., m, d] in lengthscales from the centre."""
        return (x - self.centre).div_(self.lengthscale)

    def squared_distances(self, a: Tensor) -> Tensor:
        """Return the squared distances [..., m, n] from `scaled` points to the samples."""
        norm = (a * a).sum(-1, keepdim=True)
        return torch.cat([a, norm, constant(1, a).expand_as(norm)], -1) @ self.lifted


class _Moments(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, model: RadialPredictor) -> tuple[Tensor, Tensor]:
        needs_gradient = ctx.needs_input_grad[0]
        a = model.scaled(x)
        cross, *decay = model.kernel(model.squared_distances(a), with_decay=needs_gradient)
        mean, trend_error = (cross @ model.readout).add_(model.offset).unbind(-1)
        if needs_gradient:
            explained = gls.whiten(model.factor, cross.mT)
        elif model.strips:
            explained = cholesky.substitute(model.strips, cross).mT
        else:  # in place, which saves copying many points
            explained = linalg.solve_triangular(model.factor, cross.mT, upper=False, overwrite=True)
        length = torch.linalg.vector_norm(explained.mT, dim=-1)
        variance = (trend_error * trend_error).addcmul_(length, length, value=-1).add_(1)
        relative_std = variance.clamp_min(LEAST_VARIANCE).sqrt_()
        if needs_gradient:
            # This is the std's derivative in half the variance.
            slope = (model.sigma / relative_std).masked_fill_(variance < LEAST_VARIANCE, 0)
            ctx.save_for_backward(x)
            ctx.model = model
            ctx.intermediates = a, decay[0], explained, trend_error, slope
        return mean.clone(), relative_std * model.sigma

    @staticmethod
    def backward(ctx: Any, by_mean: Tensor, by_std: Tensor) -> tuple[Tensor | None, None]:
        model = ctx.model
        if torch.is_grad_enabled():
            return backward_through(model.plain, ctx.saved_tensors, by_mean, by_std)[0], None
        a, decay, explained, trend_error, slope = ctx.intermediates
        by_half_variance = by_std * slope
        solved = linalg.solve_triangular(model.factor.mT, explained, upper=True).mT
        by_cross = torch.stack([by_mean, by_half_variance * trend_error], -1) @ model.readout.mT
        by_cross.addcmul_(solved, by_half_variance.unsqueeze(-1), value=-1)
        weights = by_cross.mul_(decay)  # ∂k/∂aᵢ = decay·(zⱼ − aᵢ)
        by_a = (weights @ model.z).addcmul_(a, weights.sum(-1, keepdim=True), value=-1)
        return by_a.div_(model.lengthscale), None

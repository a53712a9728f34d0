"""Ordinary Kriging with a radial kernel, and its gradient in x, in as few operations as possible.

Gradient ascent asks for a few points at a time, so its cost is the number of torch calls. This
makes a quarter of those that autograd makes of the general formulas in `gls`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpsample_kernels import cholesky, fused, gls, linalg, plain
from gpsample_kernels.autodiff import backward_through
from gpsample_kernels.profiles import Profile, kinds_of
from gpsample_kernels.transfers import constant

_FEW = 2048  # differences, which then take less time than the calls that avoid them
_FAR = 1e40  # a squared distance at which every profile has died out


class RadialPredictor(NamedTuple):
    """All of a prediction that does not depend on the query point."""

    profile: Profile
    centre: Tensor  # [..., 1, d]
    lengthscale: Tensor  # [..., 1, d]
    z: Tensor  # [..., n, d]: the samples, in lengthscales from the centre
    lifted: Tensor  # [..., d + 2, n]: maps (a, ‖a‖², 1) to the squared distances
    factor: Tensor  # L [..., n, n]
    readout: Tensor  # [..., n, 2]: maps correlations to the mean and to the trend's error u
    offset: Tensor  # [..., 1, 2]
    sigma: Tensor  # [..., 1]
    strips: tuple[Tensor, ...] = ()  # of the factor, if there are points enough to repay them

    @classmethod
    def of(
        cls,
        profile: Profile,
        x: Tensor,
        mask: Tensor | None,
        lengthscale: Tensor,
        solution: gls.Solution,
        term: Tensor | None,
        units: tuple[Tensor, Tensor, Tensor],
    ) -> "RadialPredictor":
        """The predictor of `x` [..., n, d]. `units` are the outputs' shift, scale and σ.

        The trend's one `term` [..., 1, 1] is 1, or 0 where the mean is known.
        """
        (shift, scale, sigma), centre = units, x.mean(-2, keepdim=True)
        z = (x - centre) / lengthscale
        norm = z.square().sum(-1, keepdim=True)
        norm = norm if mask is None else norm.where(mask[..., None], _FAR)
        lifted = torch.cat([-2 * z, torch.ones_like(norm), norm], -1).mT
        level = gls.solved_terms(solution)
        unit, scale = solution.trend_factor.reciprocal(), scale[..., None]
        readout = torch.cat([solution.weights * scale, level * -unit], -1)
        unit = unit if term is None else unit * term
        offset = torch.cat([shift[..., None] + solution.coefficients * scale, unit], -1)
        return cls(profile, centre, lengthscale, z, lifted, solution.factor, readout, offset, sigma)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and std [..., m] at `x` [..., m, d], differentiable in `x`."""
        return _Moments.apply(x, self)

    def plain(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The `moments` in ordinary torch, for their higher derivatives."""
        cross = plain.radial((x - self.centre) / self.lengthscale, self.z, self.profile, False)
        if (masked := self.lifted[..., -1:, :] == _FAR).any():
            cross = cross * ~masked
        mean, u = (cross @ self.readout + self.offset).unbind(-1)
        explained = gls.whiten(self.factor, cross.mT)
        variance = u * u - (explained * explained).sum(-2) + 1
        return mean, variance.clamp_min(gls.LEAST_VARIANCE).sqrt() * self.sigma

    def for_many(self) -> "RadialPredictor":
        """This predictor, prepared for the variance at many more points than it has samples."""
        return self._replace(strips=cholesky.strips(self.factor))

    def mean(self, x: Tensor) -> Tensor:
        """The mean [..., m] alone, with no gradient."""
        if x.is_cpu and x.numel() * self.z.shape[-2] <= _FEW:
            steps = torch.addcdiv(
                self.z.unsqueeze(-3),
                (self.centre - x).unsqueeze(-2),
                self.lengthscale.unsqueeze(-2),
            )
            cross = self.profile(torch.linalg.vecdot(steps, steps), False)[0]
        elif kernel := fused.kernel("mean", x):
            a, kinds = (x - self.centre) / self.lengthscale, kinds_of(self.profile, x)
            return kernel(a, self.z, kinds, self.readout[..., 0]) + self.offset[..., 0]
        else:
            cross = self.correlate(x)[1]
        return (cross @ self.readout).add_(self.offset).select(-1, 0)

    def correlate(self, x: Tensor, with_decay: bool = False) -> tuple[Tensor, Tensor, Any]:
        """`x` in lengthscales, its correlations [..., m, n] with the samples, and their decay."""
        a = (x - self.centre).div_(self.lengthscale)
        norm = (a * a).sum(-1, keepdim=True)
        squared = torch.cat([a, norm, constant(1, a).expand_as(norm)], -1) @ self.lifted
        return a, *self.profile(squared, with_decay)


class _Moments(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, model: RadialPredictor) -> tuple[Tensor, Tensor]:
        a, cross, decay = model.correlate(x, ctx.needs_input_grad[0])
        mean, u = (cross @ model.readout).add_(model.offset).unbind(-1)
        if decay is not None:
            explained = gls.whiten(model.factor, cross.mT)
        elif model.strips:
            explained = cholesky.substitute(model.strips, cross).mT
        else:  # in place, which saves copying many points
            explained = linalg.solve_triangular(model.factor, cross.mT, upper=False, overwrite=True)
        length = torch.linalg.vector_norm(explained.mT, dim=-1)
        variance = (u * u).addcmul_(length, length, value=-1).add_(1)
        relative = variance.clamp_min(gls.LEAST_VARIANCE).sqrt_()
        if ctx.needs_input_grad[0]:
            slope = (model.sigma / relative).masked_fill_(variance < gls.LEAST_VARIANCE, 0)
            ctx.save_for_backward(x)
            ctx.kept = model, a, decay, explained, u, slope
        return mean.clone(), relative * model.sigma

    @staticmethod
    def backward(ctx: Any, by_mean: Tensor, by_std: Tensor) -> tuple[Tensor | None, None]:
        model, a, decay, explained, u, slope = ctx.kept
        if torch.is_grad_enabled():
            return backward_through(model.plain, ctx.saved_tensors, by_mean, by_std)[0], None
        by_length = by_std * slope
        solved = linalg.solve_triangular(model.factor.mT, explained, upper=True).mT
        pull = torch.stack([by_mean, by_length * u], -1) @ model.readout.mT
        pull = pull.addcmul_(solved, by_length.unsqueeze(-1), value=-1).mul_(decay)
        by_a = (pull @ model.z).addcmul_(a, pull.sum(-1, keepdim=True), value=-1)
        return by_a.div_(model.lengthscale), None

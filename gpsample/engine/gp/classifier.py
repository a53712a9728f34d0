"""A Gaussian process classifier of the side of a border that a run is on.

A run passes where a latent function is positive, with no noise, so the border can be pinned down as
closely as runs bracket it. The letters are v kernels, b seeds, n samples and d inputs of the unit
cube.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsample.core import map_tensors
from gpsample.engine.gp.expectation_propagation import NUGGET, SignPosterior, hazard
from gpsample.engine.models.subsets import leading_rows
from gpsample_kernels import chunk_rows, map_rows, take_rows
from gpsample_kernels.arithmetic import DIFFERENTIABLE
from gpsample_kernels.distances import nearest_distance, squared_distances
from gpsample_kernels.radial_kernels import matern52
from gpsample_kernels.transfers import constant

# The kernel is that of a plane, plus a quadratic and a Matérn 5/2 term. These are the variances of
# those two and the latter's lengthscale over √d, from a flat border to one around small islands.
_KERNELS = (
    (1e-4, 1e-6, 0.5),
    (1e-2, 1e-3, 0.5),
    (0.03, 0.03, 0.5),
    (0.1, 1e-4, 0.5),
    (1, 1e-3, 0.5),
    (1, 0.05, 0.5),
    (0.1, 1, 0.4),
    (20, 0.02, 0.5),
    (20, 2, 0.4),
    (1, 10, 0.15),
)
_PILOT = (1, 0.05, 0.5)  # the kernel that shows which inputs matter
_LEAST_RELEVANCE = 0.03
_ROUNDS, _FINAL_ROUNDS = 10, 25
_MOST_SAMPLES = 200


@dataclass(frozen=True, eq=False)
class Classifier:
    """For each seed, the posterior under an average of kernels, weighted by their likelihoods.

    Attributes:
        scales: [b, d], by which each input is multiplied in the kernel.
        settings: [b, 3], as in a row of `_KERNELS`.
        weights: [b, n, 1], of the kernel's values k in the mean.
        whitening: [b, n + 1, n], a matrix W such that the samples explain the variance ‖Wk‖².
        left_out: [b, n], the latent mean over its std at each run, as the other runs predict it.
    """

    x: Tensor  # [b, n, d]
    scales: Tensor
    settings: Tensor
    weights: Tensor
    whitening: Tensor
    left_out: Tensor

    @classmethod
    def fit(
        cls, x: Tensor, failed: Tensor, pardon: int = 0, used: Tensor | None = None
    ) -> "Classifier":
        """Of the runs at `x` [b, n, d], of which some [b, n] have `failed`, and some are `used`.

        A kernel is not judged by its `pardon` worst predictions: none can foresee a lone failure.
        """
        used = torch.ones_like(failed) if used is None else used
        if x.shape[-2] > _MOST_SAMPLES:
            to_passed, to_failed = (nearest_distance(x, x, k & used) for k in (~failed, failed))
            gap = to_passed.where(failed, to_failed).where(used, math.inf)
            rows = leading_rows(gap, _MOST_SAMPLES)  # those at the border first
            some = cls.fit(
                take_rows(x, rows), failed.gather(-1, rows), pardon, used.gather(-1, rows)
            )
            mean, std = some.moments(x)
            return replace(some, left_out=(mean / std).scatter(-1, rows, some.left_out))
        signs = (1 - 2 * failed.to(x)) * used
        scales = _input_scales(x, signs)
        settings = _averaged_settings(x, signs, scales, pardon)
        posterior = SignPosterior.fit(_kernel(x, x, scales, settings), signs, _FINAL_ROUNDS)
        # Under a smooth kernel, firm signs would also narrow the border where no run has been.
        rough = settings[..., 1:2]
        posterior = posterior.with_firm_signs(2 * rough / (1 + rough))
        return cls(
            x=x,
            scales=scales,
            settings=settings,
            weights=posterior.weights.nan_to_num(),
            whitening=torch.cat([posterior.whitening, posterior.size_row], -2).nan_to_num(),
            left_out=posterior.left_out.nan_to_num(),
        )

    @property
    def slope(self) -> Tensor:
        """[b, d], the latent function's gradient at the border; 0 if that is far from flat."""
        gradients, shares = _border_gradients(self.x, self.weights, self.scales, self.settings)
        slope = (shares * gradients).sum(-2)
        steepness = (shares * gradients.norm(dim=-1, keepdim=True)).sum(-2)
        return slope * (slope.norm(dim=-1, keepdim=True) > 0.7 * steepness)

    def moments(self, x: Tensor) -> tuple[Tensor, ...]:
        """The latent function's mean and std [b, m] at `x` [b, m, d]. P(pass) is Φ(mean/std)."""
        quadratic, rough, _ = self.settings[..., None].unbind(-2)

        def predict(chunk: Tensor) -> tuple[Tensor, Tensor]:
            cross = self._kernel(self.x, chunk)
            plane = 4 * _scaled(chunk, self.scales).square().sum(-1)
            prior = 1 + plane + quadratic * plane.square() + rough
            variance = prior - (self.whitening @ cross).square().sum(-2)
            return (cross * self.weights).sum(-2), variance.clamp_min(NUGGET).sqrt()

        return (*map_rows(predict, x, chunk_rows(self.weights.numel(), x.device)),)

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        """The latent function's covariance [b, m, k] of `x` [b, m, d] with `other`, or itself."""
        ours = self.whitening @ self._kernel(self.x, x)
        theirs = ours if other is None else self.whitening @ self._kernel(self.x, other)
        return self._kernel(x, x if other is None else other) - ours.mT @ theirs

    def condition(self, x: Tensor, failed: Tensor) -> "Classifier":
        """The classifier that has also seen which [..., m] runs at `x` [..., m, d] have `failed`.

        Each is taken in once, in turn (assumed density filtering). The kernel stays.
        """
        batch = failed.shape[:-1]
        rank = self.scales.ndim - 1
        grown = map_tensors(lambda field: field.expand((*batch, *field.shape[rank:])), self)
        for point, outcome in zip(x.split(1, -2), failed.split(1, -1), strict=True):
            mean, std = grown.moments(point)
            sign = 1 - 2 * outcome.to(x)
            margin = sign * mean / std
            pull = hazard(margin)
            cross = grown._kernel(grown.x, point)
            column = pad(-grown.whitening.mT @ (grown.whitening @ cross), (0, 0, 0, 1), value=1)
            shrink = (pull * (margin + pull)).clamp(0, 1).sqrt() / std
            grown = replace(
                grown,
                x=torch.cat([grown.x, point], -2),
                weights=pad(grown.weights, (0, 0, 0, 1)) + column * (sign * pull / std)[..., None],
                whitening=torch.cat(
                    [pad(grown.whitening, (0, 1)), column.mT * shrink[..., None]], -2
                ),
                left_out=torch.cat([grown.left_out, mean / std], -1),
            )
        return grown

    def _kernel(self, a: Tensor, b: Tensor) -> Tensor:
        return _kernel(a, b, self.scales, self.settings)


def _input_scales(x: Tensor, signs: Tensor) -> Tensor:
    """Scales [b, d] with a mean square of 1, which are small for inputs that the border ignores.

    An input is as relevant as the border is steep along it, or as its slope is still unknown. So
    one that no run has varied is as relevant as any.
    """
    ones = torch.ones_like(x[..., 0, :])
    pilot = constant(_PILOT, x)
    posterior = SignPosterior.fit(_kernel(x, x, ones, pilot), signs, _ROUNDS)
    gradients, shares = _border_gradients(x, posterior.weights, ones, pilot)
    steepness = (shares * gradients.square()).sum(-2)
    steepness = steepness / steepness.amax(-1, keepdim=True)
    unknown = 1 - (posterior.whitening @ (2 * x - 1)).square().sum(-2)
    relevance = (steepness + unknown).nan_to_num(1).clamp(_LEAST_RELEVANCE, 1)
    return (relevance / relevance.mean(-1, keepdim=True)).sqrt()


def _averaged_settings(x: Tensor, signs: Tensor, scales: Tensor, pardon: int) -> Tensor:
    """The posterior mean [b, 3] of the kernels' settings, as a mean of their fourth roots.

    The likeliest kernel alone would take a border for flat until the runs prove that it is not,
    and a plain mean would be ruled by the roughest. The root gives calibrated chances.
    """
    kernels = constant(_KERNELS, x)
    posterior = SignPosterior.fit(_kernel(x, x, scales, kernels[:, None]), signs, _ROUNDS)
    chances = posterior.log_likelihood(pardon).nan_to_num(-1e300, -1e300, -1e300).softmax(0)
    return (chances[..., None] * kernels[:, None] ** 0.25).sum(0) ** 4


def _scaled(x: Tensor, scales: Tensor) -> Tensor:
    return (x - 0.5) * scales[..., None, :]


def _kernel(a: Tensor, b: Tensor, scales: Tensor, settings: Tensor) -> Tensor:
    """The covariance [..., n, m] of `a` [b, n, d] and `b` [b, m, d], for `settings` [..., 3]."""
    quadratic, rough, length = settings[..., None, None].unbind(-3)
    a = _scaled(a, scales)
    b = _scaled(b, scales)
    plane = 4 * a @ b.mT
    (matern,) = matern52.formula(_squared_separation(a, b, length), DIFFERENTIABLE, order=0)
    return 1 + plane + quadratic * plane.square() + rough * matern


def _squared_separation(a: Tensor, b: Tensor, length: Tensor) -> Tensor:
    """r² [..., n, m] in lengthscales of `length`·√d. It is positive, as a root needs a slope."""
    return squared_distances(a, b).clamp_min(1e-30) / (a.shape[-1] * length.square())


def _border_gradients(
    x: Tensor, weights: Tensor, scales: Tensor, settings: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean's gradient [b, n, d] at each sample, and its share [b, n, 1] in the border."""
    quadratic, rough, length = settings[..., None, None].unbind(-3)
    a = _scaled(x, scales)
    _, decay = matern52.formula(_squared_separation(a, a, length), DIFFERENTIABLE, order=1)
    of_polynomial = (4 + 32 * quadratic * (a @ a.mT)) * weights.mT
    of_rough = rough / (a.shape[-1] * length**2) * decay * weights.mT
    gradients = (of_polynomial + of_rough) @ a - of_rough.sum(-1, keepdim=True) * a
    shares = weights.abs() / weights.abs().sum(-2, keepdim=True).clamp_min(1e-300)
    return gradients * scales[..., None, :], shares

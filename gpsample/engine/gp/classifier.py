"""A Gaussian process classifier of the side of a border that a run is on.

A run passes where a latent function is positive, with no noise, so the border can be pinned down as
closely as runs bracket it. The kernel is that of a plane, plus a quadratic and a rough term:

    k(a, b) = 1 + ⟨a, b⟩ + quadratic·⟨a, b⟩² + rough·Matérn₅⁄₂(‖a − b‖/(length·√d))

Here a and b are counted from the middle of the unit cube with each input scaled by its relevance,
and ⟨a, b⟩ is 4·a·b. The letters are b seeds, n runs and d inputs.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsample.core import map_tensors
from gpsample.engine.gp.expectation_propagation import NUGGET, SignPosterior, inverse_mills_ratio
from gpsample.engine.models.subsets import leading_rows
from gpsample_kernels import chunk_rows, correlations, map_rows, take_rows
from gpsample_kernels.arithmetic import DIFFERENTIABLE
from gpsample_kernels.distances import nearest_distance, squared_distances
from gpsample_kernels.radial_kernels import matern52
from gpsample_kernels.transfers import constant

# The settings (quadratic, rough, length) that are tried, from a flat border to small islands.
_SETTINGS = (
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
_PILOT_SETTINGS = (1, 0.05, 0.5)  # of the fit that shows which inputs matter
_LEAST_RELEVANCE = 0.03  # of an input, as a share of the most relevant one's
_ROUNDS = 10  # of expectation propagation, while the kernel is being chosen
_FINAL_ROUNDS = 25
_MOST_RUNS = 200
_FLAT = 0.7  # the length of the border's mean gradient over its mean length, from which it is flat


@dataclass(frozen=True, eq=False)
class Classifier:
    """For each seed, the posterior under an average of kernels, weighted by their likelihoods.

    Attributes:
        x: [b, n, d], the runs that it predicts from.
        scales: [b, d], by which each input is multiplied in the kernel.
        settings: [b, 3], the kernel's quadratic, rough and length.
        weights: [b, n, 1], of the kernel's values k in the mean.
        whitening: [b, n + 1, n], a matrix W such that the runs explain the variance ‖Wk‖².
        left_out: [b, n], the latent mean over its std at each run, as the other runs predict it. It
            is of all the runs that were given, even if `x` keeps fewer.
    """

    x: Tensor
    scales: Tensor
    settings: Tensor
    weights: Tensor
    whitening: Tensor
    left_out: Tensor

    @classmethod
    def fit(
        cls, x: Tensor, failed: Tensor, pardon: int = 0, used: Tensor | None = None
    ) -> "Classifier":
        """Return the classifier of the runs at `x` [b, n, d], of which some [b, n] have `failed`.

        Args:
            pardon: The number of outliers. A kernel is not judged by so many of its worst
                predictions, since none can foresee a lone failure.
            used: [b, n], false for runs to leave out.
        """
        if used is None:
            used = torch.ones_like(failed)
        if x.shape[-2] > _MOST_RUNS:
            return cls._fit_near_border(x, failed, outliers=pardon, used=used)
        signs = (1 - 2 * failed.to(x)) * used
        scales = _input_scales(x, signs)
        settings = _averaged_settings(x, signs, scales, outliers=pardon)
        posterior = SignPosterior.fit(_kernel(x, x, scales, settings), signs, _FINAL_ROUNDS)
        # Under a smooth kernel, this correction would also narrow the border where no run has been.
        rough = settings[..., 1:2]
        posterior = posterior.with_skew_correction(strength=2 * rough / (1 + rough))
        return cls(
            x=x,
            scales=scales,
            settings=settings,
            weights=posterior.weights.nan_to_num(),
            whitening=torch.cat([posterior.whitening, posterior.amplitude_row], -2).nan_to_num(),
            left_out=posterior.left_out.nan_to_num(),
        )

    @classmethod
    def _fit_near_border(
        cls, x: Tensor, failed: Tensor, outliers: int, used: Tensor
    ) -> "Classifier":
        """The classifier of only some runs, of which half are those nearest to the other side."""
        to_passed = nearest_distance(x, x, ~failed & used)
        to_failed = nearest_distance(x, x, failed & used)
        to_other_side = to_passed.where(failed, to_failed).where(used, math.inf)
        rows = leading_rows(to_other_side, _MOST_RUNS)
        classifier = cls.fit(
            take_rows(x, rows), failed.gather(-1, rows), pardon=outliers, used=used.gather(-1, rows)
        )
        mean, std = classifier.moments(x)
        return replace(classifier, left_out=(mean / std).scatter(-1, rows, classifier.left_out))

    @property
    def slope(self) -> Tensor:
        """[b, d], the latent function's gradient at the border; 0 if that is far from flat."""
        gradients, shares = _border_gradients(self.x, self.weights, self.scales, self.settings)
        slope = (shares * gradients).sum(-2)
        steepness = (shares * gradients.norm(dim=-1, keepdim=True)).sum(-2)
        return slope * (slope.norm(dim=-1, keepdim=True) > _FLAT * steepness)

    def moments(self, x: Tensor) -> tuple[Tensor, ...]:
        """Return the latent mean and std [b, m] at `x` [b, m, d]. P(pass) is Φ(mean/std)."""
        quadratic, rough, _ = self.settings[..., None].unbind(-2)

        def predict(chunk: Tensor) -> tuple[Tensor, Tensor]:
            cross = self._kernel(self.x, chunk)
            plane = 4 * _scaled(chunk, self.scales).square().sum(-1)
            prior = 1 + plane + quadratic * plane.square() + rough
            variance = prior - (self.whitening @ cross).square().sum(-2)
            return (cross * self.weights).sum(-2), variance.clamp_min(NUGGET).sqrt()

        return tuple(map_rows(predict, x, chunk_rows(self.weights.numel(), x.device)))

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        """Return the latent covariance [b, m, k] of `x` [b, m, d] with `other`, or with itself."""
        left = self.whitening @ self._kernel(self.x, x)
        right = left if other is None else self.whitening @ self._kernel(self.x, other)
        return self._kernel(x, x if other is None else other) - left.mT @ right

    def condition(self, x: Tensor, failed: Tensor) -> "Classifier":
        """Return the classifier that has also seen which [..., m] runs at `x` have `failed`.

        Each is taken in once, in turn (assumed density filtering). The kernel stays.
        """
        batch = failed.shape[:-1]
        rank = self.scales.ndim - 1
        classifier = map_tensors(lambda field: field.expand((*batch, *field.shape[rank:])), self)
        for point, outcome in zip(x.split(1, -2), failed.split(1, -1), strict=True):
            classifier = classifier._with_run(point, sign=1 - 2 * outcome.to(x))
        return classifier

    def _with_run(self, point: Tensor, sign: Tensor) -> "Classifier":
        """With the moments that it has once the function's `sign` [..., 1] at `point` is known."""
        mean, std = self.moments(point)
        margin = sign * mean / std
        mills = inverse_mills_ratio(margin)
        # The posterior covariance with the new point, as weights on the kernel's values.
        explained = -self.whitening.mT @ (self.whitening @ self._kernel(self.x, point))
        direction = pad(explained, (0, 0, 0, 1), value=1)

        mean_change = direction * (sign * mills / std)[..., None]
        shrinkage = (mills * (margin + mills)).clamp(0, 1).sqrt() / std
        new_row = direction.mT * shrinkage[..., None]
        return replace(
            self,
            x=torch.cat([self.x, point], -2),
            weights=pad(self.weights, (0, 0, 0, 1)) + mean_change,
            whitening=torch.cat([pad(self.whitening, (0, 1)), new_row], -2),
            left_out=torch.cat([self.left_out, mean / std], -1),
        )

    def _kernel(self, a: Tensor, b: Tensor) -> Tensor:
        return _kernel(a, b, self.scales, self.settings)


def _input_scales(x: Tensor, signs: Tensor) -> Tensor:
    """Scales [b, d] with a mean square of 1, which are small for inputs that the border ignores.

    An input is as relevant as the border is steep along it, or as its slope is still unknown. So
    one that no run has varied is as relevant as any.
    """
    ones = torch.ones_like(x[..., 0, :])
    settings = constant(_PILOT_SETTINGS, x)
    posterior = SignPosterior.fit(_kernel(x, x, ones, settings), signs, _ROUNDS)
    gradients, shares = _border_gradients(x, posterior.weights, ones, settings)
    steepness = (shares * gradients.square()).sum(-2)
    steepness = steepness / steepness.amax(-1, keepdim=True)
    slope_variance = 1 - (posterior.whitening @ (2 * x - 1)).square().sum(-2)  # of the plane
    relevance = (steepness + slope_variance).nan_to_num(1).clamp(_LEAST_RELEVANCE, 1)
    return (relevance / relevance.mean(-1, keepdim=True)).sqrt()


def _averaged_settings(x: Tensor, signs: Tensor, scales: Tensor, outliers: int) -> Tensor:
    """The posterior mean [b, 3] of the kernel's settings, as a mean of their fourth roots.

    The likeliest kernel alone would take a border for flat until the runs prove that it is not,
    and a plain mean would be ruled by the roughest. The root gives calibrated chances.
    """
    settings = constant(_SETTINGS, x)[:, None]
    posterior = SignPosterior.fit(_kernel(x, x, scales, settings), signs, _ROUNDS)
    chances = posterior.log_likelihood(outliers).nan_to_num(-1e300, -1e300, -1e300).softmax(0)
    return (chances[..., None] * settings**0.25).sum(0) ** 4


def _scaled(x: Tensor, scales: Tensor) -> Tensor:
    return (x - 0.5) * scales[..., None, :]


def _kernel(a: Tensor, b: Tensor, scales: Tensor, settings: Tensor) -> Tensor:
    """The covariance [..., n, m] of `a` [b, n, d] and `b` [b, m, d], for `settings` [..., 3]."""
    quadratic, rough, length = settings[..., None, None].unbind(-3)
    a = _scaled(a, scales)
    b = _scaled(b, scales)
    plane = 4 * a @ b.mT
    unit = length * math.sqrt(a.shape[-1])
    matern = correlations.radial(b / unit, a / unit, matern52).mT
    return (1 + plane).addcmul(quadratic * plane, plane).addcmul(rough, matern)


def _squared_separation(a: Tensor, b: Tensor, length: Tensor) -> Tensor:
    """r² [..., n, m] in lengthscales of `length`·√d. It is positive, as a root needs a slope."""
    return squared_distances(a, b).clamp_min(1e-30) / (a.shape[-1] * length.square())


def _border_gradients(
    x: Tensor, weights: Tensor, scales: Tensor, settings: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean's gradient [b, n, d] at each run, and that run's share [b, n, 1] in the border.

    The shares go by the `weights`, which are large only for runs next to the border.
    """
    quadratic, rough, length = settings[..., None, None].unbind(-3)
    a = _scaled(x, scales)
    _, decay = matern52.formula(_squared_separation(a, a, length), DIFFERENTIABLE, order=1)
    of_polynomial = (4 + 32 * quadratic * (a @ a.mT)) * weights.mT
    of_rough = rough / (a.shape[-1] * length**2) * decay * weights.mT
    gradients = (of_polynomial + of_rough) @ a - of_rough.sum(-1, keepdim=True) * a
    shares = weights.abs() / weights.abs().sum(-2, keepdim=True).clamp_min(1e-300)
    return gradients * scales[..., None, :], shares

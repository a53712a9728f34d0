"""The limit state of an output that jumps.

It fails on the first side of the border if the first branch fails, and on the other side if the
second one does. The letters are c limit states, r cautions, b seeds and m points.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.acquisition.normal import log_cdf, standardise
from gpsample.engine.gp.jumps.branched import Branched
from gpsample.goals.reliability.search.bounds import Bounds
from gpsample.goals.reliability.search.forecast import Forecast
from gpsample.goals.reliability.search.sides import correlation_of, firm_std, noise_of_sign

_FARTHEST = 1e6  # stds
_LEAST_LOG_CHANCE = -600.0  # below which a chance is inverted by its asymptotic form


@dataclass(frozen=True, eq=False)
class BranchedExcess:
    """Three independent normal variables, each with a `mean` and a `std` [3, c, b, m].

    They are the border's latent function, which is positive on the first side, and the excess of
    the first and of the second branch.
    """

    mean: Tensor
    std: Tensor

    def level(self, caution: float) -> Tensor:
        """Return a level [c, b, m], positive where it fails, if each errs by `caution` stds.

        It is continuous across the border, so the three should be in like units.
        """
        on_first, first, second = self.mean + caution * self.std
        on_second = caution * self.std[0] - self.mean[0]
        by_side = on_first.minimum(first).maximum(on_second.minimum(second))
        return by_side.maximum(first.minimum(second))

    def normal(self) -> Prediction:
        """Return a normal variable [c, b, m] that is positive with exactly the chance of failing.

        Where only one of the three is uncertain, it is that one. Where none is, its mean is the
        `level`.
        """
        border, first, second = self.scores
        on_first = log_cdf(border)
        on_second = log_cdf(-border)
        fails = (on_first + log_cdf(first)).logaddexp(on_second + log_cdf(second))
        holds = (on_first + log_cdf(-first)).logaddexp(on_second + log_cdf(-second))
        score = -_quantile(fails.minimum(holds))
        uncertain_std = (self.loadings.square() * self.std).sum(0)
        std = (self.level(0).abs() + uncertain_std) / (score.abs() + 1)
        return Prediction(score.where(fails > holds, -score) * std, std)

    @cached_property
    def scores(self) -> Tensor:
        """Each mean over its std [3, c, b, m]."""
        return standardise(self.mean, self.std).clamp(-_FARTHEST, _FARTHEST)

    @cached_property
    def loadings(self) -> Tensor:
        """The correlation [3, c, b, m] of `normal` with each of the three.

        They are the slopes of the chance of failing, scaled to a unit vector.
        """
        scores = self.scores.detach()
        border, first, second = scores
        only_first = log_cdf(first) + log_cdf(-second)
        only_second = log_cdf(-first) + log_cdf(second)
        gap = (only_first - only_second).abs()
        difference = only_first.maximum(only_second) + (-(-gap).expm1()).log()
        # The border matters where just one branch fails, and a branch matters on its own side.
        matters = torch.stack([difference, log_cdf(border), log_cdf(-border)])
        of_border, of_first, of_second = (2 * matters - scores.square()).softmax(0).sqrt()
        return torch.stack([of_border * (first - second).sign(), of_first, of_second])


@dataclass(frozen=True, eq=False)
class JumpStates:
    """The limit states of the `bounds` on a `branched` model [k, b], with `LimitStates`' methods.

    Attributes:
        probes: [b, m, d], points that cover the cube.
    """

    branched: Branched
    bounds: Bounds
    probes: Tensor

    @property
    def places(self) -> list[int]:
        """Their indices among all the limit states, of which the outputs' come first."""
        return list(range(len(self.bounds.rows)))

    @property
    def applies(self) -> Tensor:
        """Whether [c, b, 1] the output jumps."""
        return self.branched.border.found[self.bounds.rows, :, None]

    def excess(self, x: Tensor, forecast: Forecast) -> Prediction:
        return self._firm(forecast).normal()

    def levels(self, x: Tensor, forecast: Forecast, cautions: Sequence[float]) -> Tensor:
        mean, std = self._parts(forecast)
        parts = BranchedExcess(mean / self._scales, std / self._scales)
        return torch.stack([parts.level(caution) for caution in cautions])

    def correlation(self, x: Tensor) -> Tensor:
        models = self.branched.border, self.branched.first, self.branched.second
        covariances = torch.stack([model.covariance(x)[self.bounds.rows] for model in models])
        correlations = correlation_of(covariances, x.new_zeros(()))
        loadings = self._firm(Forecast.of(self.branched, x)).loadings
        return (loadings[..., None] * correlations * loadings[..., None, :]).sum(0)

    def noise(self, x: Tensor, widening: float, aims: Tensor) -> Tensor:
        forecast = Forecast.of(self.branched, x)
        mean, std = self._parts(forecast)
        of_border = noise_of_sign(mean[0] / (widening * std[0]) - aims[:, None, None, None])
        noise_std = torch.stack([self.branched.first.noise_std, self.branched.second.noise_std])
        of_branches = (noise_std[:, self.bounds.rows, :, None] / std[1:].clamp_min(1e-100)).square()
        shares = self._firm(forecast).loadings.square()
        return shares[0] * of_border + (shares[1:] * of_branches).sum(0)

    @cached_property
    def _scales(self) -> Tensor:
        """How much [3, c, b, 1] the border's function and each branch vary over the cube."""
        mean, _ = self._parts(Forecast.of(self.branched, self.probes, with_std=False))
        return mean.std(-1, keepdim=True).maximum(1e-3 * mean.abs().amax(-1, keepdim=True)) + 1e-100

    def _parts(self, forecast: Forecast) -> Prediction:
        """The border's function, and the excess of each branch [3, c, b, m]."""
        border = cast(Prediction, forecast.border)
        first = self.bounds.excess(forecast.first)
        second = self.bounds.excess(cast(Prediction, forecast.second))
        return Prediction(
            torch.stack([border.mean[self.bounds.rows], first.mean, second.mean]),
            torch.stack([border.std[self.bounds.rows], first.std, second.std]),
        )

    def _firm(self, forecast: Forecast) -> BranchedExcess:
        """The three parts in like units, with the `firm_std` for the border."""
        mean, std = self._parts(forecast)
        std = torch.cat([firm_std(mean[:1], std[:1]), std[1:]])
        return BranchedExcess(mean / self._scales, std / self._scales)


def _quantile(log_chance: Tensor) -> Tensor:
    """Φ⁻¹ of the chance with this logarithm, however small."""
    near = torch.special.ndtri(log_chance.clamp_min(_LEAST_LOG_CHANCE).exp())
    square = -2 * log_chance.clamp_max(_LEAST_LOG_CHANCE)
    far = -(square - (2 * math.pi * square).log()).sqrt()
    return near.where(log_chance > _LEAST_LOG_CHANCE, far)

"""The ways in which a run can fail its specification, and samples of the scatter that reach them.

The letters are c limit states, b seeds, m samples, d inputs and s of those that scatter.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.criteria.normal import log_cdf
from gpsample.models.classifier import Classifier
from gpsample.question.scatter.joint import Scatter
from gpsample.search.scene import Scene
from gpsample_kernels import Stream, rare
from gpsample_kernels.transfers import constant

CRASH = "crash"
_CRASHES = 1e-3  # the probability of a crash that is allowed, if no constraint states one
_DOUBTED = 2.5  # stds of the model, within which a point may still fail


class Population(NamedTuple):
    """Weighted samples of the scatter around one design for each seed."""

    normal: Tensor  # [b, m, s]
    log_weights: Tensor  # [b, m], of weights that add up to about 1
    x: Tensor  # [b, m, d], in the cube
    excess: Prediction  # [c, b, m]


@dataclass(frozen=True, eq=False)
class LimitStates:
    """A function for each side of each constraint, which is positive where that is broken.

    Those of the outputs come first, in the units of a latent `scene`, in which they are normal.
    Then come any cheap ones that are `counted`, and if a run has crashed, one for crashing.

    Attributes:
        names: Of the quantity that each is about.
        rows, signs, limits: Each output's excess is sign·(output[row] − limit), with limits
            [c, b, 1].
    """

    scene: Scene
    names: list[str]
    rows: list[int]
    signs: tuple[float, ...]
    limits: Tensor
    counted: list[int]
    classifier: Classifier | None

    @classmethod
    def of(cls, scene: Scene) -> "LimitStates":
        """A cheap constraint counts if it has a probability, or if no design is to keep it."""
        scene, rules = scene.latent(), scene.rules
        ends, stated = torch.stack([*scene.limits]), torch.stack([*scene.unwarped().limits])
        sides = [(row, side) for row, side in stated[:, :, 0, 0].T.isfinite().nonzero().tolist()]
        rows, signs = [row for row, _ in sides], (*(2.0 * side - 1 for _, side in sides),)
        limits = ends[[side for _, side in sides], rows]
        limits = _between_flags(scene.observed.outputs[rows], limits, constant(signs, ends))
        every = cast(Scatter, rules.scatter).designs is None
        counted = [i for i, name in enumerate(rules.cheap.names) if every or name in rules.chances]
        names = [
            *(rules.outputs.names[row] for row in rows),
            *(rules.cheap.names[i] for i in counted),
        ]
        crashed = scene.crashes
        return cls(scene, names + [CRASH] * bool(crashed), rows, signs, limits, counted, crashed)

    @property
    def scatter(self) -> Scatter:
        """That of the inputs."""
        return cast(Scatter, self.scene.rules.scatter)

    @cached_property
    def events(self) -> dict[str, list[int]]:
        """The limit states of each constraint, by its quantity's name."""
        return {k: [i for i, name in enumerate(self.names) if name == k] for k in self.names}

    @cached_property
    def tails(self) -> Tensor:
        """[c], the probability with which each may fail; a half, if none is stated.

        That of a crash is the strictest of the others.
        """
        chances = self.scene.rules.chances
        stated = {CRASH: max(chances.values(), default=1 - _CRASHES), **chances}
        return self.limits.new_tensor([1 - stated.get(name, 0.5) for name in self.names])

    def place(self, design: Tensor, normal: Tensor) -> Tensor:
        """The points [..., d] of the cube around each `design` [..., d], for `normal` [..., s]."""
        return self.scene.rules.space.to_unit(self.scatter.actual(design, normal))

    def outputs(self, x: Tensor, with_std: bool = True) -> Prediction:
        """Every latent output [k, b, m] at `x` [b, m, d] of the cube, differentiably."""
        model = self.scene.model
        if not with_std:
            return Prediction(mean := model.predict_mean(x), torch.zeros_like(mean))
        return model.moments(x) if x.requires_grad else model.predict(x)

    def excess(self, x: Tensor, outputs: Prediction | None = None) -> Prediction:
        """The mean and std [c, b, m] at `x` [b, m, d], where the `outputs` may be known already."""
        mean, std = outputs or self.outputs(x)
        signs = constant(self.signs, x)[:, None, None]
        parts = [(signs * (mean[self.rows] - self.limits), std[self.rows])]
        if self.counted:
            cheap = self.scene.rules.cheap_excess(x)[..., self.counted].movedim(-1, 0)
            parts.append((cheap.nan_to_num(1e100), torch.zeros_like(cheap)))
        if self.classifier is not None:
            passes, std = self.classifier.moments(x)
            parts.append((-passes.where(self._has_crashed, 1e3)[None], std[None]))
        mean, std = map(torch.cat, zip(*parts, strict=True))
        return Prediction(mean, std.clamp_min(1e-150))

    def correlation(self, x: Tensor, outputs: Tensor | None = None) -> Tensor:
        """[c, b, m, m] among the points `x` [b, m, d]; that of the `outputs` may be known."""
        if outputs is None:
            outputs = correlation_of(self.scene.model.covariance(x), x.new_zeros(()))
        own = torch.ones_like(x[..., 0]).diag_embed()
        parts = [outputs[self.rows], own.expand(len(self.counted), -1, -1, -1)]
        if self.classifier is not None:
            parts.append(correlation_of(self.classifier.covariance(x)[None], x.new_zeros(())))
        return torch.cat(parts)

    def proposal(
        self, design: Tensor, count: int, stream: Stream, caution: float | None = None
    ) -> rare.Proposal:
        """For each state's failures around `design` [b, 1, d], at so many stds of `caution`.

        By default it is for both the failures that are predicted and those that are possible.
        """

        def levels(normal: Tensor) -> Tensor:
            x = self.place(design, normal)
            mean, std = self.excess(x, self.outputs(x, caution != 0))
            return torch.cat(
                [mean + k * std for k in ((0, _DOUBTED) if caution is None else (caution,))]
            )

        if not self.names:
            return rare.plain(self.scatter.dim, stream)
        return rare.adapt(levels, self.scatter.dim, count * max(len(self.names) // 2, 1), stream)

    def population(self, design: Tensor, proposal: rare.Proposal, normal: Tensor) -> Population:
        """The samples of a `proposal` around `design` [b, 1, d], from `normal` [r, b, m, s]."""
        normal = proposal.place(normal).movedim(0, 1).flatten(1, 2)
        log_weights = proposal.log_weights(normal) - math.log(normal.shape[1])
        return Population(normal, log_weights, x := self.place(design, normal), self.excess(x))

    @property
    def _has_crashed(self) -> Tensor:
        return self.scene.observed.failed.any(-1, True)


def log_doubt(excess: Prediction, jointly: bool) -> Tensor:
    """ln P [c, b, m] that a state's predicted sign is wrong; `jointly`, while no other fails."""
    z = (excess.mean / excess.std).nan_to_num(1e3).clamp(-1e3, 1e3)
    wrong = log_cdf(-z.abs())
    return wrong + (safe := log_cdf(-z)).sum(0) - safe if jointly else wrong


def correlation_of(covariance: Tensor, noise: Tensor) -> Tensor:
    """`covariance` [..., m, m] over the stds of results that have this `noise` [...] as well."""
    scale = (covariance.diagonal(0, -2, -1) + noise[..., None].square()).clamp_min(1e-300).rsqrt()
    return (covariance * scale[..., None] * scale[..., None, :]).nan_to_num(0).clamp(-1, 1)


def _between_flags(y: Tensor, limits: Tensor, signs: Tensor) -> Tensor:
    """The `limits` [c, b, 1], each halfway if its results `y` [c, b, n] are only pass or fail."""
    least, most = y.nan_to_num(math.inf).amin(-1, True), y.nan_to_num(-math.inf).amax(-1, True)
    two = ((y == least) | (y == most) | y.isnan()).all(-1, True) & (y.isfinite().sum(-1, True) > 2)
    on_limit = (y - limits).abs().le(1e-9 * (most - least + limits.abs())).any(-1, True)
    half = ((most - least) / 2).where(most > least, 0.5)
    return limits + signs[:, None, None] * half.where(two & on_limit, 0)

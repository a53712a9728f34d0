"""The ways in which a run can fail its specification, and samples of the scatter that reach them.

The letters are c limit states, b seeds, m samples, d inputs and s of those that scatter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.criteria.normal import log_cdf
from gpsample.models import Model
from gpsample.models.classifier import Classifier
from gpsample.models.jumps.branched import Branched
from gpsample.question import Sobol
from gpsample.question.scatter.joint import Scatter
from gpsample.search.scatter.branches import BranchedExcess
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
        return predicted(self.scene.model, x, with_std)

    def excess(self, x: Tensor, outputs: Prediction | None = None) -> Prediction:
        """The mean and std [c, b, m] at `x` [b, m, d], where the `outputs` may be known already.

        Each state fails with the chance Φ(mean/std), at a jump too.
        """
        mean, std = self._beyond_limits(outputs or self.outputs(x))
        if self._branched is not None:
            at_jump = self._of_branches(x).normal()
            mean = at_jump.mean.where(self._jumps, mean)
            std = at_jump.std.where(self._jumps, std)
        others = self._of_rules_and_crashes(x)
        std = torch.cat([std, others.std]).clamp_min(1e-150)
        return Prediction(torch.cat([mean, others.mean]), std)

    def levels(
        self, x: Tensor, cautions: Sequence[float], outputs: Prediction | None = None
    ) -> Tensor:
        """For each of r `cautions`, the excess [r, c, b, m] if the models err by so many stds.

        At a jump it has a slope towards the failures, in units that are the same everywhere.
        """
        with_std = any(cautions)
        mean, std = self._beyond_limits(outputs or self.outputs(x, with_std))
        caution = constant(tuple(cautions), x)[:, None, None, None]
        levels = mean + caution * std
        if self._branched is not None:
            branches = self._of_branches(x, with_std)
            at_jump = torch.stack([branches.level(k) for k in cautions])
            levels = at_jump.where(self._jumps, levels)
        others = self._of_rules_and_crashes(x)
        return torch.cat([levels, others.mean + caution * others.std], 1)

    def correlation(self, x: Tensor, outputs: Tensor | None = None) -> Tensor:
        """[c, b, m, m] among the points `x` [b, m, d]; that of the `outputs` may be known."""
        exact = x.new_zeros(())
        if outputs is None:
            outputs = correlation_of(self.scene.model.covariance(x), exact)
        of_outputs = outputs[self.rows]
        if self._branched is not None:
            models = self._branched.border.classifier, self._branched.first, self._branched.second
            covariances = torch.stack([model.covariance(x)[self.rows] for model in models])
            loadings = self._of_branches(x).loadings
            terms = (
                loadings[..., None] * correlation_of(covariances, exact) * loadings[..., None, :]
            )
            of_outputs = terms.sum(0).where(self._jumps[..., None], of_outputs)
        identity = torch.ones_like(x[..., 0]).diag_embed()
        parts = [of_outputs, identity.expand(len(self.counted), -1, -1, -1)]
        if self.classifier is not None:
            parts.append(correlation_of(self.classifier.covariance(x)[None], exact))
        return torch.cat(parts)

    def border_noise(self, x: Tensor, widening: float) -> Tensor:
        """The variance [c, b, m] with which a run at `x` tells a state of a jump or of crashing.

        A run shows only its side of a border, which is worth as much as a noisy value. The noise
        is a share of the state's own variance, with every std multiplied by `widening`.
        """
        noise = x.new_zeros(len(self.rows) + len(self.counted), *x.shape[:-1])
        if self._branched is not None:
            branches = self._unscaled_branches(x, with_std=True)
            of_border = _noise_of_sign(branches.scores[0] / widening)
            stds = torch.stack([self._branched.first.noise_std, self._branched.second.noise_std])
            of_branches = (
                stds[:, self.rows, :, None] / branches.std[1:].clamp_min(1e-100)
            ).square()
            shares = branches.loadings.square() * torch.cat([of_border[None], of_branches])
            noise[: len(self.rows)] = shares.sum(0).where(self._jumps, 0)
        if self.classifier is None:
            return noise
        mean, std = self.classifier.moments(x)
        return torch.cat([noise, _noise_of_sign(mean / (widening * std))[None]])

    def proposal(
        self, design: Tensor, count: int, stream: Stream, caution: float | None = None
    ) -> rare.Proposal:
        """For each state's failures around `design` [b, 1, d], at so many stds of `caution`.

        By default it is for both the failures that are predicted and those that are possible.
        """

        cautions = (0, _DOUBTED) if caution is None else (caution,)

        def levels(normal: Tensor) -> Tensor:
            return self.levels(self.place(design, normal), cautions).flatten(0, 1)

        if not self.names:
            return rare.plain(self.scatter.dim, stream)
        return rare.adapt(levels, self.scatter.dim, count * max(len(self.names) // 2, 1), stream)

    def population(self, design: Tensor, proposal: rare.Proposal, normal: Tensor) -> Population:
        """The samples of a `proposal` around `design` [b, 1, d], from `normal` [r, b, m, s]."""
        normal = proposal.place(normal).movedim(0, 1).flatten(1, 2)
        log_weights = proposal.log_weights(normal) - math.log(normal.shape[1])
        return Population(normal, log_weights, x := self.place(design, normal), self.excess(x))

    @cached_property
    def _branched(self) -> Branched | None:
        return self.scene.model.branched if self.rows else None

    @cached_property
    def _jumps(self) -> Tensor:
        """[c, b, 1], true for the outputs' states that have two branches."""
        return cast(Branched, self._branched).border.found[self.rows, :, None]

    @cached_property
    def _branch_scales(self) -> Tensor:
        """[3, c, b, 1], how much the border's function and each branch vary over the cube."""
        x = Sobol(64).sample(self.scene.observed.x.shape[-1], self.scene.lasting.fork("scales"))
        mean = self._unscaled_branches(x, with_std=False).mean
        return mean.std(-1, keepdim=True).maximum(1e-6 * mean.abs().amax(-1, True)) + 1e-100

    def _beyond_limits(self, outputs: Prediction) -> Prediction:
        """The excess [c, b, m] of the outputs' states, were the `outputs` [k, b, m] normal."""
        signs = constant(self.signs, outputs.mean)[:, None, None]
        return Prediction(signs * (outputs.mean[self.rows] - self.limits), outputs.std[self.rows])

    def _of_branches(self, x: Tensor, with_std: bool = True) -> BranchedExcess:
        found = self._unscaled_branches(x, with_std)
        return BranchedExcess(found.mean / self._branch_scales, found.std / self._branch_scales)

    def _unscaled_branches(self, x: Tensor, with_std: bool) -> BranchedExcess:
        branched = cast(Branched, self._branched)
        mean, std = branched.border.classifier.moments(x)
        first = self._beyond_limits(predicted(branched.first, x, with_std))
        second = self._beyond_limits(predicted(branched.second, x, with_std))
        return BranchedExcess(
            mean=torch.stack([mean[self.rows], first.mean, second.mean]),
            std=torch.stack([std[self.rows], first.std, second.std]),
        )

    def _of_rules_and_crashes(self, x: Tensor) -> Prediction:
        """The excess [c, b, m] of the states that follow those of the outputs."""
        mean = x.new_zeros(0, *x.shape[:-1])
        if self.counted:
            cheap = self.scene.rules.cheap_excess(x)[..., self.counted]
            mean = cheap.movedim(-1, 0).nan_to_num(1e100)
        std = torch.zeros_like(mean)
        if self.classifier is None:
            return Prediction(mean, std)
        passes, spread = self.classifier.moments(x)
        passes = passes.where(self.scene.crashed.any(-1, True), 1e3)
        return Prediction(torch.cat([mean, -passes[None]]), torch.cat([std, spread[None]]))


def predicted(model: Model, x: Tensor, with_std: bool) -> Prediction:
    """The `model`'s mean [..., m] at `x`, differentiably, and its std or else zeros."""
    if with_std:
        return model.moments(x) if x.requires_grad else model.predict(x)
    mean = model.predict_mean(x)
    return Prediction(mean, torch.zeros_like(mean))


def log_doubt(excess: Prediction, jointly: bool) -> Tensor:
    """ln P [c, b, m] that a state's predicted sign is wrong; `jointly`, while no other fails."""
    z = (excess.mean / excess.std).nan_to_num(1e3).clamp(-1e3, 1e3)
    wrong = log_cdf(-z.abs())
    return wrong + (safe := log_cdf(-z)).sum(0) - safe if jointly else wrong


def correlation_of(covariance: Tensor, noise: Tensor) -> Tensor:
    """`covariance` [..., m, m] over the stds of results that have this `noise` [...] as well."""
    scale = (covariance.diagonal(0, -2, -1) + noise[..., None].square()).clamp_min(1e-300).rsqrt()
    return (covariance * scale[..., None] * scale[..., None, :]).nan_to_num(0).clamp(-1, 1)


def _noise_of_sign(score: Tensor) -> Tensor:
    """The variance of the noise that leaves a unit normal with this mean as unsure as its sign."""
    log_ratio = score.square() + math.log(2 * math.pi) + log_cdf(score) + log_cdf(-score)
    return log_ratio.clamp_max(30).expm1()


def _between_flags(y: Tensor, limits: Tensor, signs: Tensor) -> Tensor:
    """The `limits` [c, b, 1], each halfway if its results `y` [c, b, n] are only pass or fail."""
    least, most = y.nan_to_num(math.inf).amin(-1, True), y.nan_to_num(-math.inf).amax(-1, True)
    two = ((y == least) | (y == most) | y.isnan()).all(-1, True) & (y.isfinite().sum(-1, True) > 2)
    on_limit = (y - limits).abs().le(1e-9 * (most - least + limits.abs())).any(-1, True)
    half = ((most - least) / 2).where(most > least, 0.5)
    return limits + signs[:, None, None] * half.where(two & on_limit, 0)

"""Whether points of the unit cube lie in a region: how probably, how deeply, and in joint draws.

A point is inside if its outputs are within their limits, its run does not crash, and it obeys the
cheap constraints. The letters are k outputs, m points, d inputs and s posterior draws.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.special import log_ndtr

from gpsample.core import Prediction
from gpsample.engine.search.scene import Scene
from gpsample.space.domain import space_domain
from gpsample.space.rules import space_rules
from gpsample.study.analysis.borders import log_within
from gpsample_kernels import Stream, jittered_cholesky
from gpsample_kernels.repeatable import median

_DRAWS = 200
_SCALE_POINTS = 1024  # over which the typical excess of each cheap constraint is found
_STDS_PER_SLACK = 100  # by which the border of crashes gives way while the limits are slack
_STDS_PER_EXCESS = 1e3  # a cheap constraint is certain, so its depth changes steeply
_LEAST_STD = 1e-4  # as a share of an output's range, so that depths stay finite at the samples


class Membership:
    """The model's view of one seed's region, for a `scene` of the latent outputs."""

    def __init__(self, scene: Scene, stream: Stream) -> None:
        self._scene = scene
        self._stream = stream
        self._model = scene.model.in_cube
        self._limits = scene.limits
        self._space = space_rules(scene.rules).space
        self._rules = space_domain(scene.allowed).rules
        self._crashes = scene.crash_model

    @cached_property
    def relevance(self) -> Tensor:
        """How much each input [d] matters, by which distances are scaled."""
        return self._scene.relevance[0, 0]

    # At the points as they are given

    def modelled_probability(self, x: Tensor) -> Tensor:
        """Return the chance [1, m] that runs at `x` [m, d] succeed within the outputs' limits."""
        log_chance = log_within(self._model, x)(self._limits)
        return (log_chance + log_ndtr(self._success_score(x))).exp()

    def depth(self, x: Tensor) -> Tensor:
        """Return how many stds [m] the prediction at `x` [m, d] lies inside its nearest limit."""
        snapped = self._space.snap(x)
        branched = self._model.branched
        if branched is None:
            depths = self._depths_of(self._model.predict(snapped))
        else:
            score = branched.border.score(snapped)
            first = self._depths_of(branched.first.predict(snapped))
            second = self._depths_of(branched.second.predict(snapped))
            near = first.where(score >= 0, second)
            far = second.where(score >= 0, first)
            # The border is as good as a limit, unless the far branch is on the same side of those.
            reach = score.abs().maximum(near.sign() * far)
            depths = near.clamp(-reach, reach)
        depth = depths.amin(0)[0].minimum(self._success_score(snapped))
        return depth.minimum(-_STDS_PER_EXCESS * self._cheap_excess(x))

    def draw_outputs(self, x: Tensor) -> Tensor:
        """Return joint draws [k, s, m] of the outputs at `x` [m, d], with NaN where one crashes."""
        stream = self._stream.fork("draws")
        branched = self._model.branched
        model = self._model if branched is None else branched.first
        draws = _normal_draws(model.predict_mean(x), model.covariance(x), stream)
        if branched is not None:
            second = branched.second
            others = _normal_draws(second.predict_mean(x), second.covariance(x), stream.fork(2))
            border = branched.border
            covariance = border.covariance(x)
            sides = _normal_draws(border.moments(x).mean, covariance, stream.fork("border"))
            draws = draws.where(sides >= 0, others)
        if self._crashes is not None:
            classifier = self._crashes.classifier
            mean, _ = classifier.moments(x[None])
            sides = _normal_draws(mean, classifier.covariance(x[None]), stream.fork("crashes"))
            draws = draws.where(sides >= 0, torch.nan)
        return draws[:, 0]

    # At the nearest points that keep to the exact rules, such as equalities

    def log_probability(self, x: Tensor) -> Tensor:
        """Return ln P [m] that each of `x` [m, d] is inside."""
        return self.log_probability_by_slack(x)(0)

    def log_probability_by_slack(self, x: Tensor) -> Callable[[float], Tensor]:
        """Return ln P [m] at `x` [m, d], as a function of a slack that widens every limit."""
        x = self._rules.project(x)
        snapped = self._space.snap(x)
        log_chance = log_within(self._model, snapped)
        success = self._success_score(snapped)
        excess = self._cheap_excess(x)
        if self._rules.exact:  # on the inputs' steps, an equality may have no solution nearby
            obeys = self._rules.exactly_obeyed(self._space.from_unit(x), self._rules.rounded)
            excess = excess.where(obeys, torch.inf)

        def at_slack(slack: float) -> Tensor:
            limits = self._limits.widened(slack * self._scene.ranges.clamp_min(1e-150))
            value = log_chance(limits)[0] + log_ndtr(success + _STDS_PER_SLACK * slack)
            return value.where(excess <= slack, -torch.inf)

        return at_slack

    def projected_depth(self, x: Tensor) -> Tensor:
        """Return the `depth` [m] at the points that are nearest to `x` [m, d]."""
        return self.depth(self._rules.project(x))

    def margin(self, x: Tensor) -> Tensor:
        """Return a number [m] with the sign of `projected_depth`, which needs no std."""
        x = self._rules.project(x)
        snapped = self._space.snap(x)
        outputs = self._model.predict_median(snapped)
        excess = self._limits.excess(outputs).amax(0)[0].maximum(self._cheap_excess(x))
        return self._success_score(snapped).minimum(-excess)

    def _success_score(self, x: Tensor) -> Tensor:
        """How many stds [m] each of `x` [m, d] lies on the side where runs succeed."""
        if self._crashes is None:
            return torch.full_like(x[:, 0], torch.inf)
        return self._crashes.score(x[None])[0]

    def _depths_of(self, outputs: Prediction) -> Tensor:
        """How many stds [k, 1, m] each of the normal `outputs` lies inside its limits."""
        std = outputs.std.maximum(_LEAST_STD * self._scene.ranges)
        return -self._limits.excess(outputs.mean).clamp_min(-1e150) / std

    def _cheap_excess(self, x: Tensor) -> Tensor:
        """The largest relative excess [m] over a cheap limit; −1 if there is none."""
        excess = self._scene.rules.cheap_excess(x) / self._cheap_scale
        excess = excess.nan_to_num(nan=1, posinf=1e6)
        return torch.nn.functional.pad(excess, (0, 1), value=-1).amax(-1)

    @cached_property
    def _cheap_scale(self) -> Tensor:
        """The median size of the excess over each cheap limit, across the cube."""
        x = self._stream.fork("scale").uniform(_SCALE_POINTS, len(self.relevance))
        return median(self._scene.rules.cheap_excess(x).abs(), 0).clamp_min(1e-150)


def _normal_draws(mean: Tensor, covariance: Tensor, stream: Stream) -> Tensor:
    """s draws [..., s, m] from the normal distribution of this `mean` [..., m]."""
    jitter_scale = 1e4 * covariance.diagonal(dim1=-2, dim2=-1).amax(-1).clamp_min(1e-300)
    factor, _ = jittered_cholesky(covariance.where(covariance.isfinite(), 0), jitter_scale)
    noise = factor @ stream.normal(*factor.shape[:-1], _DRAWS)
    return (mean[..., None] + noise).mT

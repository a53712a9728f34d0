"""The answer to a region goal: where the region is, how large, and in how many parts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.special import log_ndtr

from gpsample.core import CPU, GpsampleError, Prediction, Values, computing, options, warn
from gpsample.engine.acquisition.improvement import predicted_mean
from gpsample.engine.optimize.spacing import pick_apart
from gpsample.engine.search.believer import Believer
from gpsample.engine.search.local_minima import optimistic
from gpsample.engine.search.output_limits import OutputLimits, rows_of
from gpsample.engine.search.scene import Scene
from gpsample.engine.strategies.infill import Infill
from gpsample.space.domain import space_domain
from gpsample.space.pool import Pool
from gpsample.space.rules import space_rules
from gpsample.study.analysis import particles
from gpsample.study.analysis.borders import log_within
from gpsample.study.analysis.connectivity import label_parts
from gpsample_kernels import Stream, jittered_cholesky, nearest_distance, nearest_index
from gpsample_kernels.repeatable import median

_WITNESSES, _DRAWS = 1024, 200  # the points and posterior draws behind the volume's uncertainty
_HOPES = 64  # more points, at which each draw may have its best value
_MOST_SAMPLES = 2000  # that outline the parts
_STDS_PER_SLACK = 100  # by which the border of crashes gives way while the limits are slack


@dataclass(frozen=True, eq=False)
class Part:
    """One connected piece of a region, in the user's units.

    Attributes:
        design: [d], a point well inside: the one farthest from any that is predicted outside.
        volume: Its expected share of the whole space.
        samples: How many samples lie in it. With none, it is only a prediction.
        low, high: [d], the box around it.
    """

    design: Tensor
    volume: float
    samples: int
    low: Tensor
    high: Tensor


class Region:
    """The feasible inputs that meet a goal, as the model had them when `study.region()` was called.

    Volumes are shares of the whole space, measured in logarithms along an input on a log scale.
    With equalities they are shares of what those leave, and with candidates shares of those.
    A point at which a run crashes is outside.
    """

    def __init__(self, scene: Scene) -> None:
        self._scene, self._model, self._limits = scene, scene.model.in_cube, scene.limits
        self._space = space_rules(scene.rules).space
        self._stream = scene.stream.fork("region")[0]
        self._allowed = space_domain(scene.allowed)
        self._rules = self._allowed.rules
        self._crashes = scene.crash_model

    def probability(self, x: Values) -> Tensor:
        """The probability [..., m] that each of `x` [..., m, d] is inside."""
        points = self._space.read(x, device=self._stream.device, query=True)
        unit = self._space.to_unit(points).flatten(0, -2)
        log_chance = log_within(self._model, unit)(self._limits)
        chance = (log_chance + log_ndtr(self._success_score(unit))).exp()
        return (chance.view(points.shape[:-1]) * self._rules.obeyed(points)).to(CPU)

    def contains(self, x: Values) -> Tensor:
        """[..., m], true where each of `x` [..., m, d] is predicted to be inside."""
        return self.depth(x) >= 0

    def depth(self, x: Values) -> Tensor:
        """How many stds [..., m] the prediction at `x` [..., m, d] is inside; negative if not."""
        points = self._space.read(x, device=self._stream.device, query=True)
        depth = self._depth(self._space.to_unit(points).flatten(0, -2)).view(points.shape[:-1])
        return depth.where(self._rules.obeyed(points), depth.clamp_max(-1e-9)).to(CPU)

    @property
    def volume(self) -> float:
        """The expected share of the space that is inside."""
        return self._particles.integral

    @cached_property
    def volume_std(self) -> float:
        """How far it may be off, over functions drawn from the posterior.

        Where a limit follows the best value, each function has its own. The part of the volume that
        lies beyond the predicted region rests on the stds alone, and counts as doubtful too.
        """
        x, value, integral, error = self._particles
        if integral == 0:
            return 0.0
        predicted = (1 / value.exp()).where(self._margin(x) >= 0, 0).mean().item()
        x, value = (field[:: len(value) // _WITNESSES] for field in (x, value))
        draws = self._draw_outputs(self._rules.snap(torch.cat([x, self._hopes()])))

        def shares(limits: OutputLimits) -> Tensor:
            return (limits.holds(draws[..., : len(value)]) / value.exp().clamp_min(0.01)).mean(-1)

        off = shares(self._scene.limits_with(draws)) - shares(self._limits).mean()
        return integral * (off.square().mean().item() + (1 - predicted) ** 2 + error**2) ** 0.5

    @cached_property
    def parts(self) -> list[Part]:
        """The separate parts, the largest first."""
        x, sampled = self._nodes
        if len(x) == 0:
            return []
        with computing():
            labels = label_parts(x, self._depth_within, self._weights, self._margin)
        cloud, value, integral, _ = self._particles
        owner = labels[nearest_index(cloud * self._weights, x * self._weights)]
        close = self._depth_within(cloud) >= -1  # what is unlikelier belongs to no known part
        shares = owner[close].bincount(minlength=int(labels.max()) + 1).double() / len(value)
        rank = self._clearance(x) * self._log_probability(x).exp()
        parts = []
        for label in shares.argsort(descending=True, stable=True).tolist():
            own = labels == label
            points = self._rules.from_unit(self._rules.project(x[own])).to(CPU)
            volume, count = integral * shares[label].item(), int(sampled[own].sum())
            design = self._points(x[own][rank[own].argmax()][None])[0]
            parts.append(Part(design, volume, count, *points.aminmax(dim=0)))
        return parts

    def designs(self, count: int, confidence: float = 0.9) -> Tensor:
        """`count` well-spread designs [count, d], each inside with at least this probability."""
        count = options.whole(count, "count")
        least = options.real(confidence, "confidence", least=0)
        listed = self._allowed.unit if isinstance(self._allowed, Pool) else None
        x = torch.cat([self._particles.x, self._nodes[0]]) if listed is None else listed
        value = self._log_probability(x)
        # Walking on, with no step below the confidence, gives as many points as are wanted.
        floor = x.new_tensor(least).clamp_min(1e-300).log()

        def flat(x: Tensor) -> Tensor:
            sure = (self._log_probability(x) >= floor) & (
                self._scene.failure_excess(x[None])[0] <= 0
            )
            return torch.zeros_like(x[:, 0]).where(sure, -torch.inf)

        if len(x := x[flat(x) == 0]) == 0:
            raise GpsampleError(
                f"No design is inside with probability {least:g}: the best found has "
                f"{value.max().exp():.2g}. Run more samples, or lower confidence."
            )
        if listed is None:
            x = x.repeat(-(-max(4 * count, 2048) // len(x)), 1)
            x = particles.move(flat, x, self._stream.fork("designs"), self._rules.subspace)[0]
            x = self._rules.snap(x).unique(dim=0)
        pool = x[None]
        if pool.shape[1] < count:
            warn(f"Only {pool.shape[1]} different designs were found inside.")
            count = pool.shape[1]
        gap = torch.full_like(pool[..., 0], 1e6)
        return self._points(pick_apart(pool, 0 * gap, gap, 1.0, count)[0][0])

    def __repr__(self) -> str:
        share = f"{100 * self.volume:.3g}% ± {100 * self.volume_std:.2g}%"
        return f"Region({share} of the space, parts={len(self.parts)})"

    def _points(self, x: Tensor) -> Tensor:
        return self._allowed.from_unit(self._rules.project(x)).to(CPU)

    def _draw_outputs(self, x: Tensor) -> Tensor:
        """s joint draws [k, s, m] of the outputs at `x` [m, d], with NaN where one crashes."""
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

    def _success_score(self, x: Tensor) -> Tensor:
        """How many stds [m] each of `x` [m, d] lies on the side where runs succeed."""
        if self._crashes is None:
            return torch.full_like(x[:, 0], torch.inf)
        return self._crashes.score(x[None])[0]

    def _hopes(self) -> Tensor:
        """Points [m, d] that may beat the best sample, if that would move a limit."""
        scene, found = self._scene, [self._particles.x[:0]]
        for row, part in rows_of(scene.goal, scene.rules):
            if part.moves:
                with computing():
                    believer = Believer.of(scene)
                    objective = optimistic(row, part, 2.0)
                    peaks = Infill(predicted_mean).maximise(believer, objective)
                score = peaks.score.where(peaks.violation == 0, -torch.inf)[0]
                found.append(peaks.x[0, score.topk(min(_HOPES, len(score))).indices])
        return torch.cat(found)

    @cached_property
    def _weights(self) -> Tensor:
        return self._scene.relevance[0, 0]

    @cached_property
    def _particles(self) -> particles.Particles:
        if isinstance(self._allowed, Pool):
            rows = self._allowed.unit
            return particles.among(rows, self._log_probability(rows), self._stream)
        return particles.draw(self._chances, len(self._weights), self._stream, self._rules.subspace)

    @cached_property
    def _nodes(self) -> tuple[Tensor, Tensor]:
        """Points [m, d] that are predicted inside, and how many [m] samples each stands for."""
        x = self._scene.observed.x
        outputs = self._scene.observed.outputs
        feasible = self._scene.observed.feasible
        found = x[0][(self._limits.holds(outputs) & feasible)[0]]
        some = _thinned(found)
        points = torch.cat([some, self._particles.x.unique(dim=0)])
        owner = torch.arange(len(found), device=x.device)
        if len(some) < len(found):
            owner = nearest_index(found * self._weights, some * self._weights)
        sampled, kept = owner.bincount(minlength=len(points)), self._margin(points) >= 0
        return points[kept], sampled[kept]

    @cached_property
    def _cheap_scale(self) -> Tensor:
        trial = self._stream.fork("scale").uniform(1024, len(self._weights))
        return median(self._scene.rules.cheap_excess(trial).abs(), 0).clamp_min(1e-150)

    def _cheap_excess(self, x: Tensor) -> Tensor:
        """The largest relative excess [m] over a cheap limit; −1 if there is none."""
        excess = (self._scene.rules.cheap_excess(x) / self._cheap_scale).nan_to_num(1, 1e6)
        return torch.nn.functional.pad(excess, (0, 1), value=-1).amax(-1)

    def _chances(self, x: Tensor) -> Callable[[float], Tensor]:
        """log P [m] at `x` [m, d], as a function of a slack that widens every limit."""
        x = self._rules.project(x)
        snapped = self._space.snap(x)
        log_chance = log_within(self._model, snapped)
        success = self._success_score(snapped)
        excess = self._cheap_excess(x)
        if self._rules.exact:  # on the inputs' steps, an equality may have no solution nearby
            obeys = self._rules.exactly_obeyed(self._space.from_unit(x), self._rules.rounded)
            excess = excess.where(obeys, torch.inf)

        def at(slack: float) -> Tensor:
            limits = self._limits.widened(slack * self._scene.ranges.clamp_min(1e-150))
            value = log_chance(limits)[0] + log_ndtr(success + _STDS_PER_SLACK * slack)
            return value.where(excess <= slack, -torch.inf)

        return at

    def _log_probability(self, x: Tensor) -> Tensor:
        return self._chances(x)(0)

    def _depth_within(self, x: Tensor) -> Tensor:
        """The depth at the nearest points that keep to the exact rules."""
        return self._depth(self._rules.project(x))

    def _margin(self, x: Tensor) -> Tensor:
        """A number [m] with the sign of `_depth_within`, which needs no std."""
        x = self._rules.project(x)
        snapped = self._space.snap(x)
        outputs = self._model.predict_median(snapped)
        excess = self._limits.excess(outputs).amax(0)[0].maximum(self._cheap_excess(x))
        return self._success_score(snapped).minimum(-excess)

    def _depth(self, x: Tensor) -> Tensor:
        """How many standard deviations [m] the prediction lies inside its nearest limit."""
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
        return depth.minimum(-1e3 * self._cheap_excess(x))

    def _depths_of(self, outputs: Prediction) -> Tensor:
        """How many stds [k, 1, m] each of the normal `outputs` lies inside its limits."""
        std = outputs.std.maximum(1e-4 * self._scene.ranges)
        return -self._limits.excess(outputs.mean).clamp_min(-1e150) / std

    def _clearance(self, x: Tensor) -> Tensor:
        """Roughly the distance [m] from each of `x` to the outside."""
        jolted = x + 0.5 * x.std(0, correction=0).clamp_min(0.01) * self._stream.normal(*x.shape)
        around = torch.cat([jolted, _thinned(self._scene.observed.x[0])])
        outside = (self._margin(around) < 0) | ((around - 0.5).abs() > 0.5).any(-1)
        return nearest_distance(x * self._weights, around * self._weights, outside).clamp_max(1)


def _normal_draws(mean: Tensor, covariance: Tensor, stream: Stream) -> Tensor:
    """s draws [..., s, m] from the normal distribution of this `mean` [..., m]."""
    size = 1e4 * covariance.diagonal(dim1=-2, dim2=-1).amax(-1).clamp_min(1e-300)
    factor, _ = jittered_cholesky(covariance.where(covariance.isfinite(), 0), size)
    noise = factor @ stream.normal(*factor.shape[:-1], _DRAWS)
    return (mean[..., None] + noise).mT


def _thinned(x: Tensor) -> Tensor:
    return x[:: max(1, -(-len(x) // _MOST_SAMPLES))]

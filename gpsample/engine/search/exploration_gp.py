"""A rank-based GP that explores, for runs that would gain almost nothing under the fitted model.

A fitted model takes its lengthscales from wherever the samples cluster, and is then sure of places
that it has never seen. This one sees no further than the holes between the samples are wide. It
models their ranks, in which a cluster counts as one sample.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gpsample.engine.acquisition.normal import log_cdf
from gpsample.engine.models.subsets import leading_rows
from gpsample.engine.optimize.ascent import SCORE_ONLY
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.greedy import Greedy, choose
from gpsample.engine.search.objective import Objective
from gpsample_kernels import Stream
from gpsample_kernels.correlations import radial_matrix
from gpsample_kernels.distances import nearest_better, nearest_distance, take_rows
from gpsample_kernels.radial_kernels import gaussian, matern52
from gpsample_kernels.repeatable import quantile
from gpsample_kernels.simple_process import SimpleProcess

# These three lengths are in radii of a hole.
_NEAR = 0.1  # to a sample, so that a run there tells nothing of the rest of the space
_CLUSTER = 0.5  # within which samples share their weight
_LENGTHSCALE = 0.6

# Each point draws its own margin by which to beat the best, in prior stds.
_LEAST_MARGIN = 0.4
_MOST_MARGIN = 4.0

_NUGGET = 1e-3
_RANK_STD = math.sqrt(1 / 12)  # that of a uniform variable
_MOST_SAMPLES = 500
_CANDIDATES = 512
_BASINS = 8  # from whose best samples candidates set out
_FARTHEST_SHARE = 0.6  # of the way from such a sample to a random point
_MOST_INSET = 0.3  # the share of the way to the centre by which a random point moves


@dataclass(frozen=True, eq=False)
class ExplorationGP:
    """How the samples of a `believer` cover the space. Inputs count by their relevance.

    Attributes:
        rows: [b, n], the samples that it goes by: all, or of many the best and some others. The
            best comes first.
        hole: [b, 1], a distance from those samples that a tenth of the space exceeds.
        weights: [b, n], the inverse of the number of samples in each one's cluster.
    """

    believer: Believer
    rows: Tensor
    hole: Tensor
    weights: Tensor

    @classmethod
    def of(cls, believer: Believer) -> "ExplorationGP":
        """Return the model of the finished runs alone, so that it serves a whole batch."""
        believer = believer.observed
        scene = believer.scene
        rows = leading_rows(believer.ranking, _MOST_SAMPLES)
        x = take_rows(believer.known, rows) * scene.relevance

        probes = scene.allowed.sample(_CANDIDATES, scene.stream.fork("holes"))
        gaps = nearest_distance(probes * scene.relevance, x)
        hole = quantile(gaps, 0.9).clamp_min(1e-6)

        in_lengthscales = (x - x[:, :1]) * (math.sqrt(2) / _CLUSTER / hole[..., None])
        cluster_sizes = radial_matrix(in_lengthscales, gaussian).sum(-1)
        return cls(believer, rows=rows, hole=hole, weights=1 / cluster_sizes)

    def is_near(self, believer: Believer, x: Tensor) -> Tensor:
        """Return whether [b, m] each of `x` [b, m, d] is next to a point the `believer` knows."""
        relevance = believer.scene.relevance
        return nearest_distance(x * relevance, believer.known * relevance) < _NEAR * self.hole

    def ranks(self, losses: Tensor) -> Tensor:
        """Return for each of the `rows` the weighted share [..., b, n] of them that is better.

        The `losses` [..., b, l] are those of all the known points.
        """
        losses = losses.gather(-1, self.rows.expand(*losses.shape[:-1], -1))
        better = (losses[..., None] - losses[..., None, :]).sign() * self.weights[:, None]
        return 0.5 + 0.5 * better.sum(-1) / self.weights.sum(-1, keepdim=True)

    @cached_property
    def levels_off(self) -> Tensor:
        """Whether [b, 1] the loss rises less than linearly with the distance from the best.

        A convex function cannot, so there may be other basins. The power is by weighted regression
        of the logarithms, over the samples outside the best one's cluster. Where a constraint rules
        out a better sample, the best lies on a slope, and this says nothing.
        """
        scene = self.believer.scene
        loss = scene.unwarped_loss(self.believer.loss.gather(-1, self.rows))
        rise = loss - loss[:, :1]
        x = self._x * scene.relevance
        distance = (x - x[:, :1]).norm(dim=-1)
        weights = self.weights * ((distance > _CLUSTER / 2 * self.hole) & (rise > 0))

        log_distance = distance.clamp_min(1e-300).log()
        log_rise = rise.clamp_min(1e-300).log()
        # This covariance has the sign of the power less 1.
        covariance = weights * _centred(log_distance, weights) * (log_rise - log_distance)
        is_sublinear = covariance.sum(-1, keepdim=True) < 0
        return is_sublinear & (rise >= 0).all(-1, keepdim=True)

    @cached_property
    def unexplained(self) -> Tensor:
        """1 − Q² [b, 1] of the goal's worst output, in which the isolated samples count most."""
        scene = self.believer.scene
        errors = scene.rules.of_goal(scene.loo_at(self.rows).mean)
        y = scene.rules.of_goal(scene.observed.outputs).take_along_dim(self.rows[None], -1)
        weights = self.weights.square() * y.isfinite()
        deviations = _centred(y.nan_to_num(0, 0, 0), weights)
        residual_squares = (weights * errors.square()).sum(-1, keepdim=True)
        total_squares = (weights * deviations.square()).sum(-1, keepdim=True)
        return (residual_squares / total_squares).nan_to_num(0, 0).amax(0)

    def pick(self, search: Greedy, believer: Believer, ranks: Tensor) -> Tensor:
        """Return the point [b, 1, d] likeliest to beat the best of `ranks` [b, n] by a margin."""
        return self.explorer(believer.stream, ranks).pick(search, believer)

    def explorer(self, stream: Stream, ranks: Tensor) -> "Explorer":
        """Return the search for several points that are to beat the best of `ranks` [b, n]."""
        scale = self.believer.scene.relevance / (_LENGTHSCALE * self.hole[..., None])
        return Explorer(
            x=self._x,
            y=(ranks - 0.5) / _RANK_STD,
            scale=scale,
            stream=stream,
            candidates=self._candidates(stream.fork("chances"), ranks),
        )

    @cached_property
    def _x(self) -> Tensor:
        return take_rows(self.believer.known, self.rows)

    def _candidates(self, stream: Stream, ranks: Tensor) -> Tensor:
        """Random points [b, m, d], and as many on the way to them from each basin's best sample.

        They keep off the faces of the cube, where half of what a run shows would be outside.
        """
        scene = self.believer.scene
        anywhere = scene.allowed.sample(_CANDIDATES, stream)
        inset = (self.hole[..., None] / math.sqrt(anywhere.shape[-1])).clamp_max(_MOST_INSET)
        inner = anywhere.lerp(torch.full_like(inset, 0.5), inset)

        # A basin's best sample is a good one that is far from any better.
        merit = nearest_better(self._x * scene.relevance, ranks).clamp_max(1) * (1 - ranks)
        rows = merit.topk(min(_BASINS, merit.shape[-1])).indices
        origins = take_rows(self._x, rows.repeat(1, _CANDIDATES)[:, :_CANDIDATES]).clamp(0, 1)
        shares = _FARTHEST_SHARE * stream.fork("share").uniform(_CANDIDATES, 1)
        on_the_way = origins.lerp(inner, shares)
        return scene.allowed.or_else(torch.cat([inner, on_the_way], 1), anywhere.repeat(1, 2, 1))


@dataclass(frozen=True, eq=False)
class Explorer:
    """A Matérn 5/2 process of the standardised ranks `y` [b, n] at `x`, and where to ask it.

    Attributes:
        scale: [b, 1, d], one over the lengthscales.
        stream: That from which the `candidates` [b, m, d] were drawn.
    """

    x: Tensor
    y: Tensor
    scale: Tensor
    stream: Stream
    candidates: Tensor
    _memos: dict[str, Any] = field(default_factory=dict)

    def pick(self, search: Greedy, believer: Believer) -> Tensor:
        """Return the candidate [b, 1, d] that is likeliest to beat the best rank by a margin.

        The `believer`'s pending points lower the std. They must include those of any earlier call.
        """
        known = (torch.cat([self.x, believer.pending], -2) - 0.5) * self.scale
        process = SimpleProcess(matern52, known, self.y, _NUGGET)
        best = self.y.amin(-1, keepdim=True)
        share = believer.stream.fork("doubt").uniform(1)
        margin = _LEAST_MARGIN * (_MOST_MARGIN / _LEAST_MARGIN) ** share

        def log_probability(points: Candidates) -> Tensor:
            memo = self._memo_for(points.x) if believer.batch > 1 else None
            mean, variance = process.moments((points.x - 0.5) * self.scale, memo)
            return log_cdf(-(margin + (mean - best).relu()) * (variance + _NUGGET).rsqrt())

        objective = Objective(log_probability, logarithmic=True, predicted=False)
        maxima = search.maximise(believer, objective, self.candidates[:, None], SCORE_ONLY)
        return choose(believer, maxima)

    def _memo_for(self, x: Tensor) -> dict[str, Any] | None:
        """What was worked out at `x` for the last point. The search may have rounded them."""
        if not x.is_cpu:
            return None
        if "x" not in self._memos or not torch.equal(x, self._memos["x"]):
            self._memos.update(x=x, memo={})
        return self._memos["memo"]


def _centred(values: Tensor, weights: Tensor) -> Tensor:
    """The `values` [..., n] less their weighted mean."""
    return values - (weights * values).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)

"""A more doubtful model, for the runs that can gain almost nothing where the usual one would go.

A fitted model takes its lengthscales from wherever the samples cluster, and is then sure of places
that it has never seen. This one sees no further than the holes between the samples are wide. It
models their ranks, in which a cluster counts as one sample.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpsample.engine.acquisition.normal import log_cdf
from gpsample.engine.models.subsets import leading_rows
from gpsample.engine.optimize.ascent import LOOK
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.greedy import Greedy, choose
from gpsample.engine.search.objective import Objective
from gpsample_kernels import correlations, linalg
from gpsample_kernels import radial_kernels as radial_kernels
from gpsample_kernels.distances import exact_distances, nearest_better, nearest_distance, take_rows

# These lengths are in radii of a hole.
_NEAR = 0.1  # to a sample, so that a run there tells nothing of the rest of the space
_CLUSTER = 0.5  # within which samples share their weight
_LENGTHSCALE = 0.6
_MARGINS = 0.4, 4.0  # by which to beat the best, in prior stds; each point draws its own
_NUGGET, _RANK_STD = 1e-3, math.sqrt(1 / 12)
_CANDIDATES, _HEADS, _MOST_SAMPLES = 512, 8, 500


@dataclass(frozen=True, eq=False)
class ExplorationGP:
    """How the samples of a `believer` cover the space. Inputs count by their relevance.

    Attributes:
        rows: [b, n], the samples that it goes by: all, or of many the best and some others.
        anywhere: Random allowed points [b, m, d].
        hole: [b, 1], a distance from those samples that a tenth of the space exceeds.
        weights: [b, n], the inverse of the number of samples in each one's cluster.
    """

    believer: Believer
    rows: Tensor
    anywhere: Tensor
    hole: Tensor
    weights: Tensor

    @classmethod
    def of(cls, believer: Believer) -> "ExplorationGP":
        """From the finished runs alone, so that it serves a whole batch."""
        scene = (believer := believer.observed).scene
        rows = leading_rows(believer.ranking, _MOST_SAMPLES)
        x = take_rows(believer.known, rows) * scene.relevance
        anywhere = scene.allowed.sample(_CANDIDATES, scene.stream.fork("holes"))
        hole = nearest_distance(anywhere * scene.relevance, x).quantile(0.9, -1, True)
        apart = exact_distances(x, x) / (_CLUSTER * (hole := hole.clamp_min(1e-6))[..., None])
        return cls(believer, rows, anywhere, hole, 1 / apart.square().neg().exp().sum(-1))

    def is_near(self, believer: Believer, x: Tensor) -> Tensor:
        """[b, m], true where `x` [b, m, d] is next to a point that the `believer` knows."""
        relevance = believer.scene.relevance
        return nearest_distance(x * relevance, believer.known * relevance) < _NEAR * self.hole

    def ranks(self, losses: Tensor) -> Tensor:
        """The weighted share [..., b, n] of the `rows` that is better, in `losses` [..., b, l]."""
        losses = losses.gather(-1, self.rows.expand(*losses.shape[:-1], -1))
        better = (losses[..., None] - losses[..., None, :]).sign() * self.weights[:, None]
        return 0.5 + 0.5 * better.sum(-1) / self.weights.sum(-1, keepdim=True)

    @cached_property
    def levels_off(self) -> Tensor:
        """[b, 1], true where the loss rises less than linearly with the distance from the best.

        A convex function cannot, so there may be other basins. The power is by weighted regression
        of the logarithms, over the samples outside the best one's cluster. Where a constraint rules
        out a better sample, the best lies on a slope, and this says nothing.
        """
        scene = self.believer.scene
        loss = scene.unwarped_loss(self.believer.loss.gather(-1, self.rows))
        x, rise = self._x * scene.relevance, loss - loss[:, :1]
        distance = (x - x[:, :1]).norm(dim=-1)
        weights = self.weights * ((distance > _CLUSTER / 2 * self.hole) & (rise > 0))
        log_distance, log_rise = (value.clamp_min(1e-300).log() for value in (distance, rise))
        mean = (weights * log_distance).sum(-1, True) / weights.sum(-1, True)
        sublinear = (weights * (log_distance - mean) * (log_rise - log_distance)).sum(-1, True) < 0
        return sublinear & (rise >= 0).all(-1, True)

    @cached_property
    def unexplained(self) -> Tensor:
        """1 − Q² [b, 1] of the goal's worst output, in which the isolated samples count most."""
        scene = self.believer.scene
        errors = scene.rules.of_goal(scene.loo_at(self.rows).mean)
        y = scene.rules.of_goal(scene.observed.outputs).take_along_dim(self.rows[None], -1)
        weights, y = self.weights.square() * y.isfinite(), y.nan_to_num(0, 0, 0)
        y = y - (weights * y).sum(-1, True) / weights.sum(-1, True)
        shares = (weights * errors.square()).sum(-1, True) / (weights * y.square()).sum(-1, True)
        return shares.nan_to_num(0, 0).amax(0)

    def pick(self, search: Greedy, believer: Believer, ranks: Tensor) -> Tensor:
        """The point [b, 1, d] likeliest to beat the best of `ranks` [b, n] by a margin.

        The model is a Matérn 5/2 process, whose std the `believer`'s pending points also lower.
        """
        scene, n = believer.scene, ranks.shape[-1]
        scale = scene.relevance / (_LENGTHSCALE * self.hole[..., None])
        known = (torch.cat([self._x, believer.pending], -2) - 0.5) * scale
        matrix = correlations.radial_matrix(known, radial_kernels.matern52)
        matrix.diagonal(0, -2, -1).add_(_NUGGET)
        factor, y = torch.linalg.cholesky_ex(matrix).L, (ranks - 0.5) / _RANK_STD
        whitened = linalg.solve_triangular(factor[:, :n, :n], y[..., None], upper=False)
        (least, most), best = _MARGINS, y.amin(-1, keepdim=True)
        margin = least * (most / least) ** believer.stream.fork("doubt").uniform(1)

        def score(points: Candidates) -> Tensor:
            cross = correlations.radial(known, (points.x - 0.5) * scale, radial_kernels.matern52)
            explained = linalg.solve_triangular(factor, cross, upper=False)
            lag = ((explained[:, :n] * whitened).sum(-2) - best).relu()
            return log_cdf(-(margin + lag) * (1 + _NUGGET - explained.square().sum(-2)).rsqrt())

        objective = Objective(score, True, predicted=bool(scene.rules.modelled))
        candidates = self._candidates(believer, ranks)[:, None]
        return choose(believer, search.maximise(believer, objective, candidates, LOOK))

    @cached_property
    def _x(self) -> Tensor:
        return take_rows(self.believer.known, self.rows)

    def _candidates(self, believer: Believer, ranks: Tensor) -> Tensor:
        """Random points [b, m, d], and as many on the way to them from the heads of basins.

        They keep off the faces of the cube, where half of what a run shows would be outside.
        """
        scene, stream = believer.scene, believer.stream.fork("chances")
        anywhere = scene.allowed.sample(_CANDIDATES, stream)
        inset = (self.hole[..., None] / math.sqrt(anywhere.shape[-1])).clamp_max(0.3)
        inner = anywhere.lerp(torch.full_like(inset, 0.5), inset)
        merit = nearest_better(self._x * scene.relevance, ranks).clamp_max(1) * (1 - ranks)
        heads = merit.topk(min(_HEADS, merit.shape[-1])).indices
        heads = take_rows(self._x, heads.repeat(1, _CANDIDATES)[:, :_CANDIDATES]).clamp(0, 1)
        nearer = heads.lerp(inner, 0.6 * stream.fork("share").uniform(_CANDIDATES, 1))
        return scene.allowed.or_else(torch.cat([inner, nearer], 1), anywhere.repeat(1, 2, 1))

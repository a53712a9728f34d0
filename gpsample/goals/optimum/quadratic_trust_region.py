"""The default optimiser's local search: steps on a quadratic model, within a trust region.

The region is an ellipsoid that follows the function's curvature. Its size follows the samples: it
shrinks as they gather around the best, and grows as the best moves away from them.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from gpsample.engine.acquisition.improvement import log_ei
from gpsample.engine.models.model import Model
from gpsample.engine.optimize.ascent import Maxima, SearchBudget
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.greedy import Greedy, choose, rounds_for
from gpsample.engine.search.memory import StoredState
from gpsample.engine.search.objective import Objective
from gpsample.engine.search.scene import Scene
from gpsample.goals.optimum.quadratic import LocalQuadratic
from gpsample_kernels import take_rows
from gpsample_kernels.repeatable import median
from gpsample_kernels.transfers import constant

_RADIUS = 1.5  # of the trust region times √d, in the model's coordinates
_LEAP = 4.0  # radii that a step may go, if it is predicted to improve by more than its std
_JUST_INSIDE = 0.999  # the share of its limit to which a longer step is cut
_STD_MULTIPLIER = 2.0  # in EI, which keeps the samples apart for the next quadratic
# The global model's leave-one-out errors are multiplied by this, as it was tuned on them.
_OVERFITTING_ALLOWANCE = 1.6
_MOST_REFITS = 3  # for one batch
_PASSES = 3  # of the random search for one point
_STEPS_PER_PASS = 64
_STEP_LENGTHS = tuple((length,) for length in np.logspace(-1.3, -1e-3, _STEPS_PER_PASS).tolist())
# Of Newton's step: almost none, and then 0.01 to 10 times the gradient's norm over the radius.
_DAMPINGS = (1e-12, *(10 ** (k / 4 - 2) for k in range(13)))


@dataclass(frozen=True, eq=False)
class LearntCurvature(StoredState):
    """What the local search carries from step to step.

    Attributes:
        metric: [b, d, d], which maps a step in the cube to coordinates of even curvature.
    """

    metric: Tensor

    @classmethod
    def initial(cls, x: Tensor) -> "LearntCurvature":
        """Return the identity, for the seeds and inputs of the samples `x` [b, n, d]."""
        return cls(torch.diag_embed(torch.ones_like(x[:, 0])))


@dataclass(frozen=True, eq=False)
class QuadraticTrustRegion:
    """The surroundings of the best sample, and what is believed of the pending points there.

    Attributes:
        trusted: [b, 1], true where `model` predicts the nearest samples as well as the global one.
        without: The rule of `Basins` that is switched off, if any.
    """

    model: LocalQuadratic
    believer: Believer
    trusted: Tensor
    without: str | None

    OPTIONAL: ClassVar = ("metric", "leaps", "wider-std", "model-choice")

    @classmethod
    def around_best(
        cls, scene: Scene, *, count: int, noise: Tensor, without: str | None
    ) -> "QuadraticTrustRegion | None":
        """Return the region for `count` more points, or None if no seed trusts its quadratic.

        Either way, the scene's memory keeps what the fit has learnt of the curvature.

        Args:
            noise: The std [b, 1] that the global model has found; infinite where there is none.
        """
        model = _fit_quadratic(scene, min(count, _MOST_REFITS), learn_metric=without != "metric")
        allowance = math.inf if without == "model-choice" else _OVERFITTING_ALLOWANCE
        trusted = _is_trusted(model, scene, noise=noise, allowance=allowance)
        if not trusted.any():
            return None
        believer = Believer.of(replace(scene, fit=lambda: cast(Model, model)), count)
        if count > 1 or believer.waiting:
            narrowest = _radius(model) / torch.linalg.matrix_norm(model.metric, 2)
            believer = replace(believer, room=narrowest[:, None] / 2)
        return cls(model, believer, trusted=trusted[:, None], without=without)

    def expecting(self, picks: Tensor) -> "QuadraticTrustRegion":
        """Return the region once the batch's `picks` [b, m, d] so far are pending too."""
        return replace(self, believer=self.believer.having(picks))

    def step(self, strategy: Greedy) -> tuple[Tensor, Tensor]:
        """Return the next point [b, 1, d], and its EI [b, 1] as a share of a range of losses.

        That is the range of the best tenth of the runs.
        """
        believer = self.believer
        maxima = self._search(strategy)
        x = choose(believer, maxima)
        gain = maxima.score.gather(-1, maxima.best()).exp() * believer.is_new(x)
        loss = believer.scene.loss
        tenth, least = loss.nanquantile(constant((0.1, 0), loss), -1, keepdim=True)
        extent = tenth - least
        return x, (gain / extent).where(extent > 0, 0)  # a plateau has nothing to give

    def _search(self, strategy: Greedy) -> Maxima:
        """Score Newton's steps and random ones, and then random steps around the best so far.

        Gradient ascent fails where the function is this ill-conditioned, so only the last pass
        climbs, and only if its peak may lie on a constraint.
        """
        believer = self.believer
        model = self.model
        allowed = believer.scene.allowed
        objective = self._objective()
        steps = self._random_steps()
        to_cube = torch.linalg.inv_ex(model.metric).inverse
        u = torch.cat([self._newton_steps(), _radius(model) * steps[:, 0]], 1)
        first_pass = _PASSES if allowed.is_listed else 1  # a list is scored whole, in one pass
        for index in range(first_pass, _PASSES + 1):
            x = allowed.or_else((model.centre + u @ to_cube).clamp(0, 1), model.centre)
            rounds = rounds_for(believer, per_input=0, most=10) if index == _PASSES else 0
            budget = SearchBudget(rounds, tolerance=1e-2)
            maxima = strategy.maximise(believer, objective, x[:, None], budget)
            best = model.coordinates(take_rows(maxima.x, maxima.best()))
            u = torch.cat([best, best + best.norm(dim=-1)[..., None] * steps[:, index]], 1)
        return maxima

    @property
    def _leap(self) -> float:
        """The longest step, in radii."""
        return 1 if self.without == "leaps" else _LEAP

    def _objective(self) -> Objective:
        """EI within the trust region. The more points run at once, the more they should differ."""
        believer = self.believer
        at_once = believer.batch + believer.scene.pending.shape[-2]
        multiplier = 1 if self.without == "wider-std" else _STD_MULTIPLIER
        multiplier *= math.sqrt(at_once)
        within_reach = self._in_radii(believer.known) <= self._leap
        best = believer.ranking.where(within_reach, math.inf).amin(-1, keepdim=True)

        def score(points: Candidates) -> Tensor:
            return log_ei(points.mean, multiplier * points.std, best)

        def beyond_reach(points: Candidates) -> Tensor:
            distance = self._in_radii(points.x)
            unsure_gain = 1 + (points.mean - best) / points.std
            no_leap = unsure_gain.maximum(distance / self._leap - 1)
            return (distance - 1).minimum(no_leap)

        return Objective(score, logarithmic=True, limit=beyond_reach)

    def _in_radii(self, x: Tensor) -> Tensor:
        """The distance [b, m] of `x` [b, m, d] from the centre, over the region's radius."""
        return self.model.coordinates(x).norm(dim=-1) / _radius(self.model)

    def _newton_steps(self) -> Tensor:
        """Newton's step [b, m, d], damped by degrees, and cut to the trust region and to a leap."""
        radius = _radius(self.model)
        gradient, curvatures, axes = self.model.curvatures
        gradient, curvatures = map(self.believer.scene.goal.loss, (gradient, curvatures))
        convex = curvatures - curvatures.amin(-1, keepdim=True).clamp_max(0)
        slope = gradient.norm(dim=-1, keepdim=True)
        damping = constant(_DAMPINGS, gradient)[:, None] * slope / radius
        steps = (-(gradient @ axes) / (convex[:, None] + damping) @ axes.mT).nan_to_num(0, 0, 0)
        radii = steps.norm(dim=-1, keepdim=True).clamp_min(1e-300) / radius
        cut = [steps * (_JUST_INSIDE * most / radii).clamp_max(1) for most in (1, self._leap)]
        return torch.cat(cut, 1)

    def _random_steps(self) -> Tensor:
        """Random steps [b, passes + 1, m, d] whose lengths run from 0.05 to nearly 1."""
        dim = self.model.u.shape[-1]
        steps = self.believer.stream.fork("jolts").normal(_PASSES + 1, _STEPS_PER_PASS, dim)
        return steps * constant(_STEP_LENGTHS, steps) / vector_norm(steps, dim=-1, keepdim=True)


def _fit_quadratic(scene: Scene, fits: int, learn_metric: bool) -> LocalQuadratic:
    """The last of some `fits` around the best sample, each of which improves the next's metric."""
    x = scene.observed.x
    y = scene.observed.outputs
    if scene.is_final is not None:
        y = y.where(scene.is_final[:, : x.shape[-2]], math.nan)
    best = scene.loss.nan_to_num(math.inf, math.inf).argmin(-1, keepdim=True)

    learnt = LearntCurvature.load(scene) or LearntCurvature.initial(x)
    for _ in range(fits):
        model = LocalQuadratic.fit(
            x, y, centre=best, metric=learnt.metric, target=scene.rules.target.row
        )
        learnt = LearntCurvature(model.improved_metric() if learn_metric else model.metric)
    learnt.save(scene)
    return model


def _is_trusted(model: LocalQuadratic, scene: Scene, noise: Tensor, allowance: float) -> Tensor:
    """[b], true where the quadratic's leave-one-out errors near the best rival the global model's.

    The quadratic interpolates. So where the global model has found a finite `noise` [b, 1], it is
    trusted only if its errors are too small for that to be true.
    """
    dim = scene.observed.x.shape[-1]
    nearest = model.rows[:, : 2 * dim + 2]
    errors = model.loo_errors()[..., : nearest.shape[-1]]
    ratios = (errors / scene.loo_errors_at(nearest)).abs()
    worst_ratio = median(ratios).amax(0)  # of any output
    trusted = (worst_ratio < allowance) & scene.observed.feasible.any(-1)
    usual_error = median(scene.rules.target.of(errors).abs())
    trusted &= ~(2 * usual_error > noise[:, 0])
    return trusted if scene.ordinary else trusted & ~scene.flat


def _radius(model: LocalQuadratic) -> float:
    """The radius of the trust region, in the model's coordinates."""
    return _RADIUS / math.sqrt(model.u.shape[-1])

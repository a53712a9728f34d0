"""The default optimiser's local search: steps on a quadratic model, within a trust region.

The region has the shape of the valley, and a size that follows the samples: it shrinks as they
gather around the best, and grows as the best moves away from them.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, cast

import torch
from torch import Tensor

from gpsample.engine.acquisition.improvement import log_ei
from gpsample.engine.models.model import Model
from gpsample.engine.optimize.ascent import SearchBudget
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.greedy import Greedy, choose, rounds_for
from gpsample.engine.search.objective import Objective
from gpsample.engine.search.scene import Scene
from gpsample.goals.optimum.quadratic import LocalQuadratic
from gpsample_kernels import take_rows
from gpsample_kernels.repeatable import median
from gpsample_kernels.transfers import constant

_RADIUS = 1.5  # of the trust region times √d, in the model's coordinates
_LEAP = 4.0  # radii that a step may go, if it is predicted to improve by more than its std
_STD_MULTIPLIER = 2.0  # in EI, which keeps the samples apart for the next quadratic
# The global model's leave-one-out errors are multiplied by this, as it was tuned on them.
_OVERFITTING_ALLOWANCE = 1.6
_REFITS = 3  # for one batch, at most
_PASSES, _STEPS = 3, 64  # rounds of the search, and the points in each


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

    OPTIONAL: ClassVar = "metric", "leaps", "wider-std", "model-choice"

    @classmethod
    def around_best(
        cls, scene: Scene, count: int, noise: Tensor, without: str | None
    ) -> "QuadraticTrustRegion | None":
        """The valley for `count` more points, if any seed trusts it. Its metric is remembered.

        Its model interpolates. So where the global one has found a finite `noise` [b, 1] there,
        it is trusted only if its errors are too small for that to be true.
        """
        x = scene.observed.x
        y = scene.observed.outputs
        memory = scene.memory
        y = y if scene.is_final is None else y.where(scene.is_final[:, : x.shape[-2]], math.nan)
        best = scene.loss.nan_to_num(math.inf, math.inf).argmin(-1, True)
        if "metric" not in memory:
            memory["metric"] = torch.diag_embed(torch.ones_like(x[:, 0]))
        for _ in range(min(count, _REFITS)):
            model = LocalQuadratic.fit(x, y, best, memory["metric"], scene.rules.target.row)
            memory["metric"] = model.metric if without == "metric" else model.rounder_metric()

        nearest = model.rows[:, : 2 * x.shape[-1] + 2]
        ours = model.loo_errors()[..., : nearest.shape[-1]]
        ratio = (ours / scene.loo_errors_at(nearest)).abs()
        ratio = median(ratio).amax(0)  # of the output that it predicts worst
        allowance = math.inf if without == "model-choice" else _OVERFITTING_ALLOWANCE
        trusted = (ratio < allowance) & scene.observed.feasible.any(-1)
        trusted &= ~(2 * median(scene.rules.target.of(ours).abs()) > noise[:, 0])
        if not (trusted := trusted if scene.ordinary else trusted & ~scene.flat).any():
            return None
        believer = Believer.of(replace(scene, fit=lambda: cast(Model, model)), count)
        narrowest = _radius(model) / torch.linalg.matrix_norm(model.metric, 2)
        return cls(model, replace(believer, room=narrowest[:, None] / 2), trusted[:, None], without)

    def expecting(self, picks: Tensor) -> "QuadraticTrustRegion":
        """Once the batch's `picks` [b, m, d] so far are pending too."""
        return replace(self, believer=self.believer.having(picks))

    def step(self, search: Greedy) -> tuple[Tensor, Tensor]:
        """The next point [b, 1, d], and its EI [b, 1] over the range of the best tenth of runs."""
        believer, model, objective = self.believer, self.model, self._objective()
        steps, back = self._random_steps(), torch.linalg.inv_ex(model.metric).inverse
        u = torch.cat([self._newton_steps(), _radius(self.model) * steps[:, 0]], 1)
        # A narrow valley defeats gradient ascent, so the search draws steps around its leader. Only
        # a peak on a constraint gets a climb. A pool is scored whole, so it needs a single pass.
        for turn in range(_PASSES if believer.scene.allowed.is_listed else 1, _PASSES + 1):
            x = believer.scene.allowed.or_else((model.centre + u @ back).clamp(0, 1), model.centre)
            budget = SearchBudget(rounds_for(believer, 0, 10) * (turn == _PASSES), 1e-2)
            maxima = search.maximise(believer, objective, x[:, None], budget)
            leader = model.rounded(take_rows(maxima.x, maxima.best()))
            u = torch.cat([leader, leader + leader.norm(dim=-1)[..., None] * steps[:, turn]], 1)
        x = choose(believer, maxima)
        gain = maxima.score.gather(-1, maxima.best()).exp() * believer.is_new(x)
        loss = believer.scene.loss
        extent = loss.nanquantile(0.1, -1, True) - loss.nanquantile(0, -1, True)
        return x, (gain / extent).where(extent > 0, 0)  # a plateau has nothing to give

    @property
    def _leap(self) -> float:
        return 1 if self.without == "leaps" else _LEAP

    def _objective(self) -> Objective:
        """EI within the trust region. The more points run at once, the more they should differ."""
        believer, scene = self.believer, self.believer.scene
        wider = 1 if self.without == "wider-std" else _STD_MULTIPLIER
        wider *= math.sqrt(believer.batch + scene.pending.shape[-2])

        def radii(x: Tensor) -> Tensor:
            return self.model.rounded(x).norm(dim=-1) / _radius(self.model)

        near = radii(believer.known) <= self._leap
        best = believer.ranking.where(near, math.inf).amin(-1, keepdim=True)

        def beyond_reach(points: Candidates) -> Tensor:
            far, unsure = radii(points.x), 1 + (points.mean - best) / points.std
            return (far - 1).minimum(unsure.maximum(far / self._leap - 1))

        return Objective(lambda at: log_ei(at.mean, wider * at.std, best), True, limit=beyond_reach)

    def _newton_steps(self) -> Tensor:
        """Newton's step [b, m, d], damped by degrees, and cut to the trust region and to a leap."""
        gradient, hessian = map(self.believer.scene.goal.loss, self.model.derivatives())
        curvatures, axes = torch.linalg.eigh(hessian)
        damping = constant((1e-12, *(10 ** (k / 4 - 2) for k in range(13))), gradient)[:, None]
        damping = damping * gradient.norm(dim=-1, keepdim=True) / _radius(self.model)
        curvatures = (curvatures + (-curvatures[:, :1]).relu())[:, None] + damping
        steps = (-(gradient @ axes) / curvatures @ axes.mT).nan_to_num(0, 0, 0)
        radii = steps.norm(dim=-1, keepdim=True).clamp_min(1e-300) / _radius(self.model)
        scaled = [steps * (0.999 * most / radii).clamp_max(1) for most in (1, self._leap)]
        return torch.cat(scaled, 1)

    def _random_steps(self) -> Tensor:
        """Random steps [b, passes + 1, m, d] whose lengths run from 0.05 to nearly 1."""
        stream, dim = self.believer.stream.fork("jolts"), self.model.u.shape[-1]
        steps = stream.normal(_PASSES + 1, _STEPS, dim)
        lengths = torch.logspace(-1.3, -1e-3, _STEPS, dtype=steps.dtype, device=steps.device)
        return steps * lengths[:, None] / steps.norm(dim=-1, keepdim=True)


def _radius(model: LocalQuadratic) -> float:
    return _RADIUS / math.sqrt(model.u.shape[-1])

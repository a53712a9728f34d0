"""A calibration's runs as residuals, and the search for parameters that may be run.

The letters are b seeds, n runs, m points, d parameters and N measured values.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.optimize.ascent import SCORE_ONLY, Evaluation, Maxima, SearchBudget
from gpsample.engine.search.scene import Scene
from gpsample.goals.calibration.branch import Branch
from gpsample.goals.calibration.goal import Match
from gpsample.goals.calibration.misfit import Misfit
from gpsample.goals.calibration.residual_scale import ResidualScale
from gpsample.outputs.scope import Scope
from gpsample.space.inputs import Choice
from gpsample.space.rules import SpaceRules, space_rules
from gpsample.space.space import Space
from gpsample_kernels import take_rows
from gpsample_kernels.distances import nearest_better

NEW_GAP = 1e-9  # from every sample, for a point to be new
BASIN_GAP = 0.1  # in RMS over the inputs, from any better run, for one to be the best of a basin


def require_amounts(space: Space) -> None:
    """Refuse a parameter along which the residuals have no plain slope."""
    for name, entry in space.inputs.items():
        if not entry.width:
            continue
        if isinstance(entry, Choice) or entry.when:
            raise InputError(
                f"gs.Match needs parameters that are amounts, but {name!r} is a choice or depends "
                "on one; calibrate with each option in turn, and compare their misfits."
            )
        if getattr(entry, "periodic", False):
            raise InputError(
                f"An interval of {name!r} needs ends, so it cannot be periodic; give it plain "
                "bounds of one turn, with the likely fit near their middle."
            )


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """A scene's runs, as a problem of least squares.

    Attributes:
        residuals: [b, n, N], in stds of the noise. They are NaN for a run that failed.
        noise: [b, 1, N], those stds as the best run shows them; 1 where they were stated.
        ranking: [b, n], the misfit. It is infinite for a run that is no answer.
    """

    scene: Scene
    misfit: Misfit
    scale: ResidualScale
    residuals: Tensor
    noise: Tensor
    ranking: Tensor

    @classmethod
    def of(cls, scene: Scene) -> "LeastSquares":
        """Return the problem of a scene whose goal is a `Match`, and which has a result."""
        require_amounts(space_rules(scene.rules).given)
        misfit = cast(Match, scene.goal).misfit
        simulated = misfit.simulated(Scope(scene.observed.sources or {}))
        simulated = simulated.where(scene.y.isfinite()[..., None], math.nan)
        ranking = scene.loss.nan_to_num(math.inf, math.inf)
        best_row = ranking.argmin(-1, keepdim=True)

        scale = ResidualScale.of(misfit, simulated, best_row)
        residuals = scale.residuals(simulated)
        at_best = take_rows(residuals, best_row).nan_to_num(1)
        noise = misfit.noise(at_best, scene.observed.x.shape[-1])
        return cls(
            scene=scene,
            misfit=misfit,
            scale=scale,
            residuals=residuals / noise,
            noise=noise,
            ranking=ranking,
        )

    @property
    def rules(self) -> SpaceRules:
        """The scene's rules, with the parameters' space."""
        return space_rules(self.scene.rules)

    @property
    def dof(self) -> int:
        """The number of measured values, less that of the parameters."""
        return self.residuals.shape[-1] - len(self.rules.given.free)

    @cached_property
    def best_row(self) -> Tensor:
        """The row [b, 1] of the best run."""
        return self.ranking.argmin(-1, keepdim=True)

    def rows_of_other_basins(self, count: int) -> tuple[Tensor, Tensor]:
        """Return the rows [b, count] of the best runs that are far from any better.

        The second result [b, count] is false where there are too few, and the best run stands in.
        """
        x = self.scene.observed.x
        gap = nearest_better(x, self.ranking) / math.sqrt(x.shape[-1])
        ranking = self.ranking.where((gap > BASIN_GAP) & gap.isfinite(), math.inf)
        loss, rows = ranking.topk(min(count, x.shape[1]), largest=False)
        exists = loss.isfinite()
        return rows.where(exists, self.best_row), exists

    @property
    def restricted(self) -> bool:
        """Whether anything but the bounds may keep a point from being run."""
        scene = self.scene
        outputs_restrict = bool(self.rules.modelled) or scene.failure_classifier is not None
        return outputs_restrict or not scene.allowed.is_whole_cube or scene.allowed.size < math.inf

    @cached_property
    def tangent(self) -> Tensor | None:
        """The projector [b, d, d] along any equalities and held inputs; None without those."""
        if not self.rules.projects:
            return None
        allowed = self.scene.allowed
        x = allowed.sample(32 + 4 * allowed.dim, self.scene.lasting.fork("tangent"))
        _, singular, axes = torch.linalg.svd(x - x[:, :1], full_matrices=False)
        return axes.mT * (singular > 1e-6)[:, None] @ axes

    def excess(self, x: Tensor) -> Tensor:
        """Return [b, m, c], positive where `x` is expected to violate a constraint or to fail."""
        scene = self.scene
        excesses = [scene.rules.cheap_excess(x)]
        if scene.rules.modelled:
            excesses.append(scene.constraints.excess(scene.model.moments(x).mean))
        if scene.failure_classifier is not None:
            excesses.append(scene.failure_excess(x)[..., None])
        return torch.cat(excesses, -1)

    def search(
        self,
        score: Callable[[Tensor], Tensor],
        candidates: Tensor,
        budget: SearchBudget = SCORE_ONLY,
        branch: Branch | None = None,
    ) -> Maxima:
        """Return the allowed maxima of `score` on any `branch`, from `candidates` [b, s, g, d]."""

        def evaluate(x: Tensor) -> Evaluation:
            excess = self.excess(x)
            if branch is not None:
                excess = torch.cat([excess, -branch.score(x)[..., None]], -1)
            return Evaluation(score(x), excess)

        return self.scene.maximise(evaluate, candidates, budget)

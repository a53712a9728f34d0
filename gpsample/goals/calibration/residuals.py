"""The default for calibration: Gauss-Newton steps on a model of the residuals themselves.

While a step to the model's best fit pays, it is taken. The other runs take turns: to where the
model is least sure within the posterior, to the bottom of another basin, and to unseen places.
Where a jump cuts the posterior off, every second run goes to its border until that is pinned down.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpsample.engine.data.rules import Rules
from gpsample.engine.optimize.ascent import Maxima
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Ablatable
from gpsample.goals.calibration.branch import Branch
from gpsample.goals.calibration.goal import Match
from gpsample.goals.calibration.least_squares import (
    GAP,
    WORTH,
    Basin,
    LeastSquares,
    require_amounts,
)
from gpsample.goals.calibration.shared_process import GLOBAL
from gpsample.space.rules import space_rules
from gpsample_kernels import nearest_distance, take_rows

_DESCEND, _REFINE, _OTHER, _EXPLORE = range(4)
# The turns while the descent pays but is already pending, at a mismatch, at a good fit, and at a
# ridge of good fits, whose whole length the intervals need.
_TURNS = (
    (_REFINE, _REFINE, _REFINE, _REFINE, _EXPLORE),
    (_EXPLORE, _OTHER, _REFINE, _EXPLORE, _DESCEND),
    (_REFINE, _DESCEND, _REFINE, _REFINE, _OTHER),
    (_REFINE, _REFINE, _REFINE, _REFINE, _OTHER),
)
_HEAT = 4.0  # times the noise's variance, so that runs surround the posterior
_SETTLED = 0.01  # of the noise's variance: a squared error of the model that changes no interval
_UNPLACED = 0.03  # the share of the posterior that may lie on either side of a border


@dataclass(frozen=True)
class Residuals(Ablatable):
    """Model each residual, descend by Gauss-Newton, and then make the intervals right.

    Args:
        without: One of the `optional` kinds of run to go without, for an ablation.
    """

    serves = Match
    needs_model = False  # it has one of its own
    optional = "refining", "other-basins", "exploring"

    def check(self, rules: Rules) -> None:
        super().check(rules)
        require_amounts(space_rules(rules).given)

    def propose(self, scene: Scene, count: int) -> Tensor:
        if not scene.observed.sources:  # every run has failed
            return scene.candidates(count)
        step, pending = _Step(LeastSquares.of(scene), self.without), scene.pending
        for index in range(count):
            pending = torch.cat([pending, step.pick(pending, scene.iteration + index)], 1)
        return pending[:, -count:]


@dataclass(frozen=True, eq=False)
class _Step:
    """The models of one step, each of which is fitted only if some seed's turn needs it."""

    runs: LeastSquares
    without: str | None

    def pick(self, pending: Tensor, number: int) -> Tensor:
        """The next point [b, 1, d]. A kind of run that has nothing to do passes its turn on."""
        runs, best, turn = self.runs, self.runs.best, number % len(_TURNS[0])
        pays, (x, is_open) = runs.descends, self._descent(best, pending)
        paying, mismatched, good, ridge = (own[turn] for own in _TURNS)
        matching = torch.where(best.ridge[1], ridge, good)
        kind = torch.where(pays, paying, torch.where(runs.mismatched, mismatched, matching))
        done = is_open & (pays | (kind == _DESCEND))
        if best.branch is not None and number % 2 and self.without != "refining":
            found, needed = self._border(best.branch, pending)
            x, done = found.where(needed[..., None], x), done | needed
        if (wanted := ~done & (kind < _OTHER) & (self.without != "refining")).any():
            found, needed = self._refinement(best, self._near_best, pending)
            x, done = found.where(wanted[..., None], x), done | (wanted & (needed | pays))
        if (wanted := ~done & (kind < _EXPLORE) & (self.without != "other-basins")).any():
            found, needed = self._elsewhere(pending)
            x, done = found.where((wanted & needed)[..., None], x), done | (wanted & needed)
        if done.all() or (self.without == "exploring" and is_open.all()):
            return x
        return x.where(done[..., None], self._exploration(pending, number))

    def _descent(self, basin: Basin, pending: Tensor) -> tuple[Tensor, Tensor]:
        """The basin's best fit, and whether it is new and no pending run will tell as much."""
        x, variance = basin.x, basin.model.moments(basin.x)[1]
        untold = basin.model.variance_given(x, pending) > variance / 2
        return x, untold & self._is_new(x, pending)

    def _refinement(self, basin: Basin, draws: Tensor, pending: Tensor) -> tuple[Tensor, Tensor]:
        """The plausible point where the model is least sure, and whether that matters."""
        noise, dim = _HEAT * self.runs.inflation, draws.shape[-1]
        limit = basin.implausibility(basin.x, noise) + dim + 2 * math.sqrt(2 * dim)

        def score(x: Tensor) -> Tensor:
            implausible = (basin.implausibility(x, noise) - limit).relu()
            return basin.model.variance_given(x, pending).log() - implausible

        x = self._best_new(score, draws, pending, basin.branch)
        error = basin.model.variance_given(x, pending) * basin.model.total_variance
        return x, (error > _SETTLED * self.runs.inflation) & self._is_new(x, pending)

    def _border(self, branch: Branch, pending: Tensor) -> tuple[Tensor, Tensor]:
        """The plausible point whose side of a jump is least sure, and whether that matters."""
        runs, draws = self.runs, self._across
        doubt = branch.doubt(draws)
        allowed = (runs.excess(draws) <= 0).all(-1) & runs.scene.rules.allows(draws)
        room = nearest_distance(draws, torch.cat([runs.scene.observed.x, pending], 1))
        worth, row = (doubt * room).where(allowed & (room > GAP), 0).max(-1, keepdim=True)
        matters = doubt.sum(-1, True) > _UNPLACED
        return take_rows(draws, row), matters & (worth > 0)

    def _elsewhere(self, pending: Tensor) -> tuple[Tensor, Tensor]:
        """A run in a second basin, if that promises to rival the first or already does."""
        (other, exists), best = self._other, self.runs.best
        exists = exists & best.is_apart(other)
        lag = other.expected(other.model.centre) - best.chi2
        gain = other.expected(other.model.centre) - other.expected(other.x)
        rivals = exists & (lag < _HEAT * self.runs.inflation * (pending.shape[-1] + 3))
        x, is_open = self._descent(other, pending)
        descends = exists & is_open & (gain > (lag / 3).clamp_min(WORTH[0]))
        if not (rivals := rivals & ~descends).any():
            return x, descends
        found, needed = self._refinement(other, self._near(other), pending)
        return found.where(rivals[..., None], x), descends | (rivals & needed)

    def _exploration(self, pending: Tensor, number: int) -> Tensor:
        """The random point that is likeliest to halve χ², by a stationary model.

        Half of them differ from the best run in only about two parameters.
        """
        scene, model = self.runs.scene, self._overall.model
        stream, aim = scene.stream.fork("explore").fork(number), (self.runs.best.chi2 / 2).sqrt()
        anywhere = scene.allowed.sample(256, stream)
        moves = stream.fork("which").uniform(128, scene.allowed.dim) < 2 / scene.allowed.dim
        near = anywhere[:, :128].where(moves, model.centre.clamp(0, 1))
        candidates = torch.cat(
            [scene.allowed.or_else(near, anywhere[:, :128]), anywhere[:, 128:]], 1
        )

        def score(x: Tensor) -> Tensor:
            std = (model.variance_given(x, pending) * model.total_variance + 1e-300).sqrt()
            return -(model.moments(x)[0].norm(dim=-1) - aim).clamp_min(1e-3 * aim + 1e-30) / std

        return self._best_new(score, candidates, pending)

    def _best_new(
        self,
        score: Callable[[Tensor], Tensor],
        among: Tensor,
        pending: Tensor,
        branch: Branch | None = None,
    ) -> Tensor:
        found: Maxima = self.runs.search(score, among[:, None], branch=branch)
        new = self._is_new(found.x, pending) & self.runs.scene.rules.allows(found.x)
        return take_rows(found.x, found.best(new | ~new.any(-1, True)))

    def _is_new(self, x: Tensor, pending: Tensor) -> Tensor:
        return nearest_distance(x, torch.cat([self.runs.scene.observed.x, pending], 1)) > GAP

    def _near(self, basin: Basin) -> Tensor:
        stream = self.runs.scene.stream.fork("posterior")
        spread = basin.spread(64, _HEAT * self.runs.inflation, stream)
        return self.runs.scene.allowed.or_else(spread, basin.x)

    @cached_property
    def _near_best(self) -> Tensor:
        return self._near(self.runs.best)

    @cached_property
    def _across(self) -> Tensor:
        """Points [b, m, d] that would be plausible if there were no jump."""
        scene, best = self.runs.scene, self.runs.best
        spread = best.spread(256, self.runs.inflation, scene.stream.fork("border"))
        return scene.allowed.or_else(scene.rules.snap(spread), best.x)

    @cached_property
    def _other(self) -> tuple[Basin, Tensor]:
        """One of the three best other basins, most often the first; and whether there is one."""
        rows, exist = self.runs.heads(3)
        drawn = (self.runs.scene.stream.fork("head").uniform(1) ** 2 * exist.sum(-1, True)).long()
        return self.runs.basin(rows.gather(-1, drawn)), exist.gather(-1, drawn)

    @cached_property
    def _overall(self) -> Basin:
        return self.runs.basin(self.runs.ranking.argmin(-1, True), GLOBAL)

"""The default for calibration: Gauss-Newton steps on a model of the residuals themselves.

While a step to the model's best fit pays, it is taken. The other runs take turns: to where the
model is least sure within the posterior, to the minimum of another basin, and to unseen places.
Where a jump cuts the posterior off, every second run goes to its border until that is pinned down.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpsample.engine.data.rules import Rules
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Ablatable
from gpsample.goals.calibration.basin import Basin
from gpsample.goals.calibration.branch import Branch
from gpsample.goals.calibration.change_kernels import GLOBAL
from gpsample.goals.calibration.goal import Match
from gpsample.goals.calibration.goodness_of_fit import WORTHWHILE_GAIN, GoodnessOfFit
from gpsample.goals.calibration.least_squares import NEW_GAP, LeastSquares, require_amounts
from gpsample.space.rules import space_rules
from gpsample_kernels import nearest_distance, take_rows

# The kinds of run. One that has nothing to do passes its turn to the next.
_DESCEND, _REFINE, _OTHER_BASIN, _EXPLORE = range(4)
# Their turns. The first are for a descent that pays but is already pending. The intervals need the
# whole length of a ridge, so that gets the most refinement.
_WHILE_IMPROVING = (_REFINE, _REFINE, _REFINE, _REFINE, _EXPLORE)
_AT_MISMATCH = (_EXPLORE, _OTHER_BASIN, _REFINE, _EXPLORE, _DESCEND)
_AT_GOOD_FIT = (_REFINE, _DESCEND, _REFINE, _REFINE, _OTHER_BASIN)
_ON_RIDGE = (_REFINE, _REFINE, _REFINE, _REFINE, _OTHER_BASIN)

_TEMPERATURE = 4.0  # times the noise's variance, so that runs surround the posterior
_SETTLED = 0.01  # of the noise's variance: a squared error of the model that changes no interval
_AMBIGUOUS = 0.03  # the share of the posterior that may lie on either side of a border

# How many candidates each kind of run has.
_TO_REFINE = 64
_AT_BORDER = 256
_TO_EXPLORE = 256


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
        step = _Step(LeastSquares.of(scene), self.without)
        pending = scene.pending
        for index in range(count):
            pending = torch.cat([pending, step.pick(pending, scene.iteration + index)], 1)
        return pending[:, -count:]


@dataclass(frozen=True, eq=False)
class _Step:
    """The models of one step, each of which is fitted only if some seed's turn needs it."""

    runs: LeastSquares
    without: str | None

    def pick(self, pending: Tensor, number: int) -> Tensor:
        """Return the point [b, 1, d] for the run of this `number`, given the `pending` ones."""
        best = self._goodness.basin
        improving = self._goodness.improving
        kind = self._kind_of_run(number)
        x, can_descend = self._descent(best, pending)
        done = can_descend & (improving | (kind == _DESCEND))

        if self.without != "refining":
            if best.branch is not None and number % 2:
                at_border, needed = self._at_border(best.branch, pending)
                x = at_border.where(needed[..., None], x)
                done = done | needed
            due = ~done & (kind <= _REFINE)
            if due.any():
                refinement, needed = self._refinement(best, self._near_best, pending)
                x = refinement.where(due[..., None], x)
                done = done | (due & (needed | improving))

        due = ~done & (kind <= _OTHER_BASIN)
        if self.without != "other-basins" and due.any():
            elsewhere, needed = self._in_other_basin(pending)
            x = elsewhere.where((due & needed)[..., None], x)
            done = done | (due & needed)

        if done.all() or (self.without == "exploring" and can_descend.all()):
            return x
        return x.where(done[..., None], self._exploration(pending, number))

    def _kind_of_run(self, number: int) -> Tensor:
        """The kind [b, 1] whose turn it is."""
        goodness = self._goodness
        turn = number % len(_AT_GOOD_FIT)
        kind = torch.where(goodness.basin.is_ridge, _ON_RIDGE[turn], _AT_GOOD_FIT[turn])
        kind = torch.where(goodness.mismatched, _AT_MISMATCH[turn], kind)
        return torch.where(goodness.improving, _WHILE_IMPROVING[turn], kind)

    def _descent(self, basin: Basin, pending: Tensor) -> tuple[Tensor, Tensor]:
        """The basin's best fit, and whether it is new and no pending run will tell as much."""
        _, variance = basin.model.moments(basin.x)
        stays_uncertain = basin.model.variance_given(basin.x, pending) > variance / 2
        return basin.x, stays_uncertain & self._is_new(basin.x, pending)

    def _refinement(self, basin: Basin, draws: Tensor, pending: Tensor) -> tuple[Tensor, Tensor]:
        """The plausible point where the model is least sure, and whether that matters."""
        noise = self._tempered_noise
        dim = draws.shape[-1]
        # χ² of d degrees of freedom has the mean d and the std √(2d).
        limit = basin.implausibility(basin.x, noise) + dim + 2 * math.sqrt(2 * dim)

        def score(x: Tensor) -> Tensor:
            implausible = (basin.implausibility(x, noise) - limit).relu()
            return basin.model.variance_given(x, pending).log() - implausible

        x = self._best_new(score, draws, pending, branch=basin.branch)
        error = basin.model.variance_given(x, pending) * basin.model.total_variance
        return x, (error > _SETTLED * self._goodness.inflation) & self._is_new(x, pending)

    def _at_border(self, branch: Branch, pending: Tensor) -> tuple[Tensor, Tensor]:
        """The plausible point whose side of a jump is least sure, and whether that matters."""
        draws = self._across_border
        ambiguity = branch.ambiguity(draws)
        allowed = (self.runs.excess(draws) <= 0).all(-1) & self.runs.scene.rules.allows(draws)
        gap = self._gap(draws, pending)
        worth, row = (ambiguity * gap).where(allowed & (gap > NEW_GAP), 0).max(-1, keepdim=True)
        matters = ambiguity.sum(-1, keepdim=True) > _AMBIGUOUS
        return take_rows(draws, row), matters & (worth > 0)

    def _in_other_basin(self, pending: Tensor) -> tuple[Tensor, Tensor]:
        """A run in a second basin, and whether that promises to rival the first or already does."""
        best = self._goodness.basin
        other, exists = self._other_basin
        exists = exists & best.is_apart(other)
        at_its_run = other.expected(other.model.centre)
        shortfall = at_its_run - best.chi2
        gain = at_its_run - other.expected(other.x)

        x, can_descend = self._descent(other, pending)
        descends = exists & can_descend & (gain > (shortfall / 3).clamp_min(WORTHWHILE_GAIN))
        is_rival = exists & (shortfall < self._tempered_noise * (pending.shape[-1] + 3))
        refines = is_rival & ~descends
        if not refines.any():
            return x, descends
        refinement, needed = self._refinement(other, self._near(other), pending)
        return refinement.where(refines[..., None], x), descends | (refines & needed)

    def _exploration(self, pending: Tensor, number: int) -> Tensor:
        """The random point that is likeliest to halve χ², by a stationary model.

        Half of them differ from the best run in only about two parameters.
        """
        allowed = self.runs.scene.allowed
        model = self._global_basin.model
        stream = self.runs.scene.stream.fork("explore").fork(number)
        to_move, anywhere = allowed.sample(_TO_EXPLORE, stream).chunk(2, 1)
        moves = stream.fork("which").uniform(_TO_EXPLORE // 2, allowed.dim) < 2 / allowed.dim
        near = allowed.or_else(to_move.where(moves, model.centre.clamp(0, 1)), to_move)
        target_norm = (self._goodness.basin.chi2 / 2).sqrt()

        def score(x: Tensor) -> Tensor:
            mean, _ = model.moments(x)
            std = (model.variance_given(x, pending) * model.total_variance + 1e-300).sqrt()
            return -(mean.norm(dim=-1) - target_norm).clamp_min(1e-3 * target_norm + 1e-30) / std

        return self._best_new(score, torch.cat([near, anywhere], 1), pending)

    def _best_new(
        self,
        score: Callable[[Tensor], Tensor],
        candidates: Tensor,
        pending: Tensor,
        branch: Branch | None = None,
    ) -> Tensor:
        """The best [b, 1, d] of the `candidates` [b, m, d]; a new one, if there is any."""
        maxima = self.runs.search(score, candidates[:, None], branch=branch)
        is_new = self._is_new(maxima.x, pending) & self.runs.scene.rules.allows(maxima.x)
        return take_rows(maxima.x, maxima.best(is_new | ~is_new.any(-1, keepdim=True)))

    def _gap(self, x: Tensor, pending: Tensor) -> Tensor:
        return nearest_distance(x, torch.cat([self.runs.scene.observed.x, pending], 1))

    def _is_new(self, x: Tensor, pending: Tensor) -> Tensor:
        return self._gap(x, pending) > NEW_GAP

    def _near(self, basin: Basin) -> Tensor:
        """Allowed points [b, m, d] that surround the posterior in a `basin`."""
        scene = self.runs.scene
        spread = basin.spread(_TO_REFINE, self._tempered_noise, scene.stream.fork("posterior"))
        return scene.allowed.or_else(spread, basin.x)

    @cached_property
    def _goodness(self) -> GoodnessOfFit:
        return GoodnessOfFit.of(self.runs)

    @cached_property
    def _tempered_noise(self) -> Tensor:
        return _TEMPERATURE * self._goodness.inflation

    @cached_property
    def _near_best(self) -> Tensor:
        return self._near(self._goodness.basin)

    @cached_property
    def _across_border(self) -> Tensor:
        """Points [b, m, d] that would be plausible if there were no jump."""
        scene = self.runs.scene
        best = self._goodness.basin
        spread = best.spread(_AT_BORDER, self._goodness.inflation, scene.stream.fork("border"))
        return scene.allowed.or_else(scene.rules.snap(spread), best.x)

    @cached_property
    def _other_basin(self) -> tuple[Basin, Tensor]:
        """One of the three best other basins, most often the first; and whether there is one."""
        rows, exist = self.runs.rows_of_other_basins(3)
        share = self.runs.scene.stream.fork("head").uniform(1) ** 2
        drawn = (share * exist.sum(-1, keepdim=True)).long()
        return Basin.around(self.runs, rows.gather(-1, drawn)), exist.gather(-1, drawn)

    @cached_property
    def _global_basin(self) -> Basin:
        return Basin.around(self.runs, self.runs.best_row, GLOBAL)

"""The default for regions: fill what has been found, and scout for what has not.

Most points fill: they go where the model is unsure and samples are sparse, but probably inside.
The others scout for parts not yet found. Where the limit follows the best value, one point in ten
looks for the bottom of a part.
"""

from dataclasses import dataclass
from functools import cache, partial
from math import floor

import torch
from torch import Tensor

from gpsample.core import InputError, options
from gpsample.engine.optimize.ascent import LOOK, SearchBudget
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.greedy import Greedy, choose, rounds_for
from gpsample.engine.search.local_minima import from_heads, optimistic
from gpsample.engine.search.objective import Objective
from gpsample.engine.search.output_limits import rows_of
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Ablatable
from gpsample.goals.region.goal import RegionGoal
from gpsample.goals.region.scouting import is_futile, towards_another_part
from gpsample_kernels import nearest_distance, take_rows

_STD_POWER, _GAP_POWER = 0.5, 0.1  # twice the std makes up for 29% less probability
_DEEPEN_EVERY = 10  # points
_LOG_NEGLIGIBLE = -5.0  # a log-probability
_SHORTLIST = 192  # the best points of a batch's first search, among which its later ones are chosen


@dataclass(frozen=True)
class Cover(Greedy, Ablatable):
    """Fill the region where it is least known, and scout for parts not yet found.

    Args:
        explore: The share of points that scout.
        without: One of the `optional` rules to switch off, for an ablation.
    """

    explore: float = 0.2
    serves = RegionGoal
    optional = ("std", "bottoms", "survey")
    flexible = True
    bits = 16

    def __post_init__(self) -> None:
        super().__post_init__()
        if options.real(self.explore, "explore", least=0) > 1:
            raise InputError(f"explore is a share and must be at most 1, not {self.explore}.")

    def objective(self, believer: Believer) -> Objective:
        """The objective of a point that fills: P(inside) times powers of the std and of the gap."""
        scene = believer.scene
        power = 0 if self.without == "std" else _STD_POWER
        known, varied = believer.known * scene.relevance, ~scene.flat[:, None]
        # Until a sample is inside, the aim is to come nearer than any so far. If that is hopeless,
        # the floor leaves only the std and the gap, so the space gets filled.
        nearest = scene.shortfall(scene.observed.outputs).amin(-1, keepdim=True).nan_to_num(0, 0)
        limits = scene.limits.widened((nearest - 0.05).relu() * scene.ranges)
        least = torch.full_like(nearest, _LOG_NEGLIGIBLE).where(nearest > 0, -torch.inf)

        def score(points: Candidates) -> Tensor:
            # A smaller std would make the border a wall, along which no climb gets far.
            std = points.outputs.std.hypot(1e-4 * scene.ranges)
            chance = limits.log_probability(points.outputs._replace(std=std)).logaddexp(least)
            variance = scene.squares(std).sum(0).clamp_min(1e-300)
            gap = nearest_distance(points.x * scene.relevance, known).clamp_min(1e-150)
            return (chance + power / 2 * variance.log()) * varied + _GAP_POWER * gap.log()

        return Objective(score, True, weighs=True)

    def propose(self, scene: Scene, count: int) -> Tensor:
        believer, picks = Believer.of(scene, count), scene.pending[:, :0]
        gaps = cache(partial(self._gaps, believer))

        def fill() -> Tensor:
            maxima = self.maximise(believer, self.objective(believer), gaps(), LOOK)
            return choose(believer, maxima)

        for turn in range(scene.iteration, scene.iteration + count):
            believer, scouts = believer.having(picks), floor((turn + 1) * self.explore)
            if scouts == floor(turn * self.explore):
                x = fill() if turn % _DEEPEN_EVERY else self._deepen(believer, fill())
            else:
                x = towards_another_part(self, believer)
                if self.without != "survey" and (futile := is_futile(believer, x)) is not None:
                    x = fill().where(futile[..., None], x)
            picks = torch.cat([picks, x], -2)
        return picks

    def _gaps(self, believer: Believer) -> Tensor:
        """The best places [b, 1, m, d] to fill, from one search with starts for the whole batch."""
        outside = believer.scene.shortfall(believer.scene.observed.outputs).relu()
        order = outside + 1e-9 * believer.stream.fork("centres").uniform(outside.shape[-1])
        groups = self.starts + 4 * (believer.batch - 1)
        rows = order.topk(min(order.shape[-1], -(-groups // 2)), largest=False).indices
        centres = take_rows(believer.known, rows)  # some of those inside, or else the nearest to it
        if (lost := (outside > 0).all(-1)).any():
            centres = self._likeliest(believer, centres).where(lost[:, None, None], centres)
        starts = believer.candidates(groups, max(self.candidates // 4, 1), centres)
        climb = SearchBudget(rounds_for(believer, 0.5, 10) + 2, 1e-2, race=False)
        x, score, violation = self.maximise(believer, self.objective(believer), starts, climb)
        count = min(max(_SHORTLIST, 4 * groups), score.shape[-1])
        return take_rows(x, score.where(violation == 0, -torch.inf).topk(count).indices)[:, None]

    def _likeliest(self, believer: Believer, centres: Tensor) -> Tensor:
        """`centres` [b, m, d], with every other one moved to the point likeliest to be inside.

        The usual objective has a floor, so no slope towards a small region that a model is sure of.
        """
        limits, starts = believer.scene.limits, believer.candidates(4, self.candidates, centres)
        objective = Objective(lambda at: limits.log_probability(at.outputs), True, weighs=True)
        maxima = self.maximise(believer, objective, starts)
        best, places = maxima.best(), torch.arange(centres.shape[1], device=centres.device)
        moved = (places % 2 == 0) & (maxima.score.gather(-1, best) > _LOG_NEGLIGIBLE)
        return take_rows(maxima.x, best).where(moved[..., None], centres)

    def _deepen(self, believer: Believer, otherwise: Tensor) -> Tensor:
        """The lowest [b, 1, d] of the parts' bottoms that are not yet known to 1% of the margin."""
        scene = believer.scene
        moving = [pair for pair in rows_of(scene.goal, scene.rules) if pair[1].moves]
        if not moving or self.without == "bottoms":
            return otherwise
        row, part = moving[believer.iteration // _DEEPEN_EVERY % len(moving)]
        loss = part.loss(scene.observed.counted[row]).nan_to_num(torch.inf, torch.inf)
        best = loss.amin(-1, keepdim=True)
        found = from_heads(self, believer, loss, optimistic(row, part))
        (mean, std), margin = believer.at(found.x).outputs, -scene.limits.excess(part.loss(best))
        is_open = std[row] + (best - part.loss(mean[row])).relu() > 0.01 * margin[row]
        is_open &= (scene.limits.excess(mean)[row] <= 0) & (found.violation == 0)
        is_open &= believer.is_new(found.x)
        x = take_rows(found.x, found.best(is_open))
        return x.where(is_open.any(-1)[:, None, None], otherwise)

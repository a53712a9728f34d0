"""The default for regions: fill what has been found, and scout for what has not.

Most points fill: they go where the model is unsure and samples are sparse, but probably inside.
The others scout for parts not yet found. Where the limit follows the best value, one point in ten
looks for the minimum of a part.
"""

from dataclasses import dataclass
from functools import cache, partial
from math import ceil, floor

import torch
from torch import Tensor

from gpsample.core import InputError, options
from gpsample.engine.optimize.ascent import SCORE_ONLY, SearchBudget
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.greedy import Greedy, choose, rounds_for
from gpsample.engine.search.local_minima import maxima_in_basins, optimistic
from gpsample.engine.search.objective import Objective
from gpsample.engine.search.output_limits import rows_of
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Ablatable
from gpsample.goals.region.goal import RegionGoal
from gpsample.goals.region.scouting import is_futile, towards_another_part
from gpsample_kernels import nearest_distance, take_rows

_STD_POWER = 0.5  # twice the std makes up for 29% less probability
_GAP_POWER = 0.1
_DEEPEN_EVERY = 10  # points
_KNOWN = 0.01  # of the region's margin: an error in a part's minimum that is of no account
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
        """Return the objective for filling: P(inside) times powers of the std and of the gap."""
        scene = believer.scene
        std_power = 0 if self.without == "std" else _STD_POWER
        known = believer.known * scene.relevance
        has_varied = ~scene.flat[:, None]
        # Until a sample is inside, the aim is to come nearer than any so far. If that is hopeless,
        # the floor leaves only the std and the gap, so the space gets filled.
        nearest = scene.shortfall(scene.observed.outputs).amin(-1, keepdim=True).nan_to_num(0, 0)
        limits = scene.limits.widened((nearest - 0.05).relu() * scene.ranges)
        log_floor = torch.full_like(nearest, _LOG_NEGLIGIBLE).where(nearest > 0, -torch.inf)

        def score(points: Candidates) -> Tensor:
            # A smaller std would make the border a wall, along which no climb gets far.
            std = points.outputs.std.hypot(1e-4 * scene.ranges)
            log_inside = limits.log_probability(points.outputs._replace(std=std))
            variance = scene.squares(std).sum(0).clamp_min(1e-300)
            by_model = log_inside.logaddexp(log_floor) + std_power / 2 * variance.log()
            gap = nearest_distance(points.x * scene.relevance, known).clamp_min(1e-150)
            return by_model * has_varied + _GAP_POWER * gap.log()

        return Objective(score, logarithmic=True, weighs=True)

    def propose(self, scene: Scene, count: int) -> Tensor:
        believer = Believer.of(scene, count)
        # One search serves the whole batch, and is made only if some point fills.
        shortlist = cache(partial(self._shortlist, believer))

        def fill(believer: Believer) -> Tensor:
            maxima = self.maximise(believer, self.objective(believer), shortlist(), SCORE_ONLY)
            return choose(believer, maxima)

        picks = scene.pending[:, :0]
        for turn in range(scene.iteration, scene.iteration + count):
            believer = believer.having(picks)
            if self._scouts_at(turn):
                x = towards_another_part(self, believer)
                futile = None if self.without == "survey" else is_futile(believer, x)
                if futile is not None:
                    x = fill(believer).where(futile[..., None], x)
            else:
                x = fill(believer)
                if turn % _DEEPEN_EVERY == 0:
                    x = self._deepen(believer, otherwise=x)
            picks = torch.cat([picks, x], -2)
        return picks

    def _scouts_at(self, turn: int) -> bool:
        """Whether the point of this number scouts, as the share `explore` do at even intervals."""
        return floor((turn + 1) * self.explore) > floor(turn * self.explore)

    def _shortlist(self, believer: Believer) -> Tensor:
        """The best places [b, 1, m, d] to fill, from one search with starts for the whole batch."""
        groups = self.starts + 4 * (believer.batch - 1)
        centres = self._centres(believer, count=ceil(groups / 2))
        starts = believer.candidates(groups, max(self.candidates // 4, 1), centres)
        budget = SearchBudget(rounds_for(believer, 0.5, 10) + 2, tolerance=1e-2, race=False)
        x, score, violation = self.maximise(believer, self.objective(believer), starts, budget)
        count = min(max(_SHORTLIST, 4 * groups), score.shape[-1])
        rows = score.where(violation == 0, -torch.inf).topk(count).indices
        return take_rows(x, rows)[:, None]

    def _centres(self, believer: Believer, count: int) -> Tensor:
        """Up to `count` samples [b, m, d] to search near: random ones inside, or the nearest."""
        outside = believer.scene.shortfall(believer.scene.observed.outputs).relu()
        order = outside + 1e-9 * believer.stream.fork("centres").uniform(outside.shape[-1])
        rows = order.topk(min(order.shape[-1], count), largest=False).indices
        centres = take_rows(believer.known, rows)
        none_inside = (outside > 0).all(-1)
        if not none_inside.any():
            return centres
        return self._with_likeliest(believer, centres).where(none_inside[:, None, None], centres)

    def _with_likeliest(self, believer: Believer, centres: Tensor) -> Tensor:
        """`centres` [b, m, d], with every other one moved to the point likeliest to be inside.

        The usual objective has a floor, so no slope towards a small region that a model is sure of.
        """
        limits = believer.scene.limits
        objective = Objective(
            lambda points: limits.log_probability(points.outputs), logarithmic=True, weighs=True
        )
        starts = believer.candidates(4, self.candidates, centres)
        maxima = self.maximise(believer, objective, starts)
        best = maxima.best()
        is_even = torch.arange(centres.shape[1], device=centres.device) % 2 == 0
        moves = is_even & (maxima.score.gather(-1, best) > _LOG_NEGLIGIBLE)
        return take_rows(maxima.x, best).where(moves[..., None], centres)

    def _deepen(self, believer: Believer, otherwise: Tensor) -> Tensor:
        """The lowest [b, 1, d] of the parts' minima that are not yet known to 1% of the margin."""
        scene = believer.scene
        moving = [(row, part) for row, part in rows_of(scene.goal, scene.rules) if part.moves]
        if not moving or self.without == "bottoms":
            return otherwise
        row, part = moving[believer.iteration // _DEEPEN_EVERY % len(moving)]
        loss = part.loss(scene.observed.counted[row]).nan_to_num(torch.inf, torch.inf)
        best = loss.amin(-1, keepdim=True)
        minima = maxima_in_basins(self, believer, loss, optimistic(row, part))

        mean, std = believer.at(minima.x).outputs
        margin = -scene.limits.excess(part.loss(best))
        is_uncertain = std[row] + (best - part.loss(mean[row])).relu() > _KNOWN * margin[row]
        is_inside = (scene.limits.excess(mean)[row] <= 0) & (minima.violation == 0)
        is_wanted = is_uncertain & is_inside & believer.is_new(minima.x)
        x = take_rows(minima.x, minima.best(is_wanted))
        return x.where(is_wanted.any(-1)[:, None, None], otherwise)

"""The default for optimisation: finish the best basin, then the most promising unfinished one.

EI and WB2 measure every point against the best sample. Once they have settled in a deep basin, a
deeper one of which only the rim has been seen never looks worth a run. Here each basin is judged on
its own, and stays open for as long as its bottom is uncertain.
"""

from dataclasses import dataclass
from functools import cache, partial

import torch
from torch import Tensor

from gpsample.core import options
from gpsample.core.errors import InputError
from gpsample.criteria import lcb, log_ei
from gpsample.search.ascent import Maxima, SearchBudget
from gpsample.search.believer import Believer
from gpsample.search.greedy import Greedy, choose, rounds_for
from gpsample.search.objective import LOCAL, Objective, weighted
from gpsample.search.scene import Scene
from gpsample.strategies.optimum.infill import objective_for
from gpsample_kernels.distances import nearest_better, take_rows

_PATIENCE = 6  # samples without real progress, after which the best basin must share its turns
_CYCLE = 12  # points; a finished basin is polished once in each, and two go to the global search
_PROMISING = 1000  # an EI of this many tolerances goes before the other basins
_OPTIMISM = 0.5  # standard deviations; EI has 0.4 at the incumbent
_ROUGHNESS = 0.02  # a basin's depth need only be known to this share of its lag behind the best


@dataclass(frozen=True)
class Basins(Greedy):
    """Descend the prediction while that pays, then search the other basins, and globally.

    Args:
        tolerance: The gain that does not pay, as a share of the outputs' spread.
    """

    tolerance: float = 1e-4
    flexible = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if options.real(self.tolerance, "tolerance", least=0) == 0:
            raise InputError("tolerance must be positive, or no basin is ever finished.")

    def objective(self, believer: Believer) -> Objective:
        """What the next point should maximise, while the best basin is unfinished."""
        return LOCAL

    def pictured(self, believer: Believer) -> Objective:
        """The objective of the global search: EI times the probability of feasibility."""
        objective = Objective(lambda points: log_ei(points.mean, points.std, believer.best), True)
        return weighted(objective) if believer.scene.rules.modelled else objective

    def propose(self, scene: Scene, count: int) -> Tensor:
        """`count` new points [b, count, d], each from the first search that finds work to do."""
        believer, picks, peaks = Believer.of(scene, count), [], None
        bottoms = cache(partial(self._bottoms, believer))
        x, settled = self._best_basin(believer)
        for index in range(count):
            if index:
                believer, settled = believer.expecting(x), torch.zeros_like(settled)
            if self.is_local(believer):
                x, settled = self.pick(believer), torch.ones_like(settled)
            if not settled.all():
                # Climbing is what costs, so two points in three only look around the last peaks.
                maxima = self._anywhere(believer, None if index % 3 == 1 else peaks)
                peaks = maxima.x[:, : self.starts] if index % 3 == 1 else peaks
                x = x.where(settled[:, None, None], choose(believer, maxima))
                settled = settled | (self._worth(believer, x) > _PROMISING)
            if not settled.all() and believer.iteration % (2 if believer.waiting else _CYCLE // 2):
                other, is_open = self._other_basin(believer, bottoms())
                x = other.where((is_open & ~settled)[:, None, None], x)
            picks.append(x)
        return torch.cat(picks, -2)

    def _negligible(self, believer: Believer) -> Tensor:
        """The gain [b, 1] that does not pay."""
        return self.tolerance * (believer.loss.quantile(0.75, -1, True) - believer.best).abs()

    def _worth(self, believer: Believer, x: Tensor) -> Tensor:
        """The expected improvement [b] at `x` [b, 1, d], in gains that do not pay."""
        points = believer.at(x)
        gain = log_ei(points.mean, points.std, believer.best).exp()
        return (gain / self._negligible(believer))[:, 0]

    def _best_basin(self, believer: Believer) -> tuple[Tensor, Tensor]:
        """The prediction's minimum [b, 1, d], and whether it is worth a run [b]."""
        n, negligible = believer.scene.observed.x.shape[-2], self._negligible(believer)
        turn = (believer.iteration + 1) % _CYCLE
        polishing = turn == 0 or believer.batch >= _CYCLE // 3
        level = believer.ranking[:, : max(n - _PATIENCE, 0)] <= believer.best + 10 * negligible
        due = ~level.any(-1) | polishing | (turn == _CYCLE // 2)
        if not due.any():
            return believer.known[:, :1], torch.zeros_like(due)
        budget = SearchBudget(rounds_for(believer, 2, 40) + 2)
        maxima = self.maximise(believer, LOCAL, believer.candidates(4, self.candidates), budget)
        bottom = take_rows(maxima.x, maxima.best())
        pays = self._worth(believer, bottom) > (1e-5 if polishing else 1)
        return choose(believer, maxima), due & pays & believer.is_new(bottom)[:, 0] & believer.found

    def _bottoms(self, believer: Believer) -> Maxima:
        """The optimistic bottoms of the basins around the most distinct good samples."""
        known, (total, dim) = believer.known, believer.known.shape[-2:]
        # A good sample far from any better one is likely to head a basin of its own.
        depth = believer.loss.quantile(0.9, -1, True) - believer.ranking
        merit = nearest_better(known, believer.ranking).clamp_max(dim**0.5) * depth
        count = min(self.starts, total)
        heads = take_rows(known, merit.nan_to_num(-torch.inf).topk(count).indices)[:, :, None]
        near = (heads + 0.03 * believer.stream.fork("heads").normal(count, 16, dim)).clamp(0, 1)
        objective = objective_for(partial(lcb, b=_OPTIMISM), believer)
        maxima = self.maximise(
            believer, objective, near, SearchBudget(rounds_for(believer, 1.5, 25), 1e-3, race=False)
        )
        return Maxima(*(field[:, :count] for field in maxima))

    def _other_basin(self, believer: Believer, bottoms: Maxima) -> tuple[Tensor, Tensor]:
        """The lowest [b, 1, d] of the `bottoms` that are still open, and whether any is [b]."""
        points = believer.at(bottoms.x)
        enough = 10 * self._negligible(believer) + _ROUGHNESS * (points.mean - believer.best).relu()
        is_open = (points.std > enough) & (bottoms.breach == 0) & believer.is_new(bottoms.x)
        is_open &= _behind_a_hill(believer, bottoms.x) & believer.found[:, None]
        return take_rows(bottoms.x, bottoms.best(is_open)), is_open.any(-1)

    def _anywhere(self, believer: Believer, peaks: Tensor | None) -> Maxima:
        """The global search: near `peaks`, or else by climbing."""
        objective = self.pictured(believer)
        if peaks is None:
            return self.maximise(
                believer, objective, budget=SearchBudget(rounds_for(believer, 1, 20), 1e-2)
            )
        return self.maximise(believer, objective._replace(centres=peaks), budget=SearchBudget(0))


def _behind_a_hill(believer: Believer, x: Tensor) -> Tensor:
    """[b, m], true where the prediction rises on the way from `x` [b, m, d] to the best point."""
    best = take_rows(believer.known, believer.ranking.argmin(-1, keepdim=True))
    shares = torch.linspace(0, 0.9, 10, dtype=x.dtype, device=x.device)[:, None]
    path = believer.at(x[:, :, None].lerp(best[:, :, None], shares).flatten(1, 2))
    loss = path.mean.unflatten(1, (-1, len(shares)))
    rise = (loss - loss.cummin(-1).values).amax(-1)
    return rise > 0.01 * (loss[..., 0] - believer.best).abs()

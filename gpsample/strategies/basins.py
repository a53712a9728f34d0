"""The default for optimisation: finish the best basin, then the most promising unfinished one.

EI and WB2 measure every point against the best sample. Once they have settled in a deep basin, a
deeper one of which only the rim has been seen never looks worth a run. Here each basin is judged on
its own, and stays open for as long as its bottom is uncertain.
"""

from dataclasses import dataclass
from functools import cache, partial

import torch
from torch import Tensor

from gpsample import options
from gpsample.criteria import lcb, log_ei
from gpsample.errors import InputError
from gpsample.strategies.ascent import LOCAL, Aim, Ascent, choose, rounds_for, weighted
from gpsample.strategies.infill import aim_for
from gpsample.strategies.outlook import Outlook
from gpsample.strategies.scene import Scene
from gpsample.strategies.search import Effort, Summits
from gpsample_kernels.distances import nearest_better, take_rows

_PATIENCE = 6  # samples without real progress, after which the best basin must share its turns
_CYCLE = 12  # points; a finished basin is polished once in each, and two go to the global search
_PROMISING = 1000  # an EI of this many tolerances goes before the other basins
_OPTIMISM = 0.5  # standard deviations; EI has 0.4 at the incumbent
_ROUGHNESS = 0.02  # a basin's depth need only be known to this share of its lag behind the best


@dataclass(frozen=True)
class Basins(Ascent):
    """Descend the prediction while that pays, then search the other basins, and globally.

    Args:
        tolerance: The gain that does not pay, as a share of the outputs' spread.
    """

    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        if options.real(self.tolerance, "tolerance", least=0) == 0:
            raise InputError("tolerance must be positive, or no basin is ever finished.")

    def aim(self, outlook: Outlook) -> Aim:
        """What the next point should maximise, while the best basin is unfinished."""
        return LOCAL

    def pictured(self, outlook: Outlook) -> Aim:
        """The aim of the global search: EI times the probability of feasibility."""
        aim = Aim(lambda forecast: log_ei(forecast.mean, forecast.std, outlook.best), True)
        return weighted(outlook, aim) if outlook.scene.rules.modelled else aim

    def propose(self, scene: Scene, count: int) -> Tensor:
        """`count` new points [b, count, d], each from the first search that finds work to do."""
        outlook, picks, peaks = Outlook.of(scene, count), [], None
        bottoms = cache(partial(self._bottoms, outlook))
        x, settled = self._best_basin(outlook)
        for index in range(count):
            if index:
                outlook, settled = outlook.expecting(x), torch.zeros_like(settled)
            if self.is_local(outlook):
                x, settled = self.pick(outlook), torch.ones_like(settled)
            if not settled.all():
                # Climbing is what costs, so two points in three only look around the last peaks.
                summits = self._anywhere(outlook, None if index % 3 == 1 else peaks)
                peaks = summits.x[:, : self.starts] if index % 3 == 1 else peaks
                x = x.where(settled[:, None, None], choose(outlook, summits))
                settled = settled | (self._worth(outlook, x) > _PROMISING)
            if not settled.all() and outlook.iteration % (2 if outlook.waiting else _CYCLE // 2):
                other, is_open = self._other_basin(outlook, bottoms())
                x = other.where((is_open & ~settled)[:, None, None], x)
            picks.append(x)
        return torch.cat(picks, -2)

    def _negligible(self, outlook: Outlook) -> Tensor:
        """The gain [b, 1] that does not pay."""
        return self.tolerance * (outlook.loss.quantile(0.75, -1, True) - outlook.best).abs()

    def _worth(self, outlook: Outlook, x: Tensor) -> Tensor:
        """The expected improvement [b] at `x` [b, 1, d], in gains that do not pay."""
        forecast = outlook.forecast(x)
        gain = log_ei(forecast.mean, forecast.std, outlook.best).exp()
        return (gain / self._negligible(outlook))[:, 0]

    def _best_basin(self, outlook: Outlook) -> tuple[Tensor, Tensor]:
        """The prediction's minimum [b, 1, d], and whether it is worth a run [b]."""
        n, negligible = outlook.scene.observed.x.shape[-2], self._negligible(outlook)
        turn = (outlook.iteration + 1) % _CYCLE
        polishing = turn == 0 or outlook.batch >= _CYCLE // 3
        level = outlook.ranking[:, : max(n - _PATIENCE, 0)] <= outlook.best + 10 * negligible
        due = ~level.any(-1) | polishing | (turn == _CYCLE // 2)
        if not due.any():
            return outlook.known[:, :1], torch.zeros_like(due)
        effort = Effort(rounds_for(outlook, 2, 40) + 2)
        summits = self.survey(outlook, LOCAL, outlook.candidates(4, self.candidates), effort)
        bottom = take_rows(summits.x, summits.best())
        pays = self._worth(outlook, bottom) > (1e-5 if polishing else 1)
        return choose(outlook, summits), due & pays & outlook.is_new(bottom)[:, 0] & outlook.found

    def _bottoms(self, outlook: Outlook) -> Summits:
        """The optimistic bottoms of the basins around the most distinct good samples."""
        known, (total, dim) = outlook.known, outlook.known.shape[-2:]
        # A good sample far from any better one is likely to head a basin of its own.
        depth = outlook.loss.quantile(0.9, -1, True) - outlook.ranking
        merit = nearest_better(known, outlook.ranking).clamp_max(dim**0.5) * depth
        count = min(self.starts, total)
        heads = take_rows(known, merit.nan_to_num(-torch.inf).topk(count).indices)[:, :, None]
        near = (heads + 0.03 * outlook.stream.fork("heads").normal(count, 16, dim)).clamp(0, 1)
        aim = aim_for(partial(lcb, b=_OPTIMISM), outlook)
        summits = self.survey(
            outlook, aim, near, Effort(rounds_for(outlook, 1.5, 25), 1e-3, race=False)
        )
        return Summits(*(field[:, :count] for field in summits))

    def _other_basin(self, outlook: Outlook, bottoms: Summits) -> tuple[Tensor, Tensor]:
        """The lowest [b, 1, d] of the `bottoms` that are still open, and whether any is [b]."""
        forecast = outlook.forecast(bottoms.x)
        enough = 10 * self._negligible(outlook) + _ROUGHNESS * (forecast.mean - outlook.best).relu()
        is_open = (forecast.std > enough) & (bottoms.breach == 0) & outlook.is_new(bottoms.x)
        is_open &= _behind_a_hill(outlook, bottoms.x) & outlook.found[:, None]
        return take_rows(bottoms.x, bottoms.best(is_open)), is_open.any(-1)

    def _anywhere(self, outlook: Outlook, peaks: Tensor | None) -> Summits:
        """The global search: near `peaks`, or else by climbing."""
        aim = self.pictured(outlook)
        if peaks is None:
            return self.survey(outlook, aim, effort=Effort(rounds_for(outlook, 1, 20), 1e-2))
        return self.survey(outlook, aim._replace(centres=peaks), effort=Effort(0))


def _behind_a_hill(outlook: Outlook, x: Tensor) -> Tensor:
    """[b, m], true where the prediction rises on the way from `x` [b, m, d] to the best point."""
    best = take_rows(outlook.known, outlook.ranking.argmin(-1, keepdim=True))
    shares = torch.linspace(0, 0.9, 10, dtype=x.dtype, device=x.device)[:, None]
    path = outlook.forecast(x[:, :, None].lerp(best[:, :, None], shares).flatten(1, 2))
    loss = path.mean.unflatten(1, (-1, len(shares)))
    rise = (loss - loss.cummin(-1).values).amax(-1)
    return rise > 0.01 * (loss[..., 0] - outlook.best).abs()

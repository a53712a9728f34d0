"""The search for the flexible kernel's hyperparameters, which has more variants and less time.

Every variant climbs from a start or two, on a subset if there are many samples. The stationary
ones then race on them all, and the ANOVA kernel goes on only if it has a chance against the winner.
"""

import math
from dataclasses import dataclass, replace
from operator import itemgetter

import torch
from torch import Tensor

from gpsample.core import map_tensors
from gpsample.engine.gp.fitting.search import Search
from gpsample.engine.gp.kernels.families import Box
from gpsample.engine.gp.kernels.flexible import MATERN, RADIAL_VARIANTS, STATIONARY, Anova
from gpsample_kernels.transfers import constant

_TOLERANCE = 0.1  # in log-likelihood
_ROUNDS = 6  # Newton steps on a subset, or from a warm start
_PENALTY = 2.0  # what the ANOVA kernel must gain for each input, with its two more parameters each
_MOST_FACTORS = 2e6  # it is fitted on so few samples that n²d stays below this


@dataclass(frozen=True, eq=False)
class FlexibleSearch:
    """Runs the `whole` search, whose box holds all the variants, as a `Search` would."""

    whole: Search

    def run(self, starts: int, warm: Tensor | None) -> tuple[Tensor, Tensor]:
        """The best parameters [g, v, p] of each variant, and their losses [g, v]."""
        dim, optima = self.whole.system.x.shape[-1], self.whole.box.centre.clone()
        (hurried, few), columns = _hurried(self.whole), self._radial_columns
        radial, anova = self._parts(hurried)
        earlier = None if warm is None else warm[:, :RADIAL_VARIANTS, columns]
        optima[:, :RADIAL_VARIANTS, columns], losses = _stationary(radial, few, starts, earlier)

        rival = torch.full_like(losses[:, :1], math.inf)
        enough = self.whole.system.count[:, None] >= 3 * dim + 2  # samples for its parameters
        if enough.any():
            earlier, bar = None if warm is None else warm[:, -1:], losses.amin(-1, keepdim=True)
            optima[:, -1:], found = _anova(anova, few, earlier, bar - _PENALTY * dim)
            rival = (found + _PENALTY * dim).where(enough, math.inf)
        return optima, torch.cat([losses, rival], 1)

    def follow(self, warm: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest optimum [g, 1, p] to `warm` and its loss [g, 1], for that one variant."""
        whole = replace(self.whole, tolerance=_TOLERANCE, rounds=_ROUNDS)
        is_anova = warm[:, 0, 5 * whole.system.x.shape[-1]] >= RADIAL_VARIANTS
        if (count := int(is_anova.sum())) in (0, len(warm)):
            return (_follow_anova if count else self._follow_stationary)(whole, warm)
        moved, losses = warm.clone(), torch.empty_like(warm[..., 0])
        for rows, follow in (is_anova, _follow_anova), (~is_anova, self._follow_stationary):
            moved[rows], losses[rows] = follow(_entries(whole, rows), warm[rows])
        return moved, losses

    def _follow_stationary(self, search: Search, warm: Tensor) -> tuple[Tensor, Tensor]:
        columns = self._radial_columns
        box = Box(*torch.stack(search.box)[..., columns])
        moved, losses = replace(search, family=STATIONARY, box=box).follow(warm[..., columns])
        return warm.index_copy(-1, columns, moved), losses

    @property
    def _radial_columns(self) -> Tensor:
        """The parameters that the stationary variants use: ln ℓ, the variant, and the noise's."""
        dim, like = self.whole.system.x.shape[-1], self.whole.box.low
        return constant((*range(dim), *range(5 * dim, like.shape[-1])), like, torch.long)

    def _parts(self, search: Search) -> tuple[Search, Search]:
        radial = Box(*torch.stack(search.box)[..., :RADIAL_VARIANTS, self._radial_columns])
        anova = Box(*(field[:, RADIAL_VARIANTS:] for field in search.box))
        stationary = replace(search, family=STATIONARY, box=radial)
        return stationary, replace(search, family=Anova(), box=anova)


def quickly(search: Search) -> tuple[Tensor, Tensor]:
    """`Search.run` for stationary variants, with as little work as the flexible kernel's get."""
    return _stationary(*_hurried(search), 2, None)


def _hurried(search: Search) -> tuple[Search, int]:
    """The search with its limits, and the samples on which its starts climb."""
    n, dim = search.system.x.shape[-2:]
    few, rounds = (few, _ROUNDS) if n > 1.5 * (few := max(64, 10 * dim)) else (n, None)
    return replace(search, tolerance=_TOLERANCE, rounds=rounds), few


def _follow_anova(search: Search, warm: Tensor) -> tuple[Tensor, Tensor]:
    return _affordable(replace(search, family=Anova())).follow(warm)


def _stationary(
    search: Search, few: int, starts: int, warm: Tensor | None
) -> tuple[Tensor, Tensor]:
    first = search.on_at_most(few)
    # The starts that suit the Matérn kernel, which lies between the others, serve all three.
    matern = _variant(first, torch.full_like(search.system.count, MATERN, dtype=torch.long))
    start = matern.screen(matern.pool(max(starts - 1, 1)))
    start = start.clamp(search.box.low[:, :, None], search.box.high[:, :, None])
    if first is search:
        start = start if warm is None else torch.cat([warm[:, :, None], start], 2)
        return search.settle(*search.climb(start, final=True))
    # A sparse subset can take detail for noise, so its optima face a short-range start once more.
    rivals = [first.climb(start, final=False)[0], search.pool(1)[:, :, 0, 0]]
    start = search.screen(torch.stack(rivals if warm is None else [*rivals, warm], 2)[:, :, None])
    return search.settle(*replace(search, rounds=2 * _ROUNDS).climb(start, final=True))


def _anova(search: Search, few: int, warm: Tensor | None, bar: Tensor) -> tuple[Tensor, Tensor]:
    """The ANOVA kernel's parameters [g, 1, p] and loss; on all samples if near the `bar`."""
    first, dim = search.on_at_most(few), search.system.x.shape[-1]
    pool = first.pool(2)[:, :, :, :3].flatten(2, 3)
    pool[..., 2 * dim : 3 * dim] = -1  # a start that is nearly additive finds structure best
    pool = pool if warm is None else torch.cat([pool, warm[:, :, None]], 2)
    start = first.screen(pool[:, :, None])
    if first is search:
        return search.settle(*search.climb(start, final=True))
    optima, _ = first.climb(start, final=False)
    losses = search.losses(optima)
    if (rows := (losses < bar + 0.1 * search.system.count[:, None])[:, 0]).any():
        own = _entries(search, rows)
        optima[rows], found = (cheaper := _affordable(own)).follow(optima[rows])
        losses[rows] = found if cheaper is own else own.losses(optima[rows])
    return optima, losses


def _affordable(search: Search) -> Search:
    return search.on_at_most(int((_MOST_FACTORS / search.system.x.shape[-1]) ** 0.5))


def _entries(search: Search, rows: Tensor) -> Search:
    """The data sets where `rows` [g] holds."""
    take = itemgetter(rows.nonzero()[:, 0])
    system, box = map_tensors(take, search.system), map_tensors(take, search.box)
    return replace(search, system=system, box=box)


def _variant(search: Search, index: Tensor) -> Search:
    """The search with only the variant `index` [g] for each data set."""
    box = Box(*(field.take_along_dim(index[:, None, None], 1) for field in search.box))
    return replace(search, box=box)

"""The search for a moving window's hyperparameters, on neighbourhoods of the window's size.

The likelihood is a product over them, as if they were independent, with one σ² and a trend each.
Which samples are neighbours depends on the lengthscales, so they are found again as those move.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.core import map_tensors
from gpsample.engine.gp.data import System
from gpsample.engine.gp.fitting import loss
from gpsample.engine.gp.fitting.search import Search
from gpsample.engine.gp.posterior.neighbourhoods import neighbourhoods

_TOLERANCE, _ROUNDS = 1.0, 12


@dataclass(frozen=True, eq=False)
class WindowSearch:
    """Runs the `whole` search, which holds all the samples, as a `Search` would."""

    whole: Search
    size: int
    degree: int

    def run(self, starts: int, warm: Tensor | None) -> tuple[Tensor, Tensor]:
        """The best parameters [g, v, p] of each variant, and their losses [g, v]."""
        few = min(max(190, 20 * self.whole.system.x.shape[-1]), self.whole.family.most_searched)
        rough, losses = self.whole.on_at_most(few).run(starts, None)
        search = self._around(rough, losses)
        # A sparse subset can take detail for noise, so its optima face a short-range start.
        rivals = [rough, search.pool(1)[:, :, 0, 0]] + ([] if warm is None else [warm])
        optima, losses = search.climb(search.screen(torch.stack(rivals, 2)[:, :, None]), final=True)
        search = self._around(optima, losses)
        return search.settle(*search.follow(optima))

    def follow(self, warm: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest optimum [g, 1, p] to `warm`, and its loss [g, 1]."""
        return self._around(warm, warm[..., 0]).follow(warm)

    def _around(self, optima: Tensor, losses: Tensor) -> Search:
        """The search on the neighbourhoods that the best of `optima` [g, v, p] gives."""
        theta = optima.take_along_dim(losses.argmin(-1)[:, None, None], 1)[:, 0]
        system = neighbourhoods(self.whole.system, theta, self.size, self.degree)
        fields = self.whole.family, self.whole.objective, system, self.whole.box
        return _PooledSearch(*fields, _TOLERANCE, _ROUNDS)


class _PooledSearch(Search):
    """A search whose data sets are b neighbourhoods each."""

    def merit(self, system: System, parameters: Tensor, order: int) -> list[Tensor]:
        sizes = system.count.shape
        each = map_tensors(lambda field: field.flatten(0, 1), system)._replace(pool=sizes[1])
        parameters = parameters.repeat_interleave(sizes[1], 0)
        found = loss.merit(self.objective, self.family, each, parameters, order)
        return [part.unflatten(0, sizes).sum(1) for part in found]

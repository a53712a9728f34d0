"""The search for a moving window's hyperparameters, on neighbourhoods of the window's size.

The likelihood is a product over them, as if they were independent, with one σ² and a trend each.
Which samples are neighbours depends on the lengthscales, so they are found again as those move.
The letters are g data sets, b neighbourhoods, v variants of the kernel and p parameters.
"""

from dataclasses import dataclass

from torch import Tensor

from gpsample.core import map_tensors
from gpsample.engine.gp.data.system import KrigingSystem
from gpsample.engine.gp.fitting.search import HyperparameterSearch, VariantOptima
from gpsample.engine.gp.posterior.neighbourhoods import neighbourhoods

_TOLERANCE = 1.0  # in the log-likelihood of all the neighbourhoods together
_ROUNDS = 12  # Newton steps
_SMALLEST_SUBSET = 190  # samples, for the exact fit that gives the first lengthscales
_SUBSET_PER_INPUT = 20  # samples


@dataclass(frozen=True, eq=False)
class WindowSearch:
    """Stands in for the `whole` search, which has too many samples to factorise.

    Attributes:
        window: The number of samples in a neighbourhood.
        degree: That of each neighbourhood's trend.
    """

    whole: HyperparameterSearch
    window: int
    degree: int

    def run(self, starts: int, warm: Tensor | None) -> VariantOptima:
        """Return each variant's optimum, from so many `starts` and any `warm` ones [g, v, p]."""
        subset_size = max(_SMALLEST_SUBSET, _SUBSET_PER_INPUT * self.whole.dim)
        subset_size = min(subset_size, self.whole.family.most_searched)
        rough = self.whole.on_at_most(subset_size).run(starts, warm=None)

        search = self._on_neighbourhoods(rough.best)
        start = search.restart_after_subset(rough.parameters, search.candidates(1), warm)
        optima = search.optimise(start, final=True)
        return self._on_neighbourhoods(optima.best).finish(optima.parameters[:, :, None])

    def refine(self, warm: Tensor) -> VariantOptima:
        """Return the nearest optimum to `warm` [g, 1, p]."""
        return self._on_neighbourhoods(warm[:, 0]).refine(warm)

    def _on_neighbourhoods(self, parameters: Tensor) -> HyperparameterSearch:
        """The search on the neighbourhoods that the lengthscales in `parameters` [g, p] give."""
        return _PooledSearch(
            family=self.whole.family,
            objective=self.whole.objective,
            system=neighbourhoods(self.whole.system, parameters, self.window, self.degree),
            hyperprior=self.whole.hyperprior,
            tolerance=_TOLERANCE,
            rounds=_ROUNDS,
        )


class _PooledSearch(HyperparameterSearch):
    """A search whose data sets are b neighbourhoods each, and whose objective is their sum."""

    _compiled = None

    def _objective(self, system: KrigingSystem, parameters: Tensor, order: int) -> list[Tensor]:
        entries, count = system.count.shape
        flat = map_tensors(lambda field: field.flatten(0, 1), system)._replace(pool_size=count)
        parts = super()._objective(flat, parameters.repeat_interleave(count, 0), order)
        return [part.unflatten(0, (entries, count)).sum(1) for part in parts]

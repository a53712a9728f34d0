"""Optimising hyperparameters afresh, or from those of an earlier fit.

This picks the kind of search, gives its results the batch's shape, and copes with its failures.
The letters are v variants of the kernel and p parameters.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import errors
from gpsample.engine.gp.data.samples import Samples
from gpsample.engine.gp.data.system import WarpedOutputs
from gpsample.engine.gp.fitting.flexible import FlexibleSearch
from gpsample.engine.gp.fitting.objectives import Parameters
from gpsample.engine.gp.fitting.search import HyperparameterSearch
from gpsample.engine.gp.fitting.window import WindowSearch
from gpsample.engine.gp.kernels.families import Hyperprior, Kernel
from gpsample.engine.gp.kernels.flexible import FLEXIBLE
from gpsample.engine.models.model import WarmStart
from gpsample.engine.models.surrogate import StartError

_WARM_TOLERANCE = 0.05  # in log-likelihood; it is loose, as the next fit will carry on from there


class Optimiser(NamedTuple):
    """The settings of `Kriging` that say how to search.

    Both methods return each variant's parameters [..., v, p], and the variant [...] to use. That is
    −1 where the search failed from every start.
    """

    objective: str
    starts: int
    window: int | None = None

    def search(
        self,
        family: Kernel,
        samples: Samples,
        hyperprior: Hyperprior,
        warm: Tensor | None,
        warps: WarpedOutputs | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return the result of a full search, with `warm` [..., v, p] as one more start.

        The likelihood is that under the likeliest of any `warps`.
        """
        if hyperprior.low.shape[-2] == 1 and torch.equal(hyperprior.low, hyperprior.high):
            return hyperprior.low, torch.zeros_like(samples.flat, dtype=torch.long)
        search = self._search_for(family, family, samples, hyperprior, warps)
        flat_warm = None if warm is None else warm.view(-1, *warm.shape[-2:])
        optima, losses = search.run(self.starts, flat_warm)

        least, choice = losses.view(hyperprior.low.shape[:-1]).min(-1)
        failed = ~least.isfinite() & ~samples.flat
        if failed.any():
            which = "default" if warm is None else "last good"
            errors.warn(
                f"The fit failed from every start, so it keeps the {which} hyperparameters."
            )
        fallback = hyperprior.centre if warm is None else warm
        optima = fallback.where(failed[..., None, None], optima.view_as(hyperprior.low))
        return optima, choice.masked_fill(failed, -1)

    def refine(
        self, family: Kernel, samples: Samples, hyperprior: Hyperprior, warm: Tensor, choice: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return `warm` [..., v, p], with the variant `choice` [...] moved to its nearest optimum.

        An entry for which that fails gets a full search.
        """
        index = variant_index(choice, warm)
        start = warm.gather(-2, index)
        narrowed = family.narrowed(Parameters.of(start, samples.system).theta)
        search = self._search_for(family, narrowed, samples, hyperprior.of_variant(index))
        if isinstance(search, HyperparameterSearch):
            search = replace(search, tolerance=_WARM_TOLERANCE)
        refined = search.refine(start.view(-1, 1, warm.shape[-1]))
        optima = warm.scatter(-2, index, refined.parameters.view_as(index))

        succeeded = refined.losses.view_as(choice).isfinite() | samples.flat
        if succeeded.all():
            return optima, choice
        new_optima, new_choice = self.search(family, samples, hyperprior, warm)
        optima = optima.where(succeeded[..., None, None], new_optima)
        return optima, choice.where(succeeded, new_choice)

    def _search_for(
        self,
        family: Kernel,
        narrowed: Kernel,
        samples: Samples,
        hyperprior: Hyperprior,
        warps: WarpedOutputs | None = None,
    ) -> HyperparameterSearch | FlexibleSearch | WindowSearch:
        """The search among those variants of the `family` that its `narrowed` form has."""
        system = samples.system._replace(warps=warps)
        if self.window is not None and self.objective != "variogram":
            size = system.y.shape[-1]
            whole = HyperparameterSearch.over(narrowed, self.objective, system, hyperprior, size)
            return WindowSearch(whole, window=self.window, degree=samples.trend.degree)
        search = HyperparameterSearch.over(narrowed, self.objective, system, hyperprior)
        return FlexibleSearch(search) if family is FLEXIBLE else search


def variant_index(choice: Tensor, optima: Tensor) -> Tensor:
    """Return the index [..., 1, p] that gathers the variant `choice` from `optima` [..., v, p]."""
    return choice[..., None, None].expand_as(optima[..., :1, :])


def check_start(start: WarmStart, family: Kernel, samples: Samples) -> None:
    """Raise a `StartError` if `start` has other parameters than a fit of this `family`."""
    variants, theta_size = family.shape(samples.x.shape[-1])
    size = theta_size + (2 if samples.system.variance_is_parameter else 1)
    _require_shape(start, (*samples.flat.shape, variants, size))


def warm_parameters(start: WarmStart, hyperprior: Hyperprior) -> Tensor:
    """Return the parameters [..., v, p] of `start`, within the bounds of the `hyperprior`."""
    _require_shape(start, hyperprior.low.shape)
    return start.optima.to(hyperprior.low).clamp(hyperprior.low, hyperprior.high)


def _require_shape(start: WarmStart, shape: tuple[int, ...]) -> None:
    if start.optima.shape != shape:
        raise StartError("start must be a model fitted with the same kernel, inputs and batch.")

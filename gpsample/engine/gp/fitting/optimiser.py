"""Optimising hyperparameters afresh, or from those of an earlier fit."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import errors
from gpsample.engine.gp.data import Samples, UnderWarps
from gpsample.engine.gp.fitting.flexible import FlexibleSearch
from gpsample.engine.gp.fitting.loss import Parameters
from gpsample.engine.gp.fitting.search import Search
from gpsample.engine.gp.fitting.window import WindowSearch
from gpsample.engine.gp.kernels import FLEXIBLE, Box, Kernel
from gpsample.engine.models.model import WarmStart
from gpsample.engine.models.surrogate import StartError

_FOLLOWING = 0.05  # the tolerance in log-likelihood of a fit that the next will carry on


class Optimiser(NamedTuple):
    """Some settings of `Kriging`. The letters are v variants of the kernel and p parameters."""

    objective: str
    starts: int
    window: int | None = None

    def follow(
        self, start: WarmStart, family: Kernel, samples: Samples, box: Box, warm: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The parameters [..., v, p] and variant [...], once `start`'s has climbed from `warm`."""
        index = start.choice[..., None, None].expand_as(warm[..., :1, :])
        own = Box(*(field.gather(-2, index) for field in box))
        used = family.narrowed(Parameters.of(warm.gather(-2, index), samples.system()).theta)
        search = self._search(family, used, samples, own)
        search = replace(search, tolerance=_FOLLOWING) if isinstance(search, Search) else search
        moved, loss = search.follow(warm.gather(-2, index).view(-1, 1, warm.shape[-1]))
        optima = warm.scatter(-2, index, moved.view_as(index))
        if (sound := loss.view_as(start.choice).isfinite() | samples.flat).all():
            return optima, start.choice
        fresh, choice = self.search(family, samples, box, warm)
        return optima.where(sound[..., None, None], fresh), start.choice.where(sound, choice)

    def search(
        self,
        family: Kernel,
        samples: Samples,
        box: Box,
        warm: Tensor | None,
        warps: UnderWarps | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Each variant's best parameters [..., v, p], and the best variant [...], or −1."""
        if box.low.shape[-2] == 1 and torch.equal(box.low, box.high):
            return box.low, torch.zeros_like(samples.flat, dtype=torch.long)
        flat = warm if warm is None else warm.view(-1, *warm.shape[-2:])
        optima, loss = self._search(family, family, samples, box, warps).run(self.starts, flat)
        least, choice = loss.view(box.low.shape[:-1]).min(-1)
        failed = ~least.isfinite() & ~samples.flat
        if failed.any():
            kept = "default" if warm is None else "last good"
            errors.warn(f"The fit failed from every start, so it keeps the {kept} hyperparameters.")
        fallback = box.centre if warm is None else warm
        optima = fallback.where(failed[..., None, None], optima.view_as(box.low))
        return optima, choice.masked_fill(failed, -1)

    def _search(
        self,
        family: Kernel,
        used: Kernel,
        samples: Samples,
        box: Box,
        warps: UnderWarps | None = None,
    ) -> Search | FlexibleSearch | WindowSearch:
        """The search among the variants `used` of the `family`."""
        system = samples.system()._replace(warps=warps)
        if self.window is not None and self.objective != "variogram":
            whole = Search.over(used, self.objective, system, box, most=system.y.shape[-1])
            return WindowSearch(whole, self.window, samples.trend.degree)
        search = Search.over(used, self.objective, system, box)
        return FlexibleSearch(search) if family is FLEXIBLE else search


def check_start(start: WarmStart, family: Kernel, samples: Samples) -> None:
    """Refuse a `start` that has other parameters than this fit."""
    variants, size = family.shape(samples.x.shape[-1])
    size += samples.system().has_variance + 1
    _require_shape(start, (*samples.flat.shape, variants, size))


def _require_shape(start: WarmStart, shape: tuple[int, ...]) -> None:
    if start.optima.shape != shape:
        raise StartError("start must be a model fitted with the same kernel, inputs and batch.")


def warm_start(start: WarmStart, box: Box) -> Tensor:
    """The parameters [..., v, p] of `start`, within `box`."""
    _require_shape(start, box.low.shape)
    return start.optima.to(box.low).clamp(box.low, box.high)

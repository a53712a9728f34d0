"""The steps of one fit: the warp and the noise, the search, the factorisation, and a check."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from gpsample.core import computing
from gpsample.engine.data.spread import extent_of
from gpsample.engine.gp.data import DEGREES, Data, Samples
from gpsample.engine.gp.fitting.calibration import widening
from gpsample.engine.gp.fitting.flexible import quickly
from gpsample.engine.gp.fitting.held import with_bounded_slopes, with_unknown_slopes
from gpsample.engine.gp.fitting.levels import LevelFit
from gpsample.engine.gp.fitting.loss import Parameters
from gpsample.engine.gp.fitting.noise import has_repeats, noise_surface
from gpsample.engine.gp.fitting.optimiser import Optimiser, check_start, warm_start
from gpsample.engine.gp.fitting.ranges import Ranges
from gpsample.engine.gp.fitting.search import Search
from gpsample.engine.gp.fitting.targets import Targets
from gpsample.engine.gp.kernels import FAMILIES, Box, Enhanced, Kernel, flexible
from gpsample.engine.gp.kernels.flexible import FLEXIBLE, RADIAL_VARIANTS
from gpsample.engine.gp.model import KrigingModel
from gpsample.engine.gp.posterior.variogram import sill
from gpsample.engine.models.model import WarmStart
from gpsample.engine.models.subsets import strided_rows
from gpsample.engine.models.surrogate import StartError
from gpsample.engine.models.warps import Focus
from gpsample_kernels import transformed
from gpsample_kernels.repeatable import median

Start = WarmStart | None
_PILOT, _WINDOW_PILOT = 90, 300  # results from which a warp is chosen, where that must come first
_RMSE_RATIO = (
    1.25  # leave-one-out flatters the richer model, so its RMSE must be lower by this factor
)


@dataclass(frozen=True, eq=False)
class Procedure:
    """Fits checked data. `Kriging` and its `fit` document the settings and the arguments.

    Attributes:
        window: Its size, now that the number of samples has settled that; None for an exact model.
        fit_pilot, fit_noise: Fit the small models that choose a warp, and that map the noise.
    """

    kernel: Any
    trend: str
    nugget: Tensor | Literal["auto", "evident"]  # [...]
    log_lengthscale: Tensor | None  # [..., d]
    objective: str
    prior: bool | Literal["auto"]
    starts: int
    robust: bool
    warp: Literal["auto"] | None
    interpolates: bool  # whether the nugget is fixed at 0
    window: int | None
    focus: Focus | None
    fit_pilot: Callable[..., KrigingModel]
    fit_noise: Callable[..., KrigingModel]

    def run(self, data: Data, start: Start, optimize: bool, restart: bool) -> KrigingModel:
        """The model of `data` that have one fidelity."""
        model = self._fit(data, start, optimize, restart)
        searched = optimize and (restart or start is None)
        return self._or_plainer(model, data) if searched and self.window is None else model

    def run_levels(
        self, data: Data, count: int, start: Start, optimize: bool, restart: bool
    ) -> KrigingModel:
        """The autoregressive model of `data` that have `count` fidelities."""
        plain, warped = self._plain(self.kernel), bool(self.warp)

        def fit_level(own: Data, warm: WarmStart | None, afresh: bool) -> KrigingModel:
            # A higher level has few samples, of which each new one can change the picture.
            return plain._fit(own, warm, optimize or afresh, restart or afresh)

        with computing():
            found = Targets.of(data, 0, False, warped, self.focus).candidates
            fit = LevelFit(data, count, self._family(data), fit_level, found)
            ends = (0, count - 1) if warped and optimize and (restart or start is None) else ()
            return fit.model(start, [self._pilot_warp(fit.of_level(end)) for end in ends])

    def _fit(self, data: Data, start: Start, optimize: bool, restart: bool) -> KrigingModel:
        with computing():
            kept = None if optimize and restart else start
            outputs, family = self._outputs(data, kept), self._family(data)
            if start is not None and not optimize:
                check_start(start, family, outputs.samples)
                found = outputs, start.optima, start.choice
            else:
                found = self._optimised(family, outputs, start, kept is None)
        return self._factorised(family, *found)

    def _optimised(
        self, family: Kernel, outputs: Targets, start: Start, afresh: bool
    ) -> tuple[Targets, Tensor, Tensor]:
        """The outputs under their warp, each variant's parameters, and the best variant."""
        box = self._box(family, samples := outputs.samples)
        warm = None if start is None else warm_start(start, box)
        if start is not None and warm is not None and not afresh:
            optima, choice = self._optimiser.follow(start, family, samples, box, warm)
            return outputs, optima, choice.where(choice >= 0, start.choice)
        warped = outputs.warped if self.window is None else None
        optima, choice = self._optimiser.search(family, samples, box, warm, warped)
        choice = choice.where(choice >= 0, 0 if start is None else start.choice)
        if warped is not None:
            system = samples.system()._replace(warps=warped)
            chosen = _chosen(optima, choice).view(-1, optima.shape[-1])
            index = Search.over(family, "likelihood", system, box).likeliest_warp(chosen)
            outputs = outputs.choosing(index.view_as(choice))
        return outputs, optima, choice

    def _factorised(
        self, family: Kernel, outputs: Targets, optima: Tensor, choice: Tensor
    ) -> KrigingModel:
        """The model at the `choice` among the `optima`."""
        samples = replace(outputs.samples, rounded=self._flexible)
        theta, variance, nugget = Parameters.of(_chosen(optima, choice), samples.system())
        nugget = nugget if isinstance(self.nugget, str) else self.nugget
        if self.objective == "variogram":
            variance = sill(family, theta, nugget, samples)
        found = theta, nugget, samples, optima.detach(), choice, variance, self.window
        model = KrigingModel.factorise(family.narrowed(theta), *found)
        model = model.with_median_level() if self.robust else model
        if self._flexible:
            model = replace(model, widening=widening(model), noise_surface=outputs.noise_surface)
        if samples.derivatives is None and (transformed() or not extent_of(samples.x).all()):
            model = self._along_held_inputs(model)
        if self.warp:
            model = replace(model, warp=outputs.warp, warp_choice=outputs.index)
        return model

    def _along_held_inputs(self, model: KrigingModel) -> KrigingModel:
        """`model`, with what it is to expect along the inputs that were held."""
        if model.samples.trend.degree > 0:
            model = with_unknown_slopes(model)
        chooses_lengths = isinstance(self.kernel, str) and self.log_lengthscale is None
        return with_bounded_slopes(model) if chooses_lengths else model

    def _or_plainer(self, model: KrigingModel, data: Data) -> KrigingModel:
        """`model`, or a stationary one with no warp unless that has clearly larger errors.

        The likelihood counts relative errors, so it can favour a model that is worse in the
        outputs' own units. That matters where the whole function does.
        """
        if not ((staged := self._family(data) is FLEXIBLE) or self.warp):
            return model
        warped = torch.zeros_like(model.choice) if model.warp_choice is None else model.warp_choice
        richer = (warped > 0) | (staged & (model.choice >= RADIAL_VARIANTS))
        richer &= True if self.focus is None else self.focus.everywhere[..., 0]
        if not richer.any():
            return model
        if staged:
            start = self._plain_start(model, data)
        else:  # a second search would double the time
            start = WarmStart(model.optima, model.choice, 0 * warped)
        plain = self._fit(data, start, False, False)
        errors = (each.in_cube.loo(strict=False).mean - data.y for each in (model, plain))
        ours, theirs = (error.square().nansum(-1) for error in errors)
        if (beaten := richer & (theirs < _RMSE_RATIO**2 * ours)).all() or not beaten.any():
            return plain if beaten.all() else model
        optima = plain.optima.where(beaten[..., None, None], model.optima)
        start = WarmStart(optima, plain.choice.where(beaten, model.choice), warped * ~beaten)
        return self._fit(data, start, False, False)

    def _plain_start(self, model: KrigingModel, data: Data) -> WarmStart:
        """What the kernel "auto" finds with no warp, among the parameters of a flexible `model`."""
        plain, family, dim = self._plain("auto"), FAMILIES["auto"], data.x.shape[-1]
        with computing():
            samples = plain._outputs(data, None).samples
            box = plain._box(family, samples)
            found, losses = quickly(Search.over(family, self.objective, samples.system(), box))
        found, choice = found.view_as(box.low), losses.argmin(-1).view_as(model.choice)
        optima = model.optima.clone()
        optima[..., :2, :dim], optima[..., :2, 5 * dim :] = found[..., :dim], found[..., dim:]
        return WarmStart(optima, choice, 0 * choice)

    def _plain(self, kernel: str) -> "Procedure":
        return replace(self, kernel=kernel, warp=None, robust=False, focus=None)

    def _outputs(self, data: Data, kept: Start) -> Targets:
        """The samples to search on: under the warp of `kept`, or else with the warp still open."""
        warped = bool(self.warp)
        outputs = Targets.of(data, DEGREES[self.trend], self.interpolates, warped, self.focus)
        plain = data.designs is None and data.std is None
        varying = uneven = None if plain else has_repeats(outputs.samples) & self._flexible
        if varying is not None and data.std is not None:
            uneven = varying | data.std.isfinite().any(-1)
        if warped and kept is not None:
            if kept.warp_choice is None:
                raise StartError("start must be a model that was fitted with warp='auto' too.")
            outputs = outputs.choosing(kept.warp_choice)
        elif warped and self.window:
            outputs = outputs.choosing(self._pilot_warp(data, _WINDOW_PILOT))
        elif warped and uneven is not None and uneven.any():
            # The noise's pattern depends on the warp, so here that is chosen first.
            outputs = outputs.choosing(self._pilot_warp(data) * uneven, only=uneven)
        if varying is None or not varying.any():
            return outputs
        return replace(outputs, noise_surface=noise_surface(outputs.samples, self.fit_noise))

    def _pilot_warp(self, data: Data, size: int = _PILOT) -> Tensor:
        """The likeliest warp [...] for a plain model of some of the more precise results."""
        used = data.used
        if data.std is not None:
            usual = median(data.std.where(used, math.nan), keepdim=True)
            used = used & ~(data.std > usual)
        rows = strided_rows(used, min(size, used.shape[-1]))
        x, y = data.x.take_along_dim(rows[..., None], -2), data.y.gather(-1, rows)
        pilot = self.fit_pilot(x, y, mask=used.gather(-1, rows), warn=False, focus=self.focus)
        assert pilot.warp_choice is not None
        return pilot.warp_choice

    def _family(self, data: Data) -> Kernel:
        if data.derivatives is not None:
            return Enhanced.named(self.kernel)
        if self._flexible and self.window:  # a window is too small to show structure
            return flexible.STATIONARY
        if self._flexible:
            return FLEXIBLE if data.x.shape[-1] <= flexible.MOST_INPUTS else FAMILIES["auto"]
        if isinstance(self.kernel, str):
            return FAMILIES[self.kernel]
        from gpsample.engine.gp.kernels.gpytorch import GpytorchKernel  # slow to import

        return GpytorchKernel(self.kernel, data.x)

    def _box(self, family: Kernel, samples: Samples) -> Box:
        ranges = Ranges(self.nugget, self.prior, self._flexible, self.window, self.log_lengthscale)
        return ranges.box(family, samples)

    @property
    def _optimiser(self) -> Optimiser:
        return Optimiser(self.objective, self.starts, self.window)

    @property
    def _flexible(self) -> bool:
        return self.kernel == "flexible"


def _chosen(optima: Tensor, choice: Tensor) -> Tensor:
    """The parameters [..., p] of the variant `choice` [...] among `optima` [..., v, p]."""
    return optima.take_along_dim(choice[..., None, None], -2)[..., 0, :]

"""The steps of one fit: the warp and the noise, the search, the factorisation, and a check.

The letters are v variants of the kernel, p parameters and d inputs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from gpsample.core import computing
from gpsample.engine.data.spread import extent_of
from gpsample.engine.gp.data.observations import Observations
from gpsample.engine.gp.data.samples import Samples
from gpsample.engine.gp.data.trends import DEGREES
from gpsample.engine.gp.fitting import constant_inputs
from gpsample.engine.gp.fitting.calibration import widening
from gpsample.engine.gp.fitting.flexible import search_stationary
from gpsample.engine.gp.fitting.levels import LevelFit
from gpsample.engine.gp.fitting.noise import can_map_noise, fit_noise_surface
from gpsample.engine.gp.fitting.objectives import Parameters
from gpsample.engine.gp.fitting.optimiser import Optimiser, check_start, warm_parameters
from gpsample.engine.gp.fitting.preprocessing import Preprocessing
from gpsample.engine.gp.fitting.priors import PriorSettings
from gpsample.engine.gp.fitting.search import HyperparameterSearch
from gpsample.engine.gp.kernels.enhanced import Enhanced
from gpsample.engine.gp.kernels.families import FAMILIES, STATIONARY, Hyperprior, Kernel
from gpsample.engine.gp.kernels.flexible import (
    FLEXIBLE,
    MOST_INPUTS,
    RADIAL_VARIANTS,
    variant_place,
)
from gpsample.engine.gp.posterior.variogram import sill
from gpsample.engine.gp.record import FitRecord
from gpsample.engine.models.model import WarmStart
from gpsample.engine.models.subsets import strided_rows
from gpsample.engine.models.surrogate import StartError
from gpsample.engine.models.warp_candidates import WarpCandidates, candidate_warps
from gpsample.engine.models.warps import Focus
from gpsample_kernels import transformed
from gpsample_kernels.repeatable import median

# The results from which a pilot model chooses the warp, where that must come before the search.
_PILOT_SIZE = 90
_PILOT_SIZE_FOR_WINDOW = 300

# Leave-one-out flatters the richer of two models, so its RMSE must be lower by this factor.
_RMSE_RATIO = 1.25


@dataclass(frozen=True, eq=False)
class Fitter:
    """Fits checked observations. `Kriging` and its `fit` document the settings and the arguments.

    Attributes:
        nugget: A tensor [...] if it is fixed.
        log_lengthscale: [..., d], if it is fixed.
        interpolates: Whether the nugget is fixed at 0.
        window: Its size, now that the number of samples has settled that; None for an exact model.
        fit_pilot: Fits the small model that chooses a warp.
        fit_noise: Fits the model of a noise that varies.
    """

    kernel: Any
    trend: str
    nugget: Tensor | Literal["auto", "evident"]
    log_lengthscale: Tensor | None
    objective: str
    prior: bool | Literal["auto"]
    starts: int
    robust: bool
    warp: Literal["auto"] | None
    interpolates: bool
    window: int | None
    focus: Focus | None
    fit_pilot: Callable[..., FitRecord]
    fit_noise: Callable[..., FitRecord]

    def run(
        self, data: Observations, start: WarmStart | None, optimize: bool, restart: bool
    ) -> FitRecord:
        """Return the model of `data` that have one fidelity."""
        model = self._fit(data, start, optimize, restart)
        if _is_full_search(start, optimize, restart) and self.window is None:
            return self._or_simpler(model, data)
        return model

    def run_levels(
        self, data: Observations, count: int, start: WarmStart | None, optimize: bool, restart: bool
    ) -> FitRecord:
        """Return the autoregressive model of `data` that have `count` fidelities."""
        plain = self._plain(self.kernel)

        def fit_level(level: Observations, warm: WarmStart | None, afresh: bool) -> FitRecord:
            # A higher level has few samples, of which each new one can change the picture.
            return plain._fit(level, warm, optimize=optimize or afresh, restart=restart or afresh)

        with computing():
            candidates = candidate_warps(data.results, self.focus) if self.warp else None
            fit = LevelFit(data, count, self._family(data), fit_level, candidates)
            suggested = []
            if self.warp and _is_full_search(start, optimize, restart):
                suggested = [self._pilot_warp(fit.of_level(level)) for level in (0, count - 1)]
            return fit.model(start, suggested)

    def _fit(
        self, data: Observations, start: WarmStart | None, optimize: bool, restart: bool
    ) -> FitRecord:
        """The model after a full search, after a step from `start`, or at `start` itself."""
        with computing():
            family = self._family(data)
            if start is None or (optimize and restart):
                prepared = self._preprocess(data, start=None)
                prepared, optima, choice = self._search(family, prepared, start)
            elif optimize:
                prepared = self._preprocess(data, start)
                optima, choice = self._refine(family, prepared.samples, start)
            else:
                prepared = self._preprocess(data, start)
                check_start(start, family, prepared.samples)
                optima = start.optima
                choice = start.choice
        return self._factorised(family, prepared, optima, choice)

    # Step 1: the warp and the noise

    def _preprocess(self, data: Observations, start: WarmStart | None) -> Preprocessing:
        """The `data` with any noise surface, under the warp of `start`.

        Without a `start` the warp is left to the search, wherever that can choose it.
        """
        prepared = Preprocessing(
            data,
            degree=DEGREES[self.trend],
            averages_repeats=self.interpolates,
            candidates=self._candidate_warps(data, start),
        )
        maps_noise = has_uneven_noise = None
        if data.designs is not None or data.std is not None:
            maps_noise = has_uneven_noise = can_map_noise(prepared.samples) & self._is_flexible
            if data.std is not None:
                has_uneven_noise = maps_noise | data.std.isfinite().any(-1)

        if self.warp and start is not None:
            if start.warp_choice is None:
                raise StartError("start must be a model that was fitted with warp='auto' too.")
            prepared = replace(prepared, warp_choice=start.warp_choice)
        elif self.warp and self.window:
            prepared = prepared.with_warp(self._pilot_warp(data, _PILOT_SIZE_FOR_WINDOW))
        elif self.warp and has_uneven_noise is not None and has_uneven_noise.any():
            # The noise's pattern depends on the warp, so here that is chosen first.
            warp_choice = self._pilot_warp(data) * has_uneven_noise
            prepared = prepared.with_warp(warp_choice, is_final=has_uneven_noise)

        if maps_noise is None or not maps_noise.any():
            return prepared
        return replace(prepared, noise_surface=fit_noise_surface(prepared.samples, self.fit_noise))

    def _candidate_warps(
        self, data: Observations, start: WarmStart | None
    ) -> WarpCandidates | None:
        """The warps to choose from, or None if the outputs are to stay as they are."""
        if not self.warp:
            return None
        keeps_identity = start is not None and not (
            start.warp_choice is None or start.warp_choice.any()
        )
        return None if keeps_identity else candidate_warps(data.results, self.focus)

    def _pilot_warp(self, data: Observations, size: int = _PILOT_SIZE) -> Tensor:
        """The likeliest warp [...] for a plain model of up to `size` of the less noisy results."""
        used = data.used
        if data.std is not None:
            usual = median(data.std.where(used, math.nan), keepdim=True)
            used = used & ~(data.std > usual)  # which keeps those that are NaN
        rows = strided_rows(used, min(size, used.shape[-1]))
        pilot = self.fit_pilot(
            data.x.take_along_dim(rows[..., None], -2),
            data.y.gather(-1, rows),
            mask=used.gather(-1, rows),
            focus=self.focus,
            warn=False,
        )
        assert pilot.warp_choice is not None
        return pilot.warp_choice

    # Step 2: the hyperparameters

    def _search(
        self, family: Kernel, prepared: Preprocessing, start: WarmStart | None
    ) -> tuple[Preprocessing, Tensor, Tensor]:
        """The data under the best warp, each variant's parameters [..., v, p], and the best one."""
        samples = prepared.samples
        hyperprior = self._hyperprior(family, samples)
        warm = None if start is None else warm_parameters(start, hyperprior)
        warps = prepared.under_each_warp() if self.window is None else None
        optima, choice = self._optimiser.search(family, samples, hyperprior, warm, warps)
        choice = choice.where(choice >= 0, 0 if start is None else start.choice)
        if warps is None:
            return prepared, optima, choice

        system = samples.system._replace(warps=warps)
        search = HyperparameterSearch.over(family, "likelihood", system, hyperprior)
        warp_choice = search.likeliest_warp(_of_variant(optima, choice).view(-1, optima.shape[-1]))
        return prepared.with_warp(warp_choice.view_as(choice)), optima, choice

    def _refine(self, family: Kernel, samples: Samples, start: WarmStart) -> tuple[Tensor, Tensor]:
        """The parameters [..., v, p] and variant, at the nearest optimum to `start`."""
        hyperprior = self._hyperprior(family, samples)
        warm = warm_parameters(start, hyperprior)
        optima, choice = self._optimiser.refine(family, samples, hyperprior, warm, start.choice)
        return optima, choice.where(choice >= 0, start.choice)

    # Step 3: the model

    def _factorised(
        self, family: Kernel, prepared: Preprocessing, optima: Tensor, choice: Tensor
    ) -> FitRecord:
        """The model at the variant `choice` [...] among the `optima` [..., v, p]."""
        samples = replace(prepared.samples, rounded=self._is_flexible)
        theta, variance, nugget = Parameters.of(_of_variant(optima, choice), samples.system)
        if isinstance(self.nugget, Tensor):  # the search may have needed more than was asked for
            nugget = self.nugget
        if self.objective == "variogram":
            variance = sill(family, theta, nugget, samples)
        model = FitRecord.factorise(
            family=family.narrowed(theta),
            theta=theta,
            nugget=nugget,
            samples=samples,
            optima=optima.detach(),
            choice=choice,
            variance=variance,
            window=self.window,
        )
        if self.robust:
            model = model.with_median_level()
        if self._is_flexible:
            model = replace(model, widening=widening(model), noise_surface=prepared.noise_surface)
        if samples.derivatives is None and (transformed() or not extent_of(samples.x).all()):
            model = self._along_constant_inputs(model)
        if self.warp:
            model = replace(model, warp=prepared.warp, warp_choice=prepared.warp_choice)
        return model

    def _along_constant_inputs(self, model: FitRecord) -> FitRecord:
        """`model`, with what it is to expect along the inputs that no sample has varied."""
        if model.samples.trend.degree > 0:
            model = constant_inputs.with_unknown_slopes(model)
        fits_lengthscales = isinstance(self.kernel, str) and self.log_lengthscale is None
        return constant_inputs.with_bounded_slopes(model) if fits_lengthscales else model

    # Step 4: the check against a simpler model

    def _or_simpler(self, model: FitRecord, data: Observations) -> FitRecord:
        """`model`, or a stationary one with no warp unless that has clearly larger errors.

        The likelihood counts relative errors, so it can favour a model that is worse in the
        outputs' own units. That matters where the whole function does.
        """
        may_be_anova = self._family(data) is FLEXIBLE
        if not (may_be_anova or self.warp):
            return model
        warp_choice = model.warp_choice
        if warp_choice is None:
            warp_choice = torch.zeros_like(model.choice)
        is_richer = (warp_choice > 0) | (may_be_anova & (model.choice >= RADIAL_VARIANTS))
        if self.focus is not None:
            is_richer &= self.focus.everywhere[..., 0]
        if not is_richer.any():
            return model

        if may_be_anova:
            start = self._stationary_start(model, data)
        else:  # a second search would double the time
            start = WarmStart(model.optima, model.choice, warp_choice=0 * warp_choice)
        simpler = self._fit(data, start, optimize=False, restart=False)
        allowed_squares = _RMSE_RATIO**2 * _loo_squares(model, data)
        takes_simpler = is_richer & (_loo_squares(simpler, data) < allowed_squares)
        if takes_simpler.all():
            return simpler
        if not takes_simpler.any():
            return model
        mixed = WarmStart(
            optima=simpler.optima.where(takes_simpler[..., None, None], model.optima),
            choice=simpler.choice.where(takes_simpler, model.choice),
            warp_choice=warp_choice * ~takes_simpler,
        )
        return self._fit(data, mixed, optimize=False, restart=False)

    def _stationary_start(self, model: FitRecord, data: Observations) -> WarmStart:
        """What the kernel "auto" finds with no warp, among the parameters of a flexible `model`."""
        plain = self._plain("auto")
        family = FAMILIES["auto"]
        with computing():
            samples = plain._preprocess(data, start=None).samples
            hyperprior = plain._hyperprior(family, samples)
            search = HyperparameterSearch.over(family, self.objective, samples.system, hyperprior)
            parameters, losses = search_stationary(search)
        parameters = parameters.view_as(hyperprior.low)
        choice = losses.argmin(-1).view_as(model.choice)

        # Its variants are the flexible kernel's first, which keep the ANOVA parameters after ln ℓ.
        dim = data.x.shape[-1]
        variants = parameters.shape[-2]
        optima = model.optima.clone()
        optima[..., :variants, :dim] = parameters[..., :dim]
        optima[..., :variants, variant_place(dim) :] = parameters[..., dim:]
        return WarmStart(optima, choice, warp_choice=0 * choice)

    # What the settings stand for

    def _family(self, data: Observations) -> Kernel:
        """The kernel that the setting stands for, with these `data`."""
        if data.derivatives is not None:
            return Enhanced.named(self.kernel)
        if self._is_flexible and self.window:  # a window is too small to show structure
            return STATIONARY
        if self._is_flexible:
            return FLEXIBLE if data.x.shape[-1] <= MOST_INPUTS else FAMILIES["auto"]
        if isinstance(self.kernel, str):
            return FAMILIES[self.kernel]
        from gpsample.engine.gp.kernels.gpytorch import GpytorchKernel  # slow to import

        return GpytorchKernel(self.kernel, data.x)

    def _hyperprior(self, family: Kernel, samples: Samples) -> Hyperprior:
        return self.prior_settings.hyperprior(family, samples)

    @property
    def prior_settings(self) -> PriorSettings:
        """Those of the settings that bound a search, or add a prior to it."""
        return PriorSettings(
            nugget=self.nugget,
            log_lengthscale=self.log_lengthscale,
            prior=self.prior,
            is_flexible=self._is_flexible,
            window=self.window,
        )

    def _plain(self, kernel: str) -> "Fitter":
        """These settings with that `kernel`, no warp and a least-squares trend."""
        return replace(self, kernel=kernel, warp=None, robust=False, focus=None)

    @property
    def _optimiser(self) -> Optimiser:
        return Optimiser(objective=self.objective, starts=self.starts, window=self.window)

    @property
    def _is_flexible(self) -> bool:
        return self.kernel == "flexible"


def _is_full_search(start: WarmStart | None, optimize: bool, restart: bool) -> bool:
    """Whether these arguments of `Kriging.fit` ask for a search from several starts."""
    return optimize and (restart or start is None)


def _of_variant(optima: Tensor, choice: Tensor) -> Tensor:
    """The parameters [..., p] of the variant `choice` [...] among `optima` [..., v, p]."""
    return optima.take_along_dim(choice[..., None, None], -2)[..., 0, :]


def _loo_squares(model: FitRecord, data: Observations) -> Tensor:
    """The sum [...] of the squared leave-one-out errors, in the outputs' own units."""
    return (model.posterior.loo(strict=False).mean - data.y).square().nansum(-1)

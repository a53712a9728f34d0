"""The settings of a Kriging model, and how they become a fitted one."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from gpsample.core import errors, limits, options
from gpsample.core.arrays import CPU, Values, as_tensor, computing
from gpsample.core.errors import InputError, unknown
from gpsample.models.kriging import flexible
from gpsample.models.kriging.calibration import widening
from gpsample.models.kriging.data import Data
from gpsample.models.kriging.fitting import Search
from gpsample.models.kriging.flexible import FLEXIBLE, RADIAL_VARIANTS
from gpsample.models.kriging.gradient_check import disagreement
from gpsample.models.kriging.gradients import Enhanced, read_gradients
from gpsample.models.kriging.kernels import FAMILIES, Box, Family
from gpsample.models.kriging.level_fitting import LevelFit
from gpsample.models.kriging.loss import Parameters
from gpsample.models.kriging.model import KrigingModel
from gpsample.models.kriging.noise import has_repeats, noise_surface
from gpsample.models.kriging.optimiser import Optimiser, StartError, WarmStart, warm_start
from gpsample.models.kriging.outputs import Outputs
from gpsample.models.kriging.ranges import Ranges
from gpsample.models.kriging.samples import Samples
from gpsample.models.kriging.system import spread_rows
from gpsample.models.kriging.trends import DEGREES, term_count
from gpsample.models.kriging.variogram import sill
from gpsample.models.kriging.warps import Focus
from gpsample.models.kriging.window import window_notice
from gpsample.question.space import Space
from gpsample_kernels.threads import threads_for

KERNELS = [*FAMILIES, "flexible"]
_OBJECTIVES = ("likelihood", "loo", "variogram")

_PILOT, _WINDOW_PILOT = 90, 300  # results from which a warp is chosen, where that must come first
_CLEARLY = 1.25  # leave-one-out flatters the richer model, so its RMSE must be lower by this factor
_USUAL_WINDOW = 100


@dataclass(frozen=True, eq=False)
class Kriging:
    """Universal Kriging: a polynomial trend plus a Gaussian process (Sasena 2002, ch. 3).

    Args:
        kernel: "gaussian", "matern52", "matern32", "exponential", "rational", "power-exponential"
            or a gpytorch kernel. "auto" is the likelier of the first two in each batch entry, and
            "any" tries "rational" too. "flexible" also looks for additive structure, warps the
            inputs, lets the noise vary, and calibrates its intervals.
        trend: "constant", "linear" or "quadratic".
        nugget: The noise variance as a share of the process variance. "auto" fits it, "evident"
            does so with a prior that favours none, and 0 interpolates with the least jitter.
        lengthscale: Fixes the lengthscales: a number or [..., d], in the inputs' own units.
        objective: "likelihood" to maximise it, "loo" to minimise the leave-one-out error, or
            "variogram" to match the experimental variogram by least squares.
        prior: Whether to add the lengthscale prior of Hvarfner et al. (2024) to the objective.
            "auto" does so while there are fewer than ten samples per input.
        starts: The number of starting points that are optimised together.
        robust: Whether a constant trend is a median, not a least-squares mean. Far from the samples
            the model then returns to the level of a flat background, whatever peaks stand on it.
        warp: "auto" models a power or a logarithm of the outputs, if that is clearly likelier.
        window: Makes each prediction from so many samples, the nearest in lengthscales. "auto"
            takes 100 beyond 5,000 samples, where the exact model gets slow; None only beyond
            20,000, where it is refused.
    """

    kernel: Any = "auto"
    trend: str = "constant"
    nugget: float | Literal["auto", "evident"] = "auto"
    lengthscale: Values | None = None
    _: KW_ONLY
    objective: str = "likelihood"
    prior: bool | Literal["auto"] = "auto"
    starts: int = 3
    robust: bool = False
    warp: Literal["auto"] | None = None
    window: int | Literal["auto"] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.kernel, str):
            if self.kernel not in KERNELS:
                raise unknown("kernel", self.kernel, KERNELS)
        elif not isinstance(self.kernel, torch.nn.Module):
            raise InputError(f"kernel must be a name or a gpytorch kernel, not {self.kernel!r}.")
        elif self.lengthscale is not None:
            raise InputError("lengthscale cannot go with a gpytorch kernel; set it on the kernel.")
        if self.trend not in DEGREES:
            raise unknown("trend", self.trend, DEGREES)
        if self.objective not in _OBJECTIVES:
            raise unknown("objective", self.objective, _OBJECTIVES)
        if self.nugget not in ("auto", "evident"):
            options.real(self.nugget, "nugget, if not 'auto' or 'evident',", least=0)
        if self.prior != "auto":
            options.flag(self.prior, "prior, if not 'auto',")
        options.whole(self.starts, "starts")
        if options.flag(self.robust, "robust") and self.trend != "constant":
            raise InputError(f"robust=True needs the constant trend, not {self.trend!r}.")
        if self.warp not in (None, "auto"):
            raise InputError(f"warp must be 'auto' or None, not {self.warp!r}.")
        if self.warp and self.objective != "likelihood":
            raise InputError("warp='auto' chooses by the likelihood, so it needs that objective.")
        if self.objective == "variogram" and self.kernel == "flexible":
            raise InputError("A variogram needs a stationary kernel, so not the flexible one.")
        if self.kernel == "flexible" and self.lengthscale is not None:
            raise InputError("lengthscale cannot be fixed with the flexible kernel; name another.")
        if self.window not in (None, "auto"):
            size = options.whole(
                self.window, "window, if not 'auto' or None,", 3, limits.MOST_WINDOW
            )
            object.__setattr__(self, "window", size)
            if not isinstance(self.kernel, str):
                raise InputError("A window needs a built-in kernel, whose lengthscales it goes by.")

    def fit(
        self,
        x: Values,
        y: Values,
        *,
        mask: Values | None = None,
        start: KrigingModel | WarmStart | None = None,
        optimize: bool = True,
        restart: bool = True,
        warn: bool = True,
        noise: Values | None = None,
        focus: Focus | None = None,
        gradients: Values | None = None,
        levels: Values | None = None,
        level_count: int | None = None,
    ) -> KrigingModel:
        """Fit a model to `x` [..., n, d] and `y` [..., n], in float64 on the device of `x`.

        Batch dimensions broadcast, and each entry gets its own hyperparameters.

        Args:
            mask: [..., n], false for samples to leave out, so that entries can differ in size.
            start: An earlier fit with the same settings, to start the search from.
            optimize: False keeps the hyperparameters of `start`, and only factorises. With
                `levels`, that holds for the first alone.
            restart: False climbs from `start` alone, with its kernel: several times faster.
            warn: Whether to warn of a fit that is no better than uncorrelated data.
            noise: The known std of each result, as [..., n] or one number. NaN has it fitted.
            focus: Where a warp should keep detail. Studies set it by their goal.
            gradients: [..., n, d], the derivatives of `y` in `x`, with NaN for the unknown.
            levels: [..., n], each result's fidelity, from 0 for the coarsest. The model predicts
                the last of `level_count`, unless a point has its level as one more column.
        """
        if start is None and not optimize:
            raise InputError("optimize=False needs start=, the model to take hyperparameters from.")
        if noise is not None and self.objective != "likelihood":
            raise InputError("Known noise needs objective='likelihood'.")
        with computing():
            data = Data.read(x, y, mask, noise)
            if levels is not None:
                self.check_levels(with_gradients=gradients is not None)
                data, level_count = data.with_levels(levels, level_count)
            elif gradients is not None:
                self.check_gradients()
                slopes = read_gradients(gradients, data.x.shape, data.x.device)
                data, told = data.with_gradients(slopes, focus), data.y.where(data.used, math.nan)
                if warn and (words := disagreement(Kriging(warp="auto").fit, data.x, told, slopes)):
                    errors.warn(words)
        if data.designs is not None and self.nugget == 0 and noise is None:
            repeats = int(data.used.sum() - data.designs.mask.sum())
            errors.warn(
                f"An interpolating model cannot use repeated points ({repeats} here), so their "
                "outputs are averaged; use nugget='auto' to treat the differences as noise."
            )
        size = self.window_for(
            data.distinct, data.x.shape[-1], gradients is None and levels is None
        )
        limits.require_model(data.y.shape[:-1].numel(), data.distinct, data.x.device, size is None)
        if warn and size and self.window is None:
            errors.warn(window_notice(data.distinct, size))
        settled = self if size == self.window else replace(self, window=size)
        with threads_for(data.y.numel() * data.y.shape[-1] + self.starts * data.x.numel()):
            if data.levels is not None and level_count is not None:
                return settled._fit_levels(data, level_count, focus, start, optimize, restart)
            model = settled._fit(data, focus, start, optimize, restart)
            if optimize and (restart or start is None) and size is None:
                model = settled._or_plainer(model, data, focus)
        if warn and self.lengthscale is None and model.uninformative.any():
            count = int(model.uninformative.sum())
            errors.warn(
                "The fit is no more likely than uncorrelated data"
                f"{f' in {count} batch entries' * bool(model.batch_shape)}, so it predicts little "
                "but its trend; add samples, some of them close to existing ones."
            )
        return model

    def fewest_samples(self, dim: int) -> int:
        """How many samples a fit in `dim` inputs needs: one for each term of the trend."""
        return term_count(DEGREES[self.trend], dim)

    def window_for(self, samples: int, dim: int, plain: bool = True) -> int | None:
        """The window for so many distinct `samples`; `plain` ones have no gradients or levels."""
        terms = self.fewest_samples(dim)
        if isinstance(self.window, int):
            if self.window <= terms:
                raise InputError(
                    f"The trend has {terms} terms in {dim} inputs, which a window of {self.window} "
                    "samples cannot fit; widen it, or choose a simpler trend."
                )
            return self.window if samples > self.window else None
        most = limits.SLOW_EXACT if self.window == "auto" else limits.MOST_EXACT
        possible = plain and isinstance(self.kernel, str) and 2 * terms <= limits.MOST_WINDOW
        return max(_USUAL_WINDOW, 2 * terms) if possible and samples > most else None

    def check_gradients(self) -> None:
        """Refuse settings that cannot take gradients."""
        Enhanced.named(self.kernel)
        if self.objective != "likelihood":
            raise InputError("Gradients need objective='likelihood'.")
        if isinstance(self.window, int):
            raise InputError("Gradients cannot be used with a moving window; leave out window=.")

    def check_levels(self, with_gradients: bool = False) -> None:
        """Refuse settings that cannot take several fidelities."""
        if with_gradients:
            raise InputError("Gradients cannot be used together with several fidelities.")
        if isinstance(self.window, int):
            raise InputError("Several fidelities cannot have a moving window; leave out window=.")
        if self.kernel not in KERNELS or (self.trend, self.objective) != ("constant", "likelihood"):
            raise InputError(
                "Several fidelities need a built-in kernel, the constant trend and the likelihood."
            )

    def for_unit_cube(self, space: Space) -> "Kriging":
        """The same settings for inputs in the unit cube of `space`, instead of its own units."""
        if self.lengthscale is None:
            return self
        given = as_tensor(self.lengthscale, "lengthscale", CPU)
        if given.shape not in ((), (1,), (space.dim,)):
            raise InputError(
                f"lengthscale must be one number or {space.dim}, not {given.tolist()}."
            )
        widths = space.stretch(given.new_ones(len(space.axes)))
        return replace(self, lengthscale=(given / widths)[space.axes])

    def _fit_levels(
        self,
        data: Data,
        count: int,
        focus: Focus | None,
        start: KrigingModel | WarmStart | None,
        optimize: bool,
        restart: bool,
    ) -> KrigingModel:
        plain = replace(self, warp=None, robust=False)

        def fit_level(own: Data, warm: WarmStart | None, afresh: bool) -> KrigingModel:
            # A higher level has few samples, of which each new one can change the picture.
            return plain._fit(own, None, warm, optimize or afresh, restart or afresh)

        with computing():
            found = Outputs.of(data, 0, False, bool(self.warp), focus).candidates
            fit = LevelFit(data, count, self._family(data), fit_level, found)
            ends = (0, count - 1) if self.warp and optimize and (restart or start is None) else ()
            return fit.model(start, [self._pilot_warp(fit.of_level(end), focus) for end in ends])

    def _fit(
        self,
        data: Data,
        focus: Focus | None,
        start: KrigingModel | WarmStart | None,
        optimize: bool,
        restart: bool,
    ) -> KrigingModel:
        with computing():
            kept = None if optimize and restart else start
            outputs = self._outputs(data, focus, kept)
            samples, family = outputs.samples, self._family(data)
            box = self._box(family, samples)
            optimiser = Optimiser(self.objective, self.starts, self._size)
            warped = outputs.warped if kept is None and self.window is None else None
            warm = None if start is None else warm_start(start, box)
            if start is not None and not optimize:
                optima, choice = start.optima, start.choice
            elif start is not None and warm is not None and not restart:
                optima, choice = optimiser.follow(start, family, samples, box, warm)
            else:
                optima, choice = optimiser.search(family, samples, box, warm, warped)
            choice = choice.where(choice >= 0, 0 if start is None else start.choice)
            chosen = optima.take_along_dim(choice[..., None, None], -2)[..., 0, :]
            if warped is not None:
                search = Search.over(
                    family, "likelihood", samples.system()._replace(warps=warped), box
                )
                index = search.likeliest_warp(chosen.view(-1, chosen.shape[-1]))
                outputs = outputs.choosing(index.view_as(choice))

        samples = replace(outputs.samples, rounded=self.kernel == "flexible")
        theta, variance, nugget = Parameters.of(chosen, samples.system())
        if not isinstance(self.nugget, str):
            nugget = torch.full_like(nugget, self.nugget)
        if self.lengthscale is not None:  # put back the user's tensor, so that gradients reach it
            fixed = self._log_lengthscale(samples)
            theta = torch.cat([fixed, theta[..., fixed.shape[-1] :]], -1)
        if self.objective == "variogram":
            variance = sill(family, theta, nugget, samples)
        found = theta, nugget, samples, optima, choice, variance, self._size
        model = KrigingModel.factorise(family.narrowed(theta), *found)
        model = model.with_median_level() if self.robust else model
        if self.kernel == "flexible":
            model = replace(model, widening=widening(model), noise_surface=outputs.noise_surface)
        return replace(model, warp=outputs.warp, warp_choice=outputs.index) if self.warp else model

    def _or_plainer(self, model: KrigingModel, data: Data, focus: Focus | None) -> KrigingModel:
        """`model`, or a stationary one with no warp unless that has clearly larger errors.

        The likelihood counts relative errors, so it can favour a model that is worse in the
        outputs' own units. That matters where the whole function does.
        """
        warped = torch.zeros_like(model.choice) if model.warp_choice is None else model.warp_choice
        staged = self._family(data) is FLEXIBLE
        doubted = (warped > 0) | (staged & (model.choice >= RADIAL_VARIANTS))
        doubted &= True if focus is None else focus.everywhere[..., 0]
        if not doubted.any():
            return model
        if staged:
            start = self._plain_start(model, data)
        else:  # a second search would double the time
            start = WarmStart(model.optima, model.choice, 0 * warped)
        plain = self._fit(data, focus, start, False, False)
        ours, theirs = (
            (m.loo(strict=False).mean - data.y).square().nansum(-1) for m in (model, plain)
        )
        if (beaten := doubted & (theirs < _CLEARLY**2 * ours)).all() or not beaten.any():
            return plain if beaten.all() else model
        optima = plain.optima.where(beaten[..., None, None], model.optima)
        start = WarmStart(optima, plain.choice.where(beaten, model.choice), warped * ~beaten)
        return self._fit(data, focus, start, False, False)

    def _plain_start(self, model: KrigingModel, data: Data) -> WarmStart:
        """What the kernel "auto" finds with no warp, among the parameters of a flexible `model`."""
        settings, dim = replace(self, kernel="auto", warp=None, robust=False), data.x.shape[-1]
        with computing():
            samples = settings._outputs(data, None, None).samples
            box = settings._box(family := FAMILIES["auto"], samples)
            found, choice = Optimiser(self.objective, self.starts).search(
                family, samples, box, None
            )
        optima = model.optima.clone()
        optima[..., :2, :dim], optima[..., :2, 5 * dim :] = found[..., :dim], found[..., dim:]
        return WarmStart(optima, choice.clamp_min(0), 0 * choice)

    def _outputs(
        self, data: Data, focus: Focus | None, kept: KrigingModel | WarmStart | None
    ) -> Outputs:
        """The samples to search on: under the warp of `kept`, or else with the warp still open."""
        outputs = Outputs.of(data, DEGREES[self.trend], self.nugget == 0, bool(self.warp), focus)
        varying = has_repeats(outputs.samples) & (self.kernel == "flexible")
        uneven = varying if data.std is None else varying | data.std.isfinite().any(-1)
        if self.warp and kept is not None:
            if kept.warp_choice is None:
                raise StartError("start must be a model that was fitted with warp='auto' too.")
            outputs = outputs.choosing(kept.warp_choice)
        elif self.warp and self.window:
            outputs = outputs.choosing(self._pilot_warp(data, focus, _WINDOW_PILOT))
        elif self.warp and uneven.any():
            # The noise's pattern depends on the warp, so here that is chosen first.
            outputs = outputs.choosing(self._pilot_warp(data, focus) * uneven, only=uneven)
        if not varying.any():
            return outputs
        return replace(
            outputs, noise_surface=noise_surface(outputs.samples, Kriging("matern52", starts=1).fit)
        )

    def _pilot_warp(self, data: Data, focus: Focus | None, size: int = _PILOT) -> Tensor:
        """The likeliest warp [...] for a plain model of some of the more precise results."""
        used = data.used
        if data.std is not None:
            usual = data.std.where(used, math.nan).nanmedian(-1, keepdim=True).values
            used = used & ~(data.std > usual)
        rows = spread_rows(used, min(size, used.shape[-1]))
        x, y = data.x.take_along_dim(rows[..., None], -2), data.y.gather(-1, rows)
        pilot = Kriging("matern52", warp="auto", starts=2)
        choice = pilot.fit(x, y, mask=used.gather(-1, rows), warn=False, focus=focus).warp_choice
        assert choice is not None
        return choice

    def _family(self, data: Data) -> Family:
        x = data.x
        if data.derivatives is not None:
            return Enhanced.named(self.kernel)
        if self.kernel == "flexible" and self.window:  # a window is too small to show structure
            return flexible.STATIONARY
        if self.kernel == "flexible":
            return FLEXIBLE if x.shape[-1] <= flexible.MOST_INPUTS else FAMILIES["auto"]
        if isinstance(self.kernel, str):
            return FAMILIES[self.kernel]
        from gpsample.models.kriging.gpytorch_kernel import (
            GpytorchFamily,  # gpytorch is slow to import
        )

        return GpytorchFamily(self.kernel, x)

    def _log_lengthscale(self, samples: Samples) -> Tensor:
        value = as_tensor(self.lengthscale, "lengthscale", samples.x.device)
        if not ((value > 0) & value.isfinite()).all():
            raise InputError(f"lengthscale must be positive and finite, not {value.tolist()}.")
        try:
            return value.log().expand_as(samples.span)
        except RuntimeError:
            raise InputError(
                f"lengthscale must be a number or have shape {list(samples.span.shape)}, one for "
                f"each input, not {list(value.shape)}."
            ) from None

    def _box(self, family: Family, samples: Samples) -> Box:
        fixed = None if self.lengthscale is None else self._log_lengthscale(samples)
        ranges = Ranges(self.nugget, self.prior, self.kernel == "flexible", self._size, fixed)
        return ranges.box(family, samples)

    @property
    def _size(self) -> int | None:
        """The window, once `fit` has settled it."""
        return self.window if isinstance(self.window, int) else None

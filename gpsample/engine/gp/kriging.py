"""The settings of a Kriging model, and the checks of them and of the data before a fit."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from gpsample.core import CPU, Values, as_tensor, computing, errors, limits, options
from gpsample.core.arrays import detached
from gpsample.core.errors import InputError, unknown
from gpsample.engine.data.cube import UserSpace
from gpsample.engine.data.dataset import Dataset
from gpsample.engine.gp.by_output import per_output
from gpsample.engine.gp.data.derivatives import read_gradients
from gpsample.engine.gp.data.known import KnownPrior, PerOutput, per_entry, require_positive
from gpsample.engine.gp.data.observations import Observations
from gpsample.engine.gp.data.trends import DEGREES, term_count
from gpsample.engine.gp.fitting.fitter import Fitter
from gpsample.engine.gp.fitting.jumps import JumpFit
from gpsample.engine.gp.fitting.precise import PreciseFitter, tracked_tensors
from gpsample.engine.gp.gradient_check import disagreement
from gpsample.engine.gp.kernels.enhanced import Enhanced
from gpsample.engine.gp.kernels.families import FAMILIES
from gpsample.engine.gp.model import KrigingModel
from gpsample.engine.models.model import WarmStart
from gpsample.engine.models.subsets import window_notice
from gpsample.engine.models.surrogate import Hints, StartError, Surrogate
from gpsample.engine.models.warps import Focus
from gpsample_kernels import threads_for, tracked, transformed

KERNELS = [*FAMILIES, "flexible"]
_OBJECTIVES = ("likelihood", "loo", "variogram")

_KNOWN = ("mean", "process_std")
_USUAL_WINDOW = 100
_FEW_SAMPLES, _FEW_INPUTS = 100, 20  # up to which the last digits of the optimum cost little
_NOISY = 1e-9  # a nugget below which rounding blurs those digits


@dataclass(frozen=True, eq=False)
class Kriging(Surrogate):
    """Universal Kriging: a polynomial trend plus a Gaussian process (Sasena 2002, ch. 3).

    Args:
        kernel: "gaussian", "matern52", "matern32", "exponential", "rational", "power-exponential"
            or a gpytorch kernel. "auto" is the likelier of the first two in each batch entry, and
            "any" tries "rational" too. "flexible" also looks for additive structure, warps the
            inputs, lets the noise vary, finds a jump, and calibrates its intervals.
        trend: "constant", "linear" or "quadratic".
        nugget: The noise variance as a share of the process variance. "auto" fits it, "evident"
            does so with a prior that favours none, and 0 interpolates with the least jitter.
            It may be a tensor, as may `lengthscale`, `mean` and `process_std`.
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
        mean: Fixes the prior mean in place of the constant trend: a number, or a function from x
            [..., m, d] to [..., m]. A linear or quadratic trend is fitted on top of it. In a study
            it may be a formula as text, and is of the goal's output unless it is a dict by output.
        process_std: Fixes σ, in the outputs' units; in a study, by output as `mean` is.
    """

    kernel: Any = "auto"
    trend: str = "constant"
    nugget: float | Tensor | Literal["auto", "evident"] = "auto"
    lengthscale: Values | None = None
    _: KW_ONLY
    objective: str = "likelihood"
    prior: bool | Literal["auto"] = "auto"
    starts: int = 3
    robust: bool = False
    warp: Literal["auto"] | None = None
    window: int | Literal["auto"] | None = None
    mean: Any = None
    process_std: Any = None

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
        if hasattr(self.nugget, "shape") or isinstance(self.nugget, list):
            require_positive(as_tensor(self.nugget, "nugget").nan_to_num(-1), "nugget", zero=True)
        elif self.nugget not in ("auto", "evident"):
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
            name = "window, if not 'auto' or None,"
            size = options.whole(self.window, name, 3, limits.MOST_WINDOW)
            object.__setattr__(self, "window", size)
            if not isinstance(self.kernel, str):
                raise InputError("A window needs a built-in kernel, whose lengthscales it goes by.")
        if self._knows:
            self._check_known()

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
        precise: bool | None = None,
        jumps: bool | None = None,
        widths: Values | None = None,
    ) -> KrigingModel:
        """Fit a model to `x` [..., n, d] and `y` [..., n], in float64 on the device of `x`.

        Batch dimensions broadcast, and each entry gets its own hyperparameters. The model is
        differentiable in any tensor among the data and the settings that requires a gradient.

        Args:
            mask: [..., n], false for samples to leave out, so that entries can differ in size.
            start: An earlier fit with the same settings, to start the search from.
            optimize: False keeps the hyperparameters of `start`, and only factorises. With
                `levels`, that holds for the first alone.
            restart: False climbs from `start` alone, with its kernel: several times faster.
            warn: Whether to warn of a fit that is no better than uncorrelated data, and to
                leave out gradients that disagree with the values.
            noise: The known std of each result, as [..., n] or one number. NaN has it fitted.
            focus: Where a warp should keep detail. Studies set it by their goal.
            gradients: [..., n, d], the derivatives of `y` in `x`, with NaN for the unknown.
            levels: [..., n], each result's fidelity, from 0 for the coarsest. The model predicts
                the last of `level_count`, unless a point has its level as one more column.
            precise: Whether to find the optimum to many digits, and not only as far as matters for
                a prediction. That is done for a gradient, and by default for up to 100 noisy
                samples in 20 inputs.
            jumps: False keeps the flexible model smooth, even if the results fall on two branches.
                True looks for those even where `restart=False` would spare that.
            widths: [..., d], how far each input can vary, for an `x` that is scaled to the unit
                cube as a study's is. An input that the samples have held, or moved by under 5% of
                that, stays as uncertain as the prior has it.
        """
        if getattr(start, "space", None) is not None:
            raise InputError("start must come from Kriging.fit; a study's model is in other units.")
        warm = getattr(start, "warm_start", start)
        if not isinstance(warm, WarmStart | None):
            raise StartError("start must be a model fitted with the same kernel, inputs and batch.")
        if start is None and not optimize:
            raise InputError("optimize=False needs start=, the model to take hyperparameters from.")
        if noise is not None and not self.takes_noise:
            raise InputError("Known noise needs objective='likelihood'.")
        wanted = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(wanted), threads_for():
            data = self._read(x, y, mask, noise).with_widths(widths)
            slopes = None
            if levels is not None:
                self.check_levels(with_gradients=gradients is not None)
                data, level_count = data.with_levels(levels, level_count)
            elif gradients is not None:
                self.check_gradients()
                slopes = read_gradients(gradients, data.x.shape, data.x.device)
                enhanced = data.with_gradients(slopes, focus)
                if warn and _warns_of_gradients(detached(enhanced), slopes.detach()):
                    slopes = None
                else:
                    data = enhanced
        plain = slopes is None and levels is None
        size = self.window_for(data.design_count, data.x.shape[-1], plain)
        limits.require_model(
            data.y.shape[:-1].numel(), data.design_count, data.x.device, size is None
        )
        if warn and size and self.window is None:
            errors.warn(window_notice(data.design_count, size))
        fitter = self._fitter(data, size, focus)
        if data.designs is not None and _is_zero(self.nugget) and noise is None:
            repeats = int(data.used.sum() - data.designs.mask.sum())
            errors.warn(
                f"An interpolating model cannot use repeated points ({repeats} here), so their "
                "outputs are averaged; use nugget='auto' to treat the differences as noise."
            )
        small = data.design_count <= _FEW_SAMPLES and data.x.shape[-1] <= _FEW_INPUTS
        has_gradient = tracked_tensors(fitter, data)
        if precise or has_gradient:
            fitter = PreciseFitter(**vars(fitter))
        elif precise is None and small and optimize and self.objective == "likelihood":
            fitter = PreciseFitter(**vars(fitter), least_nugget=_NOISY)
        with threads_for(data.y.numel() * data.y.shape[-1] + self.starts * data.x.numel()):
            if data.levels is not None and level_count is not None:
                model = fitter.run_levels(data, level_count, warm, optimize, restart)
            else:
                model = fitter.run(data, warm, optimize, restart)
            may_branch = not (self._knows or has_gradient or transformed())
            if jumps is not False and may_branch and self.follows_jumps:
                fits = self._smooth_fit(size), self._smooth_fit(None)
                afresh = jumps or (optimize and restart)
                model = JumpFit(*fits, model, data, slopes, focus, warm, afresh).model()
        if levels is not None:
            return model
        if warn and self.lengthscale is None and not transformed() and model.uninformative.any():
            count = int(model.uninformative.sum())
            errors.warn(
                "The fit is no more likely than uncorrelated data"
                f"{f' in {count} batch entries' * bool(model.batch_shape)}, so it predicts little "
                "but its trend; add samples, some of them close to existing ones."
            )
        return model

    def learn(self, data: Dataset, hints: Hints) -> KrigingModel:
        """`fit` to a dataset, whose tasks are levels of fidelity."""
        told = {"noise": data.noise, "gradients": data.gradients, "levels": data.task}
        given: dict[str, Any] = told | hints._asdict() | {"level_count": data.tasks, "warn": False}
        settings = replace(self, window=window) if (window := given.pop("window")) else self
        goal, mask = given.pop("goal"), data.outputs.isfinite()
        if self._knows:
            known = {k: per_output(getattr(self, k), k, data.names, goal) for k in _KNOWN}
            settings = replace(settings, **known)
        given["jumps"] = given.pop("batched") or None
        given |= {"mask": mask, "precise": False, "widths": data.widths}
        return settings.fit(data.x, data.outputs, **given)

    @property
    def follows_jumps(self) -> bool:
        """Whether results that fall on two branches get a model of each."""
        return self.kernel == "flexible"

    @property
    def warps(self) -> bool:
        """Whether it may warp an output."""
        return self.warp is not None

    @property
    def takes_noise(self) -> bool:
        """Whether it can use the known std of a result."""
        return self.objective == "likelihood"

    @property
    def chosen_window(self) -> int | None:
        """The size of the moving window, if the settings give one."""
        return self.window if isinstance(self.window, int) else None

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
        plain = plain and not self._knows
        possible = plain and isinstance(self.kernel, str) and 2 * terms <= limits.MOST_WINDOW
        return max(_USUAL_WINDOW, 2 * terms) if possible and samples > most else None

    def check_gradients(self) -> None:
        """Refuse settings that cannot take gradients."""
        Enhanced.named(self.kernel)
        if self._knows:
            raise InputError("Gradients cannot be used with a known mean or process_std.")
        if self.objective != "likelihood":
            raise InputError("Gradients need objective='likelihood'.")
        if isinstance(self.window, int):
            raise InputError("Gradients cannot be used with a moving window; leave out window=.")

    def check_levels(self, with_gradients: bool = False) -> None:
        """Refuse settings that cannot take several fidelities."""
        if self._knows:
            raise InputError("Several fidelities cannot have a known mean or process_std.")
        if with_gradients:
            raise InputError("Gradients cannot be used together with several fidelities.")
        if isinstance(self.window, int):
            raise InputError("Several fidelities cannot have a moving window; leave out window=.")
        if self.kernel not in KERNELS or (self.trend, self.objective) != ("constant", "likelihood"):
            raise InputError(
                "Several fidelities need a built-in kernel, the constant trend and the likelihood."
            )

    def check_outputs(self, names: Sequence[str], goal: Sequence[str]) -> None:
        """Refuse a `mean` or a `process_std` that is not plainly for some of these outputs."""
        for name in _KNOWN:
            per_output(setting := getattr(self, name), name, names, goal)
            for output in {*setting} - {*names} if isinstance(setting, Mapping) else ():
                raise unknown(f"output in {name}", output, names)

    def for_unit_cube(self, space: UserSpace) -> "Kriging":
        """These settings for inputs in the unit cube of `space`, instead of its own units."""
        own = detached(self) if tracked(*vars(self).values()) else self
        if isinstance(self.mean, str | Mapping) or callable(self.mean):
            own = replace(own, mean=space.mean_on_cube(self.mean))
        if self.lengthscale is None:
            return own
        given = as_tensor(self.lengthscale, "lengthscale", CPU).detach()
        if given.shape not in ((), (1,), (space.dim,)):
            raise InputError(
                f"lengthscale must be one number or {space.dim}, not {given.tolist()}."
            )
        widths = space.stretch(given.new_ones(len(space.axes)))
        return replace(own, lengthscale=(given / widths)[list(space.axes)])

    @property
    def _knows(self) -> bool:
        return self.mean is not None or self.process_std is not None

    def _check_known(self) -> None:
        others = {"warp": self.warp, "robust": self.robust, "window": isinstance(self.window, int)}
        for name in (name for name, used in others.items() if used):
            raise InputError(f"mean and process_std cannot go with {name}=; leave that out.")
        stds = self.process_std
        for std in stds.values() if isinstance(stds, Mapping) else [stds]:
            if std is not None and not isinstance(std, PerOutput):
                require_positive(as_tensor(std, "process_std"), "process_std")
        if self.process_std is not None and (self.kernel == "flexible" or not self.takes_noise):
            raise InputError("process_std needs the likelihood, and a kernel other than flexible.")

    def _smooth_fit(self, window: int | None) -> Callable[..., KrigingModel]:
        """A quiet `fit` with this `window`, which looks for no jump."""
        settings = self if window == self.window else replace(self, window=window)
        return partial(settings.fit, warn=False, precise=False, jumps=False)

    def _read(
        self, x: Values, y: Values, mask: Values | None, noise: Values | None
    ) -> Observations:
        # A repeat that is differentiated can move away from its design, unless that is singular.
        data = Observations.read(x, y, mask, noise, merge=not tracked(x) or _is_zero(self.nugget))
        if isinstance(self.mean, str | Mapping) or isinstance(self.process_std, Mapping):
            raise InputError("Only a study knows names; give mean as a number or a function of x.")
        return data._replace(known=KnownPrior.read(self.mean, self.process_std, data.x))

    def _fitter(self, data: Observations, window: int | None, focus: Focus | None) -> Fitter:
        settings = {f.name: getattr(self, f.name) for f in fields(Kriging) if f.name not in _KNOWN}
        if not isinstance(self.nugget, str):
            settings["nugget"] = per_entry(self.nugget, "nugget", data.y.shape[:-1], data.y.device)
        lengths = _log_lengthscale(settings.pop("lengthscale"), data.x[..., 0, :])
        pilot, noise = Kriging("matern52", warp="auto", starts=2), Kriging("matern52", starts=1)
        fit_pilot, fit_noise = (partial(own.fit, precise=False) for own in (pilot, noise))
        settings["interpolates"] = _is_zero(self.nugget)
        settings.update(window=window, focus=focus, fit_pilot=fit_pilot, fit_noise=fit_noise)
        return Fitter(log_lengthscale=lengths, **settings)


def _is_zero(nugget: Any) -> bool:
    return not (isinstance(nugget, str) or transformed() or as_tensor(nugget, "nugget").any())


def _log_lengthscale(given: Values | None, like: Tensor) -> Tensor | None:
    if given is None:
        return None
    value = require_positive(
        as_tensor(given, "lengthscale", like.device).nan_to_num(-1, math.inf), "lengthscale"
    )
    try:
        return value.log().expand_as(like)
    except RuntimeError:
        raise InputError(
            f"lengthscale must be a number or have shape {list(like.shape)}, one for each input, "
            f"not {list(value.shape)}."
        ) from None


def _warns_of_gradients(data: Observations, slopes: Tensor) -> bool:
    """Whether they disagree with the values, in which case the user is told."""
    fit, told = partial(Kriging(warp="auto").fit, precise=False), data.y.where(data.used, math.nan)
    with computing():
        if words := disagreement(fit, data.x, told, slopes):
            errors.warn(words)
    return bool(words)


class Branching(Kriging):
    """Kriging that follows a jump whatever its kernel."""

    @property
    def follows_jumps(self) -> bool:
        return True

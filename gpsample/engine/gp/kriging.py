"""The fit of a Kriging model: from a user's arrays, through the fitters, to a `KrigingModel`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gpsample.core import InputError, Values, as_tensor, computing, errors, limits
from gpsample.engine.data.dataset import Dataset
from gpsample.engine.gp.by_output import per_output
from gpsample.engine.gp.data.derivatives import read_gradients
from gpsample.engine.gp.data.known import KnownPrior, per_entry, require_positive
from gpsample.engine.gp.data.observations import Observations
from gpsample.engine.gp.fitting.fitter import Fitter
from gpsample.engine.gp.fitting.jumps import JumpFit
from gpsample.engine.gp.fitting.precise import PreciseFitter, tracked_tensors
from gpsample.engine.gp.fitting.sampling import HyperparameterSampler
from gpsample.engine.gp.gradient_check import disagreement
from gpsample.engine.gp.kernels.families import FAMILIES
from gpsample.engine.gp.model import KrigingAsModel, KrigingModel
from gpsample.engine.gp.record import FitRecord
from gpsample.engine.gp.settings import KrigingSettings
from gpsample.engine.models.model import WarmStart
from gpsample.engine.models.subsets import window_notice
from gpsample.engine.models.surrogate import Hints, StartError
from gpsample.engine.models.warps import Focus
from gpsample_kernels import threads_for, tracked, transformed

# Up to so many samples and inputs, the last digits of the optimum cost little.
_FEW_SAMPLES = 100
_FEW_INPUTS = 20
_LEAST_PRECISE_NUGGET = 1e-9  # below which rounding blurs those digits


@dataclass(frozen=True, eq=False)
class Kriging(KrigingSettings):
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
            "auto" does so while there are fewer than ten samples per input, and always with
            `samples`. "saas" is the sparse prior of Eriksson and Jankowiak (2021), for many inputs
            of which few matter. It has 16 `samples` by default.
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
        samples: Makes the model fully Bayesian: a mixture over so many draws of the
            hyperparameters from their posterior, by Hamiltonian Monte Carlo.

    Example:
        >>> x = torch.rand(20, 2)
        >>> y = torch.stack([x.square().sum(-1), x.prod(-1)])  # two outputs, fitted as a batch
        >>> model = gs.Kriging("matern52").fit(x, y)
        >>> mean, std = model.predict(x[:5])  # each [2, 5]
    """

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
        """Return the model of `x` [..., n, d] and `y` [..., n], in float64 on the device of `x`.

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
        warm = _read_start(start)
        if start is None and not optimize:
            raise InputError("optimize=False needs start=, the model to take hyperparameters from.")
        if noise is not None and not self.takes_noise:
            raise InputError("Known noise needs objective='likelihood'.")

        # The tensors must be ordinary ones even in inference mode, as the search takes gradients.
        grad_enabled = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(grad_enabled), threads_for():
            data = self._read(x, y, mask=mask, noise=noise).with_widths(widths)
            slopes = None
            if levels is not None:
                self.check_levels(with_gradients=gradients is not None)
                data, level_count = data.with_levels(levels, level_count)
            elif gradients is not None:
                data, slopes = self._with_gradients(data, gradients, focus=focus, warn=warn)

        window = self._window_for_data(data, plain=slopes is None and levels is None, warn=warn)
        fitter = self._fitter(data, window, focus)
        if fitter.interpolates and data.designs is not None and noise is None:
            _warn_of_repeats(int(data.used.sum() - data.designs.mask.sum()))
        is_differentiated = bool(tracked_tensors(fitter, data))
        if self.samples:
            return self._fit_ensemble(fitter, data, warm, optimize=optimize, restart=restart)
        if precise or is_differentiated:
            fitter = PreciseFitter(**vars(fitter))
        elif precise is None and optimize and self._is_cheap_to_polish(data):
            fitter = PreciseFitter(**vars(fitter), least_nugget=_LEAST_PRECISE_NUGGET)

        with threads_for(data.y.numel() * data.y.shape[-1] + self.starts * data.x.numel()):
            if data.levels is not None and level_count is not None:
                record = fitter.run_levels(data, level_count, warm, optimize, restart)
            else:
                record = fitter.run(data, warm, optimize, restart)
            must_be_smooth = self._has_known_prior or is_differentiated or transformed()
            if self.follows_jumps and jumps is not False and not must_be_smooth:
                record = JumpFit(
                    fit=self._smooth_fit(window),
                    fit_exact=self._smooth_fit(None),
                    smooth=record,
                    data=data,
                    gradients=slopes,
                    focus=focus,
                    start=warm,
                    search_all=jumps or (optimize and restart),
                ).model()
            if warn and levels is None and self.lengthscale is None and not transformed():
                _warn_if_uninformative(record)
        return KrigingModel(record)

    def learn(self, data: Dataset, hints: Hints) -> KrigingAsModel:
        """Return the model [k, b] that `fit` gives for a dataset, whose tasks are fidelities."""
        settings = replace(self, window=hints.window) if hints.window else self
        if self._has_known_prior:
            settings = replace(
                settings,
                mean=per_output(self.mean, "mean", data.names, hints.goal),
                process_std=per_output(self.process_std, "process_std", data.names, hints.goal),
            )
        model = settings.fit(
            data.x,
            data.outputs,
            mask=data.outputs.isfinite(),
            start=hints.start,
            optimize=hints.optimize,
            restart=hints.restart,
            warn=False,
            noise=data.noise,
            focus=hints.focus,
            gradients=data.gradients,
            levels=data.task,
            level_count=data.tasks,
            precise=False,
            jumps=True if hints.batched else None,
            widths=data.widths,
        )
        return KrigingAsModel(model.record)

    # The data

    def _read(
        self, x: Values, y: Values, *, mask: Values | None, noise: Values | None
    ) -> Observations:
        """The checked observations, with what the settings know of the prior."""
        # A repeat that is differentiated can move away from its design, unless that is singular.
        merge = not tracked(x) or self._interpolates
        data = Observations.read(x, y, mask=mask, noise=noise, merge=merge)
        if isinstance(self.mean, str | Mapping) or isinstance(self.process_std, Mapping):
            raise InputError("Only a study knows names; give mean as a number or a function of x.")
        return data._replace(known=KnownPrior.read(self.mean, self.process_std, data.x))

    def _with_gradients(
        self, data: Observations, gradients: Values, *, focus: Focus | None, warn: bool
    ) -> tuple[Observations, Tensor | None]:
        """The `data` with the `gradients`, and those as a tensor [..., n, d].

        If it may `warn`, gradients that the values contradict are left out, and the tensor is None.
        """
        self.check_gradients()
        slopes = read_gradients(gradients, data.x.shape, data.x.device)
        enhanced = data.with_gradients(slopes, focus)
        if warn:
            fit_values = partial(Kriging(warp="auto").fit, precise=False)
            with computing():
                warning = disagreement(
                    fit_values, data.x.detach(), data.results.detach(), slopes.detach()
                )
            if warning:
                errors.warn(warning)
                return data, None
        return enhanced, slopes

    def _window_for_data(self, data: Observations, *, plain: bool, warn: bool) -> int | None:
        """The window's size, or None for an exact model. A model that is too large is refused."""
        designs = data.design_count
        window = self.window_for(designs, dim=data.x.shape[-1], plain=plain)
        entries = data.y.shape[:-1].numel()
        limits.require_model(entries, designs, data.x.device, window is None)
        if warn and window and self.window is None:
            errors.warn(window_notice(designs, window))
        return window

    # The fitters

    def _fitter(self, data: Observations, window: int | None, focus: Focus | None) -> Fitter:
        """The ordinary fitter, with the fixed hyperparameters as tensors that suit the `data`."""
        nugget: Any = self.nugget
        if not isinstance(nugget, str):
            nugget = per_entry(nugget, "nugget", data.y.shape[:-1], data.y.device)
        return Fitter(
            kernel=self.kernel,
            trend=self.trend,
            nugget=nugget,
            log_lengthscale=_log_lengthscale(self.lengthscale, data.x),
            objective=self.objective,
            prior=self.prior if self.prior != "saas" else True,
            starts=self.starts,
            robust=self.robust,
            warp=self.warp,
            interpolates=self._interpolates,
            window=window,
            focus=focus,
            fit_pilot=_PILOT._fit_within,
            fit_noise=_NOISE_SURFACE._fit_within,
        )

    def _fit_ensemble(
        self,
        fitter: Fitter,
        data: Observations,
        start: WarmStart | None,
        *,
        optimize: bool,
        restart: bool,
    ) -> KrigingModel:
        """The fully Bayesian model. Only a full search looks for the likeliest kernel and warp."""
        assert self.samples is not None
        if transformed() or (optimize and tracked_tensors(fitter, data)):
            raise InputError(
                "Drawn hyperparameters have no derivative in the data or the settings; detach "
                "those, or keep the draws with start= and optimize=False."
            )
        members = data.y.shape[:-1].numel() * self.samples
        limits.require_model(members, data.design_count, data.x.device, exact=True)
        with threads_for(members * data.y.shape[-1] ** 2):
            searches = start is None or (optimize and restart)
            sampler = HyperparameterSampler(
                record=fitter.run(data, start, optimize=searches, restart=searches),
                family=FAMILIES[self.kernel],
                settings=fitter.prior_settings,
                prior=self.prior,
                count=self.samples,
            )
            return KrigingModel(sampler.run(start, optimize, restart))

    def _fit_within(self, x: Tensor, y: Tensor, **arguments: Any) -> FitRecord:
        """The record of a `fit` that is a step of another, and so needs no last digits."""
        return self.fit(x, y, precise=False, **arguments).record

    def _smooth_fit(self, window: int | None) -> Callable[..., FitRecord]:
        """A quiet `_fit_within` with this `window`, which looks for no jump."""
        settings = self if window == self.window else replace(self, window=window)
        return partial(settings._fit_within, warn=False, jumps=False)

    def _is_cheap_to_polish(self, data: Observations) -> bool:
        is_small = data.design_count <= _FEW_SAMPLES and data.x.shape[-1] <= _FEW_INPUTS
        return is_small and self.objective == "likelihood"

    @property
    def _interpolates(self) -> bool:
        """Whether the nugget is fixed at 0. Under a transform its value cannot be looked at."""
        if isinstance(self.nugget, str) or transformed():
            return False
        return not as_tensor(self.nugget, "nugget").any()


class Branching(Kriging):
    """Kriging that follows a jump whatever its kernel."""

    @property
    def follows_jumps(self) -> bool:
        return True


_PILOT = Kriging("matern52", warp="auto", starts=2)  # the small model that chooses a warp
_NOISE_SURFACE = Kriging("matern52", starts=1)


def _read_start(start: Any) -> WarmStart | None:
    """The hyperparameters in `start`, which is a model, its record, those themselves or None."""
    if getattr(start, "space", None) is not None:
        raise InputError("start must come from Kriging.fit; a study's model is in other units.")
    if isinstance(start, KrigingModel):
        start = start.record
    warm = getattr(start, "warm_start", start)
    if not isinstance(warm, WarmStart | None):
        raise StartError("start must be a model fitted with the same kernel, inputs and batch.")
    return warm


def _log_lengthscale(lengthscale: Values | None, x: Tensor) -> Tensor | None:
    """The logarithm [..., d] of any fixed `lengthscale`, for the samples `x` [..., n, d]."""
    if lengthscale is None:
        return None
    lengths = as_tensor(lengthscale, "lengthscale", x.device)
    lengths = require_positive(lengths.nan_to_num(nan=-1, posinf=math.inf), "lengthscale")
    shape = (*x.shape[:-2], x.shape[-1])
    try:
        return lengths.log().expand(shape)
    except RuntimeError:
        raise InputError(
            f"lengthscale must be a number or have shape {list(shape)}, one for each input, "
            f"not {list(lengths.shape)}."
        ) from None


def _warn_of_repeats(count: int) -> None:
    errors.warn(
        f"An interpolating model cannot use repeated points ({count} here), so their "
        "outputs are averaged; use nugget='auto' to treat the differences as noise."
    )


def _warn_if_uninformative(record: FitRecord) -> None:
    count = int(record.process.uninformative.sum())
    if count:
        where = f" in {count} batch entries" if record.batch_shape else ""
        errors.warn(
            f"The fit is no more likely than uncorrelated data{where}, so it predicts little "
            "but its trend; add samples, some of them close to existing ones."
        )

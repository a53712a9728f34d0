"""The settings of a Kriging model, and the checks of them and of the data before a fit."""

import math
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, Literal

import torch

from gpsample.core import CPU, Values, as_tensor, computing, errors, limits, options
from gpsample.core.errors import InputError, unknown
from gpsample.models import Focus, Hints, StartError, Surrogate, WarmStart, window_notice
from gpsample.models.kriging.data import Data
from gpsample.models.kriging.data.derivatives import read_gradients
from gpsample.models.kriging.data.trends import DEGREES, term_count
from gpsample.models.kriging.fitting.procedure import Procedure
from gpsample.models.kriging.gradient_check import disagreement
from gpsample.models.kriging.kernels import FAMILIES, Enhanced
from gpsample.models.kriging.model import KrigingModel
from gpsample.question import Dataset, Space
from gpsample_kernels import threads_for

KERNELS = [*FAMILIES, "flexible"]
_OBJECTIVES = ("likelihood", "loo", "variogram")

_USUAL_WINDOW = 100


@dataclass(frozen=True, eq=False)
class Kriging(Surrogate):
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
            name = "window, if not 'auto' or None,"
            size = options.whole(self.window, name, 3, limits.MOST_WINDOW)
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
        if getattr(start, "space", None) is not None:
            raise InputError("start must come from Kriging.fit; a study's model is in other units.")
        warm = getattr(start, "warm_start", start)
        if not isinstance(warm, WarmStart | None):
            raise StartError("start must be a model fitted with the same kernel, inputs and batch.")
        if start is None and not optimize:
            raise InputError("optimize=False needs start=, the model to take hyperparameters from.")
        if noise is not None and not self.takes_noise:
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
        plain = gradients is None and levels is None
        size = self.window_for(data.distinct, data.x.shape[-1], plain)
        limits.require_model(data.y.shape[:-1].numel(), data.distinct, data.x.device, size is None)
        if warn and size and self.window is None:
            errors.warn(window_notice(data.distinct, size))
        procedure = self._procedure(size, focus)
        with threads_for(data.y.numel() * data.y.shape[-1] + self.starts * data.x.numel()):
            if data.levels is not None and level_count is not None:
                return procedure.run_levels(data, level_count, warm, optimize, restart)
            model = procedure.run(data, warm, optimize, restart)
        if warn and self.lengthscale is None and model.uninformative.any():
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
        return settings.fit(data.x, data.outputs, mask=data.outputs.isfinite(), **given)

    @property
    def warps(self) -> bool:
        """Whether it may warp an output."""
        return self.warp is not None

    @property
    def takes_noise(self) -> bool:
        """Whether it can use the known std of a result."""
        return self.objective == "likelihood"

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
        """These settings for inputs in the unit cube of `space`, instead of its own units."""
        if self.lengthscale is None:
            return self
        given = as_tensor(self.lengthscale, "lengthscale", CPU)
        if given.shape not in ((), (1,), (space.dim,)):
            raise InputError(
                f"lengthscale must be one number or {space.dim}, not {given.tolist()}."
            )
        widths = space.stretch(given.new_ones(len(space.axes)))
        return replace(self, lengthscale=(given / widths)[space.axes])

    def _procedure(self, window: int | None, focus: Focus | None) -> Procedure:
        settings = {field.name: getattr(self, field.name) for field in fields(Kriging)}
        pilot, noise = Kriging("matern52", warp="auto", starts=2), Kriging("matern52", starts=1)
        settings.update(window=window, focus=focus, fit_pilot=pilot.fit, fit_noise=noise.fit)
        return Procedure(**settings)

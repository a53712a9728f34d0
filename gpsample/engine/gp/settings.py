"""The settings of a Kriging model: which go together, and what data they can take."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, Self

import torch
from torch import Tensor

from gpsample.core import CPU, Values, as_tensor, limits, options
from gpsample.core.arrays import detached
from gpsample.core.errors import InputError, unknown
from gpsample.engine.data.cube import UserSpace
from gpsample.engine.gp.by_output import per_output
from gpsample.engine.gp.data.known import PerOutput, require_positive
from gpsample.engine.gp.data.trends import DEGREES, term_count
from gpsample.engine.gp.kernels.enhanced import Enhanced
from gpsample.engine.gp.kernels.families import FAMILIES
from gpsample.engine.models.surrogate import Surrogate
from gpsample_kernels import tracked

KERNELS = [*FAMILIES, "flexible"]

_OBJECTIVES = ("likelihood", "loo", "variogram")
_SMALLEST_WINDOW = 3
_USUAL_WINDOW = 100
_USUAL_DRAWS = 16
_MOST_DRAWS = 4096


@dataclass(frozen=True, eq=False)
class KrigingSettings(Surrogate):
    """The checked settings of `Kriging`, which documents them and adds the fit."""

    kernel: Any = "auto"
    trend: str = "constant"
    nugget: float | Tensor | Literal["auto", "evident"] = "auto"
    lengthscale: Values | None = None
    _: KW_ONLY
    objective: str = "likelihood"
    prior: bool | Literal["auto", "saas"] = "auto"
    starts: int = 3
    robust: bool = False
    warp: Literal["auto"] | None = None
    window: int | Literal["auto"] | None = None
    mean: Any = None
    process_std: Any = None
    samples: int | None = None

    def __post_init__(self) -> None:
        self._check_each()
        self._check_together()
        if self.window not in (None, "auto"):
            self._check_window()
        if self._has_known_prior:
            self._check_known_prior()
        if self.prior == "saas" and self.samples is None:
            object.__setattr__(self, "samples", _USUAL_DRAWS)
        if self.samples is not None:
            self._check_sampling()

    # What a study asks of its surrogate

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
        """The size of the moving window if the settings give one, and otherwise None."""
        return self.window if isinstance(self.window, int) else None

    def fewest_samples(self, dim: int) -> int:
        """Return how many samples a fit in `dim` inputs needs: one for each term of the trend."""
        return term_count(DEGREES[self.trend], dim)

    def window_for(self, samples: int, dim: int, plain: bool = True) -> int | None:
        """Return the window's size for so many distinct `samples`, or None for an exact model.

        Samples are `plain` if they have no gradients and no levels of fidelity.
        """
        terms = self.fewest_samples(dim)
        if isinstance(self.window, int):
            if self.window <= terms:
                raise InputError(
                    f"The trend has {terms} terms in {dim} inputs, which a window of {self.window} "
                    "samples cannot fit; widen it, or choose a simpler trend."
                )
            return self.window if samples > self.window else None

        most_exact = limits.SLOW_EXACT if self.window == "auto" else limits.MOST_EXACT
        is_ordinary = not (self._has_known_prior or self.samples)
        allows_window = plain and is_ordinary and isinstance(self.kernel, str)
        if samples > most_exact and allows_window and 2 * terms <= limits.MOST_WINDOW:
            return max(_USUAL_WINDOW, 2 * terms)
        return None

    def check_gradients(self) -> None:
        """Raise an `InputError` unless these settings can take gradients."""
        Enhanced.named(self.kernel)  # which refuses a kernel that it has no derivatives of
        if self.samples:
            raise InputError("Gradients cannot be used with drawn hyperparameters, as by samples=.")
        if self._has_known_prior:
            raise InputError("Gradients cannot be used with a known mean or process_std.")
        if self.objective != "likelihood":
            raise InputError("Gradients need objective='likelihood'.")
        if isinstance(self.window, int):
            raise InputError("Gradients cannot be used with a moving window; leave out window=.")

    def check_levels(self, with_gradients: bool = False) -> None:
        """Raise an `InputError` unless these settings can take several fidelities."""
        if self._has_known_prior:
            raise InputError("Several fidelities cannot have a known mean or process_std.")
        if self.samples:
            raise InputError(
                "Several fidelities cannot have drawn hyperparameters, as by samples=."
            )
        if with_gradients:
            raise InputError("Gradients cannot be used together with several fidelities.")
        if isinstance(self.window, int):
            raise InputError("Several fidelities cannot have a moving window; leave out window=.")
        if self.kernel not in KERNELS or self.trend != "constant" or self.objective != "likelihood":
            raise InputError(
                "Several fidelities need a built-in kernel, the constant trend and the likelihood."
            )

    def check_outputs(self, names: Sequence[str], goal: Sequence[str]) -> None:
        """Raise an `InputError` unless `mean` and `process_std` are plainly of these outputs."""
        for name in ("mean", "process_std"):
            setting = getattr(self, name)
            per_output(setting, name, outputs=names, goal=goal)  # which refuses an ambiguous one
            if isinstance(setting, Mapping):
                strangers = [output for output in setting if output not in names]
                if strangers:
                    raise unknown(f"output in {name}", strangers[0], names)

    def for_unit_cube(self, space: UserSpace) -> Self:
        """Return these settings for inputs in the unit cube of `space`, and not in its units."""
        settings = detached(self) if tracked(*vars(self).values()) else self
        if isinstance(self.mean, str | Mapping) or callable(self.mean):
            settings = replace(settings, mean=space.mean_on_cube(self.mean))
        if self.lengthscale is None:
            return settings
        lengthscale = as_tensor(self.lengthscale, "lengthscale", CPU).detach()
        if lengthscale.shape not in ((), (1,), (space.dim,)):
            raise InputError(
                f"lengthscale must be one number or {space.dim}, not {lengthscale.tolist()}."
            )
        widths = space.stretch(lengthscale.new_ones(len(space.axes)))
        return replace(settings, lengthscale=(lengthscale / widths)[list(space.axes)])

    # The checks of the settings themselves

    @property
    def _has_known_prior(self) -> bool:
        return self.mean is not None or self.process_std is not None

    def _check_each(self) -> None:
        """Refuse a setting whose value means nothing."""
        if not isinstance(self.kernel, str | torch.nn.Module):
            raise InputError(f"kernel must be a name or a gpytorch kernel, not {self.kernel!r}.")
        if isinstance(self.kernel, str) and self.kernel not in KERNELS:
            raise unknown("kernel", self.kernel, KERNELS)
        if self.trend not in DEGREES:
            raise unknown("trend", self.trend, DEGREES)
        if self.objective not in _OBJECTIVES:
            raise unknown("objective", self.objective, _OBJECTIVES)
        if hasattr(self.nugget, "shape") or isinstance(self.nugget, list):
            nuggets = as_tensor(self.nugget, "nugget").nan_to_num(nan=-1)  # so that NaN is refused
            require_positive(nuggets, "nugget", zero=True)
        elif self.nugget not in ("auto", "evident"):
            options.real(self.nugget, "nugget, if not 'auto' or 'evident',", least=0)
        if self.prior not in ("auto", "saas"):
            options.flag(self.prior, "prior, if not 'auto' or 'saas',")
        options.whole(self.starts, "starts")
        options.flag(self.robust, "robust")
        if self.warp not in (None, "auto"):
            raise InputError(f"warp must be 'auto' or None, not {self.warp!r}.")

    def _check_together(self) -> None:
        """Refuse settings that exclude each other."""
        if self.lengthscale is not None and not isinstance(self.kernel, str):
            raise InputError("lengthscale cannot go with a gpytorch kernel; set it on the kernel.")
        if self.robust and self.trend != "constant":
            raise InputError(f"robust=True needs the constant trend, not {self.trend!r}.")
        if self.warp and self.objective != "likelihood":
            raise InputError("warp='auto' chooses by the likelihood, so it needs that objective.")
        if self.kernel == "flexible" and self.objective == "variogram":
            raise InputError("A variogram needs a stationary kernel, so not the flexible one.")
        if self.kernel == "flexible" and self.lengthscale is not None:
            raise InputError("lengthscale cannot be fixed with the flexible kernel; name another.")

    def _check_window(self) -> None:
        """Refuse a window's size that cannot be used, and keep any other as an `int`."""
        name = "window, if not 'auto' or None,"
        size = options.whole(self.window, name, least=_SMALLEST_WINDOW, most=limits.MOST_WINDOW)
        object.__setattr__(self, "window", size)
        if not isinstance(self.kernel, str):
            raise InputError("A window needs a built-in kernel, whose lengthscales it goes by.")

    def _check_sampling(self) -> None:
        """Refuse what cannot go with `samples`, and keep their number as an `int`."""
        count = options.whole(self.samples, "samples", least=2, most=_MOST_DRAWS)
        object.__setattr__(self, "samples", count)
        is_set = {
            "the flexible kernel": self.kernel == "flexible",
            "a gpytorch kernel": not isinstance(self.kernel, str),
            f"objective={self.objective!r}": self.objective != "likelihood",
            "robust=True": self.robust,
            "a window": isinstance(self.window, int),
            "a fixed lengthscale": self.prior == "saas" and self.lengthscale is not None,
        }
        clashes = [words for words in is_set if is_set[words]]
        if clashes:
            setting = "prior='saas'" if self.prior == "saas" else "samples="
            raise InputError(f"{setting} cannot go with {clashes[0]}; leave one of them out.")

    def _check_known_prior(self) -> None:
        """Refuse what cannot go with a `mean` or a `process_std`, and a σ that is not positive."""
        is_set = {"warp": self.warp, "robust": self.robust, "window": isinstance(self.window, int)}
        clashes = [name for name in is_set if is_set[name]]
        if clashes:
            raise InputError(f"mean and process_std cannot go with {clashes[0]}=; leave that out.")
        if self.process_std is None:
            return
        is_by_name = isinstance(self.process_std, Mapping)
        for std in self.process_std.values() if is_by_name else [self.process_std]:
            if std is not None and not isinstance(std, PerOutput):
                require_positive(as_tensor(std, "process_std"), "process_std")
        if self.kernel == "flexible" or self.objective != "likelihood":
            raise InputError("process_std needs the likelihood, and a kernel other than flexible.")

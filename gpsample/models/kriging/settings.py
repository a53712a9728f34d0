"""The settings of a Kriging model, and how they become a fitted one."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from gpsample.core import errors, options
from gpsample.core.arrays import CPU, Values, as_tensor, autograd_allowed
from gpsample.core.errors import InputError, unknown
from gpsample.models.kriging.fitting import Search
from gpsample.models.kriging.kernels import FAMILIES, Box, Family
from gpsample.models.kriging.model import KrigingModel
from gpsample.models.kriging.samples import Samples
from gpsample.models.kriging.trends import DEGREES, term_count
from gpsample.question.space import Space
from gpsample_kernels import likelihood

_OBJECTIVES = {"likelihood": likelihood.log_likelihood, "loo": likelihood.loo_accuracy}

# Rounding disturbs the eigenvalues of an n × n correlation matrix in proportion to n. The search
# needs this much on the diagonal, per sample, to factorise at all and to see a smooth likelihood.
_LEAST_TO_FACTORISE, _LEAST_FITTED_NUGGET = 4e-15, 1e-13
_LARGEST_NUGGET = 1e3
# Of the prior on ln(nugget) about its least value. Noise of 1% must gain 10 in log-likelihood.
_NOISE_PRECISION = 0.08


class WarmStart(NamedTuple):
    """All that a later fit needs of a `KrigingModel`."""

    optima: Tensor
    choice: Tensor


@dataclass(frozen=True, eq=False)
class Kriging:
    """Universal Kriging: a polynomial trend plus a Gaussian process (Sasena 2002, ch. 3).

    Args:
        kernel: "gaussian", "matern52", "matern32", "exponential", "rational", "power-exponential"
            or a gpytorch kernel. "auto" is the likelier of the first two in each batch entry, and
            "any" tries "rational" too.
        trend: "constant", "linear" or "quadratic".
        nugget: The noise variance as a share of the process variance. "auto" fits it, "evident"
            does so with a prior that favours none, and 0 interpolates with the least jitter.
        lengthscale: Fixes the lengthscales: a number or [..., d], in the inputs' own units.
        objective: "likelihood" to maximise it, or "loo" to minimise the leave-one-out error.
        prior: Whether to add the lengthscale prior of Hvarfner et al. (2024) to the objective.
            "auto" does so while there are fewer than ten samples per input.
        starts: The number of starting points that are optimised together.
        robust: Whether a constant trend is a median, not a least-squares mean. Far from the samples
            the model then returns to the level of a flat background, whatever peaks stand on it.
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

    def __post_init__(self) -> None:
        if isinstance(self.kernel, str):
            if self.kernel not in FAMILIES:
                raise unknown("kernel", self.kernel, FAMILIES)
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
    ) -> KrigingModel:
        """Fit a model to `x` [..., n, d] and `y` [..., n], in float64 on the device of `x`.

        Batch dimensions broadcast, and each entry gets its own hyperparameters.

        Args:
            mask: [..., n], false for samples to leave out, so that entries can differ in size.
            start: An earlier fit with the same settings, to start the search from.
            optimize: False keeps the hyperparameters of `start`, and only factorises.
            restart: False climbs from `start` alone, with its kernel: several times faster.
            warn: Whether to warn of a fit that is no better than uncorrelated data.
        """
        if start is None and not optimize:
            raise InputError("optimize=False needs start=, the model to take hyperparameters from.")
        with autograd_allowed():
            samples = Samples.read(x, y, mask, DEGREES[self.trend], merge_repeats=self.nugget == 0)
            family = self._family(samples.x)
            box = self._box(family, samples)
            warm = None if start is None else _warm_start(start, box)
            if start is not None and not optimize:
                optima, choice = start.optima, start.choice
            elif start is not None and warm is not None and not restart:
                optima, choice = self._follow(start, family, samples, box, warm)
            else:
                optima, choice = self._search(family, samples, box, warm)
        choice = choice.where(choice >= 0, 0 if start is None else start.choice)

        chosen = optima.take_along_dim(choice[..., None, None], -2)[..., 0, :]
        theta, nugget = chosen[..., :-1], chosen[..., -1].exp()
        if not isinstance(self.nugget, str):
            nugget = torch.full_like(nugget, self.nugget)
        if self.lengthscale is not None:  # put back the user's tensor, so that gradients reach it
            fixed = self._log_lengthscale(samples)
            theta = torch.cat([fixed, theta[..., fixed.shape[-1] :]], -1)
        model = KrigingModel.factorise(
            family.narrowed(theta), theta, nugget, samples, optima, choice
        )
        if warn and self.lengthscale is None and model.uninformative.any():
            where = f" in {int(model.uninformative.sum())} batch entries" if choice.ndim else ""
            errors.warn(
                f"The fit is no more likely than uncorrelated data{where}, so it predicts little "
                "but its trend; add samples, some of them close to existing ones."
            )
        return model.with_median_level() if self.robust else model

    def fewest_samples(self, dim: int) -> int:
        """How many samples a fit in `dim` inputs needs: one for each term of the trend."""
        return term_count(DEGREES[self.trend], dim)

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

    def _family(self, x: Tensor) -> Family:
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
        count, dim = samples.system().count[..., None], samples.x.shape[-1]
        if isinstance(self.nugget, str):
            least = (_LEAST_FITTED_NUGGET * count).log()
            box = family.box(samples.span).append(least, least, math.log(_LARGEST_NUGGET))
        else:
            least = (_LEAST_TO_FACTORISE * count).clamp_min(self.nugget).log()
            box = family.box(samples.span).append(least, least, least)

        centre, pinned = (
            box.centre.clone(),
            samples.flat[..., None, None].expand_as(box.low).clone(),
        )
        if self.lengthscale is not None:
            centre[..., :dim] = self._log_lengthscale(samples)[..., None, :]
            pinned[..., :dim] = True
        with_prior = (count < 10 * dim)[..., None] if self.prior == "auto" else self.prior
        low, high = centre.where(pinned, box.low), centre.where(pinned, box.high)
        precision = box.precision * with_prior
        precision[..., -1] = _NOISE_PRECISION if self.nugget == "evident" else 0
        return Box(centre, low, high, precision, box.is_length)

    def _follow(
        self,
        start: KrigingModel | WarmStart,
        family: Family,
        samples: Samples,
        box: Box,
        warm: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Like `_search`, but only the variant that `start` chose moves, to the nearest optimum."""
        index = start.choice[..., None, None].expand_as(warm[..., :1, :])
        own = Box(*(field.gather(-2, index) for field in box))
        used = family.narrowed(warm.gather(-2, index)[..., :-1])
        search = Search.over(used, _OBJECTIVES[self.objective], samples.system(), own)
        moved, loss = search.follow(warm.gather(-2, index).view_as(search.box.low))
        optima = warm.scatter(-2, index, moved.view_as(index))
        if (sound := loss.view_as(start.choice).isfinite() | samples.flat).all():
            return optima, start.choice
        fresh, choice = self._search(family, samples, box, warm)
        return optima.where(sound[..., None, None], fresh), start.choice.where(sound, choice)

    def _search(
        self, family: Family, samples: Samples, box: Box, warm: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Each variant's best parameters [..., v, p], and the best variant [...], or −1."""
        if box.low.shape[-2] == 1 and torch.equal(box.low, box.high):
            return box.low, torch.zeros_like(samples.flat, dtype=torch.long)
        search = Search.over(family, _OBJECTIVES[self.objective], samples.system(), box)
        optima, loss = search.run(
            self.starts, warm if warm is None else warm.view_as(search.box.low)
        )
        least, choice = loss.view(box.low.shape[:-1]).min(-1)
        failed = ~least.isfinite() & ~samples.flat
        if failed.any():
            kept = "default" if warm is None else "last good"
            errors.warn(f"The fit failed from every start, so it keeps the {kept} hyperparameters.")
        fallback = box.centre if warm is None else warm
        optima = fallback.where(failed[..., None, None], optima.view_as(box.low))
        return optima, choice.masked_fill(failed, -1)


def _warm_start(start: KrigingModel | WarmStart, box: Box) -> Tensor:
    if not isinstance(start, KrigingModel | WarmStart) or start.optima.shape != box.low.shape:
        raise InputError("start must be a model fitted with the same kernel, inputs and batch.")
    if getattr(start, "space", None) is not None:
        raise InputError("start must come from Kriging.fit; a study's model is in other units.")
    return start.optima.to(box.low).clamp(box.low, box.high)

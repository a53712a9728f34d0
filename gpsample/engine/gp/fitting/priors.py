"""The bounds and the prior of a fit's whole parameter vector: the kernel's, ln σ² and ln(nugget).

The letters are v variants of the kernel, p parameters and d inputs.
"""

import math
from typing import Literal, NamedTuple

from torch import Tensor

from gpsample.engine.data.spread import BARELY
from gpsample.engine.gp.data.samples import Samples
from gpsample.engine.gp.data.system import LEAST_TO_FACTORISE
from gpsample.engine.gp.fitting.classical import fixed_at_quadratic
from gpsample.engine.gp.fitting.objectives import nugget_places
from gpsample.engine.gp.kernels.families import Hyperprior, Kernel
from gpsample.engine.gp.kernels.flexible import FLEXIBLE, RADIAL_VARIANTS
from gpsample_kernels import transformed

# Per sample. With less, the likelihood is not smooth. The flexible kernel takes less all the same,
# as its fits of smooth functions are limited by nothing else.
_LEAST_FITTED_NUGGET = 1e-13
_LARGEST_NUGGET = 1e3

# Of the prior on ln(nugget) about its least value. Noise of 1% must gain 10 in log-likelihood
# to be evident, and 2 for the flexible kernel, which would otherwise take detail for noise.
_EVIDENT_NOISE_PRECISION = 0.08
_FLEXIBLE_NOISE_PRECISION = 0.01

# The bounds on ln σ², for standardised outputs.
_LEAST_LOG_VARIANCE = -20
_LARGEST_LOG_VARIANCE = 30
_DISCREPANCY_PRECISION = 0.05  # on ln σ² of a level's δ, which a few results could drive to nothing

_SAMPLES_PER_INPUT = 10  # from which prior="auto" leaves the lengthscales to the likelihood alone

# Of the prior's lengthscale, for an input that has barely moved. Close samples give a slope and a
# curvature, which a smooth kernel would carry twice as far as it does a value.
_BARELY_MOVED_FACTOR = 0.5


class PriorSettings(NamedTuple):
    """The settings of a `Fitter` that bound its search, or add a prior to it."""

    nugget: Tensor | Literal["auto", "evident"]
    log_lengthscale: Tensor | None
    prior: bool | Literal["auto"]
    is_flexible: bool
    window: int | None

    def hyperprior(self, family: Kernel, samples: Samples) -> Hyperprior:
        """Return the bounds and the prior [..., v, p] for a fit of `family` to the `samples`."""
        system = samples.system
        hyperprior, unmoved = _of_kernel(family, samples)
        if system.variance_is_parameter:
            hyperprior = hyperprior.append(0, low=_LEAST_LOG_VARIANCE, high=_LARGEST_LOG_VARIANCE)
        hyperprior = self._with_nugget(hyperprior, system.count[..., None])
        hyperprior = self._with_fixed_values(hyperprior, samples)
        precision = self._precision(hyperprior, family, samples, unmoved)
        hyperprior = hyperprior._replace(precision=precision)

        for place in nugget_places(family, system):  # they are treated as the values' nugget is
            for field in hyperprior.centre, hyperprior.low, hyperprior.high, hyperprior.precision:
                field[..., place] = field[..., -1]

        is_all_fitted = (
            isinstance(self.nugget, str) and system.inherited is None and samples.sigma is None
        )
        if family is FLEXIBLE and is_all_fitted:
            return fixed_at_quadratic(hyperprior, samples)
        return hyperprior

    def _with_nugget(self, hyperprior: Hyperprior, count: Tensor) -> Hyperprior:
        """The `hyperprior` with ln(nugget) appended, for `count` [..., 1] samples."""
        matrix_size = count if self.window is None else count.clamp_max(self.window)
        if isinstance(self.nugget, Tensor):
            fixed = (LEAST_TO_FACTORISE * matrix_size).maximum(self.nugget[..., None]).log()
            return hyperprior.append(fixed, low=fixed, high=fixed)
        per_sample = LEAST_TO_FACTORISE if self.is_flexible else _LEAST_FITTED_NUGGET
        least = (per_sample * matrix_size).log()
        return hyperprior.append(least, low=least, high=math.log(_LARGEST_NUGGET))

    def _with_fixed_values(self, hyperprior: Hyperprior, samples: Samples) -> Hyperprior:
        """The `hyperprior`, whose bounds meet at any lengthscales and σ that the user has fixed.

        Where the outputs are constant, everything is fixed at its default.
        """
        centre = hyperprior.centre.clone()
        is_fixed = samples.flat[..., None, None].expand_as(centre).clone()
        if self.log_lengthscale is not None:
            dim = samples.x.shape[-1]
            centre[..., :dim] = self.log_lengthscale[..., None, :]
            is_fixed[..., :dim] = True
        if samples.sigma is not None:
            sigma = samples.sigma[..., None]
            is_known = sigma.isfinite()
            centre[..., -2] = 2 * (sigma.where(is_known, samples.scale) / samples.scale).log()
            is_fixed[..., -2] |= is_known
        return hyperprior._replace(
            centre=centre,
            low=centre.where(is_fixed, hyperprior.low),
            high=centre.where(is_fixed, hyperprior.high),
        )

    def _precision(
        self, hyperprior: Hyperprior, family: Kernel, samples: Samples, unmoved: Tensor | None
    ) -> Tensor:
        """The prior's precision [..., v, p]: the kernel's where that is wanted, and the noise's."""
        system = samples.system
        is_wanted: Tensor | bool
        if self.prior == "auto":
            is_wanted = system.count[..., None, None] < _SAMPLES_PER_INPUT * samples.x.shape[-1]
        else:
            is_wanted = self.prior
        of_kernel = hyperprior.precision
        precision = of_kernel * is_wanted
        if unmoved is not None:
            precision = of_kernel.where(family.lengths_of(unmoved, hyperprior), precision)
        if family is FLEXIBLE:  # the ANOVA kernel has too many parameters to do without
            precision[..., RADIAL_VARIANTS:, :] = of_kernel[..., RADIAL_VARIANTS:, :]

        if isinstance(self.nugget, str) and self.nugget == "evident":
            precision[..., -1] = _EVIDENT_NOISE_PRECISION
        else:
            precision[..., -1] = _FLEXIBLE_NOISE_PRECISION if self.is_flexible else 0
        if system.inherited is not None:
            precision[..., -2] = _DISCREPANCY_PRECISION
        return precision


def _of_kernel(family: Kernel, samples: Samples) -> tuple[Hyperprior, Tensor | None]:
    """The hyperprior of the kernel alone, and the inputs [..., d] that have barely moved, if any.

    The likelihood says nothing of the rest of such an input's range, so that keeps its prior.
    """
    low = samples.x.amin(-2)
    high = samples.x.amax(-2)
    extent = high - low
    middle = (low + high) / 2
    unmoved = extent <= BARELY * samples.span
    if not (transformed() or unmoved.any()):
        return family.hyperprior(samples.span, middle), None
    span = samples.span.where(~unmoved | (extent == 0), _BARELY_MOVED_FACTOR * samples.span)
    return family.keeping_relevant(family.hyperprior(span, middle), unmoved), unmoved

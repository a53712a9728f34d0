"""Where a fit looks for its hyperparameters, and what it believes of them beforehand."""

import math
from typing import Literal, NamedTuple

from torch import Tensor

from gpsample.engine.data.spread import BARELY
from gpsample.engine.gp.data import LEAST_TO_FACTORISE, Samples
from gpsample.engine.gp.fitting.classical import with_quadratics
from gpsample.engine.gp.kernels import FLEXIBLE, RADIAL_VARIANTS, Box, Kernel
from gpsample_kernels import transformed

# Per sample. With less, the likelihood is not smooth. The flexible kernel takes less all the same,
# as its fits of smooth functions are limited by nothing else.
_LEAST_FITTED_NUGGET = 1e-13
_LARGEST_NUGGET = 1e3
# Of the prior on ln(nugget) about its least value. Noise of 1% must gain 10 in log-likelihood
# to be evident, and 2 for the flexible kernel, which would otherwise take detail for noise.
_NOISE_PRECISION, _FLEXIBLE_PRECISION = 0.08, 0.01
_DISCREPANCY_PRECISION = 0.05  # on ln σ² of a level's δ, which a few results could drive to nothing
# Of the prior's lengthscale, for an input that has barely moved. Close samples give a slope and a
# curvature, which a smooth kernel would carry twice as far as it does a value.
_CLOSE_REACH = 0.5


class Ranges(NamedTuple):
    """The settings of `Kriging` that bound a search."""

    nugget: Tensor | Literal["auto", "evident"]
    prior: bool | Literal["auto"]
    flexible: bool
    window: int | None
    log_lengthscale: Tensor | None  # [..., d], if it is fixed

    def box(self, family: Kernel, samples: Samples) -> Box:
        """The bounds and prior of the kernel's parameters, any ln σ², and last ln(nugget)."""
        system, least_x, most_x = samples.system(), samples.x.amin(-2), samples.x.amax(-2)
        count, dim = system.count[..., None], samples.x.shape[-1]
        factorised = count if self.window is None else count.clamp_max(self.window)
        extent, middle = most_x - least_x, (least_x + most_x) / 2
        unmoved = extent <= BARELY * samples.span
        some_unmoved = transformed() or bool(unmoved.any())
        if some_unmoved:  # no likelihood speaks of the rest of its range, so it keeps its prior
            span = samples.span.where(~unmoved | (extent == 0), _CLOSE_REACH * samples.span)
            box = family.keeping_relevant(family.box(span, middle), unmoved)
        else:
            box = family.box(samples.span, middle)
        box = box.append(0, -20, 30) if system.has_variance else box
        if isinstance(self.nugget, str):
            floor = LEAST_TO_FACTORISE if self.flexible else _LEAST_FITTED_NUGGET
            box = box.append(least := (floor * factorised).log(), least, math.log(_LARGEST_NUGGET))
        else:
            least = (LEAST_TO_FACTORISE * factorised).maximum(self.nugget[..., None]).log()
            box = box.append(least, least, least)

        centre = box.centre.clone()
        pinned = samples.flat[..., None, None].expand_as(box.low).clone()
        if self.log_lengthscale is not None:
            centre[..., :dim] = self.log_lengthscale[..., None, :]
            pinned[..., :dim] = True
        if (sigma := samples.sigma) is not None:
            known, scale = sigma[..., None].isfinite(), samples.scale
            centre[..., -2] = 2 * (sigma[..., None].where(known, scale) / scale).log()
            pinned[..., -2] |= known
        with_prior = (count < 10 * dim)[..., None] if self.prior == "auto" else self.prior
        low, high = centre.where(pinned, box.low), centre.where(pinned, box.high)
        precision = box.precision * with_prior
        if some_unmoved:
            precision = box.precision.where(family.lengths_of(unmoved, box), precision)
        if family is FLEXIBLE:  # the ANOVA kernel has too many parameters to do without
            precision[..., RADIAL_VARIANTS:, :] = box.precision[..., RADIAL_VARIANTS:, :]
        evident = isinstance(self.nugget, str) and self.nugget == "evident"
        precision[..., -1] = _NOISE_PRECISION if evident else _FLEXIBLE_PRECISION * self.flexible
        for place in family.nuggets:  # they have the range and the prior of the values' own
            for field in centre, low, high, precision:
                field[..., place - 1 - system.has_variance] = field[..., -1]
        if system.inherited is not None:
            precision[..., -2] = _DISCREPANCY_PRECISION
        box = Box(centre, low, high, precision, box.is_length)
        free = family is FLEXIBLE and isinstance(self.nugget, str) and system.inherited is None
        return with_quadratics(box, samples) if free and samples.sigma is None else box

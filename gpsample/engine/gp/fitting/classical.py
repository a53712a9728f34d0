"""Recognising a classical design of experiments, and whether a quadratic and noise explain it.

A factorial, central composite or Box-Behnken design has so few levels that it cannot show a
lengthscale, and a kernel would take its noise for detail. A Gaussian kernel with a very long
lengthscale fits a polynomial instead (Barthelmé et al. 2023), and leaves the rest to the nugget.
"""

import itertools

import scipy  # which imports `special` on first use
import torch
from torch import Tensor

from gpsample.engine.gp.data.samples import Samples
from gpsample.engine.gp.data.trends import LEAST_VARIATION, term_count
from gpsample.engine.gp.kernels.families import Hyperprior
from gpsample.engine.gp.kernels.flexible import RADIAL_VARIANTS, variant_place

_MOST_LEVELS = 5  # of an input
_SAME_LEVEL = 1e-6  # of an input's span, within which two values are one level
_MOST_CORRELATION = 0.1  # of two inputs; a design that has lost a run is still nearly orthogonal
_MOST_DESIGNS_PER_TERM = 3
_SIGNIFICANCE = 0.01  # of the test for lack of fit
_LENGTHSCALE = 30.0  # in stds of its input
_LEAST_STD = 0.1  # of an input, as a share of its span
# Per design. The quadratic terms have a variance of about 1/ℓ⁴, and more than this would hide them.
_LARGEST_NUGGET = 0.3 / _LENGTHSCALE**4


def fixed_at_quadratic(hyperprior: Hyperprior, samples: Samples) -> Hyperprior:
    """Return the flexible kernel's `hyperprior`, fixed at a quadratic where that suits."""
    x = samples.x
    n, dim = x.shape[-2:]
    if not dim + 1 < n <= _MOST_DESIGNS_PER_TERM * term_count(2, dim):
        return hyperprior
    gaps = x.sort(dim=-2, stable=True).values.diff(dim=-2)
    steps_between_levels = (gaps > _SAME_LEVEL * samples.span[..., None, :]).sum(-2)
    has_few_levels = steps_between_levels.amax(-1) < _MOST_LEVELS
    if not has_few_levels.any():
        return hyperprior

    used = torch.ones_like(x[..., :1]) if samples.mask is None else samples.mask[..., None].to(x)
    count = used.sum(-2, keepdim=True)
    centred = (x - (x * used).sum(-2, keepdim=True) / count) * used
    std = (centred.square().sum(-2, keepdim=True) / count).clamp_min(1e-200).sqrt()
    z = (centred / std).detach()
    is_orthogonal = (z.mT @ z / count).triu(1).abs().amax((-2, -1)) < _MOST_CORRELATION
    is_classical = has_few_levels & is_orthogonal & ~samples.flat
    suits = (is_classical & _quadratic_fits(z, used[..., 0], samples))[..., None, None]

    lengthscale = _LENGTHSCALE * std.maximum(_LEAST_STD * samples.span[..., None, :])
    fixed = _long_gaussian(hyperprior, lengthscale, largest_nugget=_LARGEST_NUGGET * count[..., 0])
    return Hyperprior(*(new.where(suits, old) for new, old in zip(fixed, hyperprior, strict=True)))


def _long_gaussian(
    hyperprior: Hyperprior, lengthscale: Tensor, largest_nugget: Tensor
) -> Hyperprior:
    """The `hyperprior` with the kernel fixed at this `lengthscale` [..., 1, d], and no prior."""
    dim = lengthscale.shape[-1]
    centre = hyperprior.centre.clone()
    centre[..., :dim] = lengthscale.log()
    centre[..., :RADIAL_VARIANTS, variant_place(dim)] = 0  # so that all of them are Gaussian

    of_kernel = slice(variant_place(dim) + 1)
    low = hyperprior.low.clone()
    high = hyperprior.high.clone()
    low[..., of_kernel] = centre[..., of_kernel]
    high[..., of_kernel] = centre[..., of_kernel]
    high[..., -1] = largest_nugget.log()
    return hyperprior._replace(centre=centre, low=low, high=high, precision=torch.zeros_like(low))


def _quadratic_fits(z: Tensor, used: Tensor, samples: Samples) -> Tensor:
    """[...], true where a quadratic in the standardised inputs `z` [..., n, d] lacks no fit.

    The F-test is of the residual against the repeats' scatter. Without repeats, it is of the cubic
    terms against what they leave.
    """
    if samples.rows is None:
        scatter = scatter_freedom = 0 * used
    else:
        scatter = samples.rows.scatter.detach()
        scatter_freedom = samples.rows.spare
    root_weight = (used * (1 + scatter_freedom)).sqrt()[..., None]
    y = (samples.y - samples.shift).detach()[..., None] * root_weight
    quadratic_misfit, quadratic_rank = _least_squares(_monomials(z, 2) * root_weight, y)
    cubic_misfit, cubic_rank = _least_squares(_monomials(z, 3) * root_weight, y)

    count = used.sum(-1)
    has_repeats = scatter_freedom.sum(-1) > 0
    lack_of_fit = quadratic_misfit.where(has_repeats, quadratic_misfit - cubic_misfit)
    lack_freedom = count.where(has_repeats, cubic_rank) - quadratic_rank
    error = scatter.sum(-1).where(has_repeats, cubic_misfit)
    error_freedom = scatter_freedom.sum(-1).where(has_repeats, count - cubic_rank)
    statistic = (lack_of_fit / lack_freedom).where(lack_freedom > 0, 0) / (error / error_freedom)
    p_value = scipy.special.fdtrc(
        lack_freedom.clamp_min(1).cpu().numpy(),
        error_freedom.cpu().numpy(),
        statistic.cpu().numpy(),
    )
    return z.new_tensor(p_value) > _SIGNIFICANCE


def _monomials(z: Tensor, degree: int) -> Tensor:
    """Every product [..., n, t] of up to `degree` of the inputs `z` [..., n, d]."""
    with_ones = torch.nn.functional.pad(z, (0, 1), value=1)
    factors = list(itertools.combinations_with_replacement(range(with_ones.shape[-1]), degree))
    return with_ones[..., torch.tensor(factors, device=z.device)].prod(-1)


def _least_squares(terms: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The residual sum of squares [...] of `y` [..., n, 1], and the rank of the `terms`."""
    basis, singular_values, _ = torch.linalg.svd(terms, full_matrices=False)
    is_resolved = singular_values > LEAST_VARIATION * singular_values[..., :1]
    residual = y - basis @ (basis.mT @ y * is_resolved[..., None])
    return residual.square().sum((-2, -1)), is_resolved.sum(-1).to(y)

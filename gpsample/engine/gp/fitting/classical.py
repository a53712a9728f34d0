"""Recognising a classical design of experiments, and whether a quadratic and noise explain it.

A factorial, central composite or Box-Behnken design has so few levels that it cannot show a
lengthscale, and a kernel would take its noise for detail. A Gaussian kernel with a very long
lengthscale fits a polynomial instead (Barthelmé et al. 2023), and leaves the rest to the nugget.
"""

import itertools

import scipy  # which imports `special` on first use
import torch
from torch import Tensor

from gpsample.engine.gp.data import Samples
from gpsample.engine.gp.data.trends import term_count
from gpsample.engine.gp.kernels import RADIAL_VARIANTS, Box

_MOST_LEVELS = 5  # of an input
_MOST_CORRELATION = 0.1  # of two inputs; a design that has lost a run is still nearly orthogonal
_DESIGNS_PER_TERM = 3  # at most
_SIGNIFICANCE = 0.01
_LENGTH = 30.0  # the lengthscale, in stds of its input
# Per design. The quadratic terms have a variance of about 1/ℓ⁴, and more than this would hide them.
_LARGEST_NUGGET = 0.3 / _LENGTH**4


def with_quadratics(box: Box, samples: Samples) -> Box:
    """The flexible kernel's `box`, held at a quadratic where the design and results suit one."""
    x, (n, dim) = samples.x, samples.x.shape[-2:]
    if not dim + 1 < n <= _DESIGNS_PER_TERM * term_count(2, dim):
        return box
    steps = x.sort(dim=-2, stable=True).values.diff(dim=-2) > 1e-6 * samples.span[..., None, :]
    if not (few := steps.sum(-2).amax(-1) < _MOST_LEVELS).any():
        return box
    used = torch.ones_like(x[..., :1]) if samples.mask is None else samples.mask[..., None].to(x)
    count = used.sum(-2, keepdim=True)
    centred = (x - (x * used).sum(-2, keepdim=True) / count) * used
    std = (centred.square().sum(-2, keepdim=True) / count).clamp_min(1e-200).sqrt()
    z = (centred / std).detach()
    orthogonal = (z.mT @ z / count).triu(1).abs().amax((-2, -1)) < _MOST_CORRELATION
    chosen = few & orthogonal & ~samples.flat & _fits(z, used[..., 0], samples)

    centre, high, precision = box.centre.clone(), box.high.clone(), torch.zeros_like(box.low)
    centre[..., :dim] = (_LENGTH * std.maximum(0.1 * samples.span[..., None, :])).log()
    centre[..., :RADIAL_VARIANTS, 5 * dim] = 0  # so that all are Gaussian
    low, kernel = box.low.clone(), slice(5 * dim + 1)
    low[..., kernel] = high[..., kernel] = centre[..., kernel]
    high[..., -1] = (_LARGEST_NUGGET * count[..., 0]).log()
    held = Box(centre, low, high, precision, box.is_length)
    return Box(*(a.where(chosen[..., None, None], b) for a, b in zip(held, box, strict=True)))


def _fits(z: Tensor, used: Tensor, samples: Samples) -> Tensor:
    """[...], true where a quadratic in `z` [..., n, d] shows no lack of fit.

    The F-test is of the residual against the repeats' scatter. Without repeats, it is of the cubic
    terms against what they leave.
    """
    rows = samples.rows
    scatter, spare = (0 * used, 0 * used) if rows is None else (rows.scatter.detach(), rows.spare)
    root = (used * (1 + spare)).sqrt()[..., None]
    y = (samples.y - samples.shift).detach()[..., None] * root
    (misfit, rank), (left, full) = (_least_squares(_monomials(z, k) * root, y) for k in (2, 3))
    repeated, count = spare.sum(-1) > 0, used.sum(-1)
    tested, freedom = misfit.where(repeated, misfit - left), count.where(repeated, full) - rank
    error, spare = (
        scatter.sum(-1).where(repeated, left),
        spare.sum(-1).where(repeated, count - full),
    )
    ratio = (tested / freedom).where(freedom > 0, 0) / (error / spare)
    test = (value.cpu().numpy() for value in (freedom.clamp_min(1), spare, ratio))
    return z.new_tensor(scipy.special.fdtrc(*test)) > _SIGNIFICANCE


def _monomials(z: Tensor, degree: int) -> Tensor:
    """Every product [..., n, t] of up to `degree` of the inputs `z` [..., n, d]."""
    padded = torch.nn.functional.pad(z, (0, 1), value=1)
    factors = [*itertools.combinations_with_replacement(range(padded.shape[-1]), degree)]
    return padded[..., torch.tensor(factors, device=z.device)].prod(-1)


def _least_squares(terms: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The residual sum of squares [...] of `y` [..., n, 1], and the rank of the `terms`."""
    basis, sizes, _ = torch.linalg.svd(terms, full_matrices=False)
    kept = sizes > 1e-7 * sizes[..., :1]
    residual = y - basis @ (basis.mT @ y * kept[..., None])
    return residual.square().sum((-2, -1)), kept.sum(-1).to(y)

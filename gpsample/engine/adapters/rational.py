"""A ratio of two polynomials as the model (Crombecq et al. 2011, 6.2.2)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import InputError, Values, as_tensor, computing, options
from gpsample.engine.adapters.mean_only import MeanOnly
from gpsample.engine.adapters.unbatched import Single, UnbatchedSurrogate
from gpsample.engine.data.cube import UserSpace
from gpsample.engine.gp.data.trends import term_count
from gpsample_kernels import chebyshev, linalg
from gpsample_kernels.repeatable import median

_MOST_DEGREE, _MOST_TERMS = 16, 300
_SHARE = 0.8  # of the samples, which the coefficients must not outnumber
_RIDGES = (1e-9, 1e-5, 1e-3)  # pull the denominator towards a constant, and so clear stray poles
_ROUNDS = 4
_DIP = 0.1  # of its least value at a sample, above which the denominator must stay everywhere


class Ratio(NamedTuple):
    """shift + scale·p/q, in Chebyshev polynomials over a box."""

    degrees: tuple[int, int]  # of p and of q
    error: float  # the leave-one-out RMSE, in the outputs' units
    orders: Tensor  # [t, d]
    numerator: Tensor  # [t]
    denominator: Tensor  # [≤ t]
    low: Tensor  # [d]
    width: Tensor  # [d]
    shift: float
    scale: float

    def __call__(self, x: Tensor) -> Tensor:
        """Its values [..., m] at `x` [..., m, d]."""
        terms = chebyshev.terms(2 * (x - self.low) / self.width - 1, self.orders)
        below = terms[..., : len(self.denominator)] @ self.denominator
        return self.shift + self.scale * (terms @ self.numerator) / below


@dataclass(frozen=True)
class Rational(UnbatchedSurrogate):
    """A rational function, which suits resonances and ridges in a few inputs.

    Its degrees are those with the least leave-one-out error, among the fits whose denominator is
    proved to have no zero within the bounds. Its uncertainty is Kriging's on the same samples.

    Args:
        most_degree: The highest total degree to try. The number of samples limits it too.
        bounds: (low, high) for each input, within which there must be no pole. A study gives its
            own. They are widened to hold every sample.
    """

    most_degree: int = _MOST_DEGREE
    bounds: Values = None

    def __post_init__(self) -> None:
        options.whole(self.most_degree, "most_degree", 0, _MOST_DEGREE)

    def for_unit_cube(self, space: UserSpace) -> "Rational":
        """These settings, with the unit cube as their bounds."""
        return replace(self, bounds=(0.0, 1.0))

    def fit_one(self, x: Tensor, y: Tensor) -> Single:
        """The model of `x` [n, d] and `y` [n]."""
        low, high = x.aminmax(dim=0)
        if self.bounds is not None:
            given = as_tensor(self.bounds, "bounds", x.device)
            if given.shape not in ((2,), (x.shape[1], 2)) or not given.isfinite().all():
                raise InputError(
                    f"bounds must be a finite (low, high) for each of {len(low)} inputs."
                )
            low, high = low.minimum(given.amin(-1)), high.maximum(given.amax(-1))
        width = (high - low).where(high > low, 1)
        shift, scale = y.mean().item(), y.std(correction=0).item() or 1.0
        with computing(len(x) * _MOST_TERMS):
            best = _best(2 * (x - low) / width - 1, (y - shift) / scale, self.most_degree)
        ratio = Ratio(best.degrees, best.error * scale, *best[2:5], low, width, shift, scale)
        return MeanOnly(ratio, ratio.__call__, x, y)


class _Fit(NamedTuple):
    degrees: tuple[int, int]
    error: float
    orders: Tensor
    numerator: Tensor
    denominator: Tensor
    least: float  # of the denominator at the samples


def _best(x: Tensor, y: Tensor, most_degree: int) -> _Fit:
    """The best fit with no pole, to `x` [n, d] in [−1, 1] and standardised `y` [n]."""
    (n, dim), most = x.shape, max(1, min(_SHARE * len(x), _MOST_TERMS))
    top = max(k for k in range(most_degree + 1) if term_count(k, dim) <= most)
    orders = chebyshev.orders(top, dim, x.device)
    terms, fits = chebyshev.terms(x, orders), list[_Fit]()
    for below in range(top + 1):
        for above in range(below, min(below + 2, top) + 1) if below else range(top + 1):
            if term_count(above, dim) + term_count(below, dim) - 1 <= most:
                fits += _fitted(terms, y, orders, (above, below))

    def score(fit: _Fit) -> float:  # errors that are mere rounding leave it to the smaller model
        return (fit.error + 1e-8) * (1 + (len(fit.numerator) + len(fit.denominator)) / (10 * n))

    return next(
        fit
        for fit in sorted(fits, key=score)
        if chebyshev.exceeds(fit.denominator, orders[: len(fit.denominator)], _DIP * fit.least)
    )


def _fitted(terms: Tensor, y: Tensor, orders: Tensor, degrees: tuple[int, int]) -> Iterator[_Fit]:
    """The fits of these degrees, one for each ridge, whose denominator is positive at the samples.

    Each round solves y·q = p by least squares, weighted by the last round's 1/q, so that it tends
    to the error in p/q itself (Sanathanan and Koerner 1963). q's constant term is 1.
    """
    sizes, n = [term_count(degree, orders.shape[-1]) for degree in degrees], len(y)
    above, below = terms[:, : sizes[0]], terms[:, 1 : sizes[1]]
    design = torch.cat([above, -y[:, None] * below], -1)
    ridges = y.new_tensor(_RIDGES if degrees[1] else _RIDGES[:1])
    ridges = ridges[:, None].repeat(1, design.shape[1])
    ridges[:, : sizes[0]] = _RIDGES[0]
    penalty, q = torch.diag_embed(ridges * n**0.5), y.new_ones(len(ridges), n)
    for _ in range(_ROUNDS if degrees[1] else 1):
        weight = q.abs().clamp_min(1e-9).reciprocal()[..., None]
        weight = weight / median(weight, -2, True)
        basis, triangle = torch.linalg.qr(torch.cat([design * weight, penalty], -2))
        pull = linalg.solve_triangular(triangle, basis[:, :n].mT, upper=True)
        solution = (pull @ (y[:, None] * weight))[..., 0]
        of_p, of_q = solution.split([sizes[0], sizes[1] - 1], -1)
        q = 1 + of_q @ below.T
    # Leaving a sample out moves the coefficients along its column of `pull`.
    leverage = basis[:, :n].square().sum(-1)
    residual = (y - solution @ design.T) * weight[..., 0] / (1 - leverage)
    p_without = of_p @ above.T - residual * (pull[:, : sizes[0]] * above.T).sum(1)
    q_without = q - residual * (pull[:, sizes[0] :] * below.T).sum(1)
    errors = (p_without / q_without - y).square().mean(-1).sqrt().nan_to_num(math.inf, math.inf)
    of_q = torch.nn.functional.pad(of_q, (1, 0), value=1)
    for error, least, *each in zip(errors.tolist(), q.amin(-1).tolist(), of_p, of_q, strict=True):
        if least > 0:
            yield _Fit(degrees, error, orders[: sizes[0]], each[0], each[1], least)

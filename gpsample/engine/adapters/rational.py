"""A ratio of two polynomials as the model (Crombecq et al. 2011, 6.2.2).

The letters are n samples, d inputs and t terms.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import InputError, Values, as_tensor, computing, options
from gpsample.engine.adapters.mean_only import MeanOnly, mean_and_std
from gpsample.engine.adapters.unbatched import SingleModel, UnbatchedSurrogate
from gpsample.engine.data.cube import UserSpace
from gpsample.engine.gp.data.trends import term_count
from gpsample_kernels import chebyshev, linalg
from gpsample_kernels.repeatable import median

_MOST_DEGREE = 16
_MOST_TERMS = 300
_MOST_TERMS_PER_SAMPLE = 0.8
_MOST_EXCESS = 2  # of the numerator's degree over that of a denominator that is not constant
_RIDGES = (1e-9, 1e-5, 1e-3)  # pull the denominator towards a constant, and so clear stray poles
_ROUNDS = 4  # of reweighting
_LEAST_DENOMINATOR = 0.1  # anywhere within the bounds, as a share of its least value at a sample


class Ratio(NamedTuple):
    """shift + scale·p/q, in Chebyshev polynomials over a box."""

    degrees: tuple[int, int]  # of p and of q
    error: float  # the leave-one-out RMSE, in the outputs' units
    orders: Tensor  # [t, d], each term's degree in each input
    numerator: Tensor  # [t], the coefficients of p
    denominator: Tensor  # [≤ t], those of q
    low: Tensor  # [d], the box's corner
    width: Tensor  # [d]
    shift: float
    scale: float

    def __call__(self, x: Tensor) -> Tensor:
        """Return its values [..., m] at `x` [..., m, d]."""
        terms = chebyshev.terms(2 * (x - self.low) / self.width - 1, self.orders)
        q = terms[..., : len(self.denominator)] @ self.denominator
        return self.shift + self.scale * (terms @ self.numerator) / q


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
        """Return these settings, with the unit cube as their bounds."""
        return replace(self, bounds=(0.0, 1.0))

    def fit_one(self, x: Tensor, y: Tensor) -> SingleModel:
        """Return the model of `x` [n, d] and `y` [n], whose `native` is a `Ratio`."""
        low, width = self._box_around(x)
        shift, scale = mean_and_std(y)
        with computing(len(x) * _MOST_TERMS):
            best = _best_fit(2 * (x - low) / width - 1, (y - shift) / scale, self.most_degree)
        ratio = Ratio(
            degrees=best.degrees,
            error=best.error * scale,
            orders=best.orders,
            numerator=best.numerator,
            denominator=best.denominator,
            low=low,
            width=width,
            shift=shift,
            scale=scale,
        )
        return MeanOnly(native=ratio, function=ratio.__call__, x=x, y=y)

    def _box_around(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The low corner and the width [d] of the box that holds the bounds and all of `x`."""
        low, high = x.aminmax(dim=0)
        if self.bounds is not None:
            bounds = as_tensor(self.bounds, "bounds", x.device)
            dim = x.shape[1]
            if bounds.shape not in ((2,), (dim, 2)) or not bounds.isfinite().all():
                raise InputError(f"bounds must be a finite (low, high) for each of {dim} inputs.")
            low = low.minimum(bounds.amin(-1))
            high = high.maximum(bounds.amax(-1))
        return low, (high - low).where(high > low, 1)


class _RationalFit(NamedTuple):
    """A `Ratio` of the standardised data."""

    degrees: tuple[int, int]
    error: float
    orders: Tensor
    numerator: Tensor
    denominator: Tensor
    least_denominator: float  # at the samples

    def has_no_pole(self) -> bool:
        """Return whether its denominator provably stays well above 0 in all of [−1, 1]ᵈ."""
        orders = self.orders[: len(self.denominator)]
        floor = _LEAST_DENOMINATOR * self.least_denominator
        return chebyshev.exceeds(self.denominator, orders, floor)


def _best_fit(x: Tensor, y: Tensor, most_degree: int) -> _RationalFit:
    """The best fit with no pole, to `x` [n, d] in [−1, 1] and standardised `y` [n]."""
    n, dim = x.shape
    most_terms = max(1, min(_MOST_TERMS_PER_SAMPLE * n, _MOST_TERMS))
    highest = max(k for k in range(most_degree + 1) if term_count(k, dim) <= most_terms)
    orders = chebyshev.orders(highest, dim, x.device)
    terms = chebyshev.terms(x, orders)

    fits: list[_RationalFit] = []
    for q_degree in range(highest + 1):
        highest_p = highest if q_degree == 0 else min(q_degree + _MOST_EXCESS, highest)
        for p_degree in range(q_degree, highest_p + 1):
            if term_count(p_degree, dim) + term_count(q_degree, dim) - 1 <= most_terms:
                fits += _fits_of_degrees(terms, y, orders, p_degree, q_degree)

    def penalised_error(fit: _RationalFit) -> float:
        """Errors that are mere rounding leave the choice to the number of coefficients."""
        size = len(fit.numerator) + len(fit.denominator)
        return (fit.error + 1e-8) * (1 + size / (10 * n))

    return next(fit for fit in sorted(fits, key=penalised_error) if fit.has_no_pole())


def _fits_of_degrees(
    terms: Tensor, y: Tensor, orders: Tensor, p_degree: int, q_degree: int
) -> Iterator[_RationalFit]:
    """The fits of these degrees, one for each ridge, whose denominator is positive at the samples.

    Each round solves y·q = p by least squares, weighted by the last round's 1/q, so that it tends
    to the error in p/q itself (Sanathanan and Koerner 1963). q's constant term is 1.
    """
    n = len(y)
    p_size = term_count(p_degree, orders.shape[-1])
    q_size = term_count(q_degree, orders.shape[-1])
    p_terms = terms[:, :p_size]
    q_terms = terms[:, 1:q_size]
    design = torch.cat([p_terms, -y[:, None] * q_terms], -1)

    is_polynomial = q_degree == 0
    ridges = y.new_tensor(_RIDGES[:1] if is_polynomial else _RIDGES)
    ridges = ridges[:, None].repeat(1, design.shape[1])
    ridges[:, :p_size] = _RIDGES[0]
    penalty = torch.diag_embed(ridges * n**0.5)

    q = y.new_ones(len(ridges), n)
    for _ in range(1 if is_polynomial else _ROUNDS):
        weight = q.abs().clamp_min(1e-9).reciprocal()[..., None]
        weight = weight / median(weight, dim=-2, keepdim=True)
        basis, triangle = torch.linalg.qr(torch.cat([design * weight, penalty], -2))
        pseudoinverse = linalg.solve_triangular(triangle, basis[:, :n].mT, upper=True)
        coefficients = (pseudoinverse @ (y[:, None] * weight))[..., 0]
        of_p, of_q = coefficients.split([p_size, q_size - 1], -1)
        q = 1 + of_q @ q_terms.T

    # Leaving a sample out moves the coefficients along its column of the pseudoinverse.
    leverage = basis[:, :n].square().sum(-1)
    residual = (y - coefficients @ design.T) * weight[..., 0] / (1 - leverage)
    p_left_out = of_p @ p_terms.T - residual * (pseudoinverse[:, :p_size] * p_terms.T).sum(1)
    q_left_out = q - residual * (pseudoinverse[:, p_size:] * q_terms.T).sum(1)
    errors = (p_left_out / q_left_out - y).square().mean(-1).sqrt()
    errors = errors.nan_to_num(nan=math.inf, posinf=math.inf)

    denominators = torch.nn.functional.pad(of_q, (1, 0), value=1)
    by_ridge = zip(errors.tolist(), of_p, denominators, q.amin(-1).tolist(), strict=True)
    for error, numerator, denominator, least in by_ridge:
        if least > 0:
            yield _RationalFit(
                degrees=(p_degree, q_degree),
                error=error,
                orders=orders[:p_size],
                numerator=numerator,
                denominator=denominator,
                least_denominator=least,
            )

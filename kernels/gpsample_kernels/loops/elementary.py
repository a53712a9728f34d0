"""Elementary functions of `Lanes`, each good to a few roundings."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from gpsample_kernels.native.arrays import Vector
from gpsample_kernels.native.functions import elementwise, routine
from gpsample_kernels.native.lanes import WIDTH, Lanes, Spread, panel_along

EXPONENTIAL = 20  # multiplications, in an estimate of a loop's work

# ln 2 in two parts, of which the first has so few digits that a whole multiple of it is exact.
_LN_2_HIGH = round(math.log(2) * 2**32) / 2**32
_LN_2_LOW = -4.2009150726810846e-11

_EXP_DEGREE = 11
_COS_SERIES = [(-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(11)]
_ATANH_SERIES = [1 / (2 * k + 1) for k in range(11)]  # for |x| ≤ 0.172
_ERFCX_PIVOT = 3.75
_ERFCX_DEGREE = 22


@elementwise
def spread(number: Spread) -> Lanes:
    """Return a `number` in every lane."""
    return number


@elementwise
def sqrt(x: Lanes) -> Lanes:
    """Return √x."""
    return x.sqrt()


@elementwise
def at_least(x: Lanes, least: Spread) -> Lanes:
    """Return the larger of the two, or NaN if `x` is."""
    return x.at_least(least)


@elementwise
def where_less(left: Lanes, right: Spread, if_less: Spread, otherwise: Spread) -> Lanes:
    """Return `if_less` in the lanes where `left` < `right`, and `otherwise` in the rest."""
    return (left < right).select(if_less, otherwise)


@elementwise
def with_lane(x: Lanes, lane: int, number: Lanes) -> Lanes:
    """Return `x` with a `number` in one `lane`."""
    return x.with_lane(lane, number)


@routine
def total(x: Lanes) -> float:
    """Return the sum of the lanes."""
    result = 0.0
    for lane in range(WIDTH):
        result += x[lane]
    return result


@routine
def take(vector: Vector, first: int) -> Lanes:
    """Return eight elements of `vector` from the `first` on, with zeros beyond its end."""
    if first + WIDTH <= len(vector):
        return panel_along(vector, first)[0]
    taken = spread(0.0)
    for lane in range(len(vector) - first):
        taken = with_lane(taken, lane, vector[first + lane])
    return taken


@routine
def put(vector: Vector, first: int, x: Lanes) -> None:
    """Write `x` into `vector` from its element `first` on, as far as that reaches."""
    if first + WIDTH <= len(vector):
        panel_along(vector, first)[0] = x
        return
    for lane in range(len(vector) - first):
        vector[first + lane] = x[lane]


def exp(x: Lanes) -> Lanes:
    """Return eˣ, for |x| ≤ 700. It is 2ᵏ·eʳ, with the whole k that makes r least."""
    k = (x * math.log2(math.e)).round()
    rest = x - k * _LN_2_HIGH - k * _LN_2_LOW
    return _polynomial(rest, _exp_series()) * k.power_of_two()


def log(x: Lanes) -> Lanes:
    """Return ln x, for 1e-300 ≤ x ≤ 1e300. With x = 2ᵏ·m, ln m = 2·atanh((m − 1)/(m + 1))."""
    k = (x * math.sqrt(2)).exponent()
    mantissa = x * (-k).power_of_two()
    ratio = (mantissa - 1) / (mantissa + 1)
    return k * math.log(2) + 2 * ratio * _polynomial(ratio * ratio, _ATANH_SERIES)


@elementwise
def cos_pi(x: Lanes) -> Lanes:
    """Return cos πx. It is ±cos πr, for the distance r from `x` to the nearest whole number."""
    k = x.round()
    rest = x - k
    is_odd = (k - 2 * (0.5 * k).round()).abs()
    return (1 - 2 * is_odd) * _polynomial(rest * rest, _COS_SERIES)


def erfcx(x: Lanes) -> Lanes:
    """Return exp(x²)·erfc(x), for finite x ≥ 0.

    Times 1 + 2x it is nearly constant, and a short polynomial in (x − 3.75)/(x + 3.75) (Shepherd
    and Laframboise 1981).
    """
    return _polynomial((x - _ERFCX_PIVOT) / (x + _ERFCX_PIVOT), _erfcx_series()) / (1 + 2 * x)


@cache
def _exp_series() -> list[float]:
    """For |x| ≤ ½ ln 2. It is Taylor's, less its last two terms in Chebyshev's polynomials."""
    reach = math.log(2) / 2
    # The constant is left out of that, so that e⁰ stays exactly 1.
    taylor = [reach**k / math.factorial(k + 1) for k in range(_EXP_DEGREE + 2)]
    shortened = chebyshev.cheb2poly(chebyshev.poly2cheb(taylor)[:_EXP_DEGREE])
    return [1.0, *(shortened / reach ** np.arange(_EXP_DEGREE))]


@cache
def _erfcx_series() -> list[float]:
    from scipy import special

    def scaled(t: np.ndarray) -> np.ndarray:
        x = _ERFCX_PIVOT * (1 + t) / (1 - t)
        return (1 + 2 * x) * special.erfcx(x)

    # A least-squares fit at many of Chebyshev's nodes averages out the values' rounding errors.
    nodes = chebyshev.chebpts1(50 * _ERFCX_DEGREE)
    series = chebyshev.Chebyshev.fit(nodes, scaled(nodes), _ERFCX_DEGREE, domain=[-1, 1])
    series += chebyshev.Chebyshev.fit(
        nodes, scaled(nodes) - series(nodes), _ERFCX_DEGREE, domain=[-1, 1]
    )
    return list(chebyshev.cheb2poly(series.coef))


def _polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """The polynomial with these `coefficients`, from the constant up.

    Estrin's scheme adds the terms in pairs, and then pairs of pairs. Horner's rule would leave the
    processor waiting for each product. The constant comes last, as it is the largest.
    """
    terms: list[Any] = list(coefficients[1:])
    power = x
    while len(terms) > 1:
        pairs = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms = pairs + terms[2 * len(pairs) :]
        power = power * power
    return coefficients[0] + x * terms[0]

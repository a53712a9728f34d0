"""Monotonic maps of an output, under which it may look more like a Gaussian process.

Every warp is sinh(p·asinh((y − c)/w))/p. It is linear within w of c, and beyond that a power p of
the distance from c, or for p → 0 its logarithm. It and its inverse take any real number.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial import hermite_e
from torch import Tensor

from gpsample.core import Prediction, figure
from gpsample_kernels import repeatable
from gpsample_kernels.transfers import constant

Z95 = 1.959964
_LOG = 1e-9  # a power that is a logarithm, to rounding
_FAR = 1e-4  # a width, as a share of the distance to the samples, that leaves a plain power
_POWERS = (_LOG, 0.25, 0.5, 1.5, 2.0)
_WIDTHS = (10, 3, 1, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001)  # shares of the median distance from c
# What a warp must gain in log-likelihood. One that stretches a place which the goal does not ask
# about gives up accuracy elsewhere, and must gain more.
_PENALTY, _HIGH_PENALTY = 4.0, 10.0


def _quadrature(count: int, terms: int) -> tuple[tuple[Any, ...], ...]:
    """Nodes and weights for a standard normal, and the map to the first Hermite coefficients."""
    nodes, weights = hermite_e.hermegauss(count)
    weights = weights / weights.sum()
    norms = np.sqrt([float(math.factorial(degree)) for degree in range(terms + 1)])
    projection = weights[:, None] * hermite_e.hermevander(nodes, terms) / norms
    return (*nodes.tolist(),), (*weights.tolist(),), (*map(tuple, projection[:, 1:].tolist()),)


# 96 nodes integrate a lognormal with a std of up to 6 in its logarithm.
NODES, WEIGHTS, _PROJECTION = _quadrature(96, terms=64)


class Focus(NamedTuple):
    """Where detail matters: at the finite ones of two limits [..., 1].

    (−∞, −∞) means near the lowest output and (∞, ∞) near the highest. (−∞, ∞) means everywhere, and
    NaN that the output must not be warped.
    """

    low: Tensor
    high: Tensor

    @property
    def everywhere(self) -> Tensor:
        """[..., 1], true where no place matters more than another."""
        return (self.low == -math.inf) & (self.high == math.inf)


class Warp(NamedTuple):
    """offset + gain·sinh(power·asinh((y − centre)/width))/power. Fields are [..., 1]."""

    centre: Tensor
    width: Tensor
    power: Tensor
    offset: Tensor
    gain: Tensor

    def __call__(self, y: Tensor) -> Tensor:
        """The latent values [..., n] of the outputs `y`."""
        bent = (self.power * ((y - self.centre) / self.width).asinh()).sinh() / self.power
        return y.where(self.power == 1, self.offset + self.gain * bent)

    def inverse(self, z: Tensor) -> Tensor:
        """The outputs [..., n] of the latent values `z`."""
        angle = (self.power * (z - self.offset) / self.gain).asinh() / self.power
        return z.where(self.power == 1, self.centre + self.width * angle.clamp(-200, 200).sinh())

    def log_slope(self, y: Tensor) -> Tensor:
        """ln dz/dy [..., n]."""
        angle = ((y - self.centre) / self.width).asinh()
        ratio = (self.power * angle).cosh() / angle.cosh() * self.gain / self.width
        return ratio.log().masked_fill(self.power == 1, 0)

    def back(self, latent: Prediction) -> Prediction:
        """The output's median, and the std of a normal whose 95% interval is as wide as its own."""
        mean, std = latent
        # An interval far narrower than this would lose its digits in the difference.
        half = (Z95 * std).maximum(1e-9 * (mean.abs() + self.gain))
        secant = (self.inverse(mean + half) - self.inverse(mean - half)) / (2 * half)
        return Prediction(self.inverse(mean), std * secant.where(self.power != 1, 1))

    def moments(self, latent: Prediction) -> Prediction:
        """The output's own mean and std, by Gauss–Hermite quadrature."""
        median, offsets = self._offsets(latent)
        weights = constant(WEIGHTS, median)
        shift = offsets @ weights
        variance = (offsets - shift[..., None]).square() @ weights
        std = variance.clamp_min(1e-300).sqrt()
        return Prediction(median + shift, std.where(self.power != 1, latent.std))

    def covariance(self, one: Prediction, other: Prediction, latent: Tensor) -> Tensor:
        """The outputs' covariance [..., m, k], from the `latent` one and its margins.

        By Mehler's formula it is a power series in the latent correlation, whose coefficients are
        the products of the two outputs' Hermite coefficients.
        """
        correlation = (latent / (one.std[..., None] * other.std[..., None, :])).clamp(-1, 1)
        projection = constant(_PROJECTION, latent)
        left = self._offsets(one)[1] @ projection
        right = self._offsets(other)[1] @ projection
        total = torch.zeros_like(correlation)
        for term in reversed(range(left.shape[-1])):
            total = (total + left[..., term, None] * right[..., None, :, term]) * correlation
        return total

    def _offsets(self, latent: Prediction) -> tuple[Tensor, Tensor]:
        """The output's median [..., m], and how far [..., m, q] it lies from that at each node."""
        median = self.inverse(latent.mean)
        at_nodes = latent.mean[..., None] + latent.std[..., None] * constant(NODES, median)
        outputs = self.inverse(at_nodes.flatten(-2)).view_as(at_nodes)
        return median, outputs - median[..., None]

    def pick(self, index: Tensor) -> "Warp":
        """The warps `index` [...] among w candidates [..., w, 1]."""
        return Warp(*torch.stack(self).take_along_dim(index[None, ..., None, None], -2)[..., 0, :])

    def formula(self, name: str, y: Tensor) -> str:
        """One warp in words, up to a linear map, for the output `name` with the values `y` [n]."""
        centre, width, power = (field.item() for field in self[:3])
        if power == 1:
            return name
        size = figure(abs(centre), (y.max() - y.min()).item())
        shifted = f"{name} {'−' if centre > 0 else '+'} {size}" if centre else name
        if not ((y - centre).abs() > 100 * width).all():
            return f"asinh({f'({shifted})' if centre else name}/{width:.3g})"
        below = f"{'-' * (centre < 0)}{size} − {name}" if centre else f"−{name}"
        distance = shifted if y[0] > centre else below
        distance = name if distance == name else f"({distance})"
        logarithm = f"ln{' ' * (distance == name)}{distance}"
        return logarithm if power < 0.01 else f"{distance}^{power:g}"


class WarpOptions(NamedTuple):
    """w warps [..., w, 1], the identity first, and what each must gain [..., w] to be taken."""

    warps: Warp
    penalty: Tensor


def candidates(y: Tensor, focus: Focus | None) -> WarpOptions:
    """The warps that suit `y` [..., n], in which NaN marks a sample that does not count.

    Each leaves the finite limits of `focus` where they are, so those hold for latent values too.
    """
    least, most = y.nan_to_num(math.inf).amin(-1, True), y.nan_to_num(-math.inf).amax(-1, True)
    median, endless = y.nanquantile(0.5, -1, True), constant(math.inf, y).expand_as(least)
    low, high = (-endless, endless) if focus is None else (f.expand_as(least) for f in focus)
    (has_low, has_high), everywhere = (
        torch.stack([low, high]).isfinite(),
        Focus(low, high).everywhere,
    )
    # The first and the last value that matter; the same, unless there are two limits.
    extreme = median.where(everywhere, least.where(high < 0, most))
    first = low.where(has_low, high.where(has_high, extreme))
    last = high.where(has_high, first)
    middle, bottom, top = (first + last) / 2, least.minimum(first), most.maximum(last)

    # After the identity and the plain powers come logarithms from below, above and the middle.
    origins = torch.stack([bottom, top, middle], -2)
    typical = repeatable.median((y[..., None, :] - origins).abs(), keepdim=True)
    typical, sides = typical * constant(_WIDTHS, y), constant(((-1,), (1,), (0,)), y)
    aimed = ~(everywhere | low.isnan())
    wanted = torch.stack(
        [aimed & (middle <= median), aimed & (middle >= median), has_low | has_high], -2
    )
    otherwise = endless.masked_fill(everywhere, _HIGH_PENALTY)[..., None]
    logs = origins.addcmul(sides, typical), typical * constant(((_FAR,), (_FAR,), (1,)), y)
    barred = otherwise.where(~wanted, constant(_PENALTY, y)).expand_as(typical)
    tiny = _FAR * least.abs().minimum(most.abs())
    of_powers = endless.masked_fill(everywhere & ((least > 0) | (most < 0)), _PENALTY)

    def row(identity: float, powers: Tensor, logs: Tensor) -> Tensor:
        parts = constant(identity, y).expand_as(least), powers.expand(*y.shape[:-1], len(_POWERS))
        return torch.cat([*parts, logs.flatten(-2)], -1)[..., None]

    centre, width = row(0, constant(0, y), logs[0]), row(1, tiny, logs[1])
    penalty = row(0, of_powers, barred)
    power = constant((1, *_POWERS, *[_LOG] * 3 * len(_WIDTHS)), y)[:, None]
    usable = ((width > 1e-16 * centre.abs()) & (most > least)[..., None]) | (power == 1)
    usable &= penalty < math.inf
    one = constant(1, y)
    shape = centre, width.where(usable, one), power.where(usable, one)
    warps = _fixing(*shape, first[..., None], last[..., None])
    return WarpOptions(warps, penalty.where(usable, constant(math.inf, y))[..., 0])


def _fixing(centre: Tensor, width: Tensor, power: Tensor, first: Tensor, last: Tensor) -> Warp:
    """The warp of this shape that keeps `first` and `last`; or, if they are one, its slope."""
    ends, one = torch.stack([first, last]), constant(1, first)
    angle = ((ends - centre) / width).asinh()
    start, end = ends.where(identity := power == 1, (power * angle).sinh() / power)
    tangent = one.where(identity, (power * angle[0]).cosh() / angle[0].cosh() / width)
    slope = ((end - start) / (last - first).where(apart := last > first, one)).where(apart, tangent)
    return Warp(centre, width, power, first - start / slope, slope.reciprocal())

"""Monotonic maps of an output, under which it may look more like a Gaussian process.

Every warp is sinh(p·asinh((y − c)/w))/p. It is linear within w of c, and beyond that a power p of
the distance from c, or for p → 0 its logarithm. It and its inverse take any real number. The warped
values are called latent.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial import hermite_e
from torch import Tensor

from gpsample.core import Prediction, figure
from gpsample_kernels.transfers import constant

Z95 = 1.959964  # stds to either end of a normal's 95% interval
_LARGEST_ANGLE = 200  # whose sinh is still finite when it is squared
_PLAIN_POWER = 100  # widths from the centre, beyond which a warp is put in words as a power


def _quadrature(count: int, terms: int) -> tuple[tuple[Any, ...], ...]:
    """Nodes and weights for a standard normal, and the map to the first Hermite coefficients.

    They are tuples, so that `constant` can cache them on each device.
    """
    nodes, weights = hermite_e.hermegauss(count)
    weights = weights / weights.sum()
    norms = np.sqrt([float(math.factorial(degree)) for degree in range(terms + 1)])
    projection = weights[:, None] * hermite_e.hermevander(nodes, terms) / norms
    without_mean = tuple(tuple(row) for row in projection[:, 1:].tolist())
    return tuple(nodes.tolist()), tuple(weights.tolist()), without_mean


# 96 nodes integrate a lognormal with a std of up to 6 in its logarithm.
NODES, WEIGHTS, _PROJECTION = _quadrature(96, terms=64)


class Focus(NamedTuple):
    """Where in an output's range detail matters: at the finite ones of two limits [..., 1].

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
    """offset + gain·sinh(power·asinh((y − centre)/width))/power. Each field is [..., 1].

    A power of 1 stands for the identity, whatever the other fields are.
    """

    centre: Tensor
    width: Tensor
    power: Tensor
    offset: Tensor
    gain: Tensor

    def __call__(self, y: Tensor) -> Tensor:
        """Return the latent values [..., n] of the outputs `y`."""
        bent = (self.power * ((y - self.centre) / self.width).asinh()).sinh() / self.power
        return y.where(self.power == 1, self.offset + self.gain * bent)

    def inverse(self, z: Tensor) -> Tensor:
        """Return the outputs [..., n] of the latent values `z`."""
        angle = (self.power * (z - self.offset) / self.gain).asinh() / self.power
        angle = angle.clamp(-_LARGEST_ANGLE, _LARGEST_ANGLE)
        return z.where(self.power == 1, self.centre + self.width * angle.sinh())

    def log_slope(self, y: Tensor) -> Tensor:
        """Return ln dz/dy [..., n] at the outputs `y`."""
        angle = ((y - self.centre) / self.width).asinh()
        slope = (self.power * angle).cosh() / angle.cosh() * self.gain / self.width
        return slope.log().masked_fill(self.power == 1, 0)

    # From a normal prediction of the latent values to one of the outputs

    def back(self, latent: Prediction) -> Prediction:
        """Return the output's median, and the std of a normal with as wide a 95% interval."""
        mean, std = latent
        # An interval far narrower than this would lose its digits in the difference.
        half_width = (Z95 * std).maximum(1e-9 * (mean.abs() + self.gain))
        rise = self.inverse(mean + half_width) - self.inverse(mean - half_width)
        secant = rise / (2 * half_width)
        return Prediction(self.inverse(mean), std * secant.where(self.power != 1, 1))

    def moments(self, latent: Prediction) -> Prediction:
        """Return the output's true mean and std [..., m], by Gauss–Hermite quadrature."""
        median, deviations = self._at_nodes(latent)
        weights = constant(WEIGHTS, median)
        mean_deviation = deviations @ weights
        variance = (deviations - mean_deviation[..., None]).square() @ weights
        std = variance.clamp_min(1e-300).sqrt()
        return Prediction(median + mean_deviation, std.where(self.power != 1, latent.std))

    def covariance(self, one: Prediction, other: Prediction, latent: Tensor) -> Tensor:
        """Return the outputs' covariance [..., m, k], from the `latent` one and its two marginals.

        By Mehler's formula it is a power series in the latent correlation, whose coefficients are
        the products of the two outputs' Hermite coefficients.
        """
        correlation = (latent / (one.std[..., None] * other.std[..., None, :])).clamp(-1, 1)
        projection = constant(_PROJECTION, latent)
        left = self._at_nodes(one)[1] @ projection
        right = self._at_nodes(other)[1] @ projection
        total = torch.zeros_like(correlation)
        for term in reversed(range(left.shape[-1])):  # Horner's rule
            total = (total + left[..., term, None] * right[..., None, :, term]) * correlation
        return total

    def _at_nodes(self, latent: Prediction) -> tuple[Tensor, Tensor]:
        """The output's median [..., m], and how far [..., m, q] it lies from that at each node."""
        median = self.inverse(latent.mean)
        nodes = latent.mean[..., None] + latent.std[..., None] * constant(NODES, median)
        outputs = self.inverse(nodes.flatten(-2)).view_as(nodes)
        return median, outputs - median[..., None]

    def formula(self, name: str, y: Tensor) -> str:
        """Return one warp in words, such as "ln(y − 3)", up to a linear map.

        It is that of the output `name`, over the range of its values `y` [n].
        """
        centre = self.centre.item()
        width = self.width.item()
        power = self.power.item()
        if power == 1:
            return name
        size = figure(abs(centre), (y.max() - y.min()).item())
        if centre == 0:
            above = name
            below = f"(−{name})"
        elif centre > 0:
            above = f"({name} − {size})"
            below = f"({size} − {name})"
        else:
            above = f"({name} + {size})"
            below = f"(-{size} − {name})"

        if not ((y - centre).abs() > _PLAIN_POWER * width).all():
            return f"asinh({above}/{width:.3g})"
        distance = above if y[0] > centre else below
        if power >= 0.01:
            return f"{distance}^{power:g}"
        return f"ln {name}" if distance == name else f"ln{distance}"

"""The distribution of an output at one point, as its mean, std, median and 95% interval."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpsample.engine.models.warps import NODES, WEIGHTS, Warp
from gpsample.io.export.graph import Node, where
from gpsample.io.export.predictor.classifier import Latent

Z95 = 1.959963984540054  # the 97.5% quantile of the standard normal distribution
_LOGARITHM = 1e-6  # the power below which a warp is a logarithm, to rounding
_LARGEST_EXPONENT = 200  # beyond which the square of an exponential could overflow


@dataclass(frozen=True, eq=False)
class Normal:
    """A normal output [1, p].

    Its std costs n² numbers, so `make_std` is called only if that is wanted.
    """

    mean: Node
    make_std: Callable[[], Node]

    @cached_property
    def std(self) -> Node:
        return self.make_std()

    @property
    def median(self) -> Node:
        return self.mean

    @property
    def low(self) -> Node:
        return self.mean - Z95 * self.std

    @property
    def high(self) -> Node:
        return self.mean + Z95 * self.std

    def shifted(self, offset: Node) -> "Normal":
        """Return the distribution of the output plus `offset`."""
        return replace(self, mean=self.mean + offset)

    def exponential(self) -> "LogNormal":
        """Return the distribution of e to the power of the output."""
        return LogNormal(self)


@dataclass(frozen=True, eq=False)
class _Transformed(ABC):
    """An output of which an increasing transform is `latent`, so that quantiles map back."""

    latent: "Distribution"

    @abstractmethod
    def inverse(self, z: Node) -> Node:
        """Return the output whose transform is `z`."""

    @property
    def median(self) -> Node:
        return self.inverse(self.latent.median)

    @property
    def low(self) -> Node:
        return self.inverse(self.latent.low)

    @property
    def high(self) -> Node:
        return self.inverse(self.latent.high)


class LogNormal(_Transformed):
    """An output whose logarithm is normal."""

    @cached_property
    def mean(self) -> Node:
        return (self.latent.mean + self.latent.std.square() / 2).exp()

    @property
    def std(self) -> Node:
        return self.mean * self.latent.std.square().expm1().sqrt()

    def inverse(self, z: Node) -> Node:
        return z.exp()


@dataclass(frozen=True, eq=False)
class Skewed(_Transformed):
    """An output [1, 1] whose `warp` is `latent`. Its mean and std are those of `Warp.moments`."""

    warp: Warp

    @property
    def mean(self) -> Node:
        return self.centre + _quadrature(self._offsets)

    @property
    def std(self) -> Node:
        from_mean = self._offsets - _quadrature(self._offsets)
        return _quadrature(from_mean.square()).sqrt()

    @cached_property
    def centre(self) -> Node:
        """The output at the latent mean."""
        return self.inverse(self.latent.mean)

    @cached_property
    def _offsets(self) -> Node:
        """How far [1, q] it lies from its `centre` at each node of the quadrature."""
        return self.inverse(self.latent.mean + self.latent.std * np.array(NODES)) - self.centre

    def inverse(self, z: Node) -> Node:
        """Return `Warp.inverse` of `z`, written in exponentials and logarithms."""
        centre, width, power, offset, gain = (field.item() for field in self.warp)
        angle = (z - offset) / gain
        if power > _LOGARITHM:
            size = power * angle.abs()
            signed = where(angle < 0, -1 / power, 1 / power)
            angle = (size + (size.square() + 1).sqrt()).log() * signed
        grown = angle.maximum(-_LARGEST_EXPONENT).minimum(_LARGEST_EXPONENT).exp()
        return centre + width / 2 * (grown - 1 / grown)


@dataclass(frozen=True, eq=False)
class Mixture:
    """An output [1, 1] at a jump, by the formulas of `Branched`.

    It is on the `first` branch where the `border`'s latent function is positive.
    """

    first: "Distribution"
    second: "Distribution"
    border: Latent

    @property
    def mean(self) -> Node:
        return self.first.mean + self.border.chance_negative * self._step

    @property
    def std(self) -> Node:
        of_first = self.border.chance_positive
        of_second = self.border.chance_negative
        within = of_first * self.first.std.square() + of_second * self.second.std.square()
        between = of_first * of_second * self._step.square()
        return (within + between).sqrt()

    @property
    def median(self) -> Node:
        return where(self.border.mean < 0, self.second.median, self.first.median)

    @property
    def low(self) -> Node:
        first, second = self._if_possible(self.first.low, self.second.low, math.inf)
        return first.minimum(second)

    @property
    def high(self) -> Node:
        first, second = self._if_possible(self.first.high, self.second.high, -math.inf)
        return first.maximum(second)

    def shifted(self, offset: Node) -> "Mixture":
        """Return the distribution of the output plus `offset`."""
        first = untransformed(self.first).shifted(offset)
        second = untransformed(self.second).shifted(offset)
        return Mixture(first, second, self.border)

    def exponential(self) -> "Mixture":
        """Return the distribution of e to the power of the output."""
        return Mixture(LogNormal(self.first), LogNormal(self.second), self.border)

    @cached_property
    def _step(self) -> Node:
        """The height [1, 1] of the jump."""
        return self.second.mean - self.first.mean

    def _if_possible(self, first: Node, second: Node, otherwise: float) -> tuple[Node, Node]:
        """Return a value of each branch, or `otherwise` for one that the border rules out."""
        score = self.border.score
        return where(score > -Z95, first, otherwise), where(score < Z95, second, otherwise)


Distribution = Normal | LogNormal | Skewed | Mixture


def untransformed(distribution: Distribution) -> Normal | Mixture:
    """Return the `distribution` of a model that is known to have no warp and no logarithm."""
    assert isinstance(distribution, Normal | Mixture)
    return distribution


def _quadrature(values: Node) -> Node:
    """Return the mean [1, 1] of a function of a normal variable, from its values at the `NODES`."""
    return values.dot(np.array(WEIGHTS))

"""The radial kernels: correlations that depend only on the distance r, in lengthscales.

Each formula is stated here and nowhere else. The fast passes, their differentiable twins, the
Triton programs and the exported models all evaluate it, each with its own `Arithmetic`. To add a
kernel, subclass `RadialKernel` and append an instance to `KINDS`.

A kernel's derivatives are taken in −r²/2, which makes them all positive. The first, −k′(r)/r, is
called the decay: the gradient of k(‖a − b‖) in a is the decay times b − a.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from gpsample_kernels.arithmetic import IN_PLACE, ON_NUMBERS, Arithmetic

# Correlations stop falling at exp(−100). Smaller ones change nothing, and lead to subnormal
# numbers, which a CPU handles a hundred times more slowly. Float32 has those sooner.
LARGEST_EXPONENT = 100.0
_LARGEST_EXPONENT_IN_FLOAT32 = 50.0

# The least r² is positive, for the sake of 1/√r². It is too small to change a correlation, and
# large enough that its product with one is not subnormal.
LEAST_SQUARED = 1e-100
_LEAST_SQUARED_IN_FLOAT32 = 1e-15

_SQRT_3 = math.sqrt(3)
_SQRT_5 = math.sqrt(5)


@dataclass(frozen=True)
class RadialKernel(ABC):
    """A correlation as a function of the squared distance r², in lengthscales.

    Attributes:
        name: What a user calls it.
        smoothness: How many derivatives in r² exist at r = 0, or None if all of them do.
        spectrum: The degrees ν and the power p for which its spectral density is that of a standard
            normal vector times (χ²/ν)ᵖ; or None if it is the standard normal itself.
    """

    name: ClassVar[str]
    smoothness: ClassVar[int | None]
    spectrum: ClassVar[tuple[int, float] | None]

    @abstractmethod
    def formula(self, squared: Any, ops: Arithmetic, order: int) -> tuple[Any, ...]:
        """Return the correlation at r² = `squared`, followed by its first `order` derivatives.

        Every kernel has orders 0 and 1, and one that can model gradients has order 2 as well.
        A formula may overwrite `squared`, and must not branch on it.
        """

    def cutoff(self, exponent: float) -> float:
        """Return the r² at which the formula's exponential has fallen to exp(−`exponent`)."""
        return math.inf

    @property
    def has_cusp(self) -> bool:
        """Whether it has no slope at r = 0, where it magnifies an error of ε in r² to √ε."""
        return self.smoothness == 0

    def at_zero(self, order: int) -> tuple[float, ...]:
        """Return the correlation and its first `order` derivatives at r = 0."""
        return self.formula(0.0, ON_NUMBERS, order)

    def clamp_(self, squared: Tensor) -> Tensor:
        """Return `squared`, moved in place into the range in which the formula is fast and safe."""
        if squared.dtype == torch.float32:
            cutoff = self.cutoff(_LARGEST_EXPONENT_IN_FLOAT32)
            return squared.clamp_(_LEAST_SQUARED_IN_FLOAT32, cutoff)
        return squared.clamp_(LEAST_SQUARED, self.cutoff(LARGEST_EXPONENT))

    def __call__(self, squared: Tensor, with_decay: bool) -> tuple[Tensor, ...]:
        """Return the correlations at `squared`, followed by their decay if that is asked for.

        This overwrites `squared`, and has no gradients. `plain.radial_derivatives` has them.
        """
        return self.formula(self.clamp_(squared), IN_PLACE, order=int(with_decay))


class Gaussian(RadialKernel):
    """exp(−r²/2), which is each of its own derivatives."""

    name = "gaussian"
    smoothness = None
    spectrum = None
    rate = -0.5

    def formula(self, squared: Any, ops: Arithmetic, order: int) -> tuple[Any, ...]:
        value = ops.exp_(squared, self.rate)
        return (value,) * (order + 1)

    def cutoff(self, exponent: float) -> float:
        return 2 * exponent


class Matern52(RadialKernel):
    """(1 + √5·r + 5r²/3)·exp(−√5·r)."""

    name = "matern52"
    smoothness = 2
    spectrum = (5, -0.5)

    def formula(self, squared: Any, ops: Arithmetic, order: int) -> tuple[Any, ...]:
        r = ops.sqrt(squared)
        falloff = ops.exp(r, -_SQRT_5)
        linear = ops.multiply_add_(r, falloff, _SQRT_5, plus=falloff)
        value = ops.multiply_add_(squared, falloff, 5 / 3, plus=linear)
        if order == 0:
            return (value,)
        decay = 5 / 3 * linear
        if order == 1:
            return value, decay
        return value, decay, 25 / 3 * falloff

    def third_over_second(self, squared: Any, ops: Arithmetic) -> Any:
        """Return the ratio of the third derivative to the second, for a positive `squared`."""
        return _SQRT_5 * ops.rsqrt_(squared)

    def cutoff(self, exponent: float) -> float:
        return exponent**2 / 5


class Matern32(RadialKernel):
    """(1 + √3·r)·exp(−√3·r)."""

    name = "matern32"
    smoothness = 1
    spectrum = (3, -0.5)

    def formula(self, squared: Any, ops: Arithmetic, order: int) -> tuple[Any, ...]:
        r = ops.sqrt(squared)
        falloff = ops.exp(r, -_SQRT_3)
        value = ops.multiply_add_(r, falloff, _SQRT_3, plus=falloff)
        if order == 0:
            return (value,)
        return value, 3 * falloff

    def cutoff(self, exponent: float) -> float:
        return exponent**2 / 3


class Exponential(RadialKernel):
    """exp(−r). At its cusp the gradient is taken as zero."""

    name = "exponential"
    smoothness = 0
    spectrum = (1, -0.5)

    def formula(self, squared: Any, ops: Arithmetic, order: int) -> tuple[Any, ...]:
        r = ops.sqrt(squared)
        if order == 0:
            return (ops.exp_(r, -1),)
        value = ops.exp(r, -1)
        squared += 1e-37  # so that r/r² is 0 at the cusp, in float32 too
        return value, value * r / squared

    def cutoff(self, exponent: float) -> float:
        return exponent**2


class RationalQuadratic(RadialKernel):
    """1/√(1 + r²): a blend of Gaussians of all widths, for sharp detail on a broad shape."""

    name = "rational"
    smoothness = None
    spectrum = (1, 0.5)

    def formula(self, squared: Any, ops: Arithmetic, order: int) -> tuple[Any, ...]:
        squared += 1
        value = ops.rsqrt_(squared)
        if order == 0:
            return (value,)
        return value, value**3


gaussian = Gaussian()
matern52 = Matern52()

# A kernel's place here is its kind. Saved models hold that number, so a new kernel goes last.
KINDS: tuple[RadialKernel, ...] = (
    gaussian,
    matern52,
    RationalQuadratic(),
    Matern32(),
    Exponential(),
)

"""The classifier of a border at one point: of the branches of a jump, or of the runs that crash."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from gpsample.engine.gp.classifier import Classifier
from gpsample.engine.gp.expectation_propagation import NUGGET
from gpsample.io.export.graph import Matrix, Node, squared_distances, where
from gpsample.io.export.predictor.kernels import radial_derivatives
from gpsample_kernels.radial_kernels import matern52

_DEGREE = 24  # of the polynomial in `normal_cdf`
_LINEAR_VARIANCE = 4  # of the linear term of the classifier's kernel


@dataclass(frozen=True, eq=False)
class Latent:
    """The latent function of one batch entry of a `classifier`, at `x` [1, a] of its cube.

    Attributes:
        pin: Is added to its mean, to make it sure of a side that is known.
    """

    classifier: Classifier
    x: Node
    pin: Node | None = None

    @cached_property
    def mean(self) -> Node:
        """Its posterior mean [1, 1]."""
        cross, _ = self._covariances
        mean = cross.dot(self.classifier.weights.mT)
        return mean if self.pin is None else mean + self.pin

    @cached_property
    def score(self) -> Node:
        """Its mean over its std, which costs n² numbers."""
        cross, prior = self._covariances
        explained = cross.dot(self.classifier.whitening).square().reduce()
        return self.mean / (prior - explained).maximum(NUGGET).sqrt()

    @cached_property
    def chance_positive(self) -> Node:
        """The probability [1, 1] that it is positive."""
        return normal_cdf(self.score)

    @cached_property
    def chance_negative(self) -> Node:
        """The probability [1, 1] that it is negative, with all its digits if that is small."""
        return normal_cdf(-self.score)

    @cached_property
    def _covariances(self) -> tuple[Node, Node]:
        """Its prior covariance [1, n] with the samples, and its prior variance."""
        quadratic, rough, length = self.classifier.settings.tolist()
        samples = (self.classifier.x - 0.5) * self.classifier.scales
        x = (self.x - 0.5) * self.classifier.scales
        squared = squared_distances(x, samples) / (x.shape[1] * length**2)
        (matern,) = radial_derivatives(matern52, squared, order=0)
        linear = _LINEAR_VARIANCE * x.dot(samples)
        cross = 1 + linear + quadratic * linear.square() + rough * matern
        linear_at_x = _LINEAR_VARIANCE * x.square().reduce()
        variance = 1 + linear_at_x + quadratic * linear_at_x.square() + rough
        return cross, variance


def normal_cdf(z: Node) -> Node:
    """Return Φ(z) [1, 1], to twelve digits even in the lower tail.

    onnxruntime has no erf for doubles, so this uses
    erfc(u) = t·exp(P(t) − u²), where t = 2/(2 + u) and P is smooth.
    """
    u = z.abs() / math.sqrt(2)
    t = 2 / (2 + u)
    polynomial = ((2 * t - 1) ** np.arange(_DEGREE + 1)).dot(_coefficients())
    tail = t / 2 * (polynomial - u.square()).exp()
    return where(z < 0, tail, 1 - tail)


@cache
def _coefficients() -> Matrix:
    """Return the coefficients of P in powers of 2t − 1, by interpolation at Chebyshev's points."""

    def exact(place: Any) -> Any:
        t = (place + 1) / 2
        return np.log(erfcx(2 / t - 2) / t)

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(exact, _DEGREE)).astype(np.float64)

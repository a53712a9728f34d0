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
from gpsample.io.export.graph import Matrix, Node, where
from gpsample.io.export.predictor.kernels import radial_derivatives
from gpsample_kernels.radial_kernels import matern52

_DEGREE = 24  # of the polynomial in `normal_cdf`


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
        mean = self._covariances[0].dot(self.classifier.weights.mT)
        return mean if self.pin is None else mean + self.pin

    @cached_property
    def score(self) -> Node:
        """Its mean over its std, which costs n² numbers."""
        cross, prior = self._covariances
        explained = cross.dot(self.classifier.whitening).square().reduce()
        return self.mean / (prior - explained).maximum(NUGGET).sqrt()

    @cached_property
    def chance_positive(self) -> Node:
        return normal_cdf(self.score)

    @cached_property
    def chance_negative(self) -> Node:
        return normal_cdf(-self.score)

    @cached_property
    def _covariances(self) -> tuple[Node, Node]:
        """Its prior covariance [1, n] with the samples, and its prior variance."""
        quadratic, rough, length = self.classifier.settings.tolist()
        samples = (self.classifier.x - 0.5) * self.classifier.scales
        x = (self.x - 0.5) * self.classifier.scales
        squared = (x - samples).square().reduce().transpose()
        (matern,) = radial_derivatives(matern52, squared / (x.shape[1] * length**2), order=0)
        plane = 4 * x.dot(samples)
        size = 4 * x.square().reduce()
        cross = 1 + plane + quadratic * plane.square() + rough * matern
        return cross, 1 + size + quadratic * size.square() + rough


def normal_cdf(z: Node) -> Node:
    """Φ(z) [1, 1], to twelve digits even in the lower tail. onnxruntime has no erf for doubles.

    It uses erfc(u) = t·exp(P(t) − u²), where t = 2/(2 + u) and P is smooth.
    """
    u = z.abs() / math.sqrt(2)
    t = 2 / (2 + u)
    polynomial = ((2 * t - 1) ** np.arange(_DEGREE + 1)).dot(_coefficients())
    tail = t / 2 * (polynomial - u.square()).exp()
    return where(z < 0, tail, 1 - tail)


@cache
def _coefficients() -> Matrix:
    """Those of P in the powers of 2t − 1, by interpolation at Chebyshev's points."""

    def exact(place: Any) -> Any:
        t = (place + 1) / 2
        return np.log(erfcx(2 / t - 2) / t)

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(exact, _DEGREE)).astype(np.float64)

"""Gradient-enhanced Kriging (Morris et al. 1993): each known partial derivative is one more row.

A row is a point with two more columns: an input, and the length of a step along it, which is 0 for
a value.
"""

from dataclasses import dataclass

from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.gp.data.derivatives import steps_of
from gpsample.engine.gp.kernels.families import GAUSSIAN_OR_MATERN, Hyperprior, Kernel
from gpsample_kernels import derivatives
from gpsample_kernels.autodiff import tracked
from gpsample_kernels.correlations import Linearised

_NAMES = [member.function.name for member in GAUSSIAN_OR_MATERN.members]


@dataclass(frozen=True)
class Enhanced(Kernel):
    """The Gaussian or the Matérn 5/2 kernel, among values and derivatives.

    Its variants are the `kinds`. `theta` is ln ℓ, ln of the derivatives' nugget, and the kind.
    """

    kinds: tuple[int, ...] = (0, 1)
    most_searched = 600
    nuggets = (-2,)

    @classmethod
    def named(cls, kernel: object) -> "Enhanced":
        """Return the kernel that stands for this setting of `Kriging` when there are gradients."""
        if kernel in ("auto", "any", "flexible"):
            return cls()
        if kernel not in _NAMES:
            raise InputError(f"Gradients need the kernel gaussian or matern52, not {kernel!r}.")
        return cls(kinds=(_NAMES.index(str(kernel)),))

    def __call__(self, a: Tensor, b: Tensor, theta: Tensor, exact: bool = False) -> Tensor:
        if b.shape[-1] < theta.shape[-1]:  # values on both sides
            return GAUSSIAN_OR_MATERN(a, b, theta, exact)
        if a is b and not tracked(a, theta):
            return self.linearised(a, theta, exact).matrix
        rows, centre, lengthscale = _scaled(b, theta)
        function = GAUSSIAN_OR_MATERN.radial_function(theta)
        if a is b:
            return derivatives.plain_among(rows, function, theta[..., -2].exp(), exact)
        return derivatives.with_values((a - centre) / lengthscale, rows, function, exact)

    def linearised(self, x: Tensor, theta: Tensor, exact: bool = False) -> Linearised:
        theta = theta.detach()
        rows, _, _ = _scaled(x, theta)
        function = GAUSSIAN_OR_MATERN.radial_function(theta)
        return derivatives.among(rows, function, nugget=theta[..., -2].exp(), exact=exact)

    def hyperprior(self, span: Tensor, centre: Tensor) -> Hyperprior:
        kinds = span.new_tensor(self.kinds)
        with_nugget = super().hyperprior(span, centre).append(centre=0, low=0, high=0)
        return with_nugget.append(centre=kinds, low=kinds, high=kinds)

    def uses_scoring(self, width: int) -> bool:
        return True

    def names(self, theta: Tensor) -> list[str]:
        return GAUSSIAN_OR_MATERN.names(theta)

    def parameters(self, theta: Tensor, dim: int) -> dict[str, Tensor]:
        return super().parameters(theta, dim) | {"gradient_nugget": theta[..., -2:-1].exp()}


def _scaled(rows: Tensor, theta: Tensor) -> tuple[derivatives.Rows, Tensor, Tensor]:
    """The `rows` in lengthscales from their centre; that centre; and the lengthscales."""
    x = rows[..., :-2]
    centre = x.mean(-2, keepdim=True)
    lengthscale = theta[..., None, :-2].exp()
    scaled = derivatives.Rows(z=(x - centre) / lengthscale, w=steps_of(rows) / lengthscale)
    return scaled, centre, lengthscale

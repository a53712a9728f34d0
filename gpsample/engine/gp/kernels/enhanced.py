"""Gradient-enhanced Kriging (Morris et al. 1993): each known partial derivative is one more row.

A row is a point with two more columns: an input, and the length of a step along it, which is 0 for
a value.
"""

from dataclasses import dataclass

from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.gp.data.derivatives import steps_of
from gpsample.engine.gp.kernels.families import FAMILIES, Box, Kernel
from gpsample_kernels import derivatives, tracked
from gpsample_kernels.correlations import Linearised

_KINDS = ("gaussian", "matern52")


@dataclass(frozen=True)
class Enhanced(Kernel):
    """The `kinds` as variants. `theta` is ln ℓ, ln of the derivatives' nugget, and the kind."""

    kinds: tuple[int, ...] = (0, 1)
    most_searched = 600
    nuggets = (-2,)

    @classmethod
    def named(cls, kernel: object) -> "Enhanced":
        """The family that stands for this setting of `Kriging`."""
        if kernel in ("auto", "any", "flexible"):
            return cls()
        if kernel not in _KINDS:
            raise InputError(f"Gradients need the kernel gaussian or matern52, not {kernel!r}.")
        return cls((_KINDS.index(str(kernel)),))

    def __call__(self, a: Tensor, b: Tensor, theta: Tensor, exact: bool = False) -> Tensor:
        if b.shape[-1] < theta.shape[-1]:  # values on both sides
            return FAMILIES["auto"](a, b, theta, exact)
        if a is b and tracked(a, theta):
            rows, nugget = _scaled(a, theta)[2], theta[..., -2].exp()
            return derivatives.plain_among(rows, theta[..., -1:, None].detach(), nugget, exact)
        if a is b:
            return self.linearised(a, theta, exact).matrix
        centre, lengthscale, rows = _scaled(b, theta)
        scaled = (a - centre) / lengthscale
        return derivatives.with_values(scaled, rows, theta[..., -1:, None].detach(), exact)

    def linearised(self, x: Tensor, theta: Tensor, exact: bool = False) -> Linearised:
        theta = theta.detach()
        rows, nugget = _scaled(x, theta)[2], theta[..., -2].exp()
        return derivatives.among(rows, theta[..., -1:, None], nugget, exact)

    def scores(self, width: int) -> bool:
        return True

    def names(self, theta: Tensor) -> list[str]:
        return FAMILIES["auto"].names(theta)

    def box(self, span: Tensor, centre: Tensor) -> Box:
        which = span.new_tensor(self.kinds)
        return super().box(span, centre).append(0, 0, 0).append(which, which, which)

    def parameters(self, theta: Tensor, dim: int) -> dict[str, Tensor]:
        return super().parameters(theta, dim) | {"gradient_nugget": theta[..., -2:-1].exp()}


def _scaled(rows: Tensor, theta: Tensor) -> tuple[Tensor, Tensor, derivatives.Rows]:
    x, lengthscale = rows[..., :-2], theta[..., None, :-2].exp()
    centre = x.mean(-2, keepdim=True)
    scaled = (x - centre) / lengthscale, steps_of(rows) / lengthscale
    return centre, lengthscale, derivatives.Rows(*scaled)

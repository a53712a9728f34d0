"""The damped Newton step within bounds, which every second-order optimiser here takes.

An optimiser is this descent, composed with a search for the damping. `newton` sets the damping from
a trust radius, and `marquardt` tries several at once.
"""

from torch import Tensor

from gpsample_kernels import linalg


def restricted(curvature: Tensor, free: Tensor) -> Tensor:
    """Return `curvature` [..., p, p] with zeros in the rows and columns that are not `free`."""
    return curvature * (free[..., None] & free[..., None, :])


def descent(curvature: Tensor, gradient: Tensor, damping: Tensor) -> Tensor:
    """Return (H + diag λ)⁻¹g [..., p], which is the step to subtract from the point.

    Args:
        curvature: The positive semi-definite H [..., p, p], already `restricted` to the variables
            that may move. It is overwritten.
        gradient: g [..., p], with 0 for a variable that is held.
        damping: λ [..., p] or [..., 1]. It must be positive for a variable that is held.
    """
    curvature.diagonal(dim1=-2, dim2=-1).add_(damping)
    return linalg.solve_positive(curvature, gradient)

"""The scales that make a model's inputs and outputs of order one."""

from typing import NamedTuple

from torch import Tensor

from gpsample.engine.data.spread import extent_of, unmoved
from gpsample.engine.gp.data.trends import LEAST_VARIATION
from gpsample_kernels import transformed

_ROUNDING = 1e-14  # values that differ by no more than this share of their size are constant


class OutputScales(NamedTuple):
    """What standardises outputs, as (y − shift)/scale. Each field is [..., 1].

    Attributes:
        flat: True where the outputs are constant.
    """

    shift: Tensor
    scale: Tensor
    flat: Tensor

    @classmethod
    def of(cls, y: Tensor, used: Tensor, known_mean: Tensor | None = None) -> "OutputScales":
        """Return the mean and std of those `y` [..., n] that are `used`.

        A `known_mean` [..., 1] that is not NaN takes the mean's place, and the std is about it.
        """
        count = used.sum(-1, keepdim=True)
        shift = (y * used).sum(-1, keepdim=True) / count
        if known_mean is not None:
            shift = shift.where(known_mean.isnan(), known_mean)
        deviation = (y - shift) * used
        largest = deviation.detach().abs().amax(-1, keepdim=True)
        flat = largest <= _ROUNDING * shift.abs()
        # Squares are taken relative to the largest, so that none overflows. Adding `flat` keeps
        # the division and the root's slope finite.
        mean_square = (deviation / (largest + flat)).square().sum(-1, keepdim=True) / count
        std = largest * (mean_square + flat).sqrt()
        return cls(shift=shift, scale=std.where(~flat, _magnitude(shift)), flat=flat)


def input_span(x: Tensor, widths: Tensor | None, used: Tensor) -> Tensor:
    """Return the extent [..., d] of `x` [..., n, d], or an input's width if it has barely moved."""
    high = x.amax(-2)
    extent = high - x.amin(-2)
    is_constant = extent <= _ROUNDING * high.abs()
    span = extent.where(~is_constant, _magnitude(high))
    if widths is None:
        return span
    return widths.where(unmoved(extent, widths, used.sum(-1, keepdim=True)), span)


def without_rounding_noise(x: Tensor, span: Tensor) -> Tensor:
    """Return `x` [..., n, d], with each input that only rounding has moved made constant."""
    has_moved = extent_of(x) > LEAST_VARIATION * span
    if transformed() or has_moved.all():
        return x
    return x + (x[..., :1, :] - x).detach() * ~has_moved[..., None, :]


def _magnitude(constant: Tensor) -> Tensor:
    """The only scale that a `constant` has: its absolute value, or 1 if that is 0."""
    return constant.abs().where(constant != 0, 1)

"""An output with many values. Workers import this, so it must not import torch."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpsample.core.errors import InputError

_ROUNDING = 1e-6  # of an axis's span, by which a printed end may fall short


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """`values` [p] at the places `axis` [p], such as a force at each time.

    A simulator may give each run an axis of its own. Between two places the curve is a straight
    line. The values may be complex, and NaN is a gap. With no axis they are an array of any shape.
    """

    axis: Any
    values: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", values := _array(self.values, "values"))
        if self.axis is None:
            return
        object.__setattr__(self, "axis", axis := _array(self.axis, "axis"))
        if axis.ndim != 1 or values.shape[-1:] != axis.shape or not axis.size:
            raise InputError(
                "A Curve needs one value for each place on its axis, but the axis has shape "
                f"{[*axis.shape]} and the values {[*values.shape]}."
            )
        if np.iscomplexobj(axis) or np.isnan(axis).any():
            raise InputError("A Curve's axis must be of real and finite numbers.")

    def at(self, places: Any) -> NDArray[Any]:
        """The values at these `places`, by linear interpolation. All must lie within the axis."""
        left, right, share = neighbours(self.axis, _array(places, "places"), "The curve")
        return self.values[..., left] * (1 - share) + self.values[..., right] * share

    def parts(self) -> tuple["Curve", "Curve"]:
        """The real and the imaginary part."""
        return Curve(self.axis, self.values.real), Curve(self.axis, self.values.imag)

    def __repr__(self) -> str:
        if self.axis is None:
            return f"Curve(an array of shape {[*self.values.shape]})"
        return f"Curve({len(self.axis)} places from {self.axis[0]:g} to {self.axis[-1]:g})"


class CurveError(InputError):
    """One run's curve cannot be used as it is. That fails the run, and not the study."""


def neighbours(axis: NDArray[Any] | None, places: NDArray[Any], name: str) -> tuple[Any, Any, Any]:
    """For each of the `places`, the indices in `axis` on either side, and the second's weight.

    A place that is on the axis has that index twice, so a gap next to it does no harm.
    """
    if axis is None:
        raise CurveError(f"{name} is an array with no axis; give it as gs.Curve(axis, values).")
    if np.array_equal(axis, places):
        return (rows := np.arange(len(axis))), rows, np.zeros(len(axis))
    order = np.arange(len(axis))[:: 1 if axis[0] <= axis[-1] else -1]
    if (np.diff(rising := axis[order]) < 0).any():
        raise CurveError(f"{name} has an axis that turns back, so it cannot be interpolated.")
    slack = _ROUNDING * (rising[-1] - rising[0])
    if places.min() < rising[0] - slack or places.max() > rising[-1] + slack:
        raise CurveError(
            f"{name} runs from {rising[0]:g} to {rising[-1]:g}, which does not cover "
            f"{places.min():g} to {places.max():g}."
        )
    places = places.clip(rising[0], rising[-1])
    left = np.searchsorted(rising, places, "right") - 1
    right = left + (places > rising[left])
    width = np.where(right > left, rising[right] - rising[left], 1)
    return order[left], order[right], (places - rising[left]) / width


def _array(given: Any, name: str) -> NDArray[Any]:
    """A copy in float64 or complex128, with NaN for whatever is not finite."""
    try:
        array = np.array(given.detach().cpu().numpy() if hasattr(given, "detach") else given)
        array = array.astype(complex if array.dtype.kind == "c" else float)
    except (TypeError, ValueError) as error:
        raise InputError(f"A Curve's {name} must be an array of numbers: {error}.") from None
    return np.where(np.isfinite(array), array, np.nan * array.dtype.type(1))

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
        values = _array(self.values, "values")
        object.__setattr__(self, "values", values)
        if self.axis is None:
            return
        axis = _array(self.axis, "axis")
        object.__setattr__(self, "axis", axis)
        if axis.ndim != 1 or values.shape[-1:] != axis.shape or not axis.size:
            raise InputError(
                "A Curve needs one value for each place on its axis, but the axis has shape "
                f"{list(axis.shape)} and the values {list(values.shape)}."
            )
        if np.iscomplexobj(axis) or np.isnan(axis).any():
            raise InputError("A Curve's axis must be of real and finite numbers.")

    def at(self, places: Any) -> NDArray[Any]:
        """Return the values [m] at the `places` [m], by linear interpolation.

        All the places must lie within the axis.
        """
        left, right, weight = neighbours(self.axis, _array(places, "places"), "The curve")
        return self.values[..., left] * (1 - weight) + self.values[..., right] * weight

    def parts(self) -> tuple["Curve", "Curve"]:
        """Return the real and the imaginary part, as two curves on the same axis."""
        return Curve(self.axis, self.values.real), Curve(self.axis, self.values.imag)

    def __repr__(self) -> str:
        if self.axis is None:
            return f"Curve(an array of shape {list(self.values.shape)})"
        return f"Curve({len(self.axis)} places from {self.axis[0]:g} to {self.axis[-1]:g})"


class CurveError(InputError):
    """One run's curve cannot be used as it is. That fails the run, and not the study."""


def neighbours(axis: NDArray[Any] | None, places: NDArray[Any], name: str) -> tuple[Any, Any, Any]:
    """Return what linear interpolation from an `axis` [p] to some `places` [m] needs.

    That is the index [m] in the axis on one side of each place, the index [m] on the other, and
    the weight [m] of the second. A place that is on the axis has that index twice, so a gap next
    to it does no harm. An error calls the curve `name`.
    """
    if axis is None:
        raise CurveError(f"{name} is an array with no axis; give it as gs.Curve(axis, values).")
    if np.array_equal(axis, places):
        indices = np.arange(len(axis))
        return indices, indices, np.zeros(len(axis))
    direction = 1 if axis[0] <= axis[-1] else -1
    order = np.arange(len(axis))[::direction]
    rising = axis[order]
    if (np.diff(rising) < 0).any():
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
    """Return a copy in float64 or complex128, with NaN for whatever is not finite."""
    try:
        is_tensor = hasattr(given, "detach")
        array = np.array(given.detach().cpu().numpy() if is_tensor else given)
        array = array.astype(complex if array.dtype.kind == "c" else float)
    except (TypeError, ValueError) as error:
        raise InputError(f"A Curve's {name} must be an array of numbers: {error}.") from None
    gap = np.nan * array.dtype.type(1)  # if it is complex, both its parts are NaN
    return np.where(np.isfinite(array), array, gap)

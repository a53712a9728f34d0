"""A derived number that is a formula, such as "max(y) / mass".

Arithmetic on curves goes place by place, and a reduction such as `max` makes a number of a curve.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.core.curve import CurveError
from gpsample.engine.data.sampled import Sampled
from gpsample.outputs.scope import Derivation, Scope, require_real_number
from gpsample.space import formulas
from gpsample.space.formulas import Formula
from gpsample_kernels.native.functions import is_native

_REDUCTIONS: dict[str, Callable[[Sampled], Tensor]] = {
    "max": lambda y: _extreme(y.values, largest=True),
    "min": lambda y: _extreme(y.values, largest=False),
    "sum": lambda y: y.values.sum(-1),
    "last": lambda y: y.values[..., -1],
    "argmax": lambda y: _place_of_peak(y.values, y.places),
    "argmin": lambda y: _place_of_peak(-y.values, y.places),
    "integral": lambda y: torch.trapezoid(y.values, y.places),
    "mean": lambda y: _average(y.values, y),
    "rms": lambda y: _average(y.values.abs().square(), y).sqrt(),
}
_OF_COMPLEX: dict[str, Callable[..., Any]] = {
    "real": torch.real,
    "imag": lambda z: (z + 0j).imag,  # which is 0 for a real tensor, where torch.imag refuses
    "angle": torch.angle,
}
_PLACE_BY_PLACE = formulas.OPERATIONS | _OF_COMPLEX
# max and min keep their usual arity, since they also compare several arguments.
_OF_ONE_ARGUMENT = [name for name in [*_REDUCTIONS, *_OF_COMPLEX] if name not in ("max", "min")]
_ARITIES = formulas.ARITIES | dict.fromkeys(_OF_ONE_ARGUMENT, 1) | {"at": 2}


def derivation_by_formula(name: str, text: str) -> Derivation:
    """Return the derivation of the number `name` that the formula `text` states."""
    formula = Formula.read(text, _ARITIES)
    if not formula.names:
        raise InputError(f"The formula of {name!r} names no output.")
    return _Text(name, formula)


@dataclass(frozen=True)
class _Text:
    """A `Derivation` by a formula. A comparison's folder knows it by its class and its fields."""

    name: str
    formula: Formula

    @property
    def names(self) -> list[str]:
        """The names that it reads."""
        return self.formula.names

    def __call__(self, scope: Scope) -> Tensor:
        def leaf(step: float | str) -> Sampled:
            return scope[step] if isinstance(step, str) else _constant(step, scope[self.names[0]])

        try:
            result = self.formula.fold(leaf, self._apply)
        except RuntimeError as error:
            raise InputError(f"Cannot work out {self.name!r}: {error}") from None
        require_real_number(self.name, result.values, result.shape)
        return result.shaped

    def _apply(self, operation: str, arguments: list[Sampled]) -> Sampled:
        first = arguments[0]
        if operation == "negative":
            constant = _value_if_constant(first)
            if constant is not None:
                return _constant(-constant, first)
        if operation == "at":
            return self._interpolate(curve=first, place=arguments[1])
        if operation in _REDUCTIONS and len(arguments) == 1:
            return self._reduce(operation, first)
        return self._combine(operation, arguments)

    def _interpolate(self, curve: Sampled, place: Sampled) -> Sampled:
        value = _value_if_constant(place)
        if value is None or not curve.shape:
            raise InputError(f"In {self.name!r}, at takes a curve and a number: at(y, 0.5).")
        if curve.axis is None:  # the places of an array are its indices
            curve = curve._replace(axis=np.arange(float(curve.values.shape[-1])))
        return Sampled(curve.at(np.array([value]), self.names[0]))

    def _reduce(self, operation: str, curve: Sampled) -> Sampled:
        if not curve.shape:
            raise CurveError(f"In {self.name!r}, {operation} needs a curve, but got a number.")
        if operation == "integral" and curve.axis is None:
            raise InputError(f"The integral in {self.name!r} needs a gs.Curve; or use sum.")
        return Sampled(_REDUCTIONS[operation](curve)[..., None])

    def _combine(self, operation: str, arguments: list[Sampled]) -> Sampled:
        curves = [argument for argument in arguments if argument.shape]
        for other in curves[1:]:
            same_axis = np.array_equal(other.axis, curves[0].axis)  # type: ignore[arg-type]
            if other.shape != curves[0].shape or not same_axis:
                raise CurveError(f"{self.name!r} combines curves whose axes or lengths differ.")
        values = _PLACE_BY_PLACE[operation](*(argument.values for argument in arguments))
        return curves[0]._replace(values=values) if curves else Sampled(values)


def _constant(value: float, like: Sampled) -> Sampled:
    """A constant of a formula. Its `axis` keeps the value on the host, as a place for `at`."""
    return Sampled(like.values.real.new_full((1,), value), shape=(), axis=np.array([value]))


def _value_if_constant(argument: Sampled) -> float | None:
    return None if argument.shape or argument.axis is None else argument.axis.item()


def _extreme(values: Tensor, largest: bool) -> Tensor:
    """The largest or least of each curve's `values` [..., p]; NaN if any is."""
    if not (values.requires_grad and is_native(values)):
        return values.amax(-1) if largest else values.amin(-1)
    # The gradient of `amax` takes four passes through the values, and torch's `argmax` is slow.
    plain = values.detach().numpy()
    places = plain.argmax(-1, keepdims=True) if largest else plain.argmin(-1, keepdims=True)
    return values.gather(-1, torch.from_numpy(places)).squeeze(-1)


def _average(values: Tensor, curve: Sampled) -> Tensor:
    """Over the `curve`'s axis, so that it does not depend on where a solver puts its steps."""
    if curve.axis is None or curve.axis[0] == curve.axis[-1]:
        return values.mean(-1)
    return torch.trapezoid(values, curve.places) / (curve.axis[-1] - curve.axis[0])


def _place_of_peak(values: Tensor, places: Tensor) -> Tensor:
    """The top of the parabola through the largest value and its neighbours.

    Unlike the place of the largest value itself, this has a gradient.
    """
    largest = values.argmax(-1, keepdim=True)
    three = (largest + torch.arange(-1, 2, device=largest.device)).clamp(0, len(places) - 1)
    x_before, x_top, x_after = places[three].unbind(-1)
    y_before, y_top, y_after = values.gather(-1, three).unbind(-1)
    gap_before = x_top - x_before
    gap_after = x_after - x_top
    pull_back = gap_before * (y_top - y_after)
    pull_on = gap_after * (y_top - y_before)
    curvature = (2 * (pull_back + pull_on)).clamp_min(1e-300)
    shift = (gap_after * pull_on - gap_before * pull_back) / curvature
    return x_top + shift + 0 * values.sum(-1)  # a NaN anywhere leaves the peak unknown

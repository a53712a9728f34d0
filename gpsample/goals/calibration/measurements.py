"""The measurements of a calibration, and how they and their noise are read from a user's data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.core import InputError, options, unknown
from gpsample.core.curve import Curve, CurveError
from gpsample.engine.data.quantities import PARTS, whole_of
from gpsample.outputs.scope import Scope
from gpsample_kernels.transfers import upload

_ONE_SIGNED = 0.8  # the mean sign, in size, above which nearly all values count as of one sign


class Measurement(NamedTuple):
    """One experiment's values of the `output`, with the `std` of each if that is known.

    Noise that is `relative` is a factor, and so it is normal in the values' logarithms.
    """

    output: str
    curve: Curve
    std: NDArray[Any] | None
    relative: bool = False

    @property
    def known(self) -> NDArray[Any]:
        """True where a value was measured, in the shape of the values."""
        return np.isfinite(self.curve.values)

    @property
    def values(self) -> NDArray[Any]:
        """The measured values [q], without the gaps."""
        return self.curve.values[self.known]

    def simulated(self, scope: Scope) -> Tensor:
        """Return the simulator's values [..., q] for those measured. A run serves all repeats."""
        y = scope[self.output]
        axis = self.curve.axis
        shape = self.curve.values.shape
        if y.values.is_complex():
            raise InputError(f"The output {self.output!r} is complex, but its measurement is real.")
        if axis is not None and y.axis is not None:
            return y.at(np.broadcast_to(axis, shape)[self.known], self.output)

        shape_of_one_repeat = shape[len(shape) - len(y.shape) :]
        is_number_for_curve = axis is not None and not y.shape
        if y.shape != shape_of_one_repeat or is_number_for_curve:
            raise CurveError(
                f"The output {self.output!r} has shape {list(y.shape)}, but its measurement has "
                f"{list(shape)}; give both as gs.Curve(axis, values) to have it interpolated."
            )
        indices = np.arange(y.values.shape[-1]).reshape(y.shape)
        measured = np.broadcast_to(indices, shape)[self.known]
        return y.values.index_select(-1, upload(torch.from_numpy(measured), y.values.device))


def read_data(data: Any) -> dict[str, list[Curve]]:
    """Return by output the curve of each experiment in `data`. A complex output counts as two."""
    by_output: dict[str, list[Curve]] = {}
    for experiment in _as_dicts(data):
        for name, given in experiment.items():
            for curve in _as_curves(name, given):
                for part_name, part in _real_parts(name, curve).items():
                    by_output.setdefault(part_name, []).append(part)
    if not by_output:
        raise InputError('Match needs measurements, such as {"force": gs.Curve(time, force)}.')
    return by_output


def with_noise(data: Mapping[str, list[Curve]], noise: Any) -> list[Measurement]:
    """Return a measurement for each curve in `data`, with its part of the user's `noise`."""
    if isinstance(noise, Mapping):
        measured = set(data) | {whole_of(name) for name in data}
        for name in noise:
            if name not in measured:
                raise unknown("measured output in noise", name, data)

    measurements = []
    for name, curves in data.items():
        noises = _noise_by_curve(noise, name, count=len(curves))
        for curve, curve_noise in zip(curves, noises, strict=True):
            measurements.append(_measurement(name, curve, curve_noise))
    return measurements


def _as_dicts(data: Any) -> list[Mapping[str, Any]]:
    """A dict by output for each experiment. Data with no name are of the output "y"."""
    if isinstance(data, Mapping):
        return [data]
    if isinstance(data, list | tuple) and data and all(isinstance(e, Mapping) for e in data):
        return list(data)
    return [{"y": data}]


def _as_curves(name: str, given: Any) -> list[Curve]:
    """What was `given` for the output `name`, as a curve for each repeat of the experiment."""
    if hasattr(given, "columns"):
        raise InputError("Give a table's columns as a curve: gs.Curve(table.time, table.force).")
    is_repeated = isinstance(given, list | tuple) and any(isinstance(c, Curve) for c in given)
    repeats = given if is_repeated else [given]
    curves = [repeat if isinstance(repeat, Curve) else Curve(None, repeat) for repeat in repeats]
    if not all(np.isfinite(curve.values).any() for curve in curves):
        raise InputError(f"Match needs a measurement of {name!r}, but it holds no number.")
    return curves


def _real_parts(name: str, curve: Curve) -> dict[str, Curve]:
    """By name, the `curve` if it is real, and else its real and imaginary parts."""
    if not np.iscomplexobj(curve.values):
        return {str(name): curve}
    return {f"{name}{ending}": part for ending, part in zip(PARTS, curve.parts(), strict=True)}


def _noise_by_curve(noise: Any, name: str, count: int) -> list[Any]:
    """The user's `noise` for each of the `count` curves of the output `name`."""
    if isinstance(noise, Mapping):
        noise = noise.get(name, noise.get(whole_of(name)))
    if count > 1 and isinstance(noise, list | tuple) and len(noise) == count:
        return list(noise)
    return [noise] * count


def _measurement(name: str, curve: Curve, noise: Any) -> Measurement:
    """The `curve` of the output `name`, with its `noise` as the user gave it."""
    if noise is None:
        return Measurement(name, curve, std=None)
    percent = _percent(noise)
    if percent is None:
        return Measurement(name, curve, std=_checked_std(name, noise, curve))
    if (curve.values == 0).any():
        raise InputError(
            f"The noise of {name!r} is {noise} of each value, but a value is 0; make that a gap, "
            "or give a std for each value."
        )
    strays = _of_stray_sign(curve.values)
    if strays.size:
        raise InputError(
            f"The noise of {name!r} is {noise} of each value, which cannot change a sign, but one "
            f"value is {strays[0]:g}; make that a gap, or give a std for each value."
        )
    std = percent / 100 * abs(curve.values)
    return Measurement(name, curve, std=_checked_std(name, std, curve), relative=True)


def _percent(noise: Any) -> float | None:
    """The number in a `noise` such as "10%"; None if it is written in any other way."""
    if not isinstance(noise, str):
        return None
    digits, percent_sign, rest = noise.partition("%")
    if not percent_sign or rest.strip():
        return None
    number = options.literal(digits.strip())
    return number if isinstance(number, int | float) else None


def _of_stray_sign(values: NDArray[Any]) -> NDArray[Any]:
    """The values between two of the other sign, where nearly all have that sign."""
    known = values[np.isfinite(values)]
    if np.iscomplexobj(known):
        return known[:0]
    signs = np.sign(known)
    is_one_signed = abs(signs.sum()) > _ONE_SIGNED * len(signs)
    is_lone = (signs[1:-1] != signs[:-2]) & (signs[1:-1] != signs[2:])
    return known[1:-1][is_lone & is_one_signed]


def _checked_std(name: str, given: Any, curve: Curve) -> NDArray[Any]:
    """The `given` std, in the shape of the `curve`'s values."""
    try:
        std = np.broadcast_to(Curve(None, given).values, curve.values.shape)
    except ValueError:
        raise InputError(
            f"The noise of {name!r} must be one std, a share such as '10%', or one for each "
            f"value as {list(curve.values.shape)}."
        ) from None
    if np.iscomplexobj(std) or not (std[np.isfinite(curve.values)] > 0).all():
        raise InputError(f"The noise of {name!r} must be a positive std; leave it out to fit it.")
    return std

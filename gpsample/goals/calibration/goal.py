"""The goal of calibration: the inputs with which the simulator matches some measurements."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.core import InputError, options, unknown
from gpsample.core.curve import Curve, CurveError
from gpsample.engine.data.designs import Star
from gpsample.engine.data.quantities import PARTS, whole_of
from gpsample.engine.extremum import OptimumGoal
from gpsample.outputs.derived import Derived
from gpsample.outputs.scope import Scope
from gpsample_kernels.transfers import upload

_FEWEST = 5  # values from which an output can show its own noise
_LEAST_RATIO = 0.1  # of simulated to measured, under which its logarithm goes on as a straight line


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
        """The simulator's values [..., q] for those. One run serves all the repeats."""
        y, (axis, shape) = scope[self.output], (self.curve.axis, self.curve.values.shape)
        if y.values.is_complex():
            raise InputError(f"The output {self.output!r} is complex, but its measurement is real.")
        if axis is not None and y.axis is not None:
            return y.at(np.broadcast_to(axis, shape)[self.known], self.output)
        if y.shape != shape[len(shape) - len(y.shape) :] or (axis is not None and not y.shape):
            raise CurveError(
                f"The output {self.output!r} has shape {[*y.shape]}, but its measurement has "
                f"{[*shape]}; give both as gs.Curve(axis, values) to have it interpolated."
            )
        rows = np.broadcast_to(np.arange(y.values.shape[-1]).reshape(y.shape), shape)[self.known]
        return y.values.index_select(-1, upload(torch.from_numpy(rows), y.values.device))


@dataclass(frozen=True, eq=False)
class Misfit:
    """How far N simulated values are from the `measurements`, with independent normal noise.

    Attributes:
        scale: [N], the known std of each value; or if that is fitted, its share of its level.
        levels: [N, g], 1 where a value's noise is the g-th of the levels that are fitted.
        borrowed: The outputs too short to show their noise, which is taken as a share of their
            size.
    """

    measurements: tuple[Measurement, ...]
    scale: NDArray[Any]
    levels: NDArray[Any]
    borrowed: tuple[str, ...]

    @classmethod
    def of(cls, measurements: list[Measurement]) -> "Misfit":
        """Each output of unknown noise gets a level of its own, unless it has too few values."""
        fitted: dict[str, Any] = {}
        for own in (own for own in measurements if own.std is None):
            name = whole_of(own.output)
            fitted[name] = np.append(fitted.get(name, []), own.values)
        size = {name: np.sqrt(np.mean(y**2)) or 1 for name, y in fitted.items()}
        short = [name for name, y in fitted.items() if len(y) < _FEWEST]
        host = max(fitted, key=lambda name: len(fitted[name]), default="")
        if host in short and any(own.std is not None for own in measurements):
            raise InputError(f"{host!r} has too few values to show its noise; give that in noise=.")
        groups, scales, levels = (
            [name for name in fitted if name == host or name not in short],
            [],
            [],
        )
        for own in measurements:
            group = host if (name := whole_of(own.output)) in short else name
            std = size[name] / size[group] if own.std is None else own.std[own.known]
            scales.append(np.broadcast_to(std, own.values.shape))
            levels.append(np.tile([float(group == g) for g in groups], (len(own.values), 1)))
        borrowed = short if len(fitted) > 1 else []
        return cls((*measurements,), np.concatenate(scales), np.concatenate(levels), (*borrowed,))

    @property
    def names(self) -> list[str]:
        """The outputs that were measured, with a complex one once."""
        return [*dict.fromkeys(whole_of(own.output) for own in self.measurements)]

    @cached_property
    def values(self) -> NDArray[Any]:
        """All the measured values [N]."""
        return np.concatenate([own.values for own in self.measurements])

    @property
    def size(self) -> float:
        """The norm of the residuals of a simulator that gave only zeros."""
        return np.linalg.norm(self.values / self.scale).item()

    @property
    def all_fitted(self) -> bool:
        """Whether no value's noise is known."""
        return all(own.std is None for own in self.measurements)

    @cached_property
    def relative(self) -> NDArray[Any]:
        """[N], true for the values whose noise is a factor."""
        return np.concatenate([np.full(len(m.values), m.relative) for m in self.measurements])

    def simulated(self, scope: Scope) -> Tensor:
        """The simulator's values [..., N] for the measured ones."""
        return torch.cat([measurement.simulated(scope) for measurement in self.measurements], -1)

    def residuals(self, simulated: Tensor) -> Tensor:
        """(`simulated` − measured) / `scale`, as [..., N]; of logarithms, for relative noise."""
        measured = _like(self.values, simulated)
        difference = simulated - measured
        if self.relative.any():
            relative = _like(self.relative, simulated)
            ratio = simulated / measured.where(relative, 1)
            within = ratio.clamp_min(_LEAST_RATIO)
            logarithm = within.log() + (ratio - within) / _LEAST_RATIO
            difference = (measured * logarithm).where(relative, difference)
        return difference / _like(self.scale, simulated)

    def __call__(self, scope: Scope) -> Tensor:
        """χ² [...] if the noise is known, and the mean square if one level of it is fitted.

        Otherwise it is −2 ln L less a constant: the known values' χ² plus Σ N_g ln(mean square_g).
        """
        squares = self.residuals(self.simulated(scope)).square()
        count = self.levels.shape[1]
        if count == 0 or (count == 1 and self.all_fitted):
            return squares.mean(-1) if count else squares.sum(-1)
        levels = _like(self.levels, squares)
        fitted = (squares @ levels / levels.sum(0)).clamp_min(1e-300).log() @ levels.sum(0)
        return squares @ (1 - levels.sum(-1)) + fitted

    def noise(self, residuals: Tensor, parameters: int) -> Tensor:
        """The std [..., N] of `residuals` at a fit of so many `parameters`: 1 where it is known."""
        levels, count = _like(self.levels, residuals), len(self.values)
        variance = residuals.square() @ levels / levels.sum(0) * count / max(count - parameters, 1)
        floor = 1e-24 * self.size**2 / count + 1e-100
        return (variance.clamp_min(floor) @ levels.T + (1 - levels.sum(-1))).sqrt()


@dataclass(frozen=True, eq=False, repr=False)
class Match(OptimumGoal):
    """Which inputs make the simulator reproduce these measurements, and how surely?

    Args:
        data: By output, a number, an array or a `Curve`, with NaN for a gap. Repeated experiments
            are a list of curves, an array with one more leading dimension, or a list of such dicts.
        noise: The measurements' std: a number, a share of each value such as "10%", or one std
            for each value; for all outputs, or by output. Where it is not given it is fitted, as
            one level for each output.
        discrepancy: Whether the intervals allow for a simulator that is somewhat wrong. By
            default they do where the residuals show it.
        output: What to call the misfit; by default "chi2", or "misfit" if any noise is fitted.
    """

    objective: None = field(default=None, init=False, repr=False)
    data: Any = None
    noise: Any = None
    discrepancy: bool | None = field(default=None, kw_only=True)

    answer = metrics = "calibration"
    sign = 1
    default_strategy = "residuals"

    def __post_init__(self) -> None:
        object.__setattr__(self, "data", _by_output(self.data))
        if self.discrepancy is not None:
            object.__setattr__(self, "discrepancy", options.flag(self.discrepancy, "discrepancy"))
        if self.output is None:
            object.__setattr__(self, "output", "misfit" if self.misfit.levels.size else "chi2")
        if self.output in self.misfit.names:
            raise InputError(f"{self.output!r} is measured, so give the misfit another output=.")

    @cached_property
    def misfit(self) -> Misfit:
        """The measurements with their noise, as a function of the outputs."""
        by_name = self.noise if isinstance(self.noise, Mapping) else {}
        for name in {*by_name} - {*self.data, *map(whole_of, self.data)}:
            raise unknown("measured output in noise", name, self.data)
        found = []
        for name, curves in self.data.items():
            given = by_name.get(name, by_name.get(whole_of(name)))
            given = given if isinstance(self.noise, Mapping) else self.noise
            each = isinstance(given, list | tuple) and len(given) == len(curves) > 1
            for curve, std in zip(curves, given if each else [given] * len(curves), strict=True):
                found.append(_measurement(name, curve, std))
        return Misfit.of(found)

    @property
    def derived(self) -> Derived:
        """The misfit, as a number that is derived from the measured outputs."""
        axes = {
            name: np.unique(
                np.concatenate(
                    [c.axis[np.isfinite(c.values).reshape(-1, len(c.axis)).any(0)] for c in curves]
                )
            )
            for name, curves in self.data.items()
            if all(curve.axis is not None for curve in curves)
        }
        return Derived({str(self.output): self.misfit}, axes=axes)

    def design_size(self, dim: int) -> int:
        return dim + 1

    def design(self, size: int, dim: int, budget: int | None, batch: int) -> Star:
        """A linear model's d + 1 points whatever the budget, and more to fill the last batch."""
        return Star(min(-(-(dim + 1) // batch) * batch, budget or dim + batch))

    def __repr__(self) -> str:
        axes = [
            None if own.curve.axis is None else own.curve.axis.tolist()
            for own in self.misfit.measurements
        ]
        told = [axes, self.misfit.values.tolist(), self.misfit.scale.tolist()]
        if self.misfit.relative.any():
            told.append(self.misfit.relative.tolist())
        digest = hashlib.sha256(json.dumps(told).encode()).hexdigest()[:8]
        choice = "" if self.discrepancy is None else f"; discrepancy={self.discrepancy}"
        return f"Match({', '.join(self.data)}; data {digest}{choice})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Match) and (repr(self), self.output) == (repr(other), other.output)

    def __hash__(self) -> int:
        return hash(repr(self))


def _by_output(data: Any) -> dict[str, list[Curve]]:
    """The experiments of each output, with a complex one as two."""
    several = isinstance(data, list | tuple) and data and all(isinstance(e, Mapping) for e in data)
    tables = data if several else [data if isinstance(data, Mapping) else {"y": data}]
    found: dict[str, list[Curve]] = {}
    for name, given in (item for table in tables for item in table.items()):
        if hasattr(given, "columns"):
            raise InputError(
                "Give a table's columns as a curve: gs.Curve(table.time, table.force)."
            )
        repeats = isinstance(given, list | tuple) and any(isinstance(c, Curve) for c in given)
        for each in given if repeats else [given]:
            curve = each if isinstance(each, Curve) else Curve(None, each)
            if not np.isfinite(curve.values).any():
                raise InputError(f"Match needs a measurement of {name!r}, but it holds no number.")
            parts = zip(PARTS, curve.parts(), strict=True)
            for part, own in parts if np.iscomplexobj(curve.values) else [("", curve)]:
                found.setdefault(f"{name}{part}", []).append(own)
    if not found:
        raise InputError('Match needs measurements, such as {"force": gs.Curve(time, force)}.')
    return found


def is_percentage(noise: Any) -> bool:
    """Whether `noise` is written as a share of each value, such as "10%"."""
    return isinstance(noise, str) and isinstance(_percent(noise), int | float)


def _of_stray_sign(values: NDArray[Any]) -> NDArray[Any]:
    """The values between two of the other sign, where nearly all have that sign."""
    known = values[np.isfinite(values)]
    if np.iscomplexobj(known):
        return known[:0]
    signs = np.sign(known)
    lone = (signs[1:-1] != signs[:-2]) & (signs[1:-1] != signs[2:])
    return known[1:-1][lone & (abs(signs.sum()) > 0.8 * len(signs))]


def _percent(text: str) -> Any:
    number, sign, rest = text.partition("%")
    return options.literal(number.strip()) if sign and not rest.strip() else None


def _measurement(name: str, curve: Curve, noise: Any) -> Measurement:
    """The `curve` of the output `name`, with its `noise` as the user gave it."""
    if noise is None:
        return Measurement(name, curve, None)
    if not is_percentage(noise):
        return Measurement(name, curve, _std(name, noise, curve))
    if (curve.values == 0).any():
        raise InputError(
            f"The noise of {name!r} is {noise} of each value, but a value is 0; make that a gap, "
            "or give a std for each value."
        )
    if (stray := _of_stray_sign(curve.values)).size:
        raise InputError(
            f"The noise of {name!r} is {noise} of each value, which cannot change a sign, but one "
            f"value is {stray[0]:g}; make that a gap, or give a std for each value."
        )
    stds = _percent(noise) / 100 * abs(curve.values)
    return Measurement(name, curve, _std(name, stds, curve), relative=True)


def _std(name: str, given: Any, curve: Curve) -> NDArray[Any]:
    try:
        std = np.broadcast_to(Curve(None, given).values, curve.values.shape)
    except ValueError:
        raise InputError(
            f"The noise of {name!r} must be one std, a share such as '10%', or one for each "
            f"value as {[*curve.values.shape]}."
        ) from None
    if np.iscomplexobj(std) or not (std[np.isfinite(curve.values)] > 0).all():
        raise InputError(f"The noise of {name!r} must be a positive std; leave it out to fit it.")
    return std


def _like(values: NDArray[Any], like: Tensor) -> Tensor:
    return upload(torch.from_numpy(values), like.device)

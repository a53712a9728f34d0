"""The goal of calibration: the inputs with which the simulator matches some measurements."""

import hashlib
import json
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpsample.core import InputError, options
from gpsample.core.curve import Curve
from gpsample.engine.data.designs import Star
from gpsample.engine.extremum import OptimumGoal
from gpsample.goals.calibration.measurements import read_data, with_noise
from gpsample.goals.calibration.misfit import Misfit
from gpsample.outputs.derived import Derived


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

    Examples:
        >>> force = gs.Curve([0.0, 0.5, 1.0], [2.1, 1.3, 0.8])
        >>> goal = gs.Match({"force": force}, noise="10%")
    """

    objective: None = field(default=None, init=False, repr=False)
    data: Any = None
    noise: Any = None
    discrepancy: bool | None = field(default=None, kw_only=True)

    answer = "calibration"
    metrics = "calibration"
    sign = 1
    default_strategy = "residuals"

    def __post_init__(self) -> None:
        object.__setattr__(self, "data", read_data(self.data))
        if self.discrepancy is not None:
            object.__setattr__(self, "discrepancy", options.flag(self.discrepancy, "discrepancy"))
        if self.output is None:
            object.__setattr__(self, "output", "misfit" if self.misfit.levels.size else "chi2")
        if self.output in self.misfit.names:
            raise InputError(f"{self.output!r} is measured, so give the misfit another output=.")

    @cached_property
    def misfit(self) -> Misfit:
        """The measurements with their noise, as a function of the outputs."""
        return Misfit.of(with_noise(self.data, self.noise))

    @property
    def derived(self) -> Derived:
        """The misfit, as a number that is derived from the measured outputs."""
        axes = {
            name: _measured_places(curves)
            for name, curves in self.data.items()
            if all(curve.axis is not None for curve in curves)
        }
        return Derived({str(self.output): self.misfit}, axes=axes)

    def design_size(self, dim: int) -> int:
        return dim + 1

    def design(self, size: int, dim: int, budget: int | None, batch: int) -> Star:
        """Return a linear model's d + 1 points, and within the budget more to fill a batch."""
        whole_batches = math.ceil((dim + 1) / batch) * batch
        return Star(min(whole_batches, budget) if budget else whole_batches)

    def __repr__(self) -> str:
        discrepancy = "" if self.discrepancy is None else f"; discrepancy={self.discrepancy}"
        return f"Match({', '.join(self.data)}; data {_digest(self.misfit)}{discrepancy})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Match):
            return False
        return repr(self) == repr(other) and self.output == other.output

    def __hash__(self) -> int:
        return hash(repr(self))


def _measured_places(curves: list[Curve]) -> NDArray[Any]:
    """The places, in rising order, at which any of the `curves` has a value."""
    places = []
    for curve in curves:
        has_value = np.isfinite(curve.values).reshape(-1, len(curve.axis)).any(0)
        places.append(curve.axis[has_value])
    return np.unique(np.concatenate(places))


def _digest(misfit: Misfit) -> str:
    """Eight hexadecimal digits that tell one set of data and noise from another."""
    axes = [measurement.curve.axis for measurement in misfit.measurements]
    contents = [
        [None if axis is None else axis.tolist() for axis in axes],
        misfit.values.tolist(),
        misfit.scale.tolist(),
    ]
    if misfit.relative.any():
        contents.append(misfit.relative.tolist())
    return hashlib.sha256(json.dumps(contents).encode()).hexdigest()[:8]

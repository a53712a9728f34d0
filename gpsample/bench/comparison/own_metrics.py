"""A user's own metrics in a comparison: functions of one run, which give a number."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpsample.bench.problems.problem import Problem
from gpsample.core import CPU, InputError, as_tensor, options, unknown

_SUPPLIED = ("x", "y", "problem", "seed", "model")
_COLUMNS = ("problem", "strategy", "seed", "evaluation", "x", "y", "step", "seconds", "cost")
_COLUMNS_OF_TIME = ("seconds_per_step", "shared_by")
_COLUMNS_OF_FINALS = ("error", "samples", "to_target", "median", "mean", "low", "high", "metric")


class OwnMetric(NamedTuple):
    """A `function` that is given those of x, y, problem, seed and model that it `takes`."""

    name: str
    function: Callable[..., Any]
    sign: int  # 1 if lower is better, −1 if higher is
    takes: tuple[str, ...]

    @classmethod
    def all_of(cls, given: Mapping[str, Any] | None) -> tuple["OwnMetric", ...]:
        """From a dict of functions by name, each alone or paired with "min" or "max"."""
        if not isinstance(given, Mapping | None):
            raise InputError("metrics must be a dict of functions by name; metric= names one.")
        return tuple(cls._read(str(name), own) for name, own in (given or {}).items())

    @classmethod
    def _read(cls, name: str, given: Any) -> "OwnMetric":
        function, sense = given if isinstance(given, tuple) and len(given) == 2 else (given, "min")
        if not callable(function) or sense not in ("min", "max"):
            raise InputError(f"The metric {name} must be a function, or (function, 'max').")
        if name in (*_COLUMNS, *_COLUMNS_OF_FINALS, *_COLUMNS_OF_TIME):
            raise InputError(f"A comparison has a column {name!r} already; rename the metric.")
        for wanted in {*options.required_of(function)} - {*_SUPPLIED}:
            raise unknown(f"argument of the metric {name}", wanted, _SUPPLIED)
        takes = (own for own in inspect.signature(function).parameters if own in _SUPPLIED)
        return cls(name, function, 1 if sense == "min" else -1, (*takes,))

    @property
    def needs_model(self) -> bool:
        """Whether it is measured only when the model is."""
        return "model" in self.takes

    def of(
        self, problem: Problem, seeds: list[int], x: Tensor, y: Tensor, models: Iterable[Any] = ()
    ) -> Tensor:
        """Its values [b] for the samples `x` [b, n, d] with outputs `y` [b, n], seed by seed."""
        values, each = [], iter(models)
        for seed, points, outputs in zip(
            seeds, x.to(CPU, copy=True), y.to(CPU, copy=True), strict=True
        ):
            supplies = dict(
                zip(_SUPPLIED, (points, outputs, problem, seed, next(each, None)), strict=True)
            )
            value = self.function(**{name: supplies[name] for name in self.takes})
            if (value := as_tensor(value, f"The metric {self.name}", y.device)).numel() != 1:
                raise InputError(
                    f"The metric {self.name} must give one number, not {[*value.shape]}."
                )
            values.append(value.detach().reshape(()))
        return torch.stack(values)

"""A user's own metrics in a comparison: functions of one run, which give a number."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpsample.bench.problems.problem import Problem
from gpsample.core import CPU, InputError, as_tensor, options, unknown

_ARGUMENTS = ("x", "y", "problem", "seed", "model")

# The columns of a comparison's tables, whose names a metric cannot have.
_OF_RUNS = {"problem", "strategy", "seed", "evaluation", "x", "y", "step", "seconds", "cost"}
_OF_FINALS = {"error", "samples", "to_target", "seconds_per_step", "shared_by"}
_OF_SUMMARY = {"median", "mean", "low", "high", "metric"}


class UserMetric(NamedTuple):
    """A `function` that is given those of x, y, problem, seed and model that it `takes`."""

    name: str
    function: Callable[..., Any]
    sign: int  # 1 if lower is better, −1 if higher is
    takes: tuple[str, ...]

    @property
    def needs_model(self) -> bool:
        """Whether it is measured only when the model is."""
        return "model" in self.takes

    def of(
        self, problem: Problem, seeds: list[int], x: Tensor, y: Tensor, models: Iterable[Any] = ()
    ) -> Tensor:
        """Return its values [b] for the samples `x` [b, n, d] with the outputs `y` [b, n].

        The function is called for one seed at a time, on copies, and with the next of `models`.
        """
        models = iter(models)
        runs = zip(seeds, x.to(CPU, copy=True), y.to(CPU, copy=True), strict=True)
        values = []
        for seed, points, outputs in runs:
            model = next(models, None)
            offered = {"x": points, "y": outputs, "problem": problem, "seed": seed, "model": model}
            value = self.function(**{name: offered[name] for name in self.takes})
            values.append(self._as_number(value, y.device))
        return torch.stack(values)

    def _as_number(self, value: Any, device: torch.device) -> Tensor:
        number = as_tensor(value, f"The metric {self.name}", device)
        if number.numel() != 1:
            raise InputError(
                f"The metric {self.name} must give one number, not {list(number.shape)}."
            )
        return number.detach().reshape(())


def read_metrics(metrics: Mapping[str, Any] | None) -> tuple[UserMetric, ...]:
    """Return the metrics in a dict of functions by name, each alone or with "min" or "max"."""
    if metrics is None:
        return ()
    if not isinstance(metrics, Mapping):
        raise InputError("metrics must be a dict of functions by name; metric= names one.")
    return tuple(_read_metric(str(name), given) for name, given in metrics.items())


def _read_metric(name: str, given: Any) -> UserMetric:
    has_sense = isinstance(given, tuple) and len(given) == 2
    function = given[0] if has_sense else given
    sense = given[1] if has_sense else "min"
    if not callable(function) or sense not in ("min", "max"):
        raise InputError(f"The metric {name} must be a function, or (function, 'max').")
    if name in _OF_RUNS | _OF_FINALS | _OF_SUMMARY:
        raise InputError(f"A comparison has a column {name!r} already; rename the metric.")
    for argument in options.required_of(function):
        if argument not in _ARGUMENTS:
            raise unknown(f"argument of the metric {name}", argument, _ARGUMENTS)
    parameters = inspect.signature(function).parameters
    return UserMetric(
        name=name,
        function=function,
        sign=1 if sense == "min" else -1,
        takes=tuple(parameter for parameter in parameters if parameter in _ARGUMENTS),
    )

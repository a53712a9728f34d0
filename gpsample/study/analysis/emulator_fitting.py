"""Fitting the models of an emulator to a table of runs."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gpsample.core import InputError, unknown, warn
from gpsample.core.arrays import Values, as_tensor, read_noise
from gpsample.engine.data import sentinels
from gpsample.engine.data.dataset import Dataset
from gpsample.engine.gp.crashes import CrashModel
from gpsample.engine.gp.kriging import Kriging
from gpsample.engine.models.subsets import window_notice
from gpsample.engine.models.surrogate import Hints
from gpsample.outputs.derived import Derived, require_plain
from gpsample.outputs.table_curves import apart, fit_curves
from gpsample.space.derivatives import read_gradients
from gpsample.space.runs import dataset_of
from gpsample.space.space import Space
from gpsample.study.analysis.diagnosis import disagreement_in
from gpsample.study.analysis.emulated_crashes import fit_crashes
from gpsample.study.analysis.emulated_outputs import label_of


def fit_table(
    space: Space,
    x: Tensor,
    y: Any,
    *,
    logged: Sequence[str],
    kriging: Kriging,
    units: Mapping[str, str],
    noise: Any,
    failed: float | Iterable[float] | None,
    gradients: Any,
    joint: Iterable[Any],
    crashed: Values | None,
) -> tuple[dict[str, Any], CrashModel | None]:
    """Return the model of each output at `x` [n, d] by name, and that of any crashes.

    The other arguments are those of `Emulator.fit`.
    """
    unit = space.to_unit(x)
    columns = _by_name(y, unnamed="y")
    stds = {} if noise is None else _by_name(noise, unnamed=next(iter(columns), "y"))
    for name in [*logged, *stds]:
        if name not in columns:
            raise unknown("output", name, columns)
    kriging = _checked_settings(kriging, space, outputs=list(columns), logged=logged)

    groups = Derived.read(None, joint).joint
    columns, curves = apart(columns, len(x), groups)
    codes = sentinels.read_codes(None if failed == () else failed)
    results, is_crash = _read_results(columns, x, codes=codes, crashed=crashed)
    has_run = is_crash | torch.stack(list(results.values())).isfinite().any(0)
    crashes = fit_crashes(space, x[has_run], is_crash[has_run])

    for name in [*logged, *stds]:
        if name in curves:
            raise InputError(
                f"log= and noise= are for single numbers, and {name!r} has a reduced basis."
            )
    if curves:
        require_plain(space, gradients is not None)
    usable = {name: results[name].isfinite() for name in curves}
    curve_models = fit_curves(
        curves, usable, joint=groups, kriging=kriging, space=space, unit=unit, units=units
    )

    table = _NumberTable(
        space=space,
        x=x,
        results={name: values for name, values in results.items() if name not in curves},
        stds=stds,
        gradients=read_gradients(gradients, len(x), space, list(columns)),
        logged=logged,
    )
    number_models = table.fit(
        kriging,
        hints=Hints(goal=tuple(columns)[:1]),
        units=units,
        known_windows=[model.components.window for model in curve_models.values()],
    )
    models = {**curve_models, **number_models}
    return {name: models[name] for name in columns}, crashes


@dataclass(frozen=True, eq=False, kw_only=True)
class _NumberTable:
    """The runs at `x` [n, d], and those of their outputs that get a model each.

    Attributes:
        results: [n] by name, with NaN for none.
        stds: The known noise of some outputs, as the user gave it.
        gradients: For each run, those that it has by output.
    """

    space: Space
    x: Tensor
    results: Mapping[str, Tensor]
    stds: Mapping[str, Any]
    gradients: Sequence[Mapping[str, Any]]
    logged: Collection[str]

    def fit(
        self,
        kriging: Kriging,
        *,
        hints: Hints,
        units: Mapping[str, str],
        known_windows: Iterable[int | None],
    ) -> dict[str, Any]:
        """Return the models by name, with a warning of each new size of moving window."""
        if self.space.fidelity is not None:
            kriging.check_levels(with_gradients=any(self.gradients))
        windows = [kriging.window, *known_windows]
        models = {}
        for name in self.results:
            is_logged = name in self.logged
            settings = replace(kriging, warp=None) if is_logged else kriging
            model = settings.learn(self._dataset(name), hints)[0, 0]
            if model.window is not None and model.window not in windows:
                warn(window_notice(model.record.samples.y.shape[-1], model.window))
                windows.append(model.window)
            models[name] = model.in_units_of(self.space, label_of(name, is_logged), units)
        return models

    def _dataset(self, name: str) -> Dataset:
        """The runs that gave the output `name`, without gradients that disagree with its values."""
        values = self.results[name]
        noise = {}
        if name in self.stds:
            noise[name] = read_noise(self.stds[name], values.shape, self.x.device)
        gradients = {}
        if any(name in run for run in self.gradients):
            missing = [math.nan] * self.space.dim
            gradients[name] = self.x.new_tensor([run.get(name, missing) for run in self.gradients])

        if name in self.logged:
            least = values[values.isfinite()].min()
            if least <= 0:
                raise InputError(f"{name} must be positive for a logarithm, but has {least:g}.")
            if noise:
                noise[name] = noise[name] / values  # as d ln y = dy / y
            if gradients:
                gradients[name] = gradients[name] / values[:, None]
            values = values.log()

        data = dataset_of(
            self.space, [name], x=self.x, y={name: values}, noise=noise, gradients=gradients
        )
        data = data.pick(name, values.isfinite())
        disagreement = disagreement_in(data, self.space)
        if disagreement:
            warn(disagreement)
            return replace(data, gradients=None)
        return data


def _checked_settings(
    kriging: Kriging, space: Space, *, outputs: list[str], logged: Sequence[str]
) -> Kriging:
    """The settings for the cube of `space`, or an error if they do not suit the `outputs`."""
    settings = kriging.for_unit_cube(space)
    settings.check_outputs(outputs, outputs[:1])
    if logged and (settings.mean is not None or settings.process_std is not None):
        raise InputError("log= cannot go with a known mean or process_std.")
    return settings


def _by_name(values: Any, unnamed: str) -> dict[str, Any]:
    """The columns of a frame or a dict. Any other `values` are one column, called `unnamed`."""
    if hasattr(values, "columns") or isinstance(values, Mapping):
        return {str(name): values[name] for name in values}
    return {unnamed: values}


def _read_results(
    columns: dict[str, Any], x: Tensor, *, codes: tuple[float, ...], crashed: Values | None
) -> tuple[dict[str, Tensor], Tensor]:
    """Each output [n], with NaN in the rows [n] that `crashed` or hold a code; and those rows."""
    count = len(x)
    given = {name: as_tensor(column, name, x.device).flatten() for name, column in columns.items()}
    failed = x.new_zeros(count, dtype=torch.bool)
    if crashed is not None:
        failed = as_tensor(crashed, "crashed", x.device).flatten() > 0
        if len(failed) != count:
            raise InputError(f"crashed has {len(failed)} values, but x has {count} rows.")
    for name, values in given.items():
        if len(values) != count:
            raise InputError(f"{name} has {len(values)} results, but x has {count} rows.")
        failed |= failed.new_tensor([sentinels.is_code(value, codes) for value in values.tolist()])

    results = {name: values.masked_fill(failed, math.nan) for name, values in given.items()}
    for name, values in results.items():
        if not values.isfinite().any():
            raise InputError(f"{name} has no result to fit: each is missing, or of a failed run.")
        if not codes:
            _refuse_suspected_code(name, values)
    return results, failed


def _refuse_suspected_code(name: str, values: Tensor) -> None:
    """Raise an error if one of an output's `values` [n] looks like the code of a failed run."""
    code = sentinels.suspected_code(values)
    if code is not None:
        count = int((values == code).sum())
        raise InputError(sentinels.code_warning(name, code, count, "so it may be a failure code"))

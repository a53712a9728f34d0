"""Named outputs as functions of named inputs: what `gpsample fit` saves and `predict` uses."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from gpsample.core import InputError, unknown, warn
from gpsample.core.arrays import CPU, Values, as_tensor, read_noise
from gpsample.core.devices import resolve_device, work_of
from gpsample.core.names import require_units, units_of
from gpsample.engine.data import sentinels
from gpsample.engine.gp import archive
from gpsample.engine.gp.crashes import CrashModel
from gpsample.engine.gp.kriging import Kriging
from gpsample.engine.gp.model import KrigingModel, load_models
from gpsample.engine.models.exportable import Exportable
from gpsample.engine.models.subsets import window_notice
from gpsample.engine.models.surrogate import Hints
from gpsample.outputs.curve_model import CurveModel
from gpsample.outputs.derived import Derived, require_plain
from gpsample.outputs.extrapolation import designs_of, extrapolated
from gpsample.outputs.predictions import prediction_table, spans_of
from gpsample.outputs.table_curves import apart, fit_curves
from gpsample.space.derivatives import read_gradients
from gpsample.space.runs import dataset_of
from gpsample.space.space import Space, SpaceLike
from gpsample.study.analysis.curve_checks import CurveDiagnosis, importance_of
from gpsample.study.analysis.curves import Curves
from gpsample.study.analysis.diagnosis import Diagnosis, disagreement_in, warn_of_importance
from gpsample.study.analysis.emulated_crashes import crashes_from, fit_crashes, tensors_of
from gpsample.study.analysis.jumps import jump_in
from gpsample.study.analysis.sensitivity import Importance, sobol_indices


@dataclass(frozen=True, eq=False, repr=False)
class Emulator(Exportable):
    """A Kriging model of each output, in the user's units.

    Attributes:
        logged: The outputs whose model is of their natural logarithm.
        by_row: Whether `diagnose` leaves out single rows, even where they are points of curves.
        crashes: The model of where runs crash, in the unit cube; None if none did.
    """

    space: Space
    models: dict[str, Any]  # a `KrigingModel` for a number, and a `CurveModel` for a curve
    logged: tuple[str, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    by_row: bool = False
    crashes: CrashModel | None = None
    _diagnoses: dict[str, Diagnosis] = field(default_factory=dict, init=False)

    @classmethod
    def fit(
        cls,
        space: SpaceLike,
        x: Values,
        y: Any,
        *,
        log: Iterable[str] = (),
        kriging: Kriging | None = None,
        units: Mapping[str, str] | None = None,
        device: str | torch.device = "auto",
        noise: Any = None,
        failed: float | Iterable[float] | None = (),
        gradients: Any = None,
        by_row: bool = False,
        joint: Iterable[Any] = (),
        crashed: Values | None = None,
    ) -> "Emulator":
        """Fit `y`, a frame or dict of outputs [n] with NaN for none, to the inputs `x` [n, d].

        In a dict, an output may also be arrays [n, p], or a `Curve` for each run.

        Args:
            log: The outputs to model by their logarithm, whatever the likelihood says.
            kriging: By default the flexible kernel, with a warp where that is likelier.
            noise: The known std of the first output's results, or of any by name.
            failed: Codes that mean a failed run. A row with one counts as `crashed`.
            gradients: [n, d] for the first output, or those of any by name, as in `Study.tell`.
            joint: Outputs that are to share one reduced basis; or several such lists.
            crashed: [n], true for the runs that failed. Only `crash_probability` learns from them.
        """
        space, logged = Space(space), (log,) if isinstance(log, str) else (*log,)
        require_units(units := dict(units or {}), read := units_of(x) | units_of(y), "the table")
        units = read | units
        points = space.read(x)
        points = points.to(resolve_device(device, work_of(1, *points.shape[-2:])))
        unit = (space := space.covering(points)).to_unit(points)
        columns = _by_name(y, "y")
        stds = _by_name(noise, next(iter(columns), "y")) if noise is not None else {}
        for name in {*logged, *stds} - {*columns}:
            raise unknown("output", name, columns)
        settings = (kriging or Kriging("flexible", warp="auto", window="auto")).for_unit_cube(space)
        settings.check_outputs([*columns], [*columns][:1])
        if logged and (settings.mean is not None or settings.process_std is not None):
            raise InputError("log= cannot go with a known mean or process_std.")
        groups = Derived.read(None, joint).joint
        columns, curves = apart(columns, len(unit), groups)
        codes = sentinels.read_codes(None if failed == () else failed)
        results, is_crash = _results(columns, unit, codes, crashed)
        ran = is_crash | torch.stack([*results.values()]).isfinite().any(0)
        crashes = fit_crashes(space, points[ran], is_crash[ran])
        for name in {*logged, *stds} & {*curves}:
            raise InputError(
                f"log= and noise= are for single numbers, and {name!r} has a reduced basis."
            )
        if curves:
            require_plain(space, gradients is not None)
        usable = {name: results.pop(name).isfinite() for name in curves}
        models: dict[str, Any] = fit_curves(curves, usable, groups, settings, space, unit, units)
        rows = read_gradients(gradients, len(unit), space, [*columns])
        if space.fidelity is not None:
            settings.check_levels(with_gradients=any(rows))
        for name, values in results.items():
            std = {name: read_noise(stds[name], values.shape, unit.device)} if name in stds else {}
            slopes = [row.get(name, [math.nan] * space.dim) for row in rows]
            told = {name: unit.new_tensor(slopes)} if any(name in row for row in rows) else {}
            if name in logged:
                if (least := values[values.isfinite()].min()) <= 0:
                    raise InputError(f"{name} must be positive for a logarithm, but has {least:g}.")
                std = {k: own / values for k, own in std.items()}
                told, values = {k: own / values[:, None] for k, own in told.items()}, values.log()
            data = dataset_of(space, [name], points, {name: values}, std, told)
            data = data.pick(name, values.isfinite())
            if words := disagreement_in(data, space):
                warn(words)
                data = replace(data, gradients=None)
            own = replace(settings, warp=None) if name in logged else settings
            model = own.learn(data, Hints(goal=(*columns,)[:1]))[0, 0]
            if model.window not in (
                None,
                settings.window,
                *(_numbers(m).window for m in models.values()),
            ):
                warn(window_notice(model.record.samples.y.shape[-1], model.window or 0))
            models[name] = model.in_units_of(space, "ln " * (name in logged) + name, units)
        return cls(space, {name: models[name] for name in columns}, logged, units, by_row, crashes)

    @classmethod
    def load(cls, path: archive.PathLike, device: str | torch.device = "auto") -> "Emulator":
        """Read what `save`, `KrigingModel.save` or `gpsample fit` wrote, on any device."""
        models, header = load_models(path, device)
        first = next(iter(models.values()))
        space = first.space
        if not isinstance(space, Space) or (first.batch_shape and "bases" not in header):
            raise InputError(f"{path} has no named inputs; read it with gs.KrigingModel.load.")
        logged, units = (*header.get("logged", ()),), header.get("units", {})
        for name, model in models.items():
            models[name] = replace(model, output="ln " * (name in logged) + name, units=units)
        for name, basis in header.get("bases", {}).items():
            models[name] = CurveModel.from_arrays(models[name], name, basis)  # type: ignore[assignment]
        crashes = crashes_from(header["crashes"])
        return cls(space, models, logged, units, header.get("by_row", False), crashes)

    def save(self, path: archive.PathLike, *, overwrite: bool = False) -> None:
        """Write a versioned NumPy archive, with no pickle.

        A file that is not a gpsample model is replaced only with `overwrite`.
        """
        kriging = {name: _numbers(model) for name, model in self.models.items()}
        stored = {name: archive.StoredModel(m.record, m.space) for name, m in kriging.items()}
        bases = {k: own.arrays() for k, own in self.models.items() if isinstance(own, CurveModel)}
        notes = {"logged": self.logged, "units": dict(self.units), "by_row": self.by_row}
        crashes = tensors_of(self.crashes)
        archive.save(path, stored, bases=bases, crashes=crashes, overwrite=overwrite, **notes)

    def predict(self, x: Values) -> pd.DataFrame:
        """The mean, std and 95% interval of each noise-free output at `x` [m, d], a row each.

        Under a warp or a logarithm, or at a jump, the median follows, as it then differs from the
        mean. Columns after the first output's end in its name. A curve has them for each of its
        places, as in "predicted_mean_force[0.5]". If runs have crashed, "crash_probability"
        follows. The last column says which rows are extrapolated.
        """
        require_units(self.units, units_of(x), "x")
        x = self.space.read(x, device=CPU, query=True)
        table = prediction_table(self.models, x, self.logged, interval=True)
        if self.crashes is not None:
            table["crash_probability"] = self.crash_probability(x).numpy()
        return table.assign(extrapolated=self.extrapolated(x).numpy())

    @property
    def spans(self) -> dict[str, float]:
        """For the columns of `predict`, the range of their output's results."""
        return spans_of(self.models, self.logged)

    def crash_probability(self, x: Values) -> Tensor:
        """The probability [m] that a run at `x` [m, d] crashes; 0 if none did."""
        x = self.space.read(x, device=CPU, query=True)
        if self.crashes is None:
            return x.new_zeros(len(x))
        unit = self.space.to_unit(x).to(self.crashes.x.device)
        return self.crashes.probability(unit[None])[0].to(CPU)

    def extrapolated(self, x: Values) -> Tensor:
        """[m], true where a prediction at `x` [m, d] is a guess.

        That is beyond the samples' range, in a wide gap, off a relation that they obey, or where a
        run is likelier than not to crash.
        """
        x = self.space.read(x, device=CPU, query=True)
        samples = designs_of(next(iter(self.models.values())))
        is_unlike = extrapolated(self.space.to_unit(x), samples) | ~self.space.contains(x)
        return is_unlike | (self.crash_probability(x) > 0.5)

    def diagnose(self, output: str | None = None) -> Diagnosis:
        """Leave-one-out results of `output`, by default the first; of the logarithm if logged."""
        name = self._name(output)
        if name not in self._diagnoses:
            self._diagnoses[name] = diagnosis_of(self.models[name], self.space, self.by_row)
        return self._diagnoses[name]

    def importance(self, output: str | None = None) -> Importance:
        """The Sobol indices of the prediction of `output`, by default the first.

        They come with a warning if the model predicts badly.
        """
        warn_of_importance(self.diagnose(name := self._name(output)), name)
        return self._sobol(name)

    def _sobol(self, name: str) -> Importance:
        if isinstance(self.models[name], CurveModel):
            return importance_of(self.models[name], self.space)
        windowed = bool(self.models[name].window)
        return sobol_indices(partial(self._median, name), self.space, windowed)

    def summary(self) -> pd.DataFrame:
        """A row per output and measure, and for the Sobol indices per input."""
        rows = []
        for name in self.models:
            found, (inputs, alone, total) = self.diagnose(name), self._sobol(name)
            label = f"ln {name}" if name in self.logged else name
            measures = {"samples": self._count(name, found), "loo_rmse": found.rmse}
            measures["loo_q2"] = found.q2
            measures |= {"coverage_95": found.coverage, "noise_std": found.noise_std}
            rows += [(label, measure, "", value) for measure, value in measures.items()]
            for measure, shares in ("sobol_first", alone), ("sobol_total", total):
                rows += [
                    (name, measure, k, v) for k, v in zip(inputs, shares.tolist(), strict=True)
                ]
        return pd.DataFrame(rows, columns=["output", "measure", "input", "value"])

    def describe(self, output: str | None = None) -> str:
        """The accuracy of the model of `output`, and any warp or jump, in a line."""
        name = self._name(output)
        words = f"{'ln ' * (name in self.logged)}{name}: {self.diagnose(name)}"
        if isinstance(model := self.models[name], CurveModel):
            return (
                f"{words}; the model has {model.rank} components. {self.diagnose(name).method[:-1]}"
            )
        warp = self.models[name].transform(name)
        words += f"; the model is of {warp}" * (warp != name)
        size = self.models[name].window
        words += f"; it predicts from a moving window of {size} samples" * bool(size)
        jump = jump_in(model, "ln " * (name in self.logged) + name, self.space)
        sentences = [words, jump, self.diagnose(name).method]
        return ". ".join(sentence.removesuffix(".") for sentence in sentences if sentence)

    def __repr__(self) -> str:
        lines = (self.describe(name) for name in self.models)
        return "\n  ".join([f"Emulator of {', '.join(self.space.names)}", *lines])

    def _count(self, name: str, found: Diagnosis) -> int:
        """How many results there are. Under a window, only some of them were diagnosed."""
        if isinstance(model := self.models[name], CurveModel):
            return found.designs
        return int(model.results.isfinite().sum()) if model.window else len(found.y)

    def _name(self, output: str | None) -> str:
        if output is not None and output not in self.models:
            raise unknown("output", output, self.models)
        return output or next(iter(self.models))

    def _median(self, name: str, x: Tensor) -> Tensor:
        median = self.models[name].predict_median(x)
        return median.exp() if name in self.logged else median


def diagnosis_of(model: Any, space: Space, by_row: bool = False) -> Diagnosis:
    """The leave-one-out results of a `model` of one output over `space`.

    Rows that are points along curves are left out a curve at a time, unless it is `by_row`.
    """
    if isinstance(model, CurveModel):
        return CurveDiagnosis.of_curves(model, len(space.free))
    curves = None
    if isinstance(model, KrigingModel) and not by_row:
        x = model.record.samples.x[model.record.samples.designs_of(None)[0]]
        if x.shape[-1] > len(space.axes):  # a fit without a space keeps its constant inputs
            x = x[:, space.axes]
        curves = Curves.among(x.detach(), space)
    return Diagnosis.of(model, model.results, len(space.free), curves)


def _numbers(model: Any) -> KrigingModel:
    return getattr(model, "components", model)


def _by_name(values: Any, unnamed: str) -> dict[str, Any]:
    named = hasattr(values, "columns") or isinstance(values, Mapping)
    return {str(name): values[name] for name in values} if named else {unnamed: values}


def _results(
    columns: dict[str, Any], unit: Tensor, codes: tuple[float, ...], crashed: Values | None
) -> tuple[dict[str, Tensor], Tensor]:
    """Each output [n], with NaN in the rows [n] that `crashed` or hold a code; and those rows."""
    results = {name: as_tensor(c, name, unit.device).flatten() for name, c in columns.items()}
    failed = unit.new_zeros(len(unit), dtype=torch.bool)
    if crashed is not None:
        failed = as_tensor(crashed, "crashed", unit.device).flatten() > 0
        if len(failed) != len(unit):
            raise InputError(f"crashed has {len(failed)} values, but x has {len(unit)} rows.")
    for name, values in results.items():
        if len(values) != len(unit):
            raise InputError(f"{name} has {len(values)} results, but x has {len(unit)} rows.")
        failed |= failed.new_tensor([sentinels.is_code(value, codes) for value in values.tolist()])
    for name, values in results.items():
        results[name] = values = values.masked_fill(failed, math.nan)
        if not values.isfinite().any():
            raise InputError(f"{name} has no result to fit: each is missing, or of a failed run.")
        if not codes and (code := sentinels.suspected_code(values)) is not None:
            count, fate = int((values == code).sum()), "so it may be a failure code"
            raise InputError(sentinels.code_warning(name, code, count, fate))
    return results, failed

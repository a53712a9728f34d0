"""Named outputs as functions of named inputs: what `gpsample fit` saves and `predict` uses."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from gpsample.core import InputError, unknown
from gpsample.core.arrays import CPU, Values
from gpsample.core.devices import resolve_device, work_of
from gpsample.core.names import require_units, units_of
from gpsample.engine.gp import archive
from gpsample.engine.gp.crashes import CrashModel
from gpsample.engine.gp.kriging import Kriging
from gpsample.engine.gp.model import load_models
from gpsample.engine.models.exportable import Exportable
from gpsample.outputs.curve_model import CurveModel
from gpsample.outputs.extrapolation import designs_of, extrapolated
from gpsample.outputs.predictions import prediction_table, spans_of
from gpsample.space.space import Space, SpaceLike
from gpsample.study.analysis.borders import LIKELY_CRASH
from gpsample.study.analysis.diagnosis import Diagnosis, warn_of_importance
from gpsample.study.analysis.emulated_crashes import crashes_from, tensors_of
from gpsample.study.analysis.emulated_outputs import EmulatedOutput, emulated, label_of
from gpsample.study.analysis.emulator_fitting import fit_table
from gpsample.study.analysis.sensitivity import Importance


@dataclass(frozen=True, eq=False, repr=False)
class Emulator(Exportable):
    """A Kriging model of each output, in the user's units.

    It comes from `Emulator.fit`, `Emulator.load` or `study.emulator()`.

    Attributes:
        space: The inputs.
        models: By output, a `KrigingModel` for a number and a `CurveModel` for a curve.
        logged: The outputs whose model is of their natural logarithm.
        units: The units of inputs and outputs, by name.
        by_row: Whether `diagnose` leaves out single rows, even where they are points of curves.

    Example:
        >>> space = {"width": (1, 5), "height": (2, 8)}
        >>> x = gs.Study(space, "approximate", initial=20).ask(20)  # [20, 2]
        >>> emulator = gs.Emulator.fit(space, x, {"area": x[:, 0] * x[:, 1]})
        >>> table = emulator.predict({"width": [2, 3], "height": [4, 6]})  # a frame of two rows
        >>> error = emulator.diagnose("area").rmse
    """

    space: Space
    models: dict[str, Any]
    logged: tuple[str, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    by_row: bool = False
    _crashes: CrashModel | None = None  # of the unit cube; None if no run crashed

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
        """Return the emulator of the runs that had the inputs `x` [n, d] and the outputs `y`.

        Args:
            y: A frame or dict of outputs [n], with NaN for none. In a dict, an output may also be
                arrays [n, p], or a `Curve` for each run.
            log: The outputs to model by their logarithm, whatever the likelihood says.
            kriging: By default the flexible kernel, with a warp where that is likelier.
            noise: The known std of the first output's results, or of any by name.
            failed: Codes that mean a failed run. A row with one counts as `crashed`.
            gradients: [n, d] for the first output, or those of any by name, as in `Study.tell`.
            joint: Outputs that are to share one reduced basis; or several such lists.
            crashed: [n], true for the runs that failed. Only `crash_probability` learns from them.
        """
        space = Space(space)
        logged = (log,) if isinstance(log, str) else tuple(log)
        stated_units = dict(units or {})
        table_units = units_of(x) | units_of(y)
        require_units(stated_units, table_units, "the table")
        units = table_units | stated_units

        points = space.read(x)
        points = points.to(resolve_device(device, work_of(1, *points.shape[-2:])))
        space = space.covering(points)
        models, crashes = fit_table(
            space,
            points,
            y,
            logged=logged,
            kriging=kriging or Kriging("flexible", warp="auto", window="auto"),
            units=units,
            noise=noise,
            failed=failed,
            gradients=gradients,
            joint=joint,
            crashed=crashed,
        )
        return cls(space, models, logged=logged, units=units, by_row=by_row, _crashes=crashes)

    @classmethod
    def load(cls, path: archive.PathLike, device: str | torch.device = "auto") -> "Emulator":
        """Return the emulator that `save`, `KrigingModel.save` or `gpsample fit` wrote to `path`.

        It may be read on any `device`, whichever it was fitted on.
        """
        stored, header = load_models(path, device)
        first = next(iter(stored.values()))
        space = first.space
        if not isinstance(space, Space) or (first.batch_shape and "bases" not in header):
            raise InputError(f"{path} has no named inputs; read it with gs.KrigingModel.load.")

        logged = tuple(header.get("logged", ()))
        units = header.get("units", {})
        models: dict[str, Any] = {
            name: replace(model, output=label_of(name, name in logged), units=units)
            for name, model in stored.items()
        }
        for name, basis in header.get("bases", {}).items():
            models[name] = CurveModel.from_arrays(models[name], name, basis)
        return cls(
            space,
            models,
            logged=logged,
            units=units,
            by_row=header.get("by_row", False),
            _crashes=crashes_from(header["crashes"]),
        )

    def save(self, path: archive.PathLike, *, overwrite: bool = False) -> None:
        """Write a versioned NumPy archive, with no pickle.

        A file that is not a gpsample model is replaced only with `overwrite`.
        """
        bases = {name: output.basis_arrays() for name, output in self._outputs.items()}
        archive.save(
            path,
            models={name: output.stored() for name, output in self._outputs.items()},
            bases={name: arrays for name, arrays in bases.items() if arrays is not None},
            crashes=tensors_of(self._crashes),
            overwrite=overwrite,
            logged=self.logged,
            units=dict(self.units),
            by_row=self.by_row,
        )

    def predict(self, x: Values) -> pd.DataFrame:
        """Return a row for each of `x` [m, d], with each output's mean, std and 95% interval.

        Those are without noise. Under a warp or a logarithm, or at a jump, the median follows, as
        it then differs from the mean. Columns after the first output's end in its name. A curve has
        them for each of its places, as in "predicted_mean_force[0.5]". If runs have crashed,
        "crash_probability" follows. The last column says which rows are extrapolated.
        """
        require_units(self.units, units_of(x), "x")
        x = self.space.read(x, device=CPU, query=True)
        table = prediction_table(self.models, x, self.logged, interval=True)
        if self._crashes is not None:
            table["crash_probability"] = self.crash_probability(x).numpy()
        return table.assign(extrapolated=self.extrapolated(x).numpy())

    @property
    def spans(self) -> dict[str, float]:
        """By column of `predict`, the range of its output's results, by which to round it."""
        return spans_of(self.models, self.logged)

    def crash_probability(self, x: Values) -> Tensor:
        """Return the probability [m] that a run at `x` [m, d] crashes; 0 if none did."""
        x = self.space.read(x, device=CPU, query=True)
        if self._crashes is None:
            return x.new_zeros(len(x))
        unit = self.space.to_unit(x).to(self._crashes.x.device)
        return self._crashes.probability(unit[None])[0].to(CPU)

    def extrapolated(self, x: Values) -> Tensor:
        """Return [m], true where a prediction at `x` [m, d] is a guess.

        That is beyond the samples' range, in a wide gap, off a relation that they obey, or where a
        run is likelier than not to crash.
        """
        x = self.space.read(x, device=CPU, query=True)
        samples = designs_of(self._output(None).model)
        is_unlike = extrapolated(self.space.to_unit(x), samples) | ~self.space.contains(x)
        return is_unlike | (self.crash_probability(x) > LIKELY_CRASH)

    def diagnose(self, output: str | None = None) -> Diagnosis:
        """Return the leave-one-out results of `output`, by default the first.

        For an output that is `logged`, they are of its logarithm.
        """
        return self._output(output).diagnosis

    def importance(self, output: str | None = None) -> Importance:
        """Return the Sobol indices of the prediction of `output`, by default the first.

        They come with a warning if the model predicts badly.
        """
        chosen = self._output(output)
        warn_of_importance(chosen.diagnosis, chosen.name)
        return chosen.importance()

    def summary(self) -> pd.DataFrame:
        """Return a frame with a row per output and measure, and for the Sobol indices per input.

        Its columns are "output", "measure", "input" and "value".
        """
        rows = [row for output in self._outputs.values() for row in _summary_rows(output)]
        return pd.DataFrame(rows, columns=["output", "measure", "input", "value"])

    def describe(self, output: str | None = None) -> str:
        """Return a line on the model of `output`: its accuracy, and any warp or jump."""
        return self._output(output).describe()

    def __repr__(self) -> str:
        lines = (self.describe(name) for name in self.models)
        return "\n  ".join([f"Emulator of {', '.join(self.space.names)}", *lines])

    @cached_property
    def _outputs(self) -> dict[str, EmulatedOutput]:
        return {
            name: emulated(
                name, model, self.space, is_logged=name in self.logged, by_row=self.by_row
            )
            for name, model in self.models.items()
        }

    def _output(self, name: str | None) -> EmulatedOutput:
        """The output that a user has named, or else the first."""
        if name is not None and name not in self.models:
            raise unknown("output", name, self.models)
        return self._outputs[name or next(iter(self.models))]


def _summary_rows(output: EmulatedOutput) -> list[tuple[str, str, str, float]]:
    """The rows of `Emulator.summary` for one `output`."""
    diagnosis = output.diagnosis
    measures = {
        "samples": output.result_count,
        "loo_rmse": diagnosis.rmse,
        "loo_q2": diagnosis.q2,
        "coverage_95": diagnosis.coverage,
        "noise_std": diagnosis.noise_std,
    }
    rows = [(output.label, measure, "", value) for measure, value in measures.items()]
    importance = output.importance()
    for measure, shares in ("sobol_first", importance.alone), ("sobol_total", importance.total):
        for name, share in zip(importance.names, shares.tolist(), strict=True):
            rows.append((output.name, measure, name, share))
    return rows

"""Named outputs as functions of named inputs: what `gpsample fit` saves and `predict` uses."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from gpsample.analysis.diagnosis import Z95, Diagnosis
from gpsample.analysis.sensitivity import Importance, sobol_indices
from gpsample.core.arrays import CPU, Values, as_tensor, resolve_device
from gpsample.core.errors import InputError, unknown
from gpsample.models.kriging import archive
from gpsample.models.kriging.model import KrigingModel
from gpsample.models.kriging.settings import Kriging
from gpsample.models.surrogate import Prediction
from gpsample.question.space import Space, SpaceLike
from gpsample_kernels.distances import nearest_distance, nearest_few

_FAR = 2  # times the widest gap from a sample to its nearest neighbour


@dataclass(frozen=True, eq=False, repr=False)
class Emulator:
    """A Kriging model of each output, in the user's units.

    Attributes:
        logged: The outputs whose model is of their natural logarithm.
    """

    space: Space
    models: dict[str, KrigingModel]
    logged: tuple[str, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)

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
    ) -> "Emulator":
        """Fit `y`, a frame or dict of outputs [n] with NaN for none, to the inputs `x` [n, d].

        `log` names the outputs to model by their logarithm, as suits a skewed positive one.
        """
        space, logged = Space(space), (log,) if isinstance(log, str) else (*log,)
        unit = space.to_unit(space.read(x, device=resolve_device(device)))
        columns = (
            {str(k): y[k] for k in y}
            if hasattr(y, "columns") or isinstance(y, Mapping)
            else {"y": y}
        )
        for name in {*logged} - {*columns}:
            raise unknown("output", name, columns)
        settings, models = (kriging or Kriging()).for_unit_cube(space), {}
        for name, column in columns.items():
            values = as_tensor(column, name, unit.device).flatten()
            if len(values) != len(unit):
                raise InputError(f"{name} has {len(values)} results, but x has {len(unit)} rows.")
            known = values.isfinite()
            if name in logged and (least := values[known].min()) <= 0:
                raise InputError(f"{name} must be positive for a logarithm, but has {least:g}.")
            values = values.log() if name in logged else values
            models[name] = settings.fit(unit[known], values[known], warn=False).in_units_of(space)
        return cls(space, models, logged, dict(units or {}))

    @classmethod
    def load(cls, path: archive.PathLike, device: str | torch.device = "auto") -> "Emulator":
        """Read what `save`, `KrigingModel.save` or `gpsample fit` wrote, on any device."""
        models, header = archive.load(path, device, KrigingModel.from_stored)
        if (space := (first := next(iter(models.values()))).space) is None or first.batch_shape:
            raise InputError(f"{path} has no named inputs; read it with gs.KrigingModel.load.")
        return cls(space, models, (*header.get("logged", ()),), header.get("units", {}))

    def save(self, path: archive.PathLike) -> None:
        """Write a versioned NumPy archive, with no pickle."""
        stored = {name: model.to_stored() for name, model in self.models.items()}
        archive.save(path, stored, logged=self.logged, units=dict(self.units))

    def predict(self, x: Values) -> pd.DataFrame:
        """The mean, std and 95% interval of each noise-free output at `x` [m, d], a row each.

        Columns after the first output's end in its name. The last says which rows are extrapolated.
        """
        x, columns = self.space.read(x, device=CPU), {}
        for index, (name, model) in enumerate(self.models.items()):
            mean, std = (values.to(CPU) for values in model.predict(x))
            ends = [mean - Z95 * std, mean + Z95 * std]
            if name in self.logged:
                (mean, std), ends = _lognormal(mean, std), [end.exp() for end in ends]
            for kind, values in zip(
                ("mean", "std", "low", "high"), (mean, std, *ends), strict=True
            ):
                columns[f"predicted_{kind}" + f"_{name}" * bool(index)] = values.numpy()
        return pd.DataFrame(columns).assign(extrapolated=self.extrapolated(x).numpy())

    def extrapolated(self, x: Values) -> Tensor:
        """[m], true beyond the range of the samples in an input, or in a wide gap between them."""
        x = self.space.read(x, device=CPU)
        samples = next(iter(self.models.values())).samples.x.to(CPU).unique(dim=0)
        unit, (low, high) = self.space.to_unit(x), samples.aminmax(dim=0)
        beyond = ((unit < low - 1e-7) | (unit > high + 1e-7)).any(-1) | ~self.space.contains(x)
        widest = nearest_few(samples, 1)[0].max() if len(samples) > 1 else math.inf
        return beyond | (nearest_distance(unit, samples) > _FAR * widest)

    def diagnose(self, output: str | None = None) -> Diagnosis:
        """Leave-one-out results of `output`, by default the first; of the logarithm if logged."""
        model = self.models[self._name(output)]
        return Diagnosis.of(model, model.samples.y, len(self.space.free))

    def importance(self, output: str | None = None) -> Importance:
        """The Sobol indices of the prediction of `output`, by default the first."""
        return sobol_indices(partial(self._median, self._name(output)), self.space)

    def summary(self) -> pd.DataFrame:
        """A row per output and measure, and for the Sobol indices per input."""
        rows = []
        for name in self.models:
            found, (inputs, alone, total) = self.diagnose(name), self.importance(name)
            label = f"ln {name}" if name in self.logged else name
            measures = {"samples": len(found.y), "loo_rmse": found.rmse, "loo_q2": found.q2}
            measures |= {"coverage_95": found.coverage, "noise_std": found.noise_std}
            rows += [(label, measure, "", value) for measure, value in measures.items()]
            for measure, shares in ("sobol_first", alone), ("sobol_total", total):
                rows += [
                    (name, measure, *pair) for pair in zip(inputs, shares.tolist(), strict=True)
                ]
        return pd.DataFrame(rows, columns=["output", "measure", "input", "value"])

    def __repr__(self) -> str:
        lines = (
            f"{'ln ' * (name in self.logged)}{name}: {self.diagnose(name)}" for name in self.models
        )
        return "\n  ".join([f"Emulator of {', '.join(self.space.names)}", *lines])

    def _name(self, output: str | None) -> str:
        if output is not None and output not in self.models:
            raise unknown("output", output, self.models)
        return output or next(iter(self.models))

    def _median(self, name: str, x: Tensor) -> Tensor:
        mean = self.models[name].predict_mean(x)
        return mean.exp() if name in self.logged else mean


def _lognormal(mean: Tensor, std: Tensor) -> Prediction:
    expected = (mean + std.square() / 2).exp()
    return Prediction(expected, expected * std.square().expm1().sqrt())

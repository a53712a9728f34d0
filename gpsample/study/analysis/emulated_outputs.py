"""The two kinds of output that an emulator has, and how each is checked, described and stored."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from gpsample.engine.gp.archive import StoredModel
from gpsample.engine.gp.model import KrigingModel
from gpsample.outputs.curve_model import CurveModel
from gpsample.space.space import Space
from gpsample.study.analysis.curve_checks import CurveDiagnosis, curve_importance
from gpsample.study.analysis.curve_rows import CurveRows
from gpsample.study.analysis.diagnosis import Diagnosis
from gpsample.study.analysis.jumps import jump_in
from gpsample.study.analysis.sensitivity import Importance, sobol_indices


@dataclass(frozen=True, eq=False, kw_only=True)
class EmulatedOutput:
    """A number, with its `model` over a `space`.

    Attributes:
        is_logged: Whether the model is of its natural logarithm.
        by_row: Whether to leave out single rows, even where they are points of curves.
    """

    name: str
    model: Any
    space: Space
    is_logged: bool
    by_row: bool

    @property
    def label(self) -> str:
        """What the model is of, such as "ln life"."""
        return label_of(self.name, self.is_logged)

    @property
    def kriging(self) -> KrigingModel:
        """The Kriging model of the number itself, or of a curve's components."""
        return self.model

    def stored(self) -> StoredModel:
        """Return what a file keeps of that model."""
        return StoredModel(self.kriging.record, self.kriging.space)

    def basis_arrays(self) -> Any:
        """Return what a file keeps of its reduced basis; None if it has none."""
        return None

    @cached_property
    def diagnosis(self) -> Diagnosis:
        """Its leave-one-out results."""
        inputs = len(self.space.free)
        return Diagnosis.of(self.model, self.model.results, inputs, curves=self._curve_rows())

    @property
    def result_count(self) -> int:
        """How many results it has. Under a window, the diagnosis has only some of them."""
        if self.model.window:
            return int(self.model.results.isfinite().sum())
        return len(self.diagnosis.y)

    def importance(self) -> Importance:
        """Return the Sobol indices of the output itself, even if the model is of its logarithm."""
        return sobol_indices(self._median, self.space, costly=bool(self.model.window))

    def describe(self) -> str:
        """Return its accuracy, and any warp, window or jump, in a line with no full stop."""
        words = f"{self.label}: {self.diagnosis}"
        warp = self.model.transform(self.name)
        if warp != self.name:
            words += f"; the model is of {warp}"
        if self.model.window:
            words += f"; it predicts from a moving window of {self.model.window} samples"
        sentences = [words, jump_in(self.model, self.label, self.space), self.diagnosis.method]
        return ". ".join(sentence.removesuffix(".") for sentence in sentences if sentence)

    def _median(self, x: Tensor) -> Tensor:
        median = self.model.predict_median(x)
        return median.exp() if self.is_logged else median

    def _curve_rows(self) -> CurveRows | None:
        if self.by_row or not isinstance(self.model, KrigingModel):
            return None
        samples = self.model.record.samples
        x = samples.x[samples.designs_of(None)[0]]
        if x.shape[-1] > len(self.space.axes):  # a fit without a space keeps its constant inputs
            x = x[:, self.space.axes]
        return CurveRows.among(x.detach(), self.space)


class EmulatedCurve(EmulatedOutput):
    """A curve, or a number that shares a basis with others. Its model is a `CurveModel`."""

    @property
    def kriging(self) -> KrigingModel:
        return self.model.components

    def basis_arrays(self) -> Any:
        return self.model.arrays()

    @cached_property
    def diagnosis(self) -> Diagnosis:
        return CurveDiagnosis.of_curves(self.model, len(self.space.free))

    @property
    def result_count(self) -> int:
        return self.diagnosis.designs

    def importance(self) -> Importance:
        return curve_importance(self.model, self.space)

    def describe(self) -> str:
        words = f"{self.label}: {self.diagnosis}; the model has {self.model.rank} components"
        return f"{words}. {self.diagnosis.method.removesuffix('.')}"


def emulated(
    name: str, model: Any, space: Space, *, is_logged: bool = False, by_row: bool = False
) -> EmulatedOutput:
    """Return the output `name`, as the kind that suits its `model`."""
    kind = EmulatedCurve if isinstance(model, CurveModel) else EmulatedOutput
    return kind(name=name, model=model, space=space, is_logged=is_logged, by_row=by_row)


def label_of(name: str, is_logged: bool) -> str:
    """Return what the model of the output `name` is of: that name, or its logarithm."""
    return f"ln {name}" if is_logged else name

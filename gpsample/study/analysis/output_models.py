"""A study's fitted models by output, and how each kind of output is checked.

A plain number has a row in the dataset and a model of its own. Curves, and the outputs that derived
numbers read, are `SourceQuantity`s, which are modelled through a reduced basis.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, cast

from gpsample.core import Values
from gpsample.engine.models.model import Model
from gpsample.engine.models.units import in_units
from gpsample.engine.search.scene import Scene
from gpsample.outputs.composite import Composite
from gpsample.outputs.curve_model import CurveModel
from gpsample.outputs.quantities import SourceQuantity
from gpsample.study.analysis import accuracy
from gpsample.study.analysis.accuracy import ErrorMetric
from gpsample.study.analysis.curve_checks import CurveDiagnosis, curve_importance
from gpsample.study.analysis.curve_rows import CurveRows
from gpsample.study.analysis.diagnosis import Diagnosis
from gpsample.study.analysis.results import Results
from gpsample.study.analysis.sensitivity import Importance, sobol_indices

# About how many values a derived number draws at one point: for an answer, and for a picture.
PRECISE = 2**18
SKETCHED = 2**11

Cache = Callable[[str, Callable[[], Any]], Any]


@dataclass(frozen=True, eq=False)
class OutputModels:
    """The models of a study whose outputs are all plain numbers.

    Attributes:
        scene: The present step, which has the fitted model.
        find_curve_rows: Gives the samples as points along the curves of fewer runs, or None.
        cached: Does a piece of work once for these results, by its name.
        by_draws: Whether predictions come from draws of a reduced basis, which costs more.
    """

    results: Results
    scene: Scene
    find_curve_rows: Callable[[], CurveRows | None]
    cached: Cache

    by_draws: ClassVar[bool] = False

    @property
    def reconstructed_values(self) -> int:
        """How many values a prediction at one point rebuilds from a reduced basis."""
        return 0

    def by_name(self) -> dict[str, Any]:
        """Return the model of each output, in the user's units."""
        return self.of_rows(PRECISE)

    def of_rows(self, values: int) -> dict[str, Any]:
        """Return the model of each of the dataset's rows, which draws about so many `values`."""
        fitted = self._model_of_rows(values)
        space = self.results.rules.space
        return {
            name: in_units(fitted[row, 0], space, name, self.results.units)
            for row, name in enumerate(self.results.observed.names)
        }

    def diagnosis(self, name: str) -> Diagnosis:
        """Return the leave-one-out results of the model of the output `name`."""
        return self.cached(f"diagnosis of {name}", lambda: self._checks(name).diagnosis())

    def importance(self, name: str) -> Importance:
        """Return the Sobol indices of the prediction of the output `name`."""
        return self.cached(f"importance of {name}", lambda: self._checks(name).importance())

    def left_out_error(self, metric: ErrorMetric) -> float:
        """Return the largest leave-one-out error among the goal's outputs."""
        if self.find_curve_rows() is not None:
            return self._diagnosed_error(metric)
        return accuracy.left_out_error(self.results, self.scene, metric)

    def error_on_test(self, metric: ErrorMetric, x: Values, y: Values) -> float:
        """Return the largest error among the goal's outputs at points `x` with the results `y`."""
        return accuracy.error_of_numbers(self.results, self.scene.model, metric, x=x, y=y)

    def _model_of_rows(self, values: int) -> Model:
        return self.scene.model

    def _checks(self, name: str) -> "RowChecks | SourceChecks":
        return RowChecks(name, self)

    def _diagnosed_error(self, metric: ErrorMetric) -> float:
        """The largest error by each output's `diagnosis`, which leaves out whole curves."""
        diagnoses = [self.diagnosis(name) for name in self.results.outputs]
        if not all(diagnosis.can_judge for diagnosis in diagnoses):
            return math.inf  # so that no target of accuracy counts as met
        return max(metric(diagnosis.predicted, diagnosis.y).item() for diagnosis in diagnoses)


class ReducedModels(OutputModels):
    """The models of a study with curves or derived numbers, whose rows follow from components."""

    by_draws = True

    @property
    def reconstructed_values(self) -> int:
        sources = self.results.observed.sources or {}
        return sum(source.values.shape[-1] for source in sources.values())

    def by_name(self) -> dict[str, Any]:
        sources = self.results.observed.sources or {}
        return super().by_name() | {name: self._model_of_source(name) for name in sources}

    def left_out_error(self, metric: ErrorMetric) -> float:
        return self._diagnosed_error(metric)

    def error_on_test(self, metric: ErrorMetric, x: Values, y: Values) -> float:
        results = self.results
        if not any(results.quantities[name].shape for name in results.outputs):
            return super().error_on_test(metric, x, y)
        models = self.by_name()
        return max(
            accuracy.error_of_output(results, name, models[name], metric, x=x, y=y)
            for name in results.outputs
        )

    def _model_of_rows(self, values: int) -> Model:
        return cast(Composite, self.scene.model).drawing(values)

    def _model_of_source(self, name: str) -> Any:
        return cast(Composite, self.scene.model).of_output(name, self.results.units)

    def _checks(self, name: str) -> "RowChecks | SourceChecks":
        if not isinstance(self.results.quantities[name].per_run, SourceQuantity):
            return super()._checks(name)
        model = self._model_of_source(name)
        kind = CurveChecks if isinstance(model, CurveModel) else SourceChecks
        return kind(name, model, self.results)


def models_for(
    results: Results, scene: Scene, find_curve_rows: Callable[[], CurveRows | None], cached: Cache
) -> OutputModels:
    """Return the kind of `OutputModels` that suits the outputs of these `results`."""
    kind = ReducedModels if results.observed.sources else OutputModels
    return kind(results=results, scene=scene, find_curve_rows=find_curve_rows, cached=cached)


@dataclass(frozen=True, eq=False)
class RowChecks:
    """The checks of a number that has a row in the dataset: a plain one, or a derived one."""

    name: str
    models: OutputModels

    def diagnosis(self) -> Diagnosis:
        """Return its leave-one-out results."""
        results = self.models.results
        row = results.row(self.name)
        return Diagnosis.of(
            model=self.models.scene.model[row, 0],
            y=results.observed.outputs[row, 0],
            inputs=len(results.rules.space.free),
            curves=self.models.find_curve_rows(),
        )

    def importance(self) -> Importance:
        """Return its Sobol indices, at points that are moved onto any equalities."""
        results = self.models.results
        results.row(self.name)  # which refuses an output that has no model
        predict = self.models.of_rows(SKETCHED)[self.name].predict_median
        is_costly = self.models.by_draws or bool(self.models.scene.model.window)
        return sobol_indices(
            lambda x: predict(results.onto_equalities(x)), results.space, is_costly
        )


@dataclass(frozen=True, eq=False)
class SourceChecks:
    """The checks of a number that a derived one reads, and that is a component by itself."""

    name: str
    model: Any
    results: Results

    def diagnosis(self) -> Diagnosis:
        """Return its leave-one-out results."""
        inputs = len(self.results.rules.space.free)
        return Diagnosis.of(self.model, self.results.values(self.name), inputs)

    def importance(self) -> Importance:
        """Return its Sobol indices."""
        return sobol_indices(self.model.predict_mean, self.results.space)


class CurveChecks(SourceChecks):
    """The checks of an output with several components: a curve, or one that shares a basis."""

    def diagnosis(self) -> Diagnosis:
        return CurveDiagnosis.of_curves(self.model, len(self.results.rules.space.free))

    def importance(self) -> Importance:
        return curve_importance(self.model, self.results.space)

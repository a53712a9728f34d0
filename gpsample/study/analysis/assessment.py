"""The models of a study's results at one moment, which the rest of the analysis asks."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

from torch import Tensor

from gpsample.core import CPU, GpsampleError, InputError, Values, computing, unknown
from gpsample.engine.acquisition.improvement import Criterion
from gpsample.engine.gp.crashes import CrashModel
from gpsample.engine.models.surrogate import Surrogate
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample.metrics import ERRORS
from gpsample.space.domain import space_domain
from gpsample.study.analysis.curve_rows import CurveRows
from gpsample.study.analysis.diagnosis import Diagnosis, disagreement_in, warn_of_importance
from gpsample.study.analysis.optimum import prospect
from gpsample.study.analysis.output_models import PRECISE, SKETCHED, OutputModels, models_for
from gpsample.study.analysis.results import Recommendation, Results
from gpsample.study.analysis.sensitivity import Importance
from gpsample.transfer.informed import Informed
from gpsample_kernels import threads_for

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Assessment:
    """The models of some `results`, in the user's units. Nothing is fitted until it is needed.

    Attributes:
        scene: Gives the present step, with nothing pending; or that of the first so many runs.
        by_row: Whether to leave out single samples, even where they are points of curves.
        informed: The `surrogate`, if it has related studies.
    """

    results: Results
    strategy: Strategy
    surrogate: Surrogate
    scene: Callable[..., Scene]
    by_row: bool = False
    informed: Informed | None = None
    _cache: dict[str, Any] = field(default_factory=dict, init=False)

    @threads_for()
    def kept(self, name: str, work: Callable[[], T]) -> T:
        """Return the result of `work`, which is done only once for these results."""
        if name not in self._cache:
            self._cache[name] = work()
        return self._cache[name]

    @property
    def result_count(self) -> int:
        """How many runs have given the goal's output."""
        return int(self.results.y.isfinite().sum())

    @property
    def fewest_results(self) -> int:
        """How many results a model needs."""
        return self.surrogate.fewest_samples(len(self.results.rules.space.axes))

    @property
    def has_model(self) -> bool:
        """Whether some output needs a model, and there are enough results for one."""
        return not self.results.all_cheap and self.result_count >= self.fewest_results

    @property
    def can_diagnose(self) -> bool:
        """Whether there is a model, and enough results to judge it by."""
        with contextlib.suppress(GpsampleError):
            return not self.results.all_cheap and self.diagnose().can_judge
        return False

    @property
    def modelled_scene(self) -> Scene:
        """The `scene`, or an error while there are too few results for a model."""
        count = self.result_count
        if count < self.fewest_results:
            raise GpsampleError(
                f"A model needs {self.fewest_results} results, and the study has {count} so far."
            )
        return self.scene()

    def holding(self, values: dict[int, float]) -> "Assessment":
        """Return this assessment among the designs that have these `values` by column."""
        scene = self.modelled_scene
        for column, value in values.items():
            if not self._can_hold(column, value):
                name = self.results.space.names[column]
                raise InputError(f"No design can have that value of {name}.")
        with computing():
            held = scene.within(space_domain(scene.allowed).holding(values, scene.lasting))
        return replace(self, scene=lambda: held)

    def _can_hold(self, column: int, value: float) -> bool:
        """A design sets no fidelity, and of an input that scatters only the nominal value."""
        space = self.results.space
        if column not in space.scattered:
            return column != space.fidelity
        nominal = getattr(space.scattered[column], "nominal", None)
        return nominal is not None and bool(nominal.width) and nominal.low <= value <= nominal.high

    # The models

    @property
    def output_models(self) -> OutputModels:
        """The models of all outputs, or an error while there are too few results."""
        return models_for(self.results, self.modelled_scene, lambda: self.curve_rows, self.kept)

    @property
    def model(self) -> Any:
        """The surrogate of the goal's output, fitted to every result so far."""
        return self.models[self.results.output]

    @property
    def models(self) -> dict[str, Any]:
        """The surrogates by name: of the goal's outputs, the constrained, the derived, and theirs.

        That of a curve is a `CurveModel`.
        """
        return self.output_models.by_name()

    @property
    def of_numbers(self) -> dict[str, Any]:
        """The `models` of the dataset's rows, in which its mean stands for a curve."""
        return self.output_models.of_rows(PRECISE)

    @property
    def sketched(self) -> dict[str, Any]:
        """`of_numbers` for many points, as in a picture: derived ones come from fewer draws."""
        return self.output_models.of_rows(SKETCHED)

    def is_curve(self, output: str | None) -> bool:
        """Return whether `output`, by default the goal's, has many values."""
        return bool(self.results.quantities[output or self.results.output].shape)

    @property
    def window(self) -> int | None:
        """How many samples each of the model's predictions is made from; None if from all."""
        is_modelled = self.strategy.needs_model and not self.results.all_cheap
        samples, dim = self.results.observed.x.shape[-2:]
        if is_modelled and self.surrogate.window_for(samples, dim):
            return self.scene().model.window
        return None

    @property
    def warps(self) -> dict[str, str]:
        """By output, what its model is of, such as "ln y"; empty if none is ever warped."""
        if not (self.surrogate.warps and self.has_model):
            return {}
        return {name: model.transform(name) for name, model in self.of_numbers.items()}

    @property
    def penalties(self) -> dict[str, Tensor]:
        """By output, the results so far off on the bad side that the model leaves them out."""
        observed = self.results.observed
        values = observed.outputs[:, 0]
        is_left_out = values.isfinite() & self.scene().observed.outputs[:, 0].isnan()
        rows = zip(observed.names, values, is_left_out, strict=True)
        return {name: y[left_out].to(CPU) for name, y, left_out in rows if left_out.any()}

    @property
    def crash_model(self) -> CrashModel | None:
        """The model of where runs crash, in the unit cube and for one seed; None if none did."""
        with computing():
            return self.scene().crash_model

    # What they predict

    def predicted_at(self, unit: Tensor) -> Recommendation:
        """Return the design at the point `unit` [d] of the cube, with its predicted outputs."""
        rules = self.results.rules
        output = self.results.output
        x = space_domain(self.scene().allowed).from_unit(unit[None]).to(CPU)
        predictions = {name: model.predict(x) for name, model in self.models.items()}
        outputs = {name: _of_one_run(y.mean) for name, y in predictions.items()}
        outputs |= {name: _of_one_run(y) for name, y in rules.cheap_columns(x).items()}
        if rules.objective:
            return Recommendation(x=x[0], y=outputs[output], outputs=outputs, std=0.0)
        y = predictions[output]
        if self.is_curve(output):  # its mean stands for it, as in `study.y`
            y = self.of_numbers[output].predict(x)
        return Recommendation(x=x[0], y=y.mean.item(), outputs=outputs, std=y.std.item())

    @threads_for()
    def crash_probability(self, x: Values) -> Tensor:
        """Return the probability [m] that a run at `x` [m, d] crashes, on the device of `x`.

        It is 0 everywhere until a run has crashed. A success at the same point voids a crash.
        """
        rules = self.results.rules
        points = self.results.read(x, query=True)
        device = x.device if isinstance(x, Tensor) else CPU
        model = self.crash_model
        if model is None:
            return points.new_zeros(len(points), device=device)
        unit = rules.space.to_unit(points.to(rules.device))
        return model.probability(unit[None])[0].to(device)

    def prospect(self, criterion: Criterion) -> float:
        """Return the largest `criterion(mean, std, best)` anywhere, over the outputs' range.

        It is infinite until there is a model and a feasible sample.
        """
        if len(self.results.y) < max(2, self.fewest_results):
            return math.inf
        return prospect(self.scene().completed(), criterion).item()

    def importance(self, output: str | None = None) -> Importance:
        """Return the Sobol indices of the prediction of `output`, by default the goal's.

        They have the inputs' `names`, and each one's share of the variance `alone` and in `total`.
        They come with a warning if the model predicts badly.
        """
        warn_of_importance(self.diagnose(output), output or self.results.output)
        return self.sobol(output)

    def sobol(self, output: str | None = None) -> Importance:
        """Return the Sobol indices of the prediction of `output`, however good that is."""
        return self.output_models.importance(output or self.results.output)

    # How good they are

    @threads_for()
    def diagnose(self, output: str | None = None) -> Diagnosis:
        """Return the leave-one-out results of the model of `output`, by default the goal's.

        They have its `rmse`, `q2` and `coverage`, and `doubts()` says why not to trust it.
        """
        return self.output_models.diagnosis(output or self.results.output)

    @threads_for()
    def accuracy(self, metric: str = "rmse", test: tuple[Values, Values] | None = None) -> float:
        """Return the model's error, "rmse", "nad" or "ie", in the goal's output that has the most.

        It is measured on `test`, a pair of points and their results, or else by leave-one-out.
        """
        if metric not in ERRORS:
            raise unknown("metric", metric, ERRORS)
        if test is None:
            return self.output_models.left_out_error(ERRORS[metric])
        return self.output_models.error_on_test(ERRORS[metric], x=test[0], y=test[1])

    @property
    def curve_rows(self) -> CurveRows | None:
        """The samples as points along the curves of fewer runs, if they are such."""
        if self.by_row:
            return None
        find = partial(CurveRows.among, self.results.observed.x[0], self.results.rules.space)
        return self.kept("curve rows", find)

    @threads_for()
    def doubt_of_gradients(self) -> str:
        """Return in words how the gradients disagree with the values; empty if they seem not to."""
        for name in self.results.observed.names:
            data = self.results.as_told.pick(name, slice(None))
            words = disagreement_in(data, self.results.rules.space)
            if words:
                return words
        return ""


def _of_one_run(values: Tensor) -> Any:
    """The value of an output at a single point, from [1] as a float or from [1, p] as [p]."""
    return values[0] if values.ndim > 1 else values.item()

"""What the models of a study say: predictions, regions, accuracy and importance."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from gpsample.core import CPU, GpsampleError, InputError, Values, computing, options, unknown
from gpsample.core.names import unused
from gpsample.engine.acquisition.improvement import Criterion
from gpsample.engine.data.observed import Observed
from gpsample.engine.data.sampled import Sampled
from gpsample.engine.gp.crashes import CrashModel
from gpsample.engine.models.surrogate import Hints, StartError, Surrogate
from gpsample.engine.models.units import in_units
from gpsample.engine.models.warps import Focus
from gpsample.engine.search.focus import focus_of
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample.goals.calibration.calibration import Calibration
from gpsample.goals.calibration.goal import Match
from gpsample.goals.pareto.trade_off import predicted_front, spread_along
from gpsample.goals.reliability.estimates.region import RobustRegion
from gpsample.metrics import ERRORS
from gpsample.outputs.composite import Composite
from gpsample.outputs.curve_model import CurveModel
from gpsample.outputs.extrapolation import extrapolated
from gpsample.outputs.results import ResultReader
from gpsample.space.domain import space_domain
from gpsample.space.rules import SpaceRules
from gpsample.study.analysis.borders import likelier_mean, tight_borders
from gpsample.study.analysis.curve_checks import CurveDiagnosis, importance_of
from gpsample.study.analysis.curves import Curves
from gpsample.study.analysis.diagnosis import Diagnosis, disagreement_in, warn_of_importance
from gpsample.study.analysis.fidelity import by_level
from gpsample.study.analysis.noise import shows_noise
from gpsample.study.analysis.optimum import prospect, tight
from gpsample.study.analysis.region import Region
from gpsample.study.analysis.results import Recommendation, Results, Sample, table_of
from gpsample.study.analysis.sensitivity import Importance, sobol_indices
from gpsample.transfer.informed import Informed
from gpsample_kernels import threads_for

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")
_PRECISE, _SKETCHED = 2**18, 2**11  # values that a derived number draws at one point
_NOISY = 0.05  # the noise's std, as a share of the results'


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
    _kept: dict[str, Any] = field(default_factory=dict, init=False)

    @threads_for()
    def kept(self, name: str, work: Callable[[], T]) -> T:
        """The result of `work`, which is done only once for these results."""
        if name not in self._kept:
            self._kept[name] = work()
        return self._kept[name]

    @property
    def modelled_scene(self) -> Scene:
        """The `scene`, or an error while there are too few results for a model."""
        if (found := self._result_count) < (needed := self._fewest_results):
            raise GpsampleError(
                f"A model needs {needed} results, and the study has {found} so far."
            )
        return self.scene()

    @property
    def has_model(self) -> bool:
        """Whether some output needs a model, and there are enough results for one."""
        return not self._rules.all_cheap and self._result_count >= self._fewest_results

    @property
    def can_diagnose(self) -> bool:
        """Whether there is a model, and enough results to judge it by."""
        with contextlib.suppress(GpsampleError):
            return not self._rules.all_cheap and self.diagnose().can_judge
        return False

    @property
    def penalties(self) -> dict[str, Tensor]:
        """By output, the results so far off on the bad side that the model leaves them out."""
        told, kept = self._observed.outputs[:, 0], self.scene().observed.outputs[:, 0]
        rows = zip(self._observed.names, told, told.isfinite() & kept.isnan(), strict=True)
        return {name: y[left_out].to(CPU) for name, y, left_out in rows if left_out.any()}

    @property
    def model(self) -> Any:
        """The surrogate of the goal's output, fitted to every result so far."""
        return self.models[self.results.output]

    @property
    def models(self) -> dict[str, Any]:
        """The surrogates by name: of the goal's outputs, the constrained, the derived, and theirs.

        That of a curve is a `CurveModel`.
        """
        fitted, sources = cast(Composite, self.modelled_scene.model), self._observed.sources or ()
        return self.of_numbers | {k: fitted.of_output(k, self.results.units) for k in sources}

    @property
    def of_numbers(self) -> dict[str, Any]:
        """The `models` of the dataset's rows, in which its mean stands for a curve."""
        return self._of_rows(_PRECISE)

    @property
    def sketched(self) -> dict[str, Any]:
        """`of_numbers` for many points, as in a picture: derived ones come from fewer draws."""
        return self._of_rows(_SKETCHED)

    def _of_rows(self, values: int) -> dict[str, Any]:
        fitted, names = self.modelled_scene.model, self._observed.names
        fitted = cast(Composite, fitted).drawing(values) if self._observed.sources else fitted
        space, units = self._rules.space, self.results.units
        return {name: in_units(fitted[i, 0], space, name, units) for i, name in enumerate(names)}

    def holding(self, values: dict[int, float]) -> "Assessment":
        """This assessment among the designs that have these `values` by column."""
        scene, space = self.modelled_scene, self.results.space
        for column in (
            column for column in values if column in space.scattered or column == space.fidelity
        ):
            nominal = getattr(space.scattered.get(column), "nominal", None)
            if nominal is None or not (
                nominal.width and nominal.low <= values[column] <= nominal.high
            ):
                raise InputError(f"No design can have that value of {space.names[column]}.")
        with computing():
            held = scene.within(space_domain(scene.allowed).holding(values, scene.lasting))
        return replace(self, scene=lambda: held)

    def is_curve(self, output: str | None) -> bool:
        """Whether `output`, by default the goal's, has many values."""
        return bool(self.results.quantities[output or self.results.output].shape)

    def calibration(self) -> Calibration:
        """The parameters that match a `Match` goal's data: the best fit, intervals and draws."""
        if not isinstance(goal := self.results.goal, Match):
            raise GpsampleError(
                f"The goal {type(goal).__name__} has no data to match; use gs.Match."
            )
        if (found := self._result_count) <= (dim := len(self.results.space.free)):
            raise GpsampleError(
                f"A calibration needs {dim + 1} results, and the study has {found}."
            )
        return self.kept("calibration", lambda: Calibration.of(self.scene()))

    @property
    def window(self) -> int | None:
        """How many samples each of the model's predictions is made from; None if from all."""
        modelled = self.strategy.needs_model and not self._rules.all_cheap
        if modelled and self.surrogate.window_for(*self._observed.x.shape[-2:]):
            return self.scene().model.window
        return None

    @property
    def warps(self) -> dict[str, str]:
        """What the model makes of each output, such as "ln y"; empty if it never warps them."""
        if not (self.surrogate.warps and self.has_model):
            return {}
        return {name: model.transform(name) for name, model in self.of_numbers.items()}

    def predicted_front(self, count: int = 50) -> "pd.DataFrame":
        """Up to `count` designs, evenly along the model's front. They need not have been run.

        Each predicted output has its std beside it, as "mass" and "mass_std".
        """
        unit, losses = self.cube_front
        count = options.whole(count, "count")
        unit = unit[spread_along(losses, count)] if len(unit) else unit
        x, columns = (
            space_domain(self.scene().allowed).from_unit(unit).to(CPU),
            dict[str, list[float]](),
        )
        for name, model in self.of_numbers.items() if len(x) else ():
            taken = [*self.results.space.names, *columns]
            columns[unused(name, taken)], std = (field.tolist() for field in model.predict(x))
            columns[unused(f"{name}_std", [*taken, *self._observed.names])] = std
        designs = table_of([*map(self.results.space.point, x)], self.results.space.names)
        return designs.assign(**columns)

    def predicted_at(self, unit: Tensor) -> Recommendation:
        """The design at the point `unit` [d] of the cube, with its predicted outputs."""
        x, output = (
            space_domain(self.scene().allowed).from_unit(unit[None]).to(CPU),
            self.results.output,
        )
        found = {name: model.predict(x) for name, model in self.models.items()}
        outputs: dict[str, Any] = {
            k: y.mean[0] if self.is_curve(k) else y.mean.item() for k, y in found.items()
        }
        outputs |= {name: value.item() for name, value in self._rules.cheap_columns(x).items()}
        std = 0.0 if self._rules.objective else found[output].std.item()
        return Recommendation(x[0], outputs[output], outputs, std)

    @property
    def noisy(self) -> bool:
        """Whether the goal's output is evidently noisy, so that the best sample may be lucky."""
        if not self.strategy.needs_model or self._rules.objective:
            return False
        if self._result_count < max(5, self._fewest_results):
            return False
        rows = self._rules.outputs.goal_rows[: len(self.results.goal.senses) or 1]
        return self.kept("noisy", lambda: any(map(self._is_noisy, rows)))

    def _is_noisy(self, row: int) -> bool:
        scene = self.scene().latent()
        y, model = scene.observed.outputs[row, 0], scene.model[row, 0]
        size, std = y[y.isfinite()].std().item(), model.noise_std.item()
        if not (size > 0 and std > _NOISY * size):
            return False
        y = y if scene.is_final is None else y.where(scene.is_final[0], math.nan)
        if model.replicated or (scene.is_final is not None and y.isfinite().sum() < 5):
            return model.replicated
        return shows_noise(scene.observed.x[0], y, std)

    def tight_at(self, sample: Sample) -> list[str]:
        """The constraints whose limit lies within 0.5% of the inputs' ranges from `sample`.

        The border of crashes and that of a jump count too, if they hold the design back.
        """
        rules = self._rules
        scene = self.scene()
        x, names = rules.space.to_unit(sample.x.to(rules.device))[None, None], rules.outputs.names
        told = x.new_tensor([sample.outputs.get(name, math.nan) for name in names])
        cheap = tight(rules.cheap, rules.cheap_values(x)[:, 0, 0], rules.cheap_values, x)
        modelled = tight(rules.modelled, told, lambda at: likelier_mean(scene.model, at, x), x)
        with computing():
            borders = tight_borders(scene, x, self.strategy.needs_model and self.has_model)
        return [*dict.fromkeys(modelled + cheap + borders)]

    @property
    def limits(self) -> tuple[float, float]:
        """The values of `output` between which the goal's region lies, as far as is known."""
        return self.all_limits[self.results.output]

    @property
    def all_limits(self) -> dict[str, tuple[float, float]]:
        """By name, the values between which each of the goal's outputs is in the region."""
        self._require_region()
        limits = self._rules.of_goal(torch.cat(self.scene().goal_limits, -1)[:, 0]).tolist()
        return dict(zip(self.results.outputs, map(tuple, limits), strict=True))

    @property
    def inside(self) -> Tensor:
        """[n], true for the feasible samples that lie in the goal's region."""
        if not self._result_count:
            return self.results.feasible
        self._require_region()
        held = self.scene().goal_limits.holds(self._observed.outputs)
        return held[0].to(CPU) & self.results.feasible

    def region(self) -> Region:
        """The inputs that are feasible and meet a region goal: their volume, parts and designs."""
        if not (self.results.bounds or self._rules.exact):
            self._require_region()
        kind = Region if self._rules.scatter is None else RobustRegion
        return self.kept("region", lambda: kind(self.modelled_scene.latent()))

    @threads_for()
    def probability(self, x: Values) -> Tensor:
        """The probability [m] that a run at `x` [m, d] succeeds, feasibly and in any region."""
        return Region(self.modelled_scene.latent()).probability(x)

    @property
    def crash_model(self) -> CrashModel | None:
        """The model of where runs crash, in the unit cube and for one seed; None if none did."""
        with computing():
            return self.scene().crash_model

    @threads_for()
    def crash_probability(self, x: Values) -> Tensor:
        """The probability [m] that a run at `x` [m, d] crashes, on the device of `x`.

        It is 0 everywhere until a run has crashed. A success at the same point voids a crash.
        """
        points = self.results.read(x, query=True)
        device = x.device if isinstance(x, Tensor) else CPU
        model = self.crash_model
        if model is None:
            return points.new_zeros(len(points), device=device)
        unit = self._rules.space.to_unit(points.to(self._rules.device))
        return model.probability(unit[None])[0].to(device)

    @threads_for()
    def extrapolated(self, x: Values) -> Tensor:
        """[m], true where a prediction at `x` [m, d] is a guess.

        That is where `x` is unlike the samples, or where a run is likelier than not to crash.
        """
        samples = self.modelled_scene.observed.x[0].to(CPU)[self.results.y.isfinite()]
        points = self.results.read(x, query=True)
        is_unlike = extrapolated(self._rules.space.to_unit(points), samples)
        return is_unlike | (self.crash_probability(points) > 0.5)

    def prospect(self, criterion: Criterion) -> float:
        """The largest `criterion(mean, std, best)` anywhere, over the range of the outputs.

        It is infinite until there is a model and a feasible sample.
        """
        if len(self.results.y) < max(2, self._fewest_results):
            return math.inf
        return prospect(self.scene().completed(), criterion).item()

    @threads_for()
    def accuracy(self, metric: str = "rmse", test: tuple[Values, Values] | None = None) -> float:
        """The model's error, "rmse", "nad" or "ie", in the goal's output that has the largest.

        It is measured on `test`, a pair of points and their results, or else by leave-one-out.
        """
        if metric not in ERRORS:
            raise unknown("metric", metric, ERRORS)
        model, truth = self.modelled_scene.model, self._observed.outputs[:, 0]
        if test is not None and any(map(self.is_curve, self.results.outputs)):
            return max(self._tested(name, metric, *test) for name in self.results.outputs)
        if test is None and (self.curves is not None or self._observed.sources):
            found = [*map(self.diagnose, self.results.outputs)]
            if not all(diagnosis.can_judge for diagnosis in found):
                return math.inf  # so that no target of accuracy counts as met
            return max(ERRORS[metric](own.predicted, own.y).item() for own in found)
        if test is None and self.scene().windowed:
            rows, (errors, _) = self.scene().checked
            predicted = (truth := truth[:, rows[0]]) + errors[:, 0]
        elif test is None:
            final = self.results.at_last_level.to(truth.device)
            predicted = model.in_cube.loo().mean[:, 0].where(final, math.nan)
        else:
            x, names = self.results.read(test[0], query=True).to(truth.device), self._observed.names
            told = ResultReader(self._rules, False, (), settled=True).read_test(test[1], len(x))
            truth = x.new_tensor([[row.get(name, math.nan) for row in told] for name in names])
            predicted = model.predict_median(self._rules.space.to_unit(x))[:, 0]
        predicted, truth = self._rules.of_goal(predicted), self._rules.of_goal(truth)
        known = (truth + predicted).isfinite().all(0)
        return ERRORS[metric](predicted[:, known], truth[:, known]).max().item()

    def _tested(self, name: str, metric: str, x: Values, y: Values) -> float:
        """The error of one output's model on a test, with curves at all their places."""
        model, points = self.models[name], self.results.read(x, query=True)
        rows = ResultReader(self._rules, False, (), settled=True).read_test(y, len(points))
        told = [row.curves.get(name, row.get(name)) for row in rows]
        truth = Sampled.on(told, getattr(model, "shape", ()), getattr(model, "axis", None)).values
        predicted = model.predict_median(points).view_as(truth)
        if not (known := (truth + predicted).isfinite()).any():
            raise InputError(
                f"No test result of {name!r} has the shape or covers the axis of its model."
            )
        return ERRORS[metric](predicted[known], truth[known]).item()

    @threads_for()
    def diagnose(self, output: str | None = None) -> Diagnosis:
        """Leave-one-out results of the model of `output`, by default the goal's."""
        name, dim = output or self.results.output, len(self._rules.space.free)
        if name in (self._observed.sources or ()):
            if isinstance(own := self.models[name], CurveModel):
                return self.kept(f"diagnosis of {name}", lambda: CurveDiagnosis.of_curves(own, dim))
            return Diagnosis.of(own, self.results.values(name), dim)
        model = self.modelled_scene.model[row := self.results.row(output), 0]
        y = self._observed.outputs[row, 0]
        return self.kept(f"diagnosis {row}", lambda: Diagnosis.of(model, y, dim, self.curves))

    @property
    def curves(self) -> Curves | None:
        """The samples as points along the curves of fewer runs, if they are such."""
        find = partial(Curves.among, self._observed.x[0], self._rules.space)
        return None if self.by_row else self.kept("curves", find)

    @threads_for()
    def doubt_of_gradients(self) -> str:
        """In words, how the gradients disagree with the values; empty if they are not seen to."""
        each = (self.results.as_told.pick(name, slice(None)) for name in self._observed.names)
        found = (disagreement_in(data, self._rules.space) for data in each)
        return next(filter(None, found), "")

    @threads_for()
    def levels(self, output: str | None = None) -> "pd.DataFrame":
        """A row per level of fidelity: its runs, their cost and its share of the whole.

        Once there is a model, `correlation` and the root-mean-square `difference` say how the level
        agrees with the last over the space, in `output` or by default the goal's.
        """
        if not self.results.space.levels:
            raise GpsampleError("The study has one level; give it an input that is a gs.Fidelity.")
        scene = self.scene() if self._result_count > 1 else None
        return by_level(self.results.space, self.results.x, scene, self.results.row(output))

    def importance(self, output: str | None = None) -> Importance:
        """The Sobol indices of the prediction of `output`, by default the goal's.

        They come with a warning if the model predicts badly.
        """
        warn_of_importance(self.diagnose(output), output or self.results.output)
        return self.sobol(output)

    def sobol(self, output: str | None = None) -> Importance:
        """The Sobol indices of the prediction of `output`, however good that is."""
        if (name := output or self.results.output) in (self._observed.sources or ()):
            return self.kept(
                f"importance of {name}",
                partial(importance_of, self.models[name], self.results.space),
            )
        row, model = self.results.row(output), self.modelled_scene.model
        predict = self.sketched[name].predict_median
        mixed, space = self.results.mixed, self.results.space
        work = partial(
            sobol_indices,
            lambda x: predict(mixed(x)),
            space,
            bool(model.window or self._observed.sources),
        )
        return self.kept(f"importance {row}", work)

    @threads_for()
    def learning_curve(self, points: int = 8) -> tuple[list[int], list[float]]:
        """Numbers of samples, and the leave-one-out RMSE that so many gave with today's kernel."""
        scene, name = self.modelled_scene, self.results.output
        if self._observed.sources:
            raise GpsampleError("A model of curves or derived numbers has no learning curve.")
        rows, model = scene.y[0].isfinite().nonzero()[:, 0], scene.marginal[None]
        least = max(self._fewest_results + 1, len(rows) // points, 3)
        counts = sorted({round(n) for n in np.linspace(min(least, len(rows)), len(rows), points)})
        ends = focus_of(scene.goal, self._rules, scene.observed)
        focus, errors = Focus(*(self._rules.target.of(e)[None] for e in ends)), dict[int, float]()
        hints = Hints(model.warm_start, False, False, focus, model.window)
        for count in counts:
            with contextlib.suppress(StartError):  # before the first gradient was told
                model = self.surrogate.learn(data := scene.observed.pick(name, rows[:count]), hints)
                curves = None if self.by_row else Curves.among(data.x[0], self._rules.space)
                rmse = Diagnosis.of(model[0, 0], data.outputs[0, 0], data.x.shape[-1], curves).rmse
                errors |= {} if math.isnan(rmse) else {count: rmse}
        return [*errors], [*errors.values()]

    def criterion(self, x: Values) -> Tensor | None:
        """What the strategy would make of `x` [m, d] now, as [m] from 0 to 1 for the best of them.

        It is None for a strategy that gives single points no score.
        """
        points = self.results.read(x, query=True).to(self._rules.device)
        with computing():
            unit = self._rules.space.to_unit(points)[None]
            score = self.strategy.appraise(self.modelled_scene.for_search(True), unit)
        if score is None:
            return None
        is_open = self._rules.obeyed(points) & (self.crash_probability(points) <= 0.5)
        score = score[0].where(is_open & score[0].isfinite(), torch.nan)
        score = score - score.nan_to_num(torch.inf).min()
        return (score / score.nan_to_num(0).max()).nan_to_num(0).to(CPU)

    @property
    def cube_front(self) -> tuple[Tensor, Tensor]:
        """Points [m, d] of the cube on the model's Pareto front, and their losses [g, m]."""
        goal = self.results.trade_off.goal
        return self.kept("predicted front", lambda: predicted_front(goal, self.modelled_scene))

    @property
    def _rules(self) -> SpaceRules:
        return self.results.rules

    @property
    def _observed(self) -> Observed:
        return self.results.observed

    @property
    def _result_count(self) -> int:
        return int(self.results.y.isfinite().sum())

    @property
    def _fewest_results(self) -> int:
        """How many a model needs."""
        return self.surrogate.fewest_samples(len(self._rules.space.axes))

    def _require_region(self) -> None:
        if not (goal := self.results.goal).parts:
            raise GpsampleError(f"The goal {type(goal).__name__} does not describe a region.")

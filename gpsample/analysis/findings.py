"""What a study concludes from its samples: its models and its answers."""

import contextlib
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from gpsample.analysis.diagnosis import Diagnosis
from gpsample.analysis.extrapolation import extrapolated
from gpsample.analysis.fidelity import by_level
from gpsample.analysis.optimum import best_predicted, prospect, tight
from gpsample.analysis.region import Region
from gpsample.analysis.results import Results, Sample, table_of
from gpsample.analysis.sensitivity import Importance, sobol_indices
from gpsample.analysis.trade_off import balanced, predicted_front, spread_along
from gpsample.core import options
from gpsample.core.arrays import CPU, Values, computing, map_tensors
from gpsample.core.errors import GpsampleError, unknown
from gpsample.criteria.improvement import Criterion
from gpsample.metrics import ERRORS
from gpsample.models.kriging.gradient_check import disagreement
from gpsample.models.kriging.optimiser import StartError
from gpsample.models.kriging.settings import Kriging
from gpsample.models.surrogate import Surrogate
from gpsample.question.goals import AllOf, Approximate, Pareto, RegionGoal
from gpsample.search.focus import fit_options
from gpsample.search.scene import Scene
from gpsample.search.strategy import Strategy
from gpsample_kernels.threads import threads_for

if TYPE_CHECKING:
    import pandas as pd

_NOISY = 0.05  # of the std of the results


@dataclass(frozen=True, eq=False)
class Recommendation(Sample):
    """The model's best design, with its predicted outputs and the `std` of the goal's."""

    std: float


class Findings(Results, ABC):
    """The half of a `Study` that only reads. Everything is in the user's own units."""

    strategy: Strategy
    _surrogate: Surrogate

    @property
    def penalties(self) -> dict[str, Tensor]:
        """By output, the results so far off on the bad side that the model leaves them out."""
        told, kept = self._observed.outputs[:, 0], self._scene.observed.outputs[:, 0]
        rows = zip(self._naming.modelled, told, told.isfinite() & kept.isnan(), strict=True)
        return {name: y[left_out].to(CPU) for name, y, left_out in rows if left_out.any()}

    @property
    def model(self) -> Any:
        """The surrogate of the goal's output, fitted to every result so far."""
        return self.models[self.output]

    @property
    def models(self) -> dict[str, Any]:
        """The surrogates of the goal's outputs and of the constrained ones, by name."""
        fitted, names = self._modelled_scene.model, self._naming.modelled
        return {
            name: fitted[row, 0].in_units_of(self._rules.space) for row, name in enumerate(names)
        }

    @property
    def window(self) -> int | None:
        """How many samples each of the model's predictions is made from; None if from all."""
        settings, dim = self._surrogate, len(self._rules.space.axes)
        modelled = self.strategy.needs_model and not self.all_cheap
        if modelled and isinstance(settings, Kriging) and settings.window_for(len(self.y), dim):
            return self._scene.kriging.window
        return None

    @property
    def warps(self) -> dict[str, str]:
        """What the model makes of each output, such as "ln y"; empty if it never warps them."""
        enough = self._result_count >= self._fewest_results
        if not (getattr(self._surrogate, "warp", None) and enough and not self.all_cheap):
            return {}
        return {name: model.transform(name) for name, model in self.models.items()}

    @property
    def best(self) -> Sample | None:
        """The best feasible sample, or None if none qualifies.

        For a band it is the deepest inside, and for a trade-off the most balanced on the front.
        """
        if isinstance(self.goal, Pareto):
            return None if (row := self.trade_off.balanced) is None else self._sample(row)
        eligible = self.inside if isinstance(self.goal, AllOf) else self.feasible
        loss = self.goal.loss(self.y).where(eligible, math.inf)
        if len(loss) == 0 or not self.goal.accepts(loss.min()):
            return None
        return self._sample(int(loss.argmin()))

    def predicted_front(self, count: int = 50) -> "pd.DataFrame":
        """Up to `count` designs, evenly along the model's front. They need not have been run.

        Each predicted output has its std beside it, as "mass" and "mass_std".
        """
        unit, losses = self._predicted_front
        count = options.whole(count, "count")
        unit = unit[spread_along(losses, count)] if len(unit) else unit
        x, columns = self._scene.allowed.from_unit(unit).to(CPU), {}
        for name, model in self.models.items() if len(x) else ():
            columns[name], columns[f"{name}_std"] = (field.tolist() for field in model.predict(x))
        designs = table_of([*map(self.space.point, x)], self.space.names)
        return designs.assign(**columns)

    def recommend(self) -> Recommendation | None:
        """The design that the model holds best, which under noise is seldom the best sample.

        It need not have been run. For a trade-off it is the most balanced on the model's front. It
        is None if no design is predicted to be feasible.
        """
        if isinstance(self.goal, Approximate):
            raise GpsampleError("The goal Approximate has no best design to recommend.")

        def work() -> Recommendation | None:
            if isinstance(self.goal, Pareto):
                points, losses = self._predicted_front
                unit = points[balanced(self.goal, losses)][None, None] if len(points) else None
            else:
                point, feasible = best_predicted(self._modelled_scene.for_search(True))
                unit = point if feasible else None
            if unit is None:
                return None
            x = self._scene.allowed.from_unit(unit[0]).to(CPU)
            found = {name: model.predict(x) for name, model in self.models.items()}
            outputs = {name: prediction.mean.item() for name, prediction in found.items()}
            outputs |= {name: value.item() for name, value in self._cheap_columns(x).items()}
            std = 0.0 if self.output in self.cheap else found[self.output].std.item()
            return Recommendation(x[0], outputs[self.output], outputs, std)

        return self._kept("recommendation", work)

    @property
    def noisy(self) -> bool:
        """Whether the noise in the goal's output is large enough to decide which sample is best."""
        if not self.strategy.needs_model or self.output in self.cheap:
            return False
        if self._result_count < max(5, self._fewest_results):
            return False
        scene = self._scene.latent()
        y, noise = map(self._rules.of_goal, (scene.observed.outputs, scene.model.noise_std))
        pairs = [*zip(y[:, 0], noise, strict=True)][: None if isinstance(self.goal, Pareto) else 1]
        return any(std > _NOISY * values[values.isfinite()].std() for values, std in pairs)

    @property
    def tight(self) -> list[str]:
        """The constraints whose limit lies within 0.5% of the inputs' ranges from `best`."""
        if (best := self.best) is None:
            return []
        rules, x = self._rules, self._rules.space.to_unit(best.x.to(self.device))[None, None]

        def modelled(unit: Tensor) -> Tensor:
            return self._scene.model.moments(unit).mean[1:]

        told = x.new_tensor([best.outputs[name] for name in rules.modelled.intervals])
        cheap = tight(rules.cheap, rules.cheap_values(x)[:, 0, 0], rules.cheap_values, x)
        return tight(rules.modelled, told, modelled, x) + cheap

    @property
    def limits(self) -> tuple[float, float]:
        """The values of `output` between which the goal's region lies, as far as is known."""
        return self.all_limits[self.output]

    @property
    def all_limits(self) -> dict[str, tuple[float, float]]:
        """The same for each of the goal's outputs, by name."""
        self._require_region()
        limits = self._rules.of_goal(torch.cat(self._scene.limits, -1)[:, 0]).tolist()
        return dict(zip(self.outputs, map(tuple, limits), strict=True))

    @property
    def inside(self) -> Tensor:
        """[n], true for the feasible samples that lie in the goal's region."""
        if not self.y.isfinite().any():
            return self.feasible
        self._require_region()
        return self._scene.limits.holds(self._observed.outputs)[0].to(CPU) & self.feasible

    def region(self) -> Region:
        """The inputs that are feasible and meet a region goal: their volume, parts and designs."""
        if not self.constraints:
            self._require_region()
        return self._kept("region", lambda: Region(self._modelled_scene.latent()))

    @threads_for()
    def probability(self, x: Values) -> Tensor:
        """The probability [m] that `x` [m, d] is feasible and inside the goal's region, if any."""
        return Region(self._modelled_scene.latent()).probability(x)

    @threads_for()
    def extrapolated(self, x: Values) -> Tensor:
        """[m], true where `x` [m, d] is so unlike the samples that a prediction is a guess."""
        samples = self._modelled_scene.observed.x[0].to(CPU)[self.y.isfinite()]
        return extrapolated(self._rules.space.to_unit(self._read(x, query=True)), samples)

    def prospect(self, criterion: Criterion) -> float:
        """The largest `criterion(mean, std, best)` anywhere, over the range of the outputs.

        It is infinite until there is a model and a feasible sample.
        """
        if len(self) < max(2, self._fewest_results):
            return math.inf
        return prospect(self._scene.completed(), criterion).item()

    @threads_for()
    def accuracy(self, metric: str = "rmse", test: tuple[Values, Values] | None = None) -> float:
        """The model's error, "rmse", "nad" or "ie", in the goal's output that has the largest.

        It is measured on `test`, a pair of points and their results, or else by leave-one-out.
        """
        if metric not in ERRORS:
            raise unknown("metric", metric, ERRORS)
        model, truth = self._modelled_scene.model, self._observed.outputs[:, 0]
        if test is None and self._scene.windowed:
            rows, (errors, _) = self._scene.checked
            predicted = (truth := truth[:, rows[0]]) + errors[:, 0]
        elif test is None:
            predicted = model.loo().mean[:, 0].where(self.at_last_level.to(self.device), math.nan)
        else:
            x, names = self._read(test[0], query=True).to(self.device), self._naming.modelled
            told = self._naming.read_test(test[1], len(x))
            truth = x.new_tensor([[row.get(name, math.nan) for row in told] for name in names])
            predicted = model.predict_mean(self._rules.space.to_unit(x))[:, 0]
        predicted, truth = self._rules.of_goal(predicted), self._rules.of_goal(truth)
        known = (truth + predicted).isfinite().all(0)
        return ERRORS[metric](predicted[:, known], truth[:, known]).max().item()

    @threads_for()
    def diagnose(self, output: str | None = None) -> Diagnosis:
        """Leave-one-out results of the model of `output`, by default the goal's."""
        model = self._modelled_scene.model[row := self._row(output), 0]
        return Diagnosis.of(model, self._observed.outputs[row, 0], len(self._rules.space.free))

    @threads_for()
    def doubt_of_gradients(self) -> str:
        """In words, how the gradients disagree with the values; empty if they are not seen to."""
        if (gradients := self._observed.gradients) is None:
            return ""
        (x, outputs, _), fit = self._observed, Kriging(warp="auto").fit
        names = [self.space.names[column] for column in self._rules.space.axes]
        each = zip(outputs[:, 0], gradients[:, 0], self._naming.modelled, strict=True)
        found = (disagreement(fit, x[0], y, slopes, names, name) for y, slopes, name in each)
        return next(filter(None, found), "")

    @threads_for()
    def levels(self, output: str | None = None) -> "pd.DataFrame":
        """A row per level of fidelity: its runs, their cost and its share of the whole.

        Once there is a model, `correlation` and the root-mean-square `difference` say how the level
        agrees with the last over the space, in `output` or by default the goal's.
        """
        if not self.space.levels:
            raise GpsampleError("The study has one level; give it an input that is a gs.Fidelity.")
        scene = self._scene if self._result_count > 1 else None
        return by_level(self.space, self.x, scene, self._row(output))

    def importance(self, output: str | None = None) -> Importance:
        """The Sobol indices of the prediction of `output`, by default the goal's."""
        row, model = self._row(output), self._modelled_scene.model
        predict = model[row, 0].in_units_of(self._rules.space).predict_mean
        return self._kept(
            f"importance {row}",
            lambda: sobol_indices(
                lambda x: predict(self.mixed(x)), self.space, self._scene.windowed
            ),
        )

    @threads_for()
    def learning_curve(self, points: int = 8) -> tuple[list[int], list[float]]:
        """Numbers of samples, and the leave-one-out RMSE that so many gave with today's kernel."""
        scene, surrogate = self._modelled_scene, self._surrogate
        x, y, _ = scene.observed
        more = fit_options(surrogate, self.goal, self._rules, scene.observed)
        rows = y[0, 0].isfinite().nonzero()[:, 0]
        least = max(self._fewest_results + 1, len(rows) // points, 3)
        counts = sorted({round(n) for n in np.linspace(min(least, len(rows)), len(rows), points)})
        kept = {"start": scene.model[0, 0], "optimize": False, "restart": False, "warn": False}
        each = {
            k: more.pop(k).expand(*y.shape, *v.shape[3:])[0, 0]
            for k, v in [*more.items()]
            if isinstance(v, Tensor)
        }
        kept |= {name: map_tensors(lambda field: field[0, 0], v) for name, v in more.items()}
        if isinstance(surrogate, Kriging) and scene.kriging.window:
            surrogate = replace(surrogate, window=scene.kriging.window)
        errors = {}
        for part in (rows[:count] for count in counts):
            own = kept | {name: values[part] for name, values in each.items()}
            with contextlib.suppress(StartError):  # before the first gradient was told
                earlier = surrogate.fit(x[0, part], y[0, 0, part], mask=part >= 0, **own)  # type: ignore[arg-type]
                if not math.isnan(error := Diagnosis.of(earlier, y[0, 0, part], x.shape[-1]).rmse):
                    errors[len(part)] = error
        return [*errors], [*errors.values()]

    def criterion(self, x: Values) -> Tensor | None:
        """What the strategy would make of `x` [m, d] now, as [m] from 0 to 1 for the best of them.

        It is None for a strategy that gives single points no score.
        """
        points = self._read(x, query=True).to(self.device)
        with computing():
            score = self.strategy.appraise(
                self._modelled_scene.for_search(True), self._rules.space.to_unit(points)[None]
            )
        if score is None:
            return None
        score = score[0].where(self._rules.obeyed(points) & score[0].isfinite(), torch.nan)
        score = score - score.nan_to_num(torch.inf).min()
        return (score / score.nan_to_num(0).max()).nan_to_num(0).to(CPU)

    @property
    @abstractmethod
    def _scene(self) -> Scene:
        """The present state, with nothing pending."""

    @property
    def _modelled_scene(self) -> Scene:
        if (found := self._result_count) < (needed := self._fewest_results):
            raise GpsampleError(
                f"A model needs {needed} results, and the study has {found} so far."
            )
        return self._scene

    @property
    def _result_count(self) -> int:
        return int(self.y.isfinite().sum())

    @property
    def _fewest_results(self) -> int:
        """How many a model needs."""
        return self._surrogate.fewest_samples(len(self._rules.space.axes))

    @property
    def _predicted_front(self) -> tuple[Tensor, Tensor]:
        self._require_pareto()
        return self._kept("predicted front", lambda: predicted_front(self._modelled_scene))

    def _require_region(self) -> None:
        if not isinstance(self.goal, RegionGoal):
            raise GpsampleError(f"The goal {type(self.goal).__name__} does not describe a region.")

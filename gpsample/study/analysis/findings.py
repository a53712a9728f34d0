"""The half of a study that only reads, and the part of it that each goal supplies."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from gpsample.core import figure
from gpsample.core.delegation import Delegate
from gpsample.core.prefixes import plainly, with_unit
from gpsample.engine.goal import Goal
from gpsample.engine.models.exportable import Exportable
from gpsample.engine.search.strategy import Strategy
from gpsample.goals.reliability.robustness import Robustness
from gpsample.goals.reliability.search.limit_states import CRASH
from gpsample.io.page.blocks import Listing, Section
from gpsample.space.constraints import Constraint, between
from gpsample.space.held import read_fixed
from gpsample.space.logic import is_logic
from gpsample.space.runs import unmoved_inputs
from gpsample.space.space import Space
from gpsample.study.analysis.assessment import Assessment
from gpsample.study.analysis.optimum import best_predicted
from gpsample.study.analysis.results import Recommendation, Results, Sample
from gpsample.study.analysis.trust import unexplored
from gpsample.study.analysis.words import setting


class Findings(Exportable, ABC):
    """A front of the samples' `Results`, their `Assessment` by the model, and the goal's `Answer`.

    Attributes:
        caveats: In words, why some results may be of another simulator, or in other units.
    """

    space: Space
    goal: Goal
    _strategy: Strategy
    _constraints: tuple[Constraint, ...]
    _candidates: Tensor | None
    _seed: int
    units: dict[str, str]
    stop_reason: str
    caveats: list[str]

    _samples, _models = Delegate("_assessment.results"), Delegate("_assessment")
    output = _samples.value(Results.output)
    outputs = _samples.value(Results.outputs)
    x = _samples.value(Results.x)
    y = _samples.value(Results.y)
    cost = _samples.value(Results.cost)
    at_last_level = _samples.value(Results.at_last_level)
    feasible = _samples.value(Results.feasible)
    within_bounds = _samples.value(Results.within_bounds)
    pending = _samples.value(Results.pending)
    errors = _samples.value(Results.errors)
    partial = _samples.value(Results.partial)
    baseline = _samples.value(Results.baseline)
    front = _samples.value(Results.front)
    values = _samples.method(Results.values)
    curves = _samples.method(Results.curves)
    gradients = _samples.method(Results.gradients)
    hypervolume = _samples.method(Results.hypervolume)
    to_frame = _samples.method(Results.to_frame)

    model = _models.value(Assessment.model)
    models = _models.value(Assessment.models)
    window = _models.value(Assessment.window)
    warps = _models.value(Assessment.warps)
    penalties = _models.value(Assessment.penalties)
    noisy = _models.value(Assessment.noisy)
    limits = _models.value(Assessment.limits)
    all_limits = _models.value(Assessment.all_limits)
    inside = _models.value(Assessment.inside)
    predicted_front = _models.method(Assessment.predicted_front)
    calibration = _models.method(Assessment.calibration)
    region = _models.method(Assessment.region)
    probability = _models.method(Assessment.probability)
    crash_probability = _models.method(Assessment.crash_probability)
    extrapolated = _models.method(Assessment.extrapolated)
    accuracy = _models.method(Assessment.accuracy)
    diagnose = _models.method(Assessment.diagnose)
    doubt_of_gradients = _models.method(Assessment.doubt_of_gradients)
    levels = _models.method(Assessment.levels)
    importance = _models.method(Assessment.importance)
    learning_curve = _models.method(Assessment.learning_curve)
    criterion = _models.method(Assessment.criterion)
    reliability = Delegate("_answer.robustness").method(Robustness.reliability)
    propagation = Delegate("_answer.robustness").method(Robustness.propagation)

    @property
    @abstractmethod
    def _answer(self) -> "Answer":
        """What the study says to its goal, in words, tables and pictures."""

    @property
    @abstractmethod
    def _assessment(self) -> Assessment: ...

    @property
    def best(self) -> Sample | None:
        """The best feasible sample, or None if none qualifies.

        For a band it is the deepest inside, and for a trade-off the most balanced on the front.
        """
        row = self._answer.best_row()
        return None if row is None else self._assessment.results.sample(row)

    @property
    def tight(self) -> list[str]:
        """The constraints whose limit lies within 0.5% of the inputs' ranges from `best`.

        "crash" stands for the border beyond which runs crash, and "jump in y" for one at which the
        objective y jumps to worse values.
        """
        return [] if (best := self.best) is None else self._assessment.tight_at(best)

    def recommend(self, fixed: Mapping[str, Any] | None = None) -> Recommendation | None:
        """The design that the model holds best, which under noise is seldom the best sample.

        It need not have been run. For a trade-off it is the most balanced on the model's front. It
        is None if no design is predicted to be feasible. Where inputs scatter it is a nominal
        design, and `y` is the goal's statistic, or the yield that it surely has. With `fixed`
        values by name, it is the best design that has those.
        """
        answer = self._answer
        if held := read_fixed(fixed, self.space):
            answer = replace(answer, assessment=self._assessment.holding(held))
        return answer.recommendation()

    @property
    def _results(self) -> Results:
        return self._assessment.results

    def _label(self, name: str) -> str:
        """The name of an input or output, with its unit if it has one."""
        return f"{name} [{self.units[name]}]" if self.units.get(name) else name

    def __len__(self) -> int:
        return len(self._assessment.results.records.finished)

    def __bool__(self) -> bool:
        return True


class Marks(NamedTuple):
    """How pictures tell the samples apart."""

    found: Tensor  # [n], true for those that stand out
    labels: tuple[str, str]  # of those, and of the others
    limits: Mapping[str, tuple[float, float]]  # to draw, by output


@dataclass(frozen=True, eq=False)
class Answer:
    """What a `study` says to its goal. By default that is the sample with the least loss.

    A goal names its own subclass, which overrides whatever it has more to say on.

    Attributes:
        for_page: Whether values are written for a reader: rounded, and with their units.
    """

    study: Findings
    assessment: Assessment
    for_page: bool = False

    _results = Delegate("assessment.results")
    beside, column_of = _results.method(Results.beside), _results.method(Results.column_of)

    @property
    def robustness(self) -> Robustness:
        """What the `assessment` says of the scatter of the inputs."""
        return self.assessment.kept("robustness", lambda: Robustness(self.assessment))

    def shown(self, name: str, value: Any, least: int = 6) -> str:
        """A value of an input or an output, with enough digits for its range."""
        results = self.assessment.results
        if not self.for_page or isinstance(value, bool) or not isinstance(value, int | float):
            return results.shown(name, value, least)
        span = results.span(name) * (least > 2)
        more = (
            math.ceil(math.log10(abs(value) / span)) - 1 if 0 < span < abs(value) < math.inf else 0
        )
        text = (
            str(value) if isinstance(value, int) else f"{value:.{min(min(least, 4) + more, 15)}g}"
        )
        return self.with_unit(name, plainly(text))

    def with_unit(self, name: str, text: str) -> str:
        """A number that is already `text`; for the page, with the unit of `name`."""
        return with_unit(text, self.study.units.get(name, "")) if self.for_page else text

    def listed(self, values: Mapping[str, Any]) -> str:
        """Some inputs or outputs by name, in a line."""
        shown = {name: self.shown(name, value) for name, value in values.items()}
        return ", ".join(f"{k} = {text}" for k, text in shown.items() if text or values[k] == "")

    def limits(self, name: str, low: float, high: float) -> str:
        """The limits on `name` in words, such as "stress ≤ 200 MPa"."""
        return between(name, low, high, lambda end: self.with_unit(name, figure(end)))

    def question(self) -> str:
        """The goal as a phrase, such as "minimise mass". It is the title of the page."""
        return f"{type(self.study.goal).__name__} of {', '.join(self.study.outputs)}"

    def best_row(self) -> int | None:
        """The row of the best sample, or None if none qualifies."""
        return self._least_loss(self.study.feasible)

    def recommendation(self) -> Recommendation | None:
        """The `recommended_point` in the user's units, with its predicted outputs."""
        unit = self.assessment.kept("recommendation", self.recommended_point)
        return None if unit is None else self.assessment.predicted_at(unit)

    def recommended_point(self) -> Tensor | None:
        """The point [d] of the cube that the model holds best; None if none seems feasible."""
        x, feasible = best_predicted(self.assessment.modelled_scene.for_search(True))
        return x[0, 0] if feasible else None

    def anchor(self) -> Sample | None:
        """The design that the page recommends, and that its cuts go through; or None."""
        return self.study.best

    def sentences(self, with_design: bool) -> list[str]:
        """The answer in the summary, once there is a result. A page leaves the design to tables."""
        return self._best_sample("Best:", with_design)

    def doubts(self) -> list[str]:
        """What the search may have missed. A goal that seeks an optimum tells of the widest gap."""
        results = self.assessment.results
        if unvaried := " or ".join(unmoved_inputs(results.rules.space, results.observed.x[0])):
            return [f"No run has varied {unvaried}, so nothing is known of other values."]
        sought = self.study.goal.senses and self.study.best is not None
        return unexplored(self.assessment) if sought else []

    def beside_baseline(self, row: int) -> list[str]:
        """How the answer compares with the baseline, whose run is in this `row`."""
        study, before = self.study, self.study.y[row].item()
        best = study.best if len(study.goal.senses) == 1 and math.isfinite(before) else None
        if best is None or (best := study.recommend() if study.noisy else best) is None:
            return []
        if (change := best.y - before) == 0:
            return ["Nothing better has been found."]
        share = f", or {abs(change / before):.1%}" if best.y * before > 0 else ""
        size = self.shown(study.output, abs(change), 3)
        return [f"The answer is {'lower' if change < 0 else 'higher'} by {size}{share}."]

    def grounds(self) -> list[str]:
        """What the design on the page rests on: a run, or a prediction."""
        if (design := self.anchor()) is None:
            return []
        if isinstance(design, Recommendation):
            return ["The recommended design's outputs are the model's predictions."]
        return ["The recommended design was really run, so its outputs are no prediction."]

    def next_steps(self) -> list[str]:
        """What to do with the answer, or to improve it."""
        if self.study.feasible.any():
            return []
        if not self.study._constraints:
            return ["Run more, as no run so far can be the answer."]
        return ["Run more, or loosen the constraints, as no run has met them all."]

    def measured(self, output: str) -> list[tuple[Any, Any]]:
        """The places and the values [q] of any data to draw with a curve."""
        return []

    def status(self) -> list[str]:
        """A few words beside the progress bar."""
        best = self.study.best
        return [] if best is None else [f"best {self.listed({self.study.output: best.y})}"]

    def remarks(self) -> list[str]:
        """What `gpsample suggest` says of the results so far."""
        return []

    def conclude(self) -> None:
        """Warn, at the end of a run, of whatever makes the answer less than it seems."""

    def tables(self) -> dict[str, Callable[[], Any]]:
        """Makers of the frames that `gpsample run` keeps beside samples.csv, by file name."""
        return {}

    def modelled(self) -> list[str]:
        """The outputs whose models the page draws and checks, the most important first."""
        study, objectives = self.study, self.study.outputs[: len(self.study.goal.senses)]
        return [
            n for n in dict.fromkeys([*objectives, *study.models]) if n not in study._results.cheap
        ]

    def marks(self) -> Marks:
        """Which samples stand out in pictures."""
        labels = ("feasible", "infeasible") if self.study._constraints else ("sample", "")
        return Marks(self.study.feasible, labels, {})

    def pictures(self) -> dict[str, Callable[..., Any]]:
        """Functions of (study, axes) to draw as "progress", "brief", "left" or "right".

        The first two are for the page and its first screen, and the others for `study.plot()`.
        """
        return {}

    def report(self, answer: Section, progress: Section) -> list[Section]:
        """Add to those two sections of the page, and give any more that go between them."""
        return []

    def settings(self) -> list[tuple[str, str]]:
        """The goal's rows in the page's table of settings."""
        return [("Goal", setting(self.study.goal))]

    def designs(self, columns: Mapping[str, Mapping[str, Any]]) -> Listing:
        """A table with a column for each design, and a row for each input or output of those."""
        study = self.study  # a rule of logic has no value to show
        names = [
            k
            for k in next(iter(columns.values()))
            if not (k in study._results.cheap and is_logic(k))
        ]
        if (today := study.baseline) is not None:
            told = self.beside(today.x, today.outputs)
            columns = {**columns, "Baseline": {name: told.get(name, "") for name in names}}
        rows = [[n, *(self.shown(n, own.get(n, "")) for own in columns.values())] for n in names]
        notes = {
            self.column_of(k): self.limits(k, *limits)
            for k, limits in study._results.bounds.items()
        }
        if "Best design" not in columns or not notes:
            return Listing(["", *columns], rows)
        for name in notes.keys() & map(self.column_of, study.tight):
            notes[name] += ", which is tight"
        rows = [[*row, notes.get(name, "")] for name, row in zip(names, rows, strict=True)]
        return Listing(["", *columns, "Constraint"], rows)

    def _least_loss(self, eligible: Tensor) -> int | None:
        loss = self.study.goal.loss(self.study.y).where(eligible, math.inf)
        return int(loss.argmin()) if len(loss) and self.study.goal.accepts(loss.min()) else None

    def _at(self, design: Sample, with_design: bool) -> str:
        return f" at {self.listed(self.study.space.point(design.x))}" * with_design

    def _best_sample(self, label: str, with_design: bool) -> list[str]:
        if (best := (study := self.study).best) is None:
            return []
        lines = [f"{label} {self.listed({study.output: best.y})}{self._at(best, with_design)}."]
        tight = self._tight_in_words() if with_design else []
        if tight or (study._results.bounds and with_design):
            lines.append(f"Tight constraints: {', '.join(tight) or 'none'}.")
        return lines

    def _tight_in_words(self) -> list[str]:
        phrases = []
        for name in self.study.tight:
            if name in self.study._results.bounds:
                phrases.append(name)
            else:
                phrases.append("the border where runs crash" if name == CRASH else f"the {name}")
        return phrases

"""The base of each goal's answer: its best design, its words, and its part of the page."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from gpsample import registry
from gpsample.core import figure, options
from gpsample.core.delegation import Delegate
from gpsample.core.prefixes import plainly, with_unit
from gpsample.engine.goal import Goal
from gpsample.io.page.blocks import Listing, Section
from gpsample.space.constraints import between
from gpsample.space.logic import is_logic
from gpsample.space.runs import unmoved_inputs
from gpsample.study.analysis import continuity, failures
from gpsample.study.analysis.assessment import Assessment
from gpsample.study.analysis.borders import CRASH
from gpsample.study.analysis.gaps import unexplored
from gpsample.study.analysis.optimum import best_predicted
from gpsample.study.analysis.results import Recommendation, Results, Sample
from gpsample.study.analysis.view import StudyView
from gpsample.study.analysis.words import setting

# The significant digits on a page: usually, and for a value far larger than its range.
_PAGE_DIGITS = 4
_MOST_DIGITS = 15

_RESULTS = Delegate("assessment.results")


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

    study: StudyView
    assessment: Assessment
    for_page: bool = False

    # The design

    def best_row(self) -> int | None:
        """Return the row of the best sample, or None if none qualifies."""
        return self._least_loss(self.study.feasible)

    def recommendation(self) -> Recommendation | None:
        """Return the `recommended_point` in the user's units, with its predicted outputs."""
        unit = self.assessment.kept("recommendation", self.recommended_point)
        return None if unit is None else self.assessment.predicted_at(unit)

    def recommended_point(self) -> Tensor | None:
        """Return the cube's point [d] that the model holds best; None if none seems feasible."""
        x, is_feasible = best_predicted(self.assessment.modelled_scene.for_search(True))
        return x[0, 0] if is_feasible else None

    def anchor(self) -> Sample | None:
        """Return the design that the page recommends, and that its cuts go through; or None."""
        return self.study.best

    # Words

    def question(self) -> str:
        """Return the goal as a phrase, such as "minimise mass". It is the title of the page."""
        return f"{type(self.study.goal).__name__} of {', '.join(self.study.outputs)}"

    def sentences(self, with_design: bool) -> list[str]:
        """Return the answer in words, once there is a result. A page has the design in a table."""
        return self._best_sample("Best:", with_design)

    def doubts(self) -> list[str]:
        """Return what the search may have missed, such as the widest gap between the runs."""
        results = self.assessment.results
        unvaried = unmoved_inputs(results.rules.space, results.observed.x[0])
        if unvaried:
            names = " or ".join(unvaried)
            return [f"No run has varied {names}, so nothing is known of other values."]
        if self.study.goal.senses and self.study.best is not None:
            return unexplored(self.assessment)
        return []

    def jump_notes(self) -> list[str]:
        """Return a sentence on each output that jumps, and whether its model follows that."""
        return continuity.jump_notes(self.assessment)

    def failure_notes(self) -> list[str]:
        """Return where runs fail, and which of the failures were or may be accidents."""
        pattern = failures.where_runs_fail(self.assessment)
        return pattern + failures.possible_accidents(self.assessment)

    def beside_baseline(self, row: int) -> list[str]:
        """Return how the answer compares with the baseline, whose run is in this `row`."""
        study = self.study
        before = study.y[row].item()
        if len(study.goal.senses) != 1 or not math.isfinite(before) or study.best is None:
            return []
        design = study.recommend() if study.noisy else study.best
        if design is None:
            return []
        change = design.y - before
        if change == 0:
            return ["Nothing better has been found."]
        direction = "lower" if change < 0 else "higher"
        size = self.shown(study.output, abs(change), 3)
        share = f", or {abs(change / before):.1%}" if design.y * before > 0 else ""
        return [f"The answer is {direction} by {size}{share}."]

    def grounds(self) -> list[str]:
        """Return what the design on the page rests on: a run, or a prediction."""
        design = self.anchor()
        if design is None:
            return []
        if isinstance(design, Recommendation):
            return ["The recommended design's outputs are the model's predictions."]
        return ["The recommended design was really run, so its outputs are no prediction."]

    def next_steps(self) -> list[str]:
        """Return what to do with the answer, or to improve it."""
        if self.study.feasible.any():
            return []
        if not self.study._constraints:
            return ["Run more, as no run so far can be the answer."]
        return ["Run more, or loosen the constraints, as no run has met them all."]

    # During a run, and on the command line

    def status(self) -> list[str]:
        """Return a few words to show beside the progress bar."""
        best = self.study.best
        return [] if best is None else [f"best {self.listed({self.study.output: best.y})}"]

    def remarks(self) -> list[str]:
        """Return what `gpsample suggest` says of the results so far."""
        return []

    def conclude(self) -> None:
        """Warn, at the end of a run, of whatever makes the answer less than it seems."""

    def tables(self) -> dict[str, Callable[[], Any]]:
        """Return makers of the frames that `gpsample run` keeps beside samples.csv, by file."""
        return {}

    # Pictures and the page

    def modelled(self) -> list[str]:
        """Return the outputs whose models the page draws and checks, the most important first."""
        study = self.study
        objectives = study.outputs[: len(study.goal.senses)]
        names = dict.fromkeys([*objectives, *study.models])
        return [name for name in names if name not in self.assessment.results.cheap]

    def measured(self, output: str) -> list[tuple[Any, Any]]:
        """Return the places and the values [q] of any data to draw with a curve."""
        return []

    def marks(self) -> Marks:
        """Return which samples stand out in pictures."""
        labels = ("feasible", "infeasible") if self.study._constraints else ("sample", "")
        return Marks(self.study.feasible, labels, {})

    def pictures(self) -> dict[str, Callable[..., Any]]:
        """Return functions of (study, axes) to draw as "progress", "brief", "left" or "right".

        The first two are for the page and its first screen, and the others for `study.plot()`.
        """
        return {}

    def report(self, answer: Section, progress: Section) -> list[Section]:
        """Add to those two sections of the page, and return any more that go between them."""
        return []

    def settings(self) -> list[tuple[str, str]]:
        """Return the goal's rows in the page's table of settings."""
        return [("Goal", setting(self.study.goal))]

    # Writing values, for subclasses to call

    beside = _RESULTS.method(Results.beside)
    column_of = _RESULTS.method(Results.column_of)

    def shown(self, name: str, value: Any, least: int = 6) -> str:
        """Return a value of an input or an output as text, with enough digits for its range."""
        results = self.assessment.results
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        if not (self.for_page and is_number):
            return results.shown(name, value, least)
        if isinstance(value, int):
            return self.with_unit(name, plainly(str(value)))
        digits = min(least, _PAGE_DIGITS)
        span = results.span(name)
        if least > 2 and 0 < span < abs(value) < math.inf:
            digits += math.ceil(math.log10(abs(value) / span)) - 1
        return self.with_unit(name, plainly(f"{value:.{min(digits, _MOST_DIGITS)}g}"))

    def with_unit(self, name: str, text: str) -> str:
        """Return a number that is already `text`; for the page, with the unit of `name`."""
        return with_unit(text, self.study.units.get(name, "")) if self.for_page else text

    def listed(self, values: Mapping[str, Any]) -> str:
        """Return some inputs or outputs by name in a line, without the inputs that are inactive."""
        texts = {name: self.shown(name, value) for name, value in values.items()}
        pairs = [f"{name} = {text}" for name, text in texts.items() if text or values[name] == ""]
        return ", ".join(pairs)

    def limits(self, name: str, low: float, high: float) -> str:
        """Return the limits on `name` in words, such as "stress ≤ 200 MPa"."""
        return between(name, low, high, lambda end: self.with_unit(name, figure(end)))

    def designs(self, columns: Mapping[str, Mapping[str, Any]], limits: bool = False) -> Listing:
        """Return a table with a column for each design, and a row for each input or output.

        With `limits`, a last column has the constraints, and says which are tight at `study.best`.
        """
        results = self.assessment.results
        rules_of_logic = {name for name in results.cheap if is_logic(name)}  # they have no value
        first_design = next(iter(columns.values()))
        names = [name for name in first_design if name not in rules_of_logic]
        baseline = results.baseline
        if baseline is not None:
            columns = {**columns, "Baseline": self.beside(baseline.x, baseline.outputs)}
        rows = [
            [name, *(self.shown(name, design.get(name, "")) for design in columns.values())]
            for name in names
        ]
        if not (limits and results.bounds):
            return Listing(["", *columns], rows)
        notes = self._constraint_notes()
        rows = [[*row, notes.get(name, "")] for name, row in zip(names, rows, strict=True)]
        return Listing(["", *columns, "Constraint"], rows)

    def _constraint_notes(self) -> dict[str, str]:
        """By column of a table, its limits, and whether they are tight at the best sample."""
        tight = self.study.tight
        notes = {}
        for name, (low, high) in self.assessment.results.bounds.items():
            words = self.limits(name, low, high)
            notes[self.column_of(name)] = f"{words}, which is tight" if name in tight else words
        return notes

    def _least_loss(self, eligible: Tensor) -> int | None:
        """The row with the least loss among the `eligible` [n], if the goal accepts it."""
        goal = self.study.goal
        loss = goal.loss(self.study.y).where(eligible, math.inf)
        return int(loss.argmin()) if len(loss) and goal.accepts(loss.min()) else None

    def _at(self, design: Sample, with_design: bool) -> str:
        """The end of a sentence that says where a `design` is."""
        return f" at {self.listed(self.study.space.point(design.x))}" if with_design else ""

    def _best_sample(self, label: str, with_design: bool) -> list[str]:
        """The best sample after a `label`, and the constraints that are tight there."""
        best = self.study.best
        if best is None:
            return []
        value = self.listed({self.study.output: best.y})
        lines = [f"{label} {value}{self._at(best, with_design)}."]
        if with_design:
            tight = self._tight_in_words()
            if tight or self.assessment.results.bounds:
                lines.append(f"Tight constraints: {', '.join(tight) or 'none'}.")
        return lines

    def _tight_in_words(self) -> list[str]:
        phrases = []
        for name in self.study.tight:
            if name in self.assessment.results.bounds:
                phrases.append(name)
            else:
                phrases.append("the border where runs crash" if name == CRASH else f"the {name}")
        return phrases


def answer_for(goal: Goal, scatters: bool = False) -> type[Answer]:
    """Return the class that the `goal` names, for exact inputs or for ones that scatter."""
    answer = goal.scattered_answer if scatters else goal.answer
    if answer in (None, "best"):
        return Answer
    return options.resolve(answer, registry.ANSWERS, "answer")

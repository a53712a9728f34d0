"""The answer to `Pareto`."""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from gpsample.core import figure
from gpsample.goals.pareto.analysis import TradeOff
from gpsample.goals.pareto.trade_off import balanced
from gpsample.io.page.blocks import Listing, Picture, Section
from gpsample.study.analysis import advice
from gpsample.study.analysis.answer import Answer, Marks
from gpsample.study.analysis.results import Recommendation, Sample

if TYPE_CHECKING:
    import pandas as pd

# In the page's table of the front.
_MOST_ROWS = 200
_MOST_INPUTS = 8


class TradeOffAnswer(Answer):
    """The samples on the front, its hypervolume, and a balanced design."""

    @property
    def _trade_off(self) -> TradeOff:
        return TradeOff.of(self.assessment)

    def question(self) -> str:
        goal = self._trade_off.goal
        sides = {"minimise": goal.minimize, "maximise": goal.maximize}
        phrases = [f"{verb} {', '.join(names)}" for verb, names in sides.items() if names]
        return " and ".join(phrases)

    def best_row(self) -> int | None:
        return self._trade_off.samples.balanced

    def recommended_point(self) -> Tensor | None:
        points, losses = self._trade_off.cube_front
        return points[balanced(self._trade_off.goal, losses)] if len(points) else None

    def anchor(self) -> Sample | None:
        by_model = self.study.recommend() if self.study.noisy else None
        return by_model or self.study.best

    def sentences(self, with_design: bool) -> list[str]:
        design = self.anchor()
        if design is None or len(self._trade_off.samples.rows) == 0:
            return []
        if isinstance(design, Recommendation):
            subject = "The results are noisy; the model's balanced design"
        else:
            subject = "A balanced sample"
        values = self.listed({name: design.outputs[name] for name in self.study.outputs})
        return [
            self._on_extent(),
            *self._on_hypervolume(),
            f"{subject} has {values}{self._at(design, with_design)}.",
        ]

    def next_steps(self) -> list[str]:
        if self.best_row() is None:
            return super().next_steps()
        steps = []
        late = advice.late_runs(self)
        gain = self._share_added_by_last(late)
        if gain > advice.GAIN:
            steps.append(
                f"Run more: the last {late} runs still added {gain:.0%} of the hypervolume."
            )
        steps.append("Choose a design on the front by what each objective is worth to you.")
        return steps

    def beside_baseline(self, row: int) -> list[str]:
        front = self._trade_off.samples
        losses = self.study.goal.losses(front.y)
        is_as_good = (losses[:, front.rows] <= losses[:, row, None]).all(0)
        count = int((is_as_good & (front.rows != row)).sum())
        return [f"{count} designs on the front are as good or better in every objective."]

    def status(self) -> list[str]:
        return [f"{len(self._trade_off.samples.rows)} on the front"]

    def remarks(self) -> list[str]:
        return self.sentences(with_design=False)

    def conclude(self) -> None:
        if self._trade_off.goal.reference:
            self.study.hypervolume()  # which warns of a reference that nothing has beaten

    def tables(self) -> dict[str, Callable[[], Any]]:
        return {"front.csv": lambda: self.study.front}

    def marks(self) -> Marks:
        rows = self._trade_off.samples.rows
        is_on_front = torch.zeros_like(self.study.feasible).index_fill(0, rows, True)
        return Marks(is_on_front, ("on the front", "other samples"), {})

    def pictures(self) -> dict[str, Callable[..., Any]]:
        from gpsample.goals.pareto import pictures  # matplotlib is slow to import

        if self.best_row() is None:
            return {}
        return {
            "progress": pictures.hypervolume,
            "left": pictures.front,
            "brief": pictures.front,
            "right": pictures.along_front,
        }

    def settings(self) -> list[tuple[str, str]]:
        rows = [("Goal", self.question())]
        for name, value in self._trade_off.goal.reference:
            rows.append(("Reference", f"{name} = {figure(value)}"))
        return rows

    def report(self, answer: Section, progress: Section) -> list[Section]:
        best = self.study.best
        if best is None:
            return []
        drawn = self._pictures_of_front()
        front = self.study.front
        answer.tables.append(self._table_of_designs(best, front))
        text = "A balanced design is the one whose worst objective is nearest to the front's best."
        return [Section("The front", [text], tables=[self._table_of_front(front)], pictures=drawn)]

    def _on_extent(self) -> str:
        front = self._trade_off.samples
        ranges = []
        for name, values in zip(self.study.outputs, front.y[:, front.rows], strict=True):
            low = self.shown(name, values.min().item(), least=4)
            high = self.shown(name, values.max().item(), least=4)
            ranges.append(f"{name} from {low} to {high}")
        samples = "1 sample" if len(front.rows) == 1 else f"{len(front.rows)} samples"
        return f"The front has {samples}, with {', '.join(ranges)}."

    def _on_hypervolume(self) -> list[str]:
        front = self._trade_off.samples
        reference = front.reference()
        volume = front.hypervolume(reference)
        if volume == 0:
            return [f"No sample beats the reference {self.listed(reference)}; loosen it."]
        if self.for_page:
            return []
        return [f"Its hypervolume is {volume:.5g}, up to {self.listed(reference)}."]

    def _share_added_by_last(self, runs: int) -> float:
        """The share of the hypervolume that is owed to so many last `runs`."""
        front = self._trade_off.samples
        reference = front.reference()
        now = front.hypervolume(reference)
        if now == 0:
            return 0
        before = front.hypervolume(reference, count=max(len(self.study) - runs, 1))
        return 1 - before / now

    def _pictures_of_front(self) -> list[Picture]:
        """The inputs along the front; and of three or four objectives, the front in each pair."""
        from gpsample.goals.pareto import pictures  # matplotlib is slow to import

        study = self.study
        drawn = [Picture.of(pictures.along_front, study)]
        if len(study.outputs) in (3, 4):
            for pair in itertools.combinations(study.outputs, 2):
                drawn.append(Picture.of(pictures.front, study, pair))
        return drawn

    def _table_of_designs(self, best: Sample, front: "pd.DataFrame") -> Listing:
        """The balanced sample, the model's balanced design, and the best in each objective."""
        columns: dict[str, dict[Any, Any]] = {"Balanced sample": self.beside(best.x, best.outputs)}
        design = self.study.recommend() if self.assessment.can_diagnose else None
        if design is not None:
            columns["Balanced by the model"] = self.beside(design.x, self._predictions(design))
        samples = self._trade_off.samples
        records = front.to_dict("records")
        best_records = samples.losses[:, samples.rows].argmin(-1).tolist()
        for name, index in zip(self.study.outputs, best_records, strict=True):
            columns[f"Best {name}"] = records[index]

        in_all = [str(name) for name in front if all(name in cells for cells in columns.values())]
        return self.designs(
            {heading: {name: cells[name] for name in in_all} for heading, cells in columns.items()}
        )

    def _predictions(self, design: Recommendation) -> dict[str, str]:
        """The `design`'s predicted outputs as text, with a std for each that has a model."""
        texts = {name: f"≈ {self.shown(name, y)}" for name, y in design.outputs.items()}
        for name, model in self.assessment.of_numbers.items():
            std = model.predict(design.x).std.item()
            texts[name] += f" ± {self.with_unit(name, f'{std:.2g}')}"
        return texts

    def _table_of_front(self, front: "pd.DataFrame") -> Listing:
        objectives = [self.column_of(name) for name in self.study.outputs]
        names = [*objectives, *self.study.space.names[:_MOST_INPUTS]]
        listed = front.head(_MOST_ROWS)
        rows = [
            [str(row + 1), *(self.shown(name, record[name]) for name in names)]
            for row, record in zip(listed.index, listed.to_dict("records"), strict=True)
        ]
        return Listing(["Sample on the front", *names], rows)

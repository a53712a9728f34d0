"""The answer to `Pareto`."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gpsample.core import figure
from gpsample.goals.pareto.analysis import TradeOff
from gpsample.goals.pareto.trade_off import balanced
from gpsample.io.page.blocks import Listing, Picture, Section
from gpsample.study.analysis import advice
from gpsample.study.analysis.answer import Answer, Marks
from gpsample.study.analysis.results import Sample

_MOST_ROWS, _MOST_COLUMNS = 200, 8


class TradeOffAnswer(Answer):
    """The samples on the front, its hypervolume, and a balanced design."""

    @property
    def _trade_off(self) -> TradeOff:
        return TradeOff.of(self.assessment)

    def question(self) -> str:
        goal = self._trade_off.goal
        sides = ("minimise", goal.minimize), ("maximise", goal.maximize)
        return " and ".join(f"{verb} {', '.join(names)}" for verb, names in sides if names)

    def best_row(self) -> int | None:
        return self._trade_off.samples.balanced

    def recommended_point(self) -> Tensor | None:
        points, losses = self._trade_off.cube_front
        return points[balanced(self._trade_off.goal, losses)] if len(points) else None

    def sentences(self, with_design: bool) -> list[str]:
        study = self.study
        found, own = self._trade_off.samples, study.recommend() if study.noisy else None
        if (design := own or study.best) is None or len(found.rows) == 0:
            return []
        ranges = zip(study.outputs, *found.y[:, found.rows].aminmax(dim=-1), strict=True)
        ends = {name: [self.shown(name, y.item(), 4) for y in both] for name, *both in ranges}
        spans = ", ".join(f"{name} from {low} to {high}" for name, (low, high) in ends.items())
        count, volume = len(found.rows), found.hypervolume(reference := found.reference())
        lines = [f"The front has {count} sample{'s' * (count > 1)}, with {spans}."]
        if volume > 0:
            lines += [f"Its hypervolume is {volume:.5g}, up to {self.listed(reference)}."] * (
                not self.for_page
            )
        else:
            lines.append(f"No sample beats the reference {self.listed(reference)}; loosen it.")
        values = self.listed({name: design.outputs[name] for name in study.outputs})

        label = "The results are noisy; the model's balanced design" if own else "A balanced sample"
        return [*lines, f"{label} has {values}{self._at(design, with_design)}."]

    def anchor(self) -> Sample | None:
        return (self.study.recommend() if self.study.noisy else None) or self.study.best

    def next_steps(self) -> list[str]:
        if self.best_row() is None:
            return super().next_steps()
        found, late = self._trade_off.samples, advice.late_runs(self)
        now = found.hypervolume(reference := found.reference())
        gain = 1 - found.hypervolume(reference, max(len(self.study) - late, 1)) / now if now else 0
        more = f"Run more: the last {late} runs still added {gain:.0%} of the hypervolume."
        choose = "Choose a design on the front by what each objective is worth to you."
        return [more] * (gain > advice.GAIN) + [choose]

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
        found = torch.zeros_like(self.study.feasible).index_fill(
            0, self._trade_off.samples.rows, True
        )
        return Marks(found, ("on the front", "other samples"), {})

    def beside_baseline(self, row: int) -> list[str]:
        front = self._trade_off.samples
        losses = self.study.goal.losses(front.y)
        better = (losses[:, front.rows] <= losses[:, row, None]).all(0) & (front.rows != row)
        return [
            f"{int(better.sum())} designs on the front are as good or better in every objective."
        ]

    def pictures(self) -> dict[str, Callable[..., Any]]:
        from gpsample.goals.pareto import pictures  # matplotlib is slow to import

        own = {"progress": pictures.hypervolume, "left": pictures.front, "brief": pictures.front}
        return {} if self.best_row() is None else {**own, "right": pictures.along_front}

    def settings(self) -> list[tuple[str, str]]:
        reference = self._trade_off.goal.reference
        return [
            ("Goal", self.question()),
            *(("Reference", f"{k} = {figure(v)}") for k, v in reference),
        ]

    def report(self, answer: Section, progress: Section) -> list[Section]:
        from gpsample.goals.pareto import pictures  # matplotlib is slow to import

        if (best := (study := self.study).best) is None:
            return []
        pairs = itertools.combinations(study.outputs if len(study.outputs) in (3, 4) else (), 2)
        drawn = [Picture.of(pictures.along_front, study)]
        drawn += [Picture.of(pictures.front, study, pair) for pair in pairs]
        front, found = study.front, self._trade_off.samples
        columns = {"Balanced sample": self.beside(best.x, best.outputs)}
        if self.assessment.can_diagnose and (own := study.recommend()) is not None:
            expected = {name: f"≈ {self.shown(name, y)}" for name, y in own.outputs.items()}
            for name, model in self.assessment.of_numbers.items():
                expected[name] += (
                    f" ± {self.with_unit(name, f'{model.predict(own.x).std.item():.2g}')}"
                )
            columns["Balanced by the model"] = self.beside(own.x, expected)
        records = front.to_dict("records")
        for name, row in zip(study.outputs, found.losses[:, found.rows].argmin(-1), strict=True):
            columns[f"Best {name}"] = records[row]
        shared = [name for name in front if all(name in column for column in columns.values())]
        designs = self.designs({k: {str(n): v[str(n)] for n in shared} for k, v in columns.items()})
        names = [*map(self.column_of, study.outputs), *study.space.names[:_MOST_COLUMNS]]
        rows = [
            [str(row + 1), *(self.shown(name, record[name]) for name in names)]
            for row, record in zip(front.index, records[:_MOST_ROWS], strict=False)
        ]
        words = "A balanced design is the one whose worst objective is nearest to the front's best."
        answer.tables.append(designs)
        table = Listing(["Sample on the front", *names], rows)
        return [Section("The front", [words], tables=[table], pictures=drawn)]

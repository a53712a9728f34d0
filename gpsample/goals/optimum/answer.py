"""The answer to `Minimize` and `Maximize`."""

import math
from collections.abc import Callable
from typing import Any

from gpsample.io.page.blocks import Section
from gpsample.study.analysis import advice
from gpsample.study.analysis.answer import Answer
from gpsample.study.analysis.results import Recommendation, Sample
from gpsample.study.analysis.words import in_words


class OptimumAnswer(Answer):
    """The best sample; and where that may be mere luck, the model's best design first."""

    def question(self) -> str:
        verb = "minimise" if self.study.goal.senses == (1,) else "maximise"
        return f"{verb} {self.study.output}"

    def sentences(self, with_design: bool) -> list[str]:
        design = self._design_under_noise()
        if design is None:
            return super().sentences(with_design)
        value = f"{self.study.output} = {self._with_std(design)}"
        luckiest = self._best_sample("The results are noisy, and the luckiest is", with_design)
        return [f"Recommended by the model: {value}{self._at(design, with_design)}.", *luckiest]

    def anchor(self) -> Sample | None:
        return self._design_under_noise() or self.study.best

    def next_steps(self) -> list[str]:
        design = self.anchor()
        if design is None:
            return super().next_steps()
        if isinstance(design, Recommendation):
            steps = ["Confirm the design with several runs, as one alone is noisy."]
        else:
            steps = [self._advice_on_progress()]
            tight = in_words(self._tight_in_words())
            if tight:
                steps.append(f"Leave a margin on {tight}, where the design is at its limit.")
        return steps + advice.on_bounds(self, design.x)

    def pictures(self) -> dict[str, Callable[..., Any]]:
        from gpsample.study.analysis import pictures  # matplotlib is slow to import

        return {"progress": pictures.best_so_far}

    def report(self, answer: Section, progress: Section) -> list[Section]:
        columns = {}
        design = self._design_under_noise()
        if design is not None:
            columns["Recommended design"] = self.beside(design.x, self._predictions(design))
        best = self.study.best
        if best is not None:
            heading = "Best design" if design is None else "Luckiest sample"
            columns[heading] = self.beside(best.x, best.outputs)
        if columns:
            answer.tables.append(self.designs(columns, limits=design is None))
        return []

    def _design_under_noise(self) -> Recommendation | None:
        """The model's best design if the results are noisy, and else None."""
        return self.study.recommend() if self.study.noisy else None

    def _advice_on_progress(self) -> str:
        """Whether to run more, by whether the last runs still improved the best feasible result."""
        study = self.study
        late = advice.late_runs(self)
        loss = study.goal.loss(study.y).where(study.feasible, math.inf)
        before = loss[:-late].min().item() if len(loss) > late else math.inf
        if before == math.inf:
            return "Run more, as the search has only just found a design that will do."
        late_gain = before - loss.min().item()
        whole_gain = loss[loss.isfinite()].median() - loss.min()
        if late_gain > advice.GAIN * whole_gain:
            size = self.shown(study.output, late_gain, least=2)
            return f"Run more: the last {late} runs still improved {study.output} by {size}."
        return (
            f"The last {late} runs gained next to nothing, so run more only to look further afield."
        )

    def _predictions(self, design: Recommendation) -> dict[str, str]:
        """The `design`'s predicted numbers as text, by output. The goal's has its std."""
        predictions = {
            name: f"≈ {self.shown(name, value, least=4)}"
            for name, value in design.outputs.items()
            if isinstance(value, float)
        }
        predictions[self.study.output] = self._with_std(design)
        return predictions

    def _with_std(self, design: Recommendation) -> str:
        name = self.study.output
        std = self.with_unit(name, f"{design.std:.2g}")
        return f"{self.shown(name, design.y, least=4)} ± {std}"

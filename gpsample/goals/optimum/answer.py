"""The answer to `Minimize` and `Maximize`."""

import math
from collections.abc import Callable
from typing import Any

from gpsample.io.page.blocks import Section
from gpsample.study.analysis import advice
from gpsample.study.analysis.answer import Answer
from gpsample.study.analysis.results import Recommendation, Sample
from gpsample.study.analysis.summaries import in_words


class OptimumAnswer(Answer):
    """The best sample; and where that may be mere luck, the model's best design first."""

    def question(self) -> str:
        return f"{'minimise' if self.study.goal.senses == (1,) else 'maximise'} {self.study.output}"

    def sentences(self, with_design: bool) -> list[str]:
        if (own := self._recommended()) is None:
            return super().sentences(with_design)
        value = f"{self.study.output} = {self._with_std(own)}{self._at(own, with_design)}"
        luckiest = self._best_sample("The results are noisy, and the luckiest is", with_design)
        return [f"Recommended by the model: {value}.", *luckiest]

    def anchor(self) -> Sample | None:
        return self._recommended() or self.study.best

    def next_steps(self) -> list[str]:
        if (design := self.anchor()) is None:
            return super().next_steps()
        if isinstance(design, Recommendation):
            steps = ["Confirm the design with several runs, as one alone is noisy."]
        else:
            steps = self._on_progress()
            if tight := in_words(self._tight_in_words()):
                steps.append(f"Leave a margin on {tight}, where the design is at its limit.")
        return steps + advice.on_bounds(self, design.x)

    def pictures(self) -> dict[str, Callable[..., Any]]:
        from gpsample.study.analysis import pictures  # matplotlib is slow to import

        return {"progress": pictures.best_so_far}

    def report(self, answer: Section, progress: Section) -> list[Section]:
        study, columns = self.study, {}
        if (own := self._recommended()) is not None:
            expected = {
                k: f"≈ {self.shown(k, y, 4)}"
                for k, y in own.outputs.items()
                if isinstance(y, float)
            }
            expected[study.output] = self._with_std(own)
            columns["Recommended design"] = self.beside(own.x, expected)
        if (best := study.best) is not None:
            label = "Best design" if own is None else "Luckiest sample"
            columns[label] = self.beside(best.x, best.outputs)
        answer.tables += [self.designs(columns)] if columns else []
        return []

    def _on_progress(self) -> list[str]:
        """Whether the best feasible result was still improving in the last runs."""
        study = self.study
        late = advice.late_runs(self)
        loss = study.goal.loss(study.y).where(study.feasible, math.inf)
        before = loss[:-late].min().item() if len(loss) > late else math.inf
        if before == math.inf:
            return ["Run more, as the search has only just found a design that will do."]
        late_gain = before - loss.min().item()
        whole_gain = loss[loss.isfinite()].median() - loss.min()
        if late_gain > advice.GAIN * whole_gain:
            size = self.shown(study.output, late_gain, 2)
            return [f"Run more: the last {late} runs still improved {study.output} by {size}."]
        return [
            f"The last {late} runs gained next to nothing, so run more only to look further afield."
        ]

    def _with_std(self, own: Recommendation) -> str:
        name = self.study.output
        return f"{self.shown(name, own.y, 4)} ± {self.with_unit(name, f'{own.std:.2g}')}"

    def _recommended(self) -> Recommendation | None:
        return self.study.recommend() if self.study.noisy else None

"""The answer to `Minimize` and `Maximize`."""

from collections.abc import Callable
from typing import Any

from gpsample.analysis.blocks import Section
from gpsample.analysis.findings import Answer
from gpsample.analysis.results import Recommendation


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

    def pictures(self) -> dict[str, Callable[..., Any]]:
        from gpsample.analysis import pictures  # matplotlib is slow to import

        return {"progress": pictures.best_so_far}

    def report(self, answer: Section, progress: Section) -> list[Section]:
        study = self.study
        if (own := self._recommended()) is not None:
            expected = {name: f"≈ {self.shown(name, y, 4)}" for name, y in own.outputs.items()}
            expected[study.output] = self._with_std(own)
            design = self.beside(own.x, expected)
            answer.tables.append(self.designs({"Recommended design": design}))
        if (best := study.best) is not None:
            label = "Best design" if own is None else "Luckiest sample"
            answer.tables.append(self.designs({label: self.beside(best.x, best.outputs)}))
        return []

    def _with_std(self, own: Recommendation) -> str:
        return f"{self.shown(self.study.output, own.y, 4)} ± {own.std:.2g}"

    def _recommended(self) -> Recommendation | None:
        return self.study.recommend() if self.study.noisy else None

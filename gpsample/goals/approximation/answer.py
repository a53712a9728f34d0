"""The answer to `Approximate`."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from gpsample.core import GpsampleError
from gpsample.io.page.blocks import Picture, Section
from gpsample.study.analysis.answer import Answer
from gpsample.study.analysis.learning_curve import has_learning_curve
from gpsample.study.analysis.summaries import accuracy
from gpsample.study.analysis.words import in_words


class ApproximationAnswer(Answer):
    """The model itself, so its accuracy is reported, and no design."""

    def question(self) -> str:
        return f"approximate {', '.join(self.study.outputs)}"

    def recommended_point(self) -> Tensor:
        raise GpsampleError(
            f"The goal {type(self.study.goal).__name__} has no best design to recommend."
        )

    def anchor(self) -> None:
        return None

    def sentences(self, with_design: bool) -> list[str]:
        if not (self.for_page and self.assessment.can_diagnose):
            return []
        return [f"For runs that it has not seen, the model predicts {self._explained_shares()}."]

    def next_steps(self) -> list[str]:
        if not self.assessment.can_diagnose:
            return ["Run more, as there are too few results to judge a model by."]
        if any(self.study.diagnose(name).doubts() for name in self.study.outputs):
            return ["Run more before you use the model."]
        return [
            "If that error is small enough, use the model in place of the simulator, within the "
            "ranges that were run: gpsample export writes it for other tools. If not, run more."
        ]

    def pictures(self) -> dict[str, Callable[..., Any]]:
        from gpsample.study.analysis import pictures  # matplotlib is slow to import

        return {"brief": pictures.leave_one_out} if self.assessment.can_diagnose else {}

    def status(self) -> list[str]:
        return []

    def report(self, answer: Section, progress: Section) -> list[Section]:
        from gpsample.study.analysis import pictures  # matplotlib is slow to import

        if self.assessment.can_diagnose:
            answer.tables.append(accuracy(self, self.study.outputs))
            if has_learning_curve(self.assessment):
                progress.pictures.append(Picture.of(pictures.learning_curve, self.study))
        return []

    def _explained_shares(self) -> str:
        """The leave-one-out Q² of each output in words, rounded down so that none claims 100%."""
        phrases = []
        for name in self.study.outputs:
            q2 = min(max(self.study.diagnose(name).q2, 0), 0.9999)
            percent = math.floor(1000 * q2) / 10
            phrases.append(f"{percent:g}% of the variation in {name}")
        return in_words(phrases)

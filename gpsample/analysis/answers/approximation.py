"""The answer to `Approximate`."""

from torch import Tensor

from gpsample.analysis.blocks import Picture, Section
from gpsample.analysis.findings import Answer
from gpsample.analysis.summaries import accuracy
from gpsample.core import GpsampleError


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
        return []

    def status(self) -> list[str]:
        return []

    def report(self, answer: Section, progress: Section) -> list[Section]:
        from gpsample.analysis import pictures  # matplotlib is slow to import

        if self.assessment.can_diagnose:
            answer.tables.append(accuracy(self.study, self.study.outputs))
            if not self.assessment.results.observed.sources:
                progress.pictures.append(Picture.of(pictures.learning_curve, self.study))
        return []

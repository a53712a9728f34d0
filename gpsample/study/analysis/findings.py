"""The half of a study that only reads: its samples and models, and its goal's answer to those."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gpsample.engine.models.exportable import Exportable
from gpsample.space.held import read_fixed
from gpsample.study.analysis.answer import Answer, answer_for
from gpsample.study.analysis.results import Recommendation, Sample
from gpsample.study.analysis.tightness import tight_at
from gpsample.study.analysis.view import StudyView


class Findings(StudyView, Exportable):
    """A study with its goal's `Answer`, which is what summaries, pictures and pages are made of."""

    @property
    def _answer(self) -> Answer:
        """What the study says to its goal, in words, tables and pictures."""
        kind = answer_for(self.goal, scatters=bool(self.space.scattered))
        return kind(self, self._assessment)

    @property
    def best(self) -> Sample | None:
        """The best feasible sample, or None if none qualifies.

        For a band it is the deepest inside, and for a trade-off the most balanced on the front.
        """
        row = self._answer.best_row()
        return None if row is None else self._results.sample(row)

    @property
    def tight(self) -> list[str]:
        """The constraints whose limit lies within 0.5% of the inputs' ranges from `best`.

        "crash" stands for the border beyond which runs crash, and "jump in y" for one at which the
        objective y jumps to worse values.
        """
        best = self.best
        return [] if best is None else tight_at(self._assessment, best)

    def recommend(self, fixed: Mapping[str, Any] | None = None) -> Recommendation | None:
        """Return the design that the model holds best, which under noise is seldom the best sample.

        It need not have been run. For a trade-off it is the most balanced on the model's front. It
        is None if no design is predicted to be feasible. Where inputs scatter it is a nominal
        design, and `y` is the goal's statistic, or the yield that it surely has. With `fixed`
        values by name, it is the best design that has those.
        """
        answer = self._answer
        held = read_fixed(fixed, self.space)
        if held:
            answer = replace(answer, assessment=self._assessment.holding(held))
        return answer.recommendation()

"""What a study knows beside its own runs: related studies, today's design, its earlier files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from gpsample.models.related.sources import Source
from gpsample.question import Space
from gpsample.question.held import read_design
from gpsample.study.related import read_related


class Background(NamedTuple):
    """The `sources`, the `baseline` [d], and the files that the runs `came_from`, latest first."""

    sources: list[Source]
    baseline: Tensor | None
    came_from: list[str]

    @classmethod
    def read(
        cls,
        related: Any,
        baseline: Any,
        stored: Mapping[str, Any],
        space: Space,
        units: Mapping[str, str],
        path: Path | None,
    ) -> "Background":
        """From a study's arguments; or where those are None, from what is `stored`."""
        sources = [Source(*own) for own in stored.get("related", ())]
        sources = sources if related is None else read_related(related, space, units, path)
        today = stored.get("baseline") if baseline is None else baseline
        today = None if today is None else read_design(today, space, "baseline")
        return cls(sources, today, stored.get("came_from", []))

    def stored(self, space: Space) -> dict[str, Any]:
        """As settings."""
        today = None if self.baseline is None else space.point(self.baseline)
        related = [[*own] for own in self.sources]
        return {"related": related, "baseline": today, "came_from": self.came_from}

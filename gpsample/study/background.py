"""What a study knows beside its own runs: related studies, today's design, its earlier files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from gpsample.space.held import read_design
from gpsample.space.space import Space
from gpsample.study.earlier import EarlierRuns
from gpsample.study.related import read_related
from gpsample.transfer.sources import Source


class Background(NamedTuple):
    """What a study knows beside its own runs.

    Attributes:
        related: The related studies that it was given.
        baseline: Today's design [d].
        came_from: The files that its runs are from, latest first.
        earlier_runs: Its own runs from before each change that set them aside.
    """

    related: list[Source]
    baseline: Tensor | None
    came_from: list[str]
    earlier_runs: list[EarlierRuns]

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
        sources = sources if related is None else read_related(related, space, units, path, sources)
        today = stored.get("baseline") if baseline is None else baseline
        today = None if today is None else read_design(today, space, "baseline")
        earlier = [EarlierRuns(*fields) for fields in stored.get("earlier_runs", ())]
        return cls(sources, today, stored.get("came_from", []), earlier)

    @property
    def sources(self) -> list[Source]:
        """All that guides the study."""
        return self.related + [Source(*runs.source) for runs in self.earlier_runs if runs.source]

    def stored(self, space: Space) -> dict[str, Any]:
        """As settings."""
        today = None if self.baseline is None else space.point(self.baseline)
        return {
            "related": [[*source] for source in self.related],
            "baseline": today,
            "came_from": self.came_from,
            "earlier_runs": self.earlier_runs,
        }

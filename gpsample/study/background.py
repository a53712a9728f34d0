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
        """Return what a study's arguments give; or where those are None, what is `stored`."""
        sources = [Source(*fields) for fields in stored.get("related", ())]
        if related is not None:
            sources = read_related(related, space, units, study_file=path, stored=sources)
        if baseline is None:
            baseline = stored.get("baseline")
        return cls(
            related=sources,
            baseline=None if baseline is None else read_design(baseline, space, "baseline"),
            came_from=stored.get("came_from", []),
            earlier_runs=[EarlierRuns(*fields) for fields in stored.get("earlier_runs", ())],
        )

    @property
    def sources(self) -> list[Source]:
        """The related studies, and then the earlier runs that can guide as one."""
        return self.related + [Source(*runs.source) for runs in self.earlier_runs if runs.source]

    def stored(self, space: Space) -> dict[str, Any]:
        """Return it as the settings of a study's file."""
        return {
            "related": [list(source) for source in self.related],
            "baseline": None if self.baseline is None else space.point(self.baseline),
            "came_from": self.came_from,
            "earlier_runs": self.earlier_runs,
        }

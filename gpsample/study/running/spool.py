"""Results on their way into a study's file. Workers import this, so it must not import torch.

A run that is killed while it chooses points would lose the results that came meanwhile. So each
worker first writes its result to a folder beside the file, and the next run takes in what is there.
"""

import contextlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpsample.core.curve import Curve
from gpsample.study.running.jobs import Outcome

Rows = list[list[float]]


@dataclass(frozen=True)
class Spool:
    """A `folder` of results of one `generation` of a study's simulator."""

    folder: Path
    generation: int

    def write(self, number: int, x: Rows, outcome: Outcome) -> None:
        """Keep the outcome at `x`, if JSON can hold it and this machine sees the folder."""
        entry = {
            "generation": self.generation,
            "x": x,
            "seconds": outcome.seconds,
            "result": outcome.result,
        }
        with contextlib.suppress(OSError, TypeError, ValueError):
            text = json.dumps(entry, default=_as_json)
            self._file(number).write_text(text, "utf-8")

    def read(self) -> Iterator[tuple[int, Rows, Outcome]]:
        """Yield the number, the points and the outcome of each run that was written whole."""
        for file in sorted(self.folder.glob("*.json")):
            with contextlib.suppress(OSError, ValueError, KeyError):
                entry = json.loads(file.read_text("utf-8"), object_hook=_from_json)
                if entry.get("generation", 0) == self.generation:
                    outcome = Outcome(entry["result"], error="", seconds=entry["seconds"])
                    yield int(file.stem), entry["x"], outcome

    def discard(self, number: int) -> None:
        """Forget one result, once the study's file has it."""
        with contextlib.suppress(OSError):
            self._file(number).unlink()

    def remove(self) -> None:
        """Forget them all, and remove the folder unless it holds something else."""
        with contextlib.suppress(OSError):
            for file in self.folder.glob("[0-9]" * 5 + "*.json"):
                file.unlink()
            self.folder.rmdir()

    def _file(self, number: int) -> Path:
        return self.folder / f"{number:05}.json"


def _as_json(value: Any) -> Any:
    """A part of a result that JSON has no type for, in types that it has."""
    if isinstance(value, complex):
        return {"__complex__": [value.real, value.imag]}
    if isinstance(value, Curve):
        return {"__curve__": [value.axis, value.values]}
    if isinstance(value, Mapping) or hasattr(value, "keys"):  # a pandas frame or series too
        is_by_name = all(isinstance(key, str) for key in value.keys())  # noqa: SIM118
        return dict(value) if is_by_name else list(value)
    return value.tolist() if hasattr(value, "tolist") else float(value)


def _from_json(fields: dict[str, Any]) -> Any:
    if "__curve__" in fields:
        return Curve(*fields["__curve__"])
    if "__complex__" in fields:
        return complex(*fields["__complex__"])
    return fields

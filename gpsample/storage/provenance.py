"""What made a study's results, and noticing when that has changed under them."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from gpsample.core import InputError, warn
from gpsample.core.fingerprint import State, changes
from gpsample.core.names import same_unit


@dataclass
class Provenance:
    """The simulator and the units that the results so far are of.

    Attributes:
        simulator: What names it, such as its command; None if the results were only told.
        fingerprint: What else it depends on: its code, its scripts and the values that it reads.
        inherited: Whether the results are an earlier study's, and nothing has been run since.
        caveats: In words, each change that came after some results.
    """

    simulator: dict[str, str] | None = None
    fingerprint: State = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    inherited: bool = False
    caveats: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, stored: Mapping[str, Any]) -> "Provenance":
        """From a study's settings, which may lack any of the fields."""
        return cls(**{name: stored[name] for name in asdict(cls()) if name in stored})

    def stored(self) -> dict[str, Any]:
        """As settings. One that is not known is left out."""
        return {name: value for name, value in asdict(self).items() if value is not None}

    def set_units(self, units: Mapping[str, str], results: int) -> None:
        """Take on these `units`, with a warning if so many `results` were in others."""
        for name, unit in units.items():
            if results and unit and self.units.get(name) and not same_unit(self.units[name], unit):
                words = f"have {name} in {self.units[name]}, not {unit}, and are not converted"
                self._note(results, words)
        self.units = self.units | dict(units)

    def bind(self, simulator: dict[str, str], fingerprint: State, results: int, path: Any) -> None:
        """Take on a simulator. A file at `path` refuses any but that of its own `results`."""
        before = self.simulator or simulator
        differing = [key for key in before | simulator if before.get(key) != simulator.get(key)]
        if grown := "outputs" in differing and _has_more(before, simulator):
            differing.remove("outputs")
        if results and differing:
            key = differing[0]
            old, new = before.get(key, "absent"), simulator.get(key, "absent")
            words = f"a simulator whose {key} was {old}, not {new}"
            if path is not None and not (self.inherited or grown):
                raise InputError(f"{path} holds results of {words}; use another path.")
            # Whoever gives `advance` another function knows it, and the summary says so.
            self._note(results, f"are of {words}", quiet=not (self.inherited or grown))
        elif results and (changed := changes(self.fingerprint, fingerprint)):
            what = ", ".join(name.partition(" (Python")[0] for name in changed[:3])
            self._note(results, f"are from before a change to {what}")
        elif results and self.inherited and self.simulator is None:
            self._note(results, "are of an earlier study, whose simulator is not known", quiet=True)
        self.simulator, self.fingerprint, self.inherited = simulator, fingerprint, False

    def _note(self, results: int, words: str, quiet: bool = False) -> None:
        self.caveats = [*self.caveats, f"The first {results} results {words}."]
        if not quiet:
            warn(f"{self.caveats[-1]} They count as this study's; if they should not, start anew.")


def _has_more(before: Mapping[str, str], now: Mapping[str, str]) -> bool:
    """Whether a program reads all the outputs that it did, in the same way, and others too."""
    old, new = (json.loads(own.get("outputs", "{}")) for own in (before, now))
    return bool(old) and all(new.get(name) == source for name, source in old.items())

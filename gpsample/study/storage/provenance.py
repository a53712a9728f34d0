"""What made a study's results, and how another simulator or other units differ from that."""

import json
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from gpsample.core.digests import PROGRAM, UNKNOWN, State
from gpsample.core.fingerprint import changes, steady
from gpsample.core.names import same_unit
from gpsample.core.scrubbing import scrubbed


class Identity(NamedTuple):
    """What tells one simulator from another.

    Attributes:
        simulator: What names it: a function's name, or the digests of a program's command and
            templates with the patterns of its "outputs". A missing entry is a difference too.
        fingerprint: Digests of its code and scripts, and of the values that it reads.
        rereads: Whether its outputs are about to be read again from the earlier runs' files.
    """

    simulator: dict[str, str]
    fingerprint: State
    rereads: bool = False


@dataclass
class Provenance:
    """The simulator and the units that the results so far are of.

    Attributes:
        simulator, fingerprint: As in `Identity`. The first is None if the results were only told.
        inherited: Whether the results are an earlier study's, and nothing has been run since.
        caveats: In words, each change that came after some results and was accepted.
        generation: How often the simulator has changed.
    """

    simulator: dict[str, str] | None = None
    fingerprint: State = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    inherited: bool = False
    caveats: list[str] = field(default_factory=list)
    generation: int = 0

    @classmethod
    def read(cls, stored: Mapping[str, Any]) -> "Provenance":
        """From a study's settings, which may lack any of the fields."""
        return cls(**{name: stored[name] for name in asdict(cls()) if name in stored})

    def stored(self) -> dict[str, Any]:
        """As settings. One that is not known is left out."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def changed_units(self, units: Mapping[str, str]) -> list[str]:
        """The names that have one unit so far, and another in `units`."""
        known = (name for name, unit in units.items() if unit and self.units.get(name))
        return [name for name in known if not same_unit(self.units[name], units[name])]

    def changed_parts(self, identity: Identity) -> list[str]:
        """In words, what differs in that simulator, apart from the patterns of its outputs."""
        if self.simulator is None:
            return []
        before, now = self.simulator, identity.simulator
        keys = [key for key in before | now if before.get(key) != now.get(key)]
        for key in ("function", "problem"):
            if key in keys:
                return [f"the {key} (it was {before.get(key, 'none')}, not {now.get(key, 'none')})"]
        parts = [f"the {key}" for key in keys if key != "outputs" or not _patterns(now)]
        parts += [name.split(" (")[0] for name in changes(self.fingerprint, identity.fingerprint)]
        # A value that has changed its kind as well is named once.
        kinds = {f"the kind of {part}" for part in parts}
        return [*dict.fromkeys(scrubbed(part) for part in parts if part not in kinds)]

    def changed_patterns(self, identity: Identity, told: Collection[str]) -> list[str]:
        """Those of the outputs `told` so far that this program would read in another way."""
        if self.simulator is None or "outputs" not in self.simulator:
            return []
        before, now = _patterns(self.simulator), _patterns(identity.simulator)
        read = [name for name in now if name in told or f"{name}.real" in told]
        return [name for name in read if not before or before.get(name, now[name]) != now[name]]

    def adopt(self, identity: Identity, unread: Collection[str] = ()) -> None:
        """Take on a simulator. The `unread` outputs keep their patterns until they are reread."""
        before = self.simulator or {}
        simulator = dict(identity.simulator)
        if patterns := _patterns(simulator):  # an output that was dropped still has its values
            patterns = _patterns(before) | patterns
            patterns |= {name: _patterns(before).get(name) for name in unread}
            simulator["outputs"] = json.dumps(patterns)
        if before and (simulator != before or self.changed_parts(identity)):
            self.generation += 1
        unsteady = {name: UNKNOWN for name, value in self.fingerprint.items() if value == UNKNOWN}
        self.fingerprint = identity.fingerprint | unsteady
        self.simulator = simulator
        self.inherited = False

    def forget_changes(self, now: State, programs_too: bool) -> None:
        """Compare no more those parts of the fingerprint that are different `now`."""
        before = self.fingerprint
        self.fingerprint = steady(before, now)
        if not programs_too:
            self.fingerprint |= {k: value for k, value in before.items() if k.startswith(PROGRAM)}

    def note(self, caveat: str) -> None:
        """Add a `caveat`."""
        self.caveats = [*self.caveats, caveat]


def _patterns(simulator: Mapping[str, str]) -> dict[str, Any]:
    return json.loads(simulator.get("outputs", "{}"))

"""What made a study's results, and how another simulator or other units differ from that."""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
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
        """Return what a study's settings say, which may lack any of the fields."""
        names = [attribute.name for attribute in fields(cls)]
        return cls(**{name: stored[name] for name in names if name in stored})

    def stored(self) -> dict[str, Any]:
        """Return the fields as settings. One that is not known is left out."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def changed_units(self, units: Mapping[str, str]) -> list[str]:
        """Return the names that have one unit so far, and another in `units`."""
        known = (name for name, unit in units.items() if unit and self.units.get(name))
        return [name for name in known if not same_unit(self.units[name], units[name])]

    def changed_parts(self, identity: Identity) -> list[str]:
        """Return in words what differs in that simulator, apart from its outputs' patterns."""
        if self.simulator is None:
            return []
        before = self.simulator
        now = identity.simulator
        changed_keys = [key for key in before | now if before.get(key) != now.get(key)]
        for key in ("function", "problem"):  # another one of those differs in everything
            if key in changed_keys:
                return [f"the {key} (it was {before.get(key, 'none')}, not {now.get(key, 'none')})"]
        parts = [f"the {key}" for key in changed_keys if key != "outputs" or not _patterns(now)]
        parts += [name.split(" (")[0] for name in changes(self.fingerprint, identity.fingerprint)]
        # A value that has changed its kind as well is named once.
        kinds = {f"the kind of {part}" for part in parts}
        return list(dict.fromkeys(scrubbed(part) for part in parts if part not in kinds))

    def changed_patterns(self, identity: Identity, told: Collection[str]) -> list[str]:
        """Return those of the outputs `told` so far that this program would read in another way."""
        if self.simulator is None or "outputs" not in self.simulator:
            return []
        before = _patterns(self.simulator)
        now = _patterns(identity.simulator)
        with_values = [name for name in now if name in told or f"{name}.real" in told]
        if not before:  # they were read from the last line of the output
            return with_values
        return [name for name in with_values if name in before and before[name] != now[name]]

    def adopt(self, identity: Identity, unread: Collection[str] = ()) -> None:
        """Take on a simulator. The `unread` outputs keep their patterns until they are reread."""
        before = self.simulator or {}
        simulator = dict(identity.simulator)
        new_patterns = _patterns(simulator)
        if new_patterns:
            old_patterns = _patterns(before)
            patterns = old_patterns | new_patterns  # an output that was dropped keeps its values
            patterns |= {name: old_patterns.get(name) for name in unread}
            simulator["outputs"] = json.dumps(patterns)
        if before and (simulator != before or self.changed_parts(identity)):
            self.generation += 1
        unsteady = {name: UNKNOWN for name, value in self.fingerprint.items() if value == UNKNOWN}
        self.fingerprint = identity.fingerprint | unsteady
        self.simulator = simulator
        self.inherited = False

    def forget_changes(self, now: State, programs_too: bool) -> None:
        """Stop comparing those parts of the fingerprint that are different `now`.

        The files of programs are still compared, unless `programs_too`.
        """
        before = self.fingerprint
        self.fingerprint = steady(before, now)
        if not programs_too:
            programs = {name: value for name, value in before.items() if name.startswith(PROGRAM)}
            self.fingerprint |= programs

    def note(self, caveat: str) -> None:
        """Add a `caveat`."""
        self.caveats = [*self.caveats, caveat]


def _patterns(simulator: Mapping[str, str]) -> dict[str, Any]:
    """By output, how a program's files are read; empty for any other simulator."""
    return json.loads(simulator.get("outputs", "{}"))

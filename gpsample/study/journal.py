"""Keeping a study's file in step with the study, and taking the study up again from it."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from gpsample import __version__
from gpsample.constraints import Constraint
from gpsample.errors import InputError
from gpsample.space import Space
from gpsample.study import recipes
from gpsample.study.ledger import Record
from gpsample.study.store import Store

_ARGUMENTS = {"space", "goal", "strategy", "constraints", "seed", "surrogate", "refit"}


class Journal:
    """Collects changes, and commits them to the store if there is one.

    Changes that could not be written, as on a full disk, go in with the next commit.
    """

    def __init__(self, path: str | Path | None, space: Space) -> None:
        self.store = None if path is None else Store(path)
        self.stored, self.records = self.store.read() if self.store else ({}, [])
        self._settings: dict[str, Any] = {"version": __version__}
        self._changed: dict[int, Record] = {}
        self._dropped: list[Record] = []
        if self.stored and (
            other := recipes.difference(recipes.decode(self.stored["space"]), space)
        ):
            raise InputError(f"{self.path} holds a study with {other}; use another path.")

    def note(self, **settings: Any) -> bool:
        """Have the next commit store `settings`. The result is whether the file has them."""
        encoded = {name: recipes.encode(value) for name, value in settings.items()}
        self._settings |= encoded
        return all(name in self.stored and self.stored[name] == encoded[name] for name in encoded)

    def note_state(self, **state: Any) -> None:
        """Have the next commit store `state`, as it is."""
        self._settings |= state

    def note_nothing(self) -> None:
        """Forget what was noted."""
        self._settings = {}

    def lock(self) -> None:
        """Become the writer now, so that a refusal comes before anything has changed."""
        if self.store:
            self.store.lock()

    def bind(self, identity: dict[str, str], strict: bool) -> None:
        """Note the simulator. If `strict`, refuse one that differs from that of the results."""
        before = self.stored.get("simulator", identity)
        for key in {**identity, **before} if strict else ():
            if before.get(key) != identity.get(key):
                old, new = before.get(key, "absent"), identity.get(key, "absent")
                raise InputError(
                    f"{self.path} holds results of a simulator whose {key} was {old}, not {new}; "
                    "use another path."
                )
        if self.store:
            self.stored["simulator"] = self._settings["simulator"] = identity

    def commit(
        self, records: Iterable[Record] = (), dropped: Iterable[Record] = (), **state: Any
    ) -> None:
        """Store the `records`, the `state`, and all that was noted."""
        if self.store is None:
            return
        self._changed |= {record.id: record for record in records}
        self._dropped += dropped
        self._settings |= state
        self.store.write(self._changed.values(), self._settings, self._dropped)
        self._settings, self._changed, self._dropped = {}, {}, []

    @property
    def path(self) -> Path | None:
        """The file, if there is one."""
        return self.store.path if self.store else None


def stored_arguments(path: str | Path, given: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The arguments of the study in `path` with those `given` on top, and the ones still lacking.

    A user's function is not stored, but its values are. They stand in for it, as an output.
    """
    stored, _ = (store := Store(path)).read()
    if not stored:
        raise InputError(f"There is no study at {store.path}.")
    arguments, lacking = {}, []
    for name in _ARGUMENTS - {*given}:
        try:
            arguments[name] = recipes.decode(stored[name])
        except recipes.NotStoredError:
            lacking.append(name)
    if "goal" in lacking:
        output = stored["goal"]["output"] or "objective"
        arguments["goal"] = recipes.decode(stored["goal"] | {"objective": None, "output": output})
    if "constraints" in lacking:
        arguments["constraints"] = [Constraint(name, *limits) for name, *limits in stored["limits"]]
    return arguments | given, sorted(lacking)

"""Keeping a study's file in step with the study, and taking the study up again from it."""

import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import filelock

from gpsample import __version__
from gpsample.core.errors import InputError, StoreError
from gpsample.question.constraints import Constraint
from gpsample.question.space import Space
from gpsample.storage import database, settings
from gpsample.storage.records import Record

_ARGUMENTS = {"space", "goal", "strategy", "constraints", "seed", "surrogate", "refit"}
# Studies of one process share a lock; among them, the revision tells who has fallen behind.
_LOCKS: weakref.WeakValueDictionary[Path, filelock.BaseFileLock] = weakref.WeakValueDictionary()


class Store:
    """A study's file. It collects changes and commits them; with no `path`, it does nothing.

    Changes that could not be written, as on a full disk, go in with the next commit.

    Attributes:
        stored, records: The settings and the records that the file held when it was opened.
    """

    def __init__(self, path: str | Path | None, space: Space) -> None:
        self.path = None if path is None else database.locate(path)
        self.stored, self.records = database.read(self.path) if self.path else ({}, [])
        self._revision = self.stored.get("revision", 0)
        self._lock: filelock.BaseFileLock | None = None
        self._settings: dict[str, Any] = {"version": __version__}
        self._changed: dict[int, Record] = {}
        self._dropped: list[Record] = []
        if self.stored and (
            other := settings.difference(settings.decode(self.stored["space"]), space)
        ):
            raise InputError(f"{self.path} holds a study with {other}; use another path.")

    def note(self, **values: Any) -> bool:
        """Have the next commit store these settings. The result is whether the file has them."""
        encoded = {name: settings.encode(value) for name, value in values.items()}
        self._settings |= encoded
        return all(name in self.stored and self.stored[name] == encoded[name] for name in encoded)

    def note_state(self, **state: Any) -> None:
        """Have the next commit store `state`, as it is."""
        self._settings |= state

    def note_records(self, records: Iterable[Record]) -> None:
        """Have the next commit store `records`."""
        self._changed |= {record.id: record for record in records}

    def note_nothing(self) -> None:
        """Forget what was noted."""
        self._settings, self._changed = {}, {}

    def lock(self) -> None:
        """Become the file's writer, until `release`. A refusal comes before anything changes."""
        if self.path is None or self._lock is not None:
            return
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if (lock := _LOCKS.get(self.path)) is None:
            lock = _LOCKS[self.path] = filelock.FileLock(f"{self.path}.lock", thread_local=False)
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise StoreError(
                f"Another process is writing {self.path}; wait for it or stop it. Study.load can "
                "read the file meanwhile."
            ) from None
        self._lock = lock

    def release(self) -> None:
        """Let another process write."""
        if self._lock is not None:
            self._lock.release()
            self._lock = None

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
        if self.path:
            self.stored["simulator"] = self._settings["simulator"] = identity

    def commit(
        self, records: Iterable[Record] = (), dropped: Iterable[Record] = (), **state: Any
    ) -> None:
        """Store the `records`, the `state`, and all that was noted."""
        if self.path is None:
            return
        self.note_records(records)
        self._dropped += dropped
        self._settings |= state
        self.lock()
        changes = self._changed.values(), self._settings, self._dropped
        database.write(self.path, self._revision, *changes)
        self._revision, self._settings, self._changed, self._dropped = (
            self._revision + 1,
            {},
            {},
            [],
        )


def stored_arguments(path: str | Path, given: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The arguments of the study in `path` with those `given` on top, and the ones still lacking.

    A user's function is not stored, but its values are. They stand in for it, as an output.
    """
    stored, _ = database.read(file := database.locate(path))
    if not stored:
        raise InputError(f"There is no study at {file}.")
    arguments, lacking = {}, []
    for name in _ARGUMENTS - {*given}:
        try:
            arguments[name] = settings.decode(stored[name])
        except settings.NotStoredError:
            lacking.append(name)
    if "goal" in lacking:
        output = stored["goal"]["output"] or "objective"
        arguments["goal"] = settings.decode(stored["goal"] | {"objective": None, "output": output})
    if "constraints" in lacking:
        arguments["constraints"] = [Constraint(name, *limits) for name, *limits in stored["limits"]]
    return arguments | given, sorted(lacking)

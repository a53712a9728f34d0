"""Keeping a study's file in step with the study, and taking the study up again from it."""

import contextlib
import errno
import os
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import filelock
import numpy as np
from torch import Tensor

from gpsample import __version__
from gpsample.core.errors import InputError, StoreError
from gpsample.space.constraints import Constraint
from gpsample.space.space import Space
from gpsample.study.storage import database, indices, secrets, settings
from gpsample.study.storage.previous import Previous, files_of
from gpsample.study.storage.records import Record

Noted = tuple[dict[str, Any], dict[int, Record], list[Record]]
_ARGUMENTS = {"space", "goal", "strategy", "constraints", "seed", "surrogate", "refit"}
# Studies of one process share a lock; among them, the revision tells who has fallen behind.
_LOCKS: weakref.WeakValueDictionary[Path, filelock.BaseFileLock] = weakref.WeakValueDictionary()


class Store:
    """A study's file. It collects changes and commits them; with no `path`, it does nothing.

    Changes that could not be written, as on a full disk, go in with the next commit, unless they
    are taken back with `restore`.

    Attributes:
        stored, records: The settings and the records that the file held when it was opened.
        space: The inputs that those records are of.
        earlier_space: The inputs, with their bounds, that those records were run for.
        gained: Whether it has inputs that the file lacks so far.
    """

    def __init__(self, path: str | Path | None, space: Space) -> None:
        self.path = None if path is None else database.locate(path)
        self.stored, self.records = database.read(self.path) if self.path else ({}, [])
        self._revision = self.stored.get("revision", 0)
        self._lock: filelock.BaseFileLock | None = None
        self._settings: dict[str, Any] = {"version": __version__}
        self._changed: dict[int, Record] = {}
        self._dropped: list[Record] = []
        self._failed = False
        self.space = settings.decode(self.stored["space"]) if self.stored else space
        self.earlier_space = self.space
        self.records = indices.records_from(self.records, self.space)
        self.note_records(secrets.clean_errors(self.stored, self.records))
        self._settings |= secrets.cleaned_settings(self.stored)
        self.stored |= secrets.cleaned_settings(self.stored)
        self._name_earlier_files()
        self.gained = {*self.space.names} < {*space.names}
        kept = Space({k: space.inputs[k] for k in self.space.names}) if self.gained else space
        if other := settings.difference(self.space, kept):
            raise InputError(
                f"{self.path} holds a study with {other}; use another path, and to go on from this "
                "one's results give it as previous, or to --from."
            )
        if self.gained:
            self._gain_inputs(space)

    def _gain_inputs(self, space: Space) -> None:
        """Have the next commit give every record the new inputs' earlier values."""
        before = Previous(self.space, self.records, self.stored)
        self.space = before.widened(space)
        self.records, state = before.records_in(self.space), before.state
        self._dropped = [r for r in before.records if r.id not in {own.id for own in self.records}]
        self.stored = self.stored | state
        self.note_records(self.records)
        self.note_state(design=None)

    def inherit(self, previous: Previous | str | Path) -> None:
        """Start as if the file held the `previous` study's records, unless it has some already."""
        if isinstance(previous, str | Path) and database.locate(previous) == self.path:
            raise InputError(
                f"{self.path} cannot go on from itself; give the new study another path."
            )
        if self.records:
            return
        previous = previous if isinstance(previous, Previous) else Previous.read(previous)
        self.space = previous.widened(self.space)
        self.stored, self.records = previous.state, previous.records_in(self.space)
        self.note_records(self.records)
        self.earlier_space = previous.space
        self._name_earlier_files()
        self.note_state(came_from=self.stored.get("came_from", []))

    def _name_earlier_files(self) -> None:
        """Name the files that the runs came from relative to this one, which may be passed on."""
        if self.path is None or not self.stored.get("came_from"):
            return
        files = files_of(self.stored["came_from"], self.path)[1:]
        with contextlib.suppress(ValueError):  # on Windows, one may be on another drive
            self.stored["came_from"] = [os.path.relpath(file, self.path.parent) for file in files]

    @property
    def moved_inputs(self) -> set[str]:
        """The names of the inputs that have other bounds than the records were run for."""
        earlier = self.earlier_space.inputs
        return {name for name in earlier if earlier[name] != self.space.inputs[name]}

    @property
    def is_new(self) -> bool:
        """Whether the file lacks the study, or the records that it has inherited."""
        return "revision" not in self.stored

    def note(self, **values: Any) -> bool:
        """Have the next commit store these settings. The result is whether the file has them."""
        encoded = {name: settings.encode(value) for name, value in values.items()}
        self._settings |= encoded
        return all(name in self.stored and self.stored[name] == encoded[name] for name in encoded)

    def note_candidates(self, rows: Tensor | None) -> bool:
        """Have the next commit store the candidates, if the file lacks them; say if it has them."""
        before = self.stored.get("candidates")
        rows = None if rows is None else self.space.as_indices(rows)
        if rows is None or before is None:
            same = rows is before
        else:
            same = np.array_equal(before["x"], rows.numpy())
        if not same:
            self._settings["candidates"] = None if rows is None else {"x": rows.numpy()}
        return same

    def note_state(self, **state: Any) -> None:
        """Have the next commit store `state`, as it is."""
        self._settings |= state

    def note_records(self, records: Iterable[Record]) -> None:
        """Have the next commit store `records`."""
        self._changed |= {record.id: record for record in records}

    def note_dropped(self, records: Iterable[Record]) -> None:
        """Have the next commit delete `records`."""
        self._dropped += records

    def note_nothing(self) -> None:
        """Forget what was noted."""
        self._settings, self._changed = {}, {}

    def noted(self) -> Noted:
        """What the next commit would store."""
        return dict(self._settings), dict(self._changed), [*self._dropped]

    def restore(self, noted: Noted) -> None:
        """Go back to what was `noted`."""
        self._settings, self._changed, self._dropped = noted

    @property
    def behind(self) -> bool:
        """Whether a commit has failed, and left records that the file lacks."""
        return self._failed and bool(self._changed)

    def lock(self) -> None:
        """Become the file's writer, until `release`. A refusal comes before anything changes."""
        if self.path is None or self._lock is not None:
            return
        if (lock := _LOCKS.get(self.path)) is None:
            lock = _LOCKS[self.path] = filelock.FileLock(f"{self.path}.lock", thread_local=False)
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise StoreError(
                f"Another process is writing {self.path}; wait for it or stop it. Study.load can "
                "read the file meanwhile."
            ) from None
        except (OSError, NotImplementedError) as error:
            unlockable = getattr(error, "errno", None) in (None, errno.ENOLCK, errno.EOPNOTSUPP)
            local = "on a local disk, or mount this one with locking"
            advice = local if unlockable else "in a folder that you may write to"
            raise StoreError(
                f"Cannot write {self.path}: {getattr(error, 'strerror', None) or error}. Put the "
                f"study {advice}; Study.load can read it where it is."
            ) from None
        self._lock = lock

    def release(self) -> None:
        """Let another process write."""
        if self._lock is not None:
            self._lock.release()
            self._lock = None

    def commit(self, records: Iterable[Record] = (), **state: Any) -> None:
        """Store the `records`, the `state`, and all that was noted."""
        if self.path is None:
            return
        self.note_records(records)
        self._settings |= state
        self._failed = True
        self.lock()
        changed = indices.records_to_store(self._changed.values(), self.space)
        database.write(self.path, self._revision, changed, self._settings, self._dropped)
        self._revision, self._failed = self._revision + 1, False
        self.stored["revision"] = self._revision
        self._settings, self._changed, self._dropped = {}, {}, []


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
    if "goal" in lacking and "own" in stored["goal"]:
        raise InputError(
            f"{file} has a goal of your own, {stored['goal']['own']}; give it as goal=."
        )
    if "goal" in lacking:
        output = stored["goal"]["output"] or "objective"
        arguments["goal"] = settings.decode(stored["goal"] | {"objective": None, "output": output})
    if "constraints" in lacking:
        arguments["constraints"] = _stand_ins(stored)
    if "derived" not in given:
        arguments["derived"], kept = _formulas(stored.get("derived"))
        lacking += ["derived"] * (not kept)
    arguments["joint"] = stored.get("joint", ())
    arguments["by_row"] = stored.get("by_row", False)
    if stored.get("candidates") is not None:
        space = settings.decode(stored["space"])
        arguments["candidates"] = indices.points_from(stored["candidates"]["x"], space)
    return arguments | given, sorted(lacking)


def _formulas(stored: Any) -> tuple[dict[str, str] | None, bool]:
    """The derived numbers, and whether they were all stored. If not, their values are outputs."""
    try:
        return settings.decode(stored), True
    except settings.NotStoredError:
        return None, False


def _stand_ins(stored: dict[str, Any]) -> list[Constraint]:
    """The stored constraints, with an output in place of each function."""
    rules = []
    for data in stored["constraints"]:
        with contextlib.suppress(settings.NotStoredError):
            rules += [settings.decode(data)] * data.get("cheap", False)
    kept = {rule.name or rule.quantity for rule in rules}
    outputs = [Constraint(k, *ends, cheap=False) for k, *ends in stored["limits"] if k not in kept]
    return [*outputs, *rules]

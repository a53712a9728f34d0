"""Keeping a study's file in step with the study, and taking the study up again from it."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np
from torch import Tensor

from gpsample import __version__
from gpsample.core.errors import InputError
from gpsample.space.space import Space
from gpsample.study.storage import database, indices, secrets, settings
from gpsample.study.storage.locking import acquire_lock
from gpsample.study.storage.previous import Previous, files_of
from gpsample.study.storage.records import Record


class Noted(NamedTuple):
    """What awaits a commit: settings by name, changed records by id, and records to delete."""

    settings: dict[str, Any]
    changed: dict[int, Record]
    dropped: list[Record]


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
        self._commit_failed = False

        self.space = settings.decode(self.stored["space"]) if self.stored else space
        self.earlier_space = self.space
        self.records = indices.records_from(self.records, self.space)
        self._remove_secrets()
        self._name_earlier_files()
        self.gained = set(self.space.names) < set(space.names)
        self._require_same_inputs(space)
        if self.gained:
            self._gain_inputs(space)

    def _remove_secrets(self) -> None:
        """Have the next commit clear the file of an earlier release's commands and paths."""
        # The errors come first, as they are scrubbed of the commands that the settings still hold.
        self.note_records(secrets.clean_errors(self.stored, self.records))
        cleaned = secrets.cleaned_settings(self.stored)
        self._settings |= cleaned
        self.stored |= cleaned

    def _require_same_inputs(self, space: Space) -> None:
        """Refuse a `space` that differs from the file's, except by further inputs."""
        if self.gained:
            space = Space({name: space.inputs[name] for name in self.space.names})
        difference = settings.difference(self.space, space)
        if difference:
            raise InputError(
                f"{self.path} holds a study with {difference}; use another path, and to go on from "
                "this one's results give it as previous, or to --from."
            )

    def _gain_inputs(self, space: Space) -> None:
        """Have the next commit give every record the new inputs' earlier values."""
        before = Previous(self.space, self.records, self.stored)
        self.space = before.widened(space)
        self.records = before.records_in(self.space)
        remaining_ids = {record.id for record in self.records}
        self._dropped = [record for record in before.records if record.id not in remaining_ids]
        self.stored = self.stored | before.state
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
        if not isinstance(previous, Previous):
            previous = Previous.read(previous)
        self.space = previous.widened(self.space)
        self.records = previous.records_in(self.space)
        self.stored = previous.state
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
        """Have the next commit store these settings, and return whether the file has them."""
        encoded = {name: settings.encode(value) for name, value in values.items()}
        self._settings |= encoded
        return all(name in self.stored and self.stored[name] == encoded[name] for name in encoded)

    def note_candidates(self, rows: Tensor | None) -> bool:
        """Have the next commit store new candidates, and return whether the file has them."""
        before = self.stored.get("candidates")
        x = None if rows is None else self.space.as_indices(rows).numpy()
        if x is None or before is None:
            same = x is None and before is None
        else:
            same = np.array_equal(before["x"], x)
        if not same:
            self._settings["candidates"] = None if x is None else {"x": x}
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
        """Forget the settings and the changed records that were noted."""
        self._settings = {}
        self._changed = {}

    def noted(self) -> Noted:
        """Return a copy of what the next commit would store."""
        return Noted(dict(self._settings), dict(self._changed), list(self._dropped))

    def restore(self, noted: Noted) -> None:
        """Go back to what was `noted`."""
        self._settings, self._changed, self._dropped = noted

    @property
    def behind(self) -> bool:
        """Whether a commit has failed, and left records that the file lacks."""
        return self._commit_failed and bool(self._changed)

    def lock(self) -> None:
        """Become the file's writer, until `release`. A refusal comes before anything changes."""
        if self.path is not None and self._lock is None:
            self._lock = acquire_lock(self.path)

    def release(self) -> None:
        """Let another process write."""
        if self._lock is not None:
            self._lock.release()
            self._lock = None

    def commit(self, records: Iterable[Record], state: dict[str, Any]) -> None:
        """Store the `records`, the `state`, and all that was noted."""
        if self.path is None:
            return
        self.note_records(records)
        self._settings |= state
        self._commit_failed = True  # until the write has returned
        self.lock()
        database.write(
            self.path,
            revision=self._revision,
            records=indices.records_to_store(self._changed.values(), self.space),
            settings=self._settings,
            dropped=self._dropped,
        )
        self._revision += 1
        self._commit_failed = False
        self.stored["revision"] = self._revision
        self._settings = {}
        self._changed = {}
        self._dropped = []

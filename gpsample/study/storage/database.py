"""A study's SQLite file. docs/files.md describes the format.

Every change is one transaction, in a rollback journal: that works on network file systems, where a
write-ahead log does not, and leaves a single file to copy.
"""

import io
import json
import math
import sqlite3
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gpsample.core.curve import Curve
from gpsample.core.errors import InputError, StoreError
from gpsample.core.files import load_arrays
from gpsample.study.storage.records import Record

FORMAT = 4
_APPLICATION = int.from_bytes(b"gpsm")
_SCHEMA = (
    f"PRAGMA application_id = {_APPLICATION}",
    "PRAGMA user_version = 1",
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value NOT NULL)",
    "CREATE TABLE points (id INTEGER PRIMARY KEY, x TEXT NOT NULL, batch INTEGER NOT NULL,"
    " status TEXT NOT NULL, outputs TEXT NOT NULL, error TEXT NOT NULL,"
    " propose_seconds REAL, simulate_seconds REAL)",
)
# What takes a file from each format to the next. That is done with its first write.
_MIGRATIONS = {
    1: "ALTER TABLE points ADD COLUMN noise TEXT NOT NULL DEFAULT '{}'",
    2: "ALTER TABLE points ADD COLUMN gradients TEXT NOT NULL DEFAULT '{}'",
    3: "ALTER TABLE points ADD COLUMN curves BLOB",
}
_WRITE_POINT = "REPLACE INTO points VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
_BUSY_SECONDS = 30  # for which to wait while another connection has the file


def locate(path: str | Path) -> Path:
    """Return the file `path`, or study.sqlite within it if it is a folder or has no suffix."""
    path = Path(path).expanduser().resolve()
    is_folder = path.is_dir() or not (path.suffix or path.exists())
    return path / "study.sqlite" if is_folder else path


def is_study(path: Path) -> bool:
    """Return whether `path` is a folder, or a file with the usual ending of a study's."""
    return path.is_dir() or path.suffix in (".sqlite", ".db")


def read(path: Path) -> tuple[dict[str, Any], list[Record]]:
    """Return the settings and the records; both empty if there is no study yet."""
    if not path.exists():
        return {}, []
    with _connection(path) as database:
        database.execute("BEGIN")
        if not _holds_study(database, path):
            return {}, []
        (verdict,) = database.execute("PRAGMA quick_check").fetchone()
        if verdict != "ok":
            raise sqlite3.DatabaseError(verdict.splitlines()[-1])
        try:
            rows = database.execute("SELECT * FROM settings")
            settings = {name: _decoded(value) for name, value in rows}
            rows = database.execute("SELECT * FROM points ORDER BY id")
            records = [_record(*row) for row in rows]
            settings["revision"] = int(settings["revision"])
        except (ValueError, KeyError, TypeError, OSError, EOFError, zipfile.BadZipFile) as error:
            raise sqlite3.DatabaseError(error) from None
    return settings, records


def write(
    path: Path,
    revision: int,
    records: Iterable[Record],
    settings: Mapping[str, Any],
    dropped: Iterable[Record],
) -> None:
    """Store `records` and `settings`, and delete the `dropped`: all of that or nothing.

    `revision` counts the writes that the caller knows of. The file must have had no others.
    """
    with _connection(path) as database:
        database.execute("PRAGMA secure_delete = ON")  # a command that is replaced leaves no trace
        database.execute("BEGIN IMMEDIATE")
        if revision == 0 and not database.execute("SELECT * FROM sqlite_master").fetchall():
            for statement in _SCHEMA:
                database.execute(statement)
        if _revision_of(database) != revision:
            raise StoreError(f"Another writer has changed {path}; load the study again.")
        for old_format in range(_format_of(database), FORMAT):
            database.execute(_MIGRATIONS[old_format])
            database.execute(f"PRAGMA user_version = {old_format + 1}")

        values = {**settings, "revision": revision + 1}
        setting_rows = [(name, _encoded(name, value)) for name, value in values.items()]
        database.executemany("REPLACE INTO settings VALUES (?, ?)", setting_rows)
        database.executemany(_WRITE_POINT, (_row(record) for record in records))
        dropped_ids = [(record.id,) for record in dropped]
        database.executemany("DELETE FROM points WHERE id = ?", dropped_ids)
        database.execute("COMMIT")


def _revision_of(database: sqlite3.Connection) -> int:
    row = database.execute("SELECT value FROM settings WHERE name = 'revision'").fetchone()
    return int(row[0]) if row else 0


def _format_of(database: sqlite3.Connection) -> int:
    return database.execute("PRAGMA user_version").fetchone()[0]


def _holds_study(database: sqlite3.Connection, path: Path) -> bool:
    """False for a file that was killed while being made; an error for one that is not ours.

    Only SQLite may open the file: closing any other handle drops all of this process's locks.
    """
    try:
        (application,) = database.execute("PRAGMA application_id").fetchone()
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_NOTADB:
            raise
        application = None
    if application == 0 and not database.execute("PRAGMA page_count").fetchone()[0]:
        return False
    if application != _APPLICATION:
        raise InputError(f"{path} is not a gpsample study; choose another path.")
    file_format = _format_of(database)
    if file_format > FORMAT:
        raise InputError(
            f"{path} has format {file_format}, and this gpsample reads up to {FORMAT}; upgrade it."
        )
    return True


@contextmanager
def _connection(path: Path) -> Iterator[sqlite3.Connection]:
    """A connection whose errors become ours. Closing it rolls back what was not committed."""
    try:
        connection = sqlite3.connect(path, timeout=_BUSY_SECONDS, isolation_level=None)
        with closing(connection):
            yield connection
    except sqlite3.DatabaseError as error:
        lacks_a_table = "no such" in str(error)
        if isinstance(error, sqlite3.OperationalError) and not lacks_a_table:
            raise StoreError(
                f"Cannot use {path}: {error}. What was stored is kept; make room or put "
                "that right, and resume."
            ) from None
        raise InputError(f"{path} is damaged ({error}); restore it from a copy.") from None


def _encoded(name: str, value: Any) -> str | bytes:
    """A setting as JSON, or as a NumPy archive if it is made of arrays."""
    if value is None or name not in ("sampler", "candidates"):
        return json.dumps(value)
    return _archive(value, compress=name == "sampler")  # random digits do not shrink


def _decoded(value: str | bytes) -> Any:
    return load_arrays(io.BytesIO(value)) if isinstance(value, bytes) else json.loads(value)


def _row(record: Record) -> tuple[Any, ...]:
    """The columns of the table of points, in order."""
    return (
        record.id,
        json.dumps(record.x),
        record.batch,
        record.status,
        json.dumps(record.outputs),
        record.error.encode(errors="replace").decode(),  # SQLite refuses a lone surrogate
        record.propose_seconds,
        record.simulate_seconds,
        json.dumps(record.noise),
        json.dumps(record.gradients),
        _packed(record.curves),
    )


def _record(
    number: int,
    x: str,
    batch: int,
    status: Any,
    outputs: str,
    error: str,
    propose_seconds: float | None,
    simulate_seconds: float | None,
    noise: str = "{}",
    gradients: str = "{}",
    curves: bytes | None = None,
) -> Record:
    """The record in a row of the table of points. Earlier formats lack the last columns."""
    return Record(
        id=number,
        x=json.loads(x),
        batch=batch,
        status=status,
        outputs=json.loads(outputs),
        error=error,
        # SQLite stores NaN as NULL.
        propose_seconds=math.nan if propose_seconds is None else propose_seconds,
        simulate_seconds=math.nan if simulate_seconds is None else simulate_seconds,
        noise=json.loads(noise),
        gradients=json.loads(gradients),
        curves=_unpacked(curves),
    )


def _packed(curves: Mapping[str, Curve]) -> bytes | None:
    """A NumPy archive of the names, and of each curve's values and any axis by its number."""
    if not curves:
        return None
    arrays: dict[str, Any] = {"names": np.array(json.dumps(list(curves)))}
    for number, curve in enumerate(curves.values()):
        for part, array in vars(curve).items():
            if array is not None:
                arrays[f"{number}.{part}"] = array
    return _archive(arrays, compress=False)


def _unpacked(data: bytes | None) -> dict[str, Curve]:
    if data is None:
        return {}
    arrays = load_arrays(io.BytesIO(data))
    names = json.loads(arrays["names"].item())
    return {
        name: Curve(arrays.get(f"{number}.axis"), arrays[f"{number}.values"])
        for number, name in enumerate(names)
    }


def _archive(arrays: Mapping[str, Any], compress: bool) -> bytes:
    buffer = io.BytesIO()
    save = np.savez_compressed if compress else np.savez
    save(buffer, **arrays)
    return buffer.getvalue()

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


def locate(path: str | Path) -> Path:
    """The file `path`, or study.sqlite within it if it is a folder or has no suffix."""
    path = Path(path).expanduser().resolve()
    return path / "study.sqlite" if path.is_dir() or not (path.suffix or path.exists()) else path


def is_study(path: Path) -> bool:
    """Whether `path` is a folder, or a file with the usual ending of a study's."""
    return path.is_dir() or path.suffix in (".sqlite", ".db")


def read(path: Path) -> tuple[dict[str, Any], list[Record]]:
    """The settings and the records; both empty if there is no study yet."""
    if not path.exists():
        return {}, []
    with _connection(path) as database:
        database.execute("BEGIN")
        if not _holds_study(database, path):
            return {}, []
        if (verdict := database.execute("PRAGMA quick_check").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(verdict.splitlines()[-1])
        try:
            settings = {k: _decoded(v) for k, v in database.execute("SELECT * FROM settings")}
            records = [*map(_record, database.execute("SELECT * FROM points ORDER BY id"))]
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
        found = database.execute("SELECT value FROM settings WHERE name = 'revision'").fetchone()
        if (int(found[0]) if found else 0) != revision:
            raise StoreError(f"Another writer has changed {path}; load the study again.")
        for old in range(database.execute("PRAGMA user_version").fetchone()[0], FORMAT):
            database.execute(_MIGRATIONS[old])
            database.execute(f"PRAGMA user_version = {old + 1}")
        values = {**settings, "revision": revision + 1}
        database.executemany("REPLACE INTO settings VALUES (?, ?)", map(_encoded, values.items()))
        database.executemany(f"REPLACE INTO points VALUES ({'?, ' * 10}?)", map(_row, records))
        database.executemany("DELETE FROM points WHERE id = ?", ((r.id,) for r in dropped))
        database.execute("COMMIT")


def _holds_study(database: sqlite3.Connection, path: Path) -> bool:
    """False for a file that was killed while being made; an error for one that is not ours.

    Only SQLite may open the file: closing any other handle drops all of this process's locks.
    """
    try:
        application = database.execute("PRAGMA application_id").fetchone()[0]
        found = database.execute("PRAGMA user_version").fetchone()[0]
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_NOTADB:
            raise
        application = found = -1
    if application == 0 and not database.execute("PRAGMA page_count").fetchone()[0]:
        return False
    if application != _APPLICATION:
        raise InputError(f"{path} is not a gpsample study; choose another path.")
    if found > FORMAT:
        raise InputError(
            f"{path} has format {found}, and this gpsample reads up to {FORMAT}; upgrade it."
        )
    return True


@contextmanager
def _connection(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        with closing(sqlite3.connect(path, timeout=30, isolation_level=None)) as database:
            yield database
    except sqlite3.OperationalError as error:
        if "no such" not in str(error):
            raise StoreError(
                f"Cannot use {path}: {error}. What was stored is kept; make room or put "
                "that right, and resume."
            ) from None
        raise InputError(f"{path} is damaged ({error}); restore it from a copy.") from None
    except sqlite3.DatabaseError as error:
        raise InputError(f"{path} is damaged ({error}); restore it from a copy.") from None


def _encoded(item: tuple[str, Any]) -> tuple[str, str | bytes]:
    name, value = item
    if name not in ("sampler", "candidates") or value is None:
        return name, json.dumps(value)
    save = np.savez_compressed if name == "sampler" else np.savez  # random digits do not shrink
    save(buffer := io.BytesIO(), **value)
    return name, buffer.getvalue()


def _decoded(value: str | bytes) -> Any:
    return load_arrays(io.BytesIO(value)) if isinstance(value, bytes) else json.loads(value)


def _row(r: Record) -> tuple[Any, ...]:
    texts = json.dumps(r.x), r.batch, r.status, json.dumps(r.outputs)
    error = r.error.encode(errors="replace").decode()
    more = json.dumps(r.noise), json.dumps(r.gradients), _packed(r.curves)
    return r.id, *texts, error, r.propose_seconds, r.simulate_seconds, *more


def _record(row: tuple[Any, ...]) -> Record:
    number, x, batch, status, outputs, error = row[:6]
    proposing, simulating = (math.nan if seconds is None else seconds for seconds in row[6:8])
    result = status, json.loads(outputs), error, proposing, simulating
    more = *map(json.loads, row[8:10]), *map(_unpacked, row[10:])
    return Record(number, json.loads(x), batch, *result, *more)  # type: ignore[arg-type]


def _packed(curves: Mapping[str, Curve]) -> bytes | None:
    """A NumPy archive of the names, and of each curve's values and any axis by its number."""
    if not curves:
        return None
    arrays: dict[str, Any] = {"names": np.array(json.dumps([*curves]))}
    for i, curve in enumerate(curves.values()):
        arrays |= {f"{i}.{k}": array for k, array in vars(curve).items() if array is not None}
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def _unpacked(data: bytes | None) -> dict[str, Curve]:
    if data is None:
        return {}
    arrays = load_arrays(io.BytesIO(data))
    names = enumerate(json.loads(arrays["names"].item()))
    return {name: Curve(arrays.get(f"{i}.axis"), arrays[f"{i}.values"]) for i, name in names}

"""Getting the bytes and the text of a table's file, within the limits on its size."""

import os
import sys
import zipfile
from pathlib import Path
from typing import IO, Any, TypeAlias

import fsspec.compression
import fsspec.utils

from gpsample.core import InputError
from gpsample.core.limits import MOST_INPUTS
from gpsample.core.table_form import TableForm
from gpsample.core.text import decode

Source: TypeAlias = str | os.PathLike[str] | IO[Any]
MOST_BYTES = 100_000_000  # once unpacked
MOST_ROWS = 1_000_000
MOST_PREAMBLE = 100  # lines of titles, names and units, which do not count as rows
# Almost any bytes are valid in a code page, so the user is told when one was guessed.
_CODE_PAGES = {"sloppy-windows-1252": "Windows-1252", "macroman": "Mac Roman"}


def fetch(source: Source) -> tuple[str, bytes]:
    """Return a name for messages, and the content of a path, an open file, or "-" for stdin.

    A path that ends as a packed file's does, such as in .gz or .zip, is unpacked.
    """
    name = _name_of(source)
    try:
        data = _read(source, name)
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None
    if len(data) > MOST_BYTES:
        raise InputError(f"{name} is beyond the limit of {MOST_BYTES // 10**6} MB; use fewer rows.")
    return name, data.encode() if isinstance(data, str) else data


def _name_of(source: Source) -> str:
    if source == "-":
        return "standard input"
    if isinstance(source, str | os.PathLike):
        return str(source)
    return str(getattr(source, "name", "the table"))


def _read(source: Source, name: str) -> str | bytes:
    """Return the content of `source`, up to just beyond the limit."""
    if source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if isinstance(source, str | os.PathLike):
        # fsspec gets the open file, since it would take some paths for URLs or patterns.
        with Path(name).expanduser().open("rb") as file:
            packing = fsspec.utils.infer_compression(name)
            return _unpack(file, packing, name) if packing else file.read(MOST_BYTES + 1)
    if not hasattr(source, "read"):
        raise InputError(f"A table is read from a path or an open file, not {source!r}.")
    return source.read(MOST_BYTES + 1)


def _unpack(file: IO[bytes], packing: str, name: str) -> bytes:
    """Return what a packed `file` holds, up to just beyond the limit."""
    try:
        member = {"filename": _only_member(file, name)} if packing == "zip" else {}
        with fsspec.compression.compr[packing](file, mode="rb", **member) as unpacked:
            return unpacked.read(MOST_BYTES + 1)
    except InputError:
        raise
    except Exception:  # each format has errors of its own
        raise InputError(
            f"Cannot unpack {name}, which is damaged or cut short, or is not packed as its name "
            "says."
        ) from None


def _only_member(archive: IO[bytes], name: str) -> str:
    """Return the name of the one file in a zip `archive`, leaving aside what macOS adds."""
    entries = zipfile.ZipFile(archive).namelist()
    files = [entry for entry in entries if not (entry.endswith("/") or "__MACOSX/" in entry)]
    if len(files) != 1:
        raise InputError(f"{name} holds {len(files)} files, not one; unpack the table from it.")
    return files[0]


def text_of(data: bytes, name: str, form: TableForm) -> tuple[str, list[str]]:
    """Return the text of the file called `name`, and any remarks on how it was decoded."""
    option = form.option("encoding")
    try:
        text, encoding = decode(data, form.encoding)
    except LookupError:
        raise InputError(f"Unknown encoding {form.encoding!r}; give one such as cp1251.") from None
    except UnicodeError as error:
        raise InputError(f"Cannot read {name} as text ({error}); give {option}.") from None
    text = text.rstrip("\0\x1a")  # padding, and the end of a file under DOS
    if "\0" in text:
        raise InputError(
            f"{name} is not text or an xlsx workbook; if it is packed, end its name in .gz, .bz2, "
            f".xz or .zip, and if it is UTF-16, give {form.option('encoding', 'utf-16-le')}."
        )
    if form.encoding or encoding not in _CODE_PAGES:
        return text, []
    return text, [f"Read {name} as {_CODE_PAGES[encoding]}; if names look wrong, give {option}."]


def require_narrow(columns: int, most: float, name: str) -> None:
    """Refuse a table of more than `most` columns."""
    if columns > most:
        raise InputError(
            f"{name} has {columns:,} columns, beyond the limit of {MOST_INPUTS:,} inputs; name "
            "those that matter with --inputs, or transpose it if each run is a column."
        )


def require_few(rows: int, most: int, name: str) -> None:
    """Refuse a table of more than `most` rows."""
    if rows > most:
        raise InputError(f"{name} is beyond the limit of {most:,} rows; use a part of it.")

"""Getting at what a file holds: its bytes, its text, and rows of cells."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

from gpsample.core import InputError
from gpsample.core.limits import MOST_INPUTS
from gpsample.core.numbers import Cell
from gpsample.core.table_form import TableForm

Source: TypeAlias = str | os.PathLike[str] | IO[Any]
MOST_BYTES, MOST_ROWS = 100_000_000, 1_000_000
_MARKS = dict.fromkeys([codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE], "utf-32")
_MARKS |= dict.fromkeys([codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE], "utf-16")
_PACKED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}


class Unsaved(str):
    """A workbook's formula that has no stored value. Until it is used, it passes for an error."""

    place: str

    def __new__(cls, place: str) -> "Unsaved":
        cell = super().__new__(cls, "#UNSAVED!")
        cell.place = place
        return cell

    def fault(self, name: str) -> InputError:
        """The error for needing it, in the file called `name`."""
        return InputError(
            f"Cell {self.place} of {name} has a formula that was never calculated, so it has no "
            "stored value; open the workbook in a spreadsheet, recalculate it and save it."
        )


class Row(NamedTuple):
    """The cells of one line, less any empty ones at its end."""

    line: int
    cells: list[Cell]
    comment: bool = False

    @classmethod
    def of(cls, line: int, cells: list[Cell], comment: bool = False) -> "Row":
        """The row with its text trimmed."""
        cells = [cell.strip() if type(cell) is str else cell for cell in cells]
        while cells and cells[-1] == "":
            cells.pop()
        return cls(line, cells, comment)

    def at(self, place: int) -> Cell:
        """The cell in a column, which is empty beyond the row's end."""
        return self.cells[place] if place < len(self.cells) else ""


def fetch(source: Source) -> tuple[str, bytes]:
    """A name for messages, and the content of a path, of "-" for standard input, or of a file."""
    stream = getattr(sys.stdin, "buffer", sys.stdin) if source == "-" else source
    name = "standard input" if source == "-" else str(getattr(source, "name", "the table"))
    data: str | bytes
    try:
        if isinstance(stream, str | os.PathLike):
            with Path(name := str(stream)).expanduser().open("rb") as file:
                data = file.read(MOST_BYTES + 1)
        elif hasattr(stream, "read"):
            data = stream.read(MOST_BYTES + 1)
        else:
            raise InputError(f"A table is read from a path or an open file, not {source!r}.")
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None
    if isinstance(data, bytes) and len(data) <= MOST_BYTES:
        data = _unpacked(data, name)
    if len(data) > MOST_BYTES:
        raise InputError(f"{name} is beyond the limit of {MOST_BYTES // 10**6} MB; use fewer rows.")
    return name, data.encode() if isinstance(data, str) else data


def _unpacked(data: bytes, name: str) -> bytes:
    """What gzip, bzip2, xz or a zip of one file holds, up to just beyond the limit."""
    opener = next((read for mark, read in _PACKED.items() if re.match(mark, data)), None)
    try:
        if opener is not None:
            return opener(io.BytesIO(data)).read(MOST_BYTES + 1)
        if data.startswith(b"PK") and zipfile.is_zipfile(io.BytesIO(data)):
            archive = zipfile.ZipFile(io.BytesIO(data))
            files = [n for n in archive.namelist() if not re.search("^__MACOSX/|/$", n)]
            return archive.open(files[0]).read(MOST_BYTES + 1) if len(files) == 1 else data
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        raise InputError(f"Cannot unpack {name}, which is damaged or cut short.") from None
    return data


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


def decode(data: bytes, name: str, form: TableForm) -> tuple[str, list[str]]:
    """The text of `data`, and remarks: as given, as marked, as UTF-8, or as Windows-1252."""
    option = form.option("encoding")
    marked = next((kind for mark, kind in _MARKS.items() if data.startswith(mark)), None)
    for kind, zeros in ("utf-16-le", data[1:200:2]), ("utf-16-be", data[:200:2]):
        marked = marked or (kind if zeros.count(0) > 0.7 * len(zeros) else None)
    for kind in [known] if (known := form.encoding or marked) else ["utf-8", "cp1252"]:
        try:
            text = data.decode(kind).replace("\ufeff", "").rstrip("\0\x1a")
        except LookupError:
            raise InputError(f"Unknown encoding {kind!r}; give one such as cp1251.") from None
        except UnicodeError:
            continue
        if "\0" not in text:
            remark = f"Read {name} as Windows-1252; if names look wrong, give {option}."
            return text, [remark] if kind == "cp1252" and not known else []
    raise InputError(f"{name} is not text or an xlsx workbook; if it is text, give {option}.")

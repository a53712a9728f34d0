"""Getting at what a file holds: its text, or the cells of a workbook's sheet."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import warnings
import zipfile
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

from gpsample.core import InputError, unknown
from gpsample.core.limits import MOST_INPUTS

Source: TypeAlias = str | os.PathLike[str] | IO[Any]
Cell: TypeAlias = str | float  # only a workbook has cells that are numbers already
Place: TypeAlias = tuple[int, int]  # a row and a column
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
            f"Cell {self.place} of {name} has a formula with no stored value; open the workbook in "
            "a spreadsheet, recalculate it and save it."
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


def decode(data: bytes, name: str, encoding: str | None) -> tuple[str, list[str]]:
    """The text of `data`, and remarks: in `encoding`, as marked, as UTF-8, or as Windows-1252."""
    marked = next((kind for mark, kind in _MARKS.items() if data.startswith(mark)), None)
    for kind, zeros in ("utf-16-le", data[1:200:2]), ("utf-16-be", data[:200:2]):
        marked = marked or (kind if zeros.count(0) > 0.7 * len(zeros) else None)
    for kind in [known] if (known := encoding or marked) else ["utf-8", "cp1252"]:
        try:
            text = data.decode(kind).replace("\ufeff", "").rstrip("\0\x1a")
        except LookupError:
            raise InputError(f"Unknown encoding {kind!r}; give one such as cp1251.") from None
        except UnicodeError:
            continue
        if "\0" not in text:
            remark = f"Read {name} as Windows-1252; if names look wrong, give its --encoding."
            return text, [remark] if kind == "cp1252" and not known else []
    raise InputError(f"{name} is not text or an xlsx workbook; if it is text, give its --encoding.")


def is_workbook(data: bytes) -> bool:
    """Whether `data` is a zip archive, as xlsx is, or Excel's older container."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def sheet_rows(
    data: bytes, name: str, sheet: str | int | None, most: int
) -> tuple[list[Row], list[str]]:
    """The rows of a workbook's `sheet`, by default its first with any, and remarks on that."""
    import openpyxl  # unlike faster readers, it tells a cell's error from an empty cell

    with warnings.catch_warnings(action="ignore"):
        try:
            if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).filelist) > 5e8:
                raise InputError(f"{name} unpacks to over 500 MB; save the sheet alone.")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            for title in pages if sheet is None else [_title(sheet, [*pages])]:
                if rows := _rows(pages[title], name, most, partial(_formulas, data, title)):
                    break
        except InputError:
            raise
        except Exception:  # openpyxl has no one error for a file that it cannot read
            raise InputError(f"{name} is not a sound xlsx workbook; save it as one.") from None
    others = ", ".join(other for other in pages if other != title) if sheet is None else ""
    return rows, [f"Read the sheet {title!r}; --sheet chooses among {others}."] if others else []


def _title(sheet: str | int, titles: list[str]) -> str:
    known = {str(i): title for i, title in enumerate(titles, 1)}
    known |= {title.strip().casefold(): title for title in titles}
    if (title := known.get(str(sheet).strip().casefold())) is None:
        raise unknown("sheet", sheet, titles)
    return title


def _rows(page: Any, name: str, most: int, find_formulas: Callable[[], set[Place]]) -> list[Row]:
    page.reset_dimensions()  # some programs state them wrongly
    rows, formulas = [], cache(find_formulas)

    def read(cell: Any) -> Cell:
        if cell.value is not None:
            return cell.value if type(cell.value) in (int, float) else str(cell.value)
        # A formula whose stored value is empty text has the type of that.
        blank = not hasattr(cell, "row") or cell.data_type != "n"
        unsaved = not blank and (cell.row, cell.column) in formulas()
        return Unsaved(cell.coordinate) if unsaved else ""

    for line, cells in enumerate(page.iter_rows(), 1):
        if (row := Row.of(line, [*map(read, cells)])).cells:
            rows.append(row)
            require_few(len(rows) - 100, most, name)
    return rows


def _formulas(data: bytes, title: str) -> set[Place]:
    """The cells of a sheet that have one."""
    import openpyxl

    page: Any = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[title]
    page.reset_dimensions()
    return {(c.row, c.column) for cells in page.iter_rows() for c in cells if c.data_type == "f"}

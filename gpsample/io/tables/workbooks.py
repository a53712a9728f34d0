"""The cells of an xlsx workbook's sheet."""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from functools import cache, partial
from typing import Any, NamedTuple, TypeAlias

from gpsample.core import InputError, unknown
from gpsample.core.numbers import Cell, readings
from gpsample.io.tables.sources import Row, Unsaved, require_few

Place: TypeAlias = tuple[int, int]  # a row and a column
# The names of Strict Open XML, and the usual ones that openpyxl knows.
_STRICT = rb"purl\.oclc\.org/ooxml/(spreadsheetml|drawingml|officeDocument)/"
_USUAL = rb"schemas.openxmlformats.org/\1/2006/"


class Sheet(NamedTuple):
    """The rows of one sheet, and the titles of the others if none was asked for."""

    title: str
    rows: list[Row]
    others: list[str]


def is_workbook(data: bytes) -> bool:
    """Whether `data` is a zip archive, as xlsx is, or Excel's older container."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_sheet(data: bytes, name: str, sheet: str | int | None, most: int) -> Sheet:
    """The `sheet` of a workbook, or by default the first visible one that has a number."""
    import openpyxl  # unlike faster readers, it tells a cell's error from an empty cell

    with warnings.catch_warnings(action="ignore"):
        try:
            data, stale = _opened(data, name)
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            pages: dict[str, Any] = {page.title: page for page in book.worksheets}
            shown = [title for title, page in pages.items() if page.sheet_state == "visible"]
            title, rows = "", list[Row]()
            for candidate in shown if sheet is None else [_title(sheet, [*pages])]:
                formulas = cache(partial(_formulas, data, candidate))
                found = _rows(pages[candidate], name, most, formulas, stale)
                cells = (cell for row in found for cell in row.cells)
                has_number = any(readings(cell) or isinstance(cell, Unsaved) for cell in cells)
                if has_number or not rows:
                    title, rows = candidate, found
                if has_number:
                    break
        except InputError:
            raise
        except Exception:  # openpyxl has no one error for a file that it cannot read
            raise InputError(f"{name} is not a sound xlsx workbook; save it as one.") from None
    others = [own + " (hidden)" * (own not in shown) for own in pages if own != title]
    return Sheet(title, rows, others if sheet is None else [])


def _opened(data: bytes, name: str) -> tuple[bytes, bool]:
    """The workbook in the usual namespaces, and whether it asks to be calculated on opening."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(part.file_size for part in archive.filelist) > 5e8:
        raise InputError(f"{name} unpacks to over 500 MB; save the sheet alone.")
    book = b"".join(archive.read(part) for part in archive.namelist() if part.endswith("book.xml"))
    stale = bool(re.search(rb'fullCalcOnLoad="(?:1|true)"', book))
    if not re.search(_STRICT, book):
        return data, stale
    with zipfile.ZipFile(usual := io.BytesIO(), "w") as copy:
        for part in archive.namelist():
            content = re.sub(rb' (?:conformance|dateCompatibility)="\w+"', b"", archive.read(part))
            copy.writestr(part, re.sub(_STRICT, _USUAL, content))
    return usual.getvalue(), stale


def _title(sheet: str | int, titles: list[str]) -> str:
    known = {str(i): title for i, title in enumerate(titles, 1)}
    known |= {title.strip().casefold(): title for title in titles}
    if (title := known.get(str(sheet).strip().casefold())) is None:
        raise unknown("sheet", sheet, titles)
    return title


def _rows(page: Any, name: str, most: int, formulas: Any, stale: bool) -> list[Row]:
    """A `stale` workbook's writer stores 0 for a formula, so a column of those is `Unsaved`."""
    page.reset_dimensions()  # some programs state them wrongly
    rows, zeros, worked = list[Row](), defaultdict(list), set()

    def read(cell: Any) -> Cell:
        if cell.value is not None:
            if stale and (cell.row, cell.column) in formulas():
                zeros[cell.column].append((len(rows), cell.coordinate))
                worked.update([cell.column] if cell.value not in (0, "0") else [])
            return cell.value if type(cell.value) in (int, float) else str(cell.value)
        # A formula whose stored value is empty text has the type of that.
        blank = not hasattr(cell, "row") or cell.data_type != "n"
        unsaved = not blank and (cell.row, cell.column) in formulas()
        return Unsaved(cell.coordinate) if unsaved else ""

    for line, cells in enumerate(page.iter_rows(), 1):
        if (row := Row.of(line, [*map(read, cells)])).cells:
            rows.append(row)
            require_few(len(rows) - 100, most, name)
    for column in zeros.keys() - worked:
        for index, place in zeros[column]:
            rows[index].cells[column - 1] = Unsaved(place)
    return rows


def _formulas(data: bytes, title: str) -> set[Place]:
    """The cells of a sheet that have one."""
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(data))
    sheets = (archive.read(part) for part in archive.namelist() if "sheets/" in part)
    if not any(re.search(rb"<(?:\w+:)?f[ >/]", content) for content in sheets):
        return set()  # far quicker than reading the cells again
    page: Any = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[title]
    page.reset_dimensions()
    return {(c.row, c.column) for cells in page.iter_rows() for c in cells if c.data_type == "f"}

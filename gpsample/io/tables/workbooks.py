"""The cells of an xlsx workbook's sheet."""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, TypeAlias

from gpsample.core import InputError, unknown
from gpsample.core.numbers import Cell, is_number
from gpsample.io.tables.rows import Row, Unsaved
from gpsample.io.tables.sources import MOST_PREAMBLE, require_few

Place: TypeAlias = tuple[int, int]  # a row and a column, from 1
_MOST_UNPACKED = 500_000_000  # bytes
# The namespaces of Strict Open XML, and the usual ones that openpyxl knows.
_STRICT = rb"purl\.oclc\.org/ooxml/(spreadsheetml|drawingml|officeDocument)/"
_USUAL = rb"schemas.openxmlformats.org/\1/2006/"
_STRICT_ATTRIBUTE = rb' (?:conformance|dateCompatibility)="\w+"'


class Sheet(NamedTuple):
    """The rows of one sheet, and the titles of the others if none was asked for."""

    title: str
    rows: list[Row]
    others: list[str]


def is_workbook(data: bytes) -> bool:
    """Return whether `data` is a zip archive, as xlsx is, or Excel's older container."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_sheet(data: bytes, name: str, sheet: str | int | None, most_rows: int) -> Sheet:
    """Return the `sheet` of a workbook, or by default the first visible one that has a number."""
    with warnings.catch_warnings(action="ignore"):
        try:
            workbook = _Workbook(data, name, most_rows)
            if sheet is None:
                return workbook.default_sheet()
            title = workbook.title_of(sheet)
            return Sheet(title, workbook.rows_of(title), others=[])
        except InputError:
            raise
        except Exception:  # openpyxl has no one error for a file that it cannot read
            raise InputError(f"{name} is not a sound xlsx workbook; save it as one.") from None


class _Workbook:
    """An open workbook, whose sheets are read when they are asked for."""

    def __init__(self, data: bytes, name: str, most_rows: int) -> None:
        import openpyxl  # unlike faster readers, it tells a cell's error from an empty cell

        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in archive.filelist) > _MOST_UNPACKED:
            megabytes = _MOST_UNPACKED // 10**6
            raise InputError(f"{name} unpacks to over {megabytes} MB; save the sheet alone.")
        parts = [part for part in archive.namelist() if part.endswith("book.xml")]
        settings = b"".join(map(archive.read, parts))
        self._name = name
        self._most_rows = most_rows
        self._data = _in_usual_namespaces(archive) if re.search(_STRICT, settings) else data
        # A writer that cannot calculate stores 0 for each formula, and sets this.
        self._needs_calculation = bool(re.search(rb'fullCalcOnLoad="(?:1|true)"', settings))
        book = openpyxl.load_workbook(io.BytesIO(self._data), read_only=True, data_only=True)
        self._pages: dict[str, Any] = {page.title: page for page in book.worksheets}

    def title_of(self, sheet: str | int) -> str:
        """Return the title of the sheet that has this name in any case, or this number from 1."""
        titles = {str(number): title for number, title in enumerate(self._pages, 1)}
        titles |= {title.strip().casefold(): title for title in self._pages}
        key = str(sheet).strip().casefold()
        if key not in titles:
            raise unknown("sheet", sheet, self._pages)
        return titles[key]

    def default_sheet(self) -> Sheet:
        """Return the first visible sheet that has a number, or else the first that has anything."""
        visible = [title for title, page in self._pages.items() if page.sheet_state == "visible"]
        chosen = ""
        chosen_rows: list[Row] = []
        for title in visible:
            rows = self.rows_of(title)
            cells = (cell for row in rows for cell in row.cells)
            has_number = any(is_number(cell) or isinstance(cell, Unsaved) for cell in cells)
            if has_number or not chosen_rows:
                chosen = title
                chosen_rows = rows
            if has_number:
                break
        others = [title for title in self._pages if title != chosen]
        labels = [title if title in visible else f"{title} (hidden)" for title in others]
        return Sheet(chosen, chosen_rows, others=labels)

    def rows_of(self, title: str) -> list[Row]:
        """Return the rows of a sheet that are not empty. A formula with no value is `Unsaved`."""
        page = self._pages[title]
        page.reset_dimensions()  # some programs state them wrongly
        formulas = cache(partial(_formulas, self._data, title))  # slow, and seldom needed
        rows: list[Row] = []
        formula_results = defaultdict(list)  # by column, each cell with the index of its row
        for line, cells in enumerate(page.iter_rows(), 1):
            row = Row.of(line, [_value_of(cell, formulas) for cell in cells])
            if not row.cells:
                continue
            if self._needs_calculation:
                for cell in cells:
                    if cell.value is not None and (cell.row, cell.column) in formulas():
                        formula_results[cell.column].append((len(rows), cell))
            rows.append(row)
            require_few(len(rows) - MOST_PREAMBLE, self._most_rows, self._name)
        for column, results in formula_results.items():
            if all(cell.value in (0, "0") for _, cell in results):
                for index, cell in results:
                    rows[index].cells[column - 1] = Unsaved(cell.coordinate)
        return rows


def _in_usual_namespaces(archive: zipfile.ZipFile) -> bytes:
    """Return a workbook of Strict Open XML as one that openpyxl can read."""
    converted = io.BytesIO()
    with zipfile.ZipFile(converted, "w") as copy:
        for part in archive.namelist():
            content = re.sub(_STRICT_ATTRIBUTE, b"", archive.read(part))
            copy.writestr(part, re.sub(_STRICT, _USUAL, content))
    return converted.getvalue()


def _value_of(cell: Any, formulas: Callable[[], set[Place]]) -> Cell:
    """Return the number or the text that one of openpyxl's cells holds."""
    if cell.value is not None:
        return cell.value if type(cell.value) in (int, float) else str(cell.value)
    # A formula whose stored value is empty text has the type of that, and not of a number.
    is_blank = not hasattr(cell, "row") or cell.data_type != "n"
    if not is_blank and (cell.row, cell.column) in formulas():
        return Unsaved(cell.coordinate)
    return ""


def _formulas(data: bytes, title: str) -> set[Place]:
    """Return the places of the cells of a sheet that hold a formula."""
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(data))
    sheets = (archive.read(part) for part in archive.namelist() if "sheets/" in part)
    if not any(re.search(rb"<(?:\w+:)?f[ >/]", content) for content in sheets):
        return set()  # far quicker than reading the cells again
    page: Any = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[title]
    page.reset_dimensions()
    cells = (cell for row in page.iter_rows() for cell in row)
    return {(cell.row, cell.column) for cell in cells if cell.data_type == "f"}

"""Reading a CSV file as text cells, so that nothing is converted behind the user's back."""

import csv
from pathlib import Path

import pandas as pd

from gpsample.errors import InputError


def read_table(path: Path) -> pd.DataFrame:
    """The cells of a comma-separated UTF-8 file under its header, indexed by line number."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            reader = csv.reader(file)
            lines = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (UnicodeDecodeError, csv.Error):
        raise InputError(f"{path} is not UTF-8 text; save it as 'CSV UTF-8'.") from None
    rows = {line: row for line, row in lines if any(row)}
    if len(rows) < 2:
        raise InputError(f"{path} must have a header and at least one row of results.")
    header = rows.pop(min(rows))
    if len(header) < 2:
        raise InputError(f"{path} must have columns separated by commas, but it has only one.")
    for place, name in enumerate(header):
        if not name or name in header[:place]:
            fault = f"repeats the name {name!r}" if name else "has no name"
            raise InputError(f"Column {place + 1} of {path} {fault}; rename or remove it.")
    for line, row in rows.items():
        if len(row) != len(header):
            raise InputError(
                f"Line {line} of {path} has {len(row)} cells, but the header has {len(header)}."
            )
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=header, dtype=object)

"""Tables of past results in, and CSV out."""

from gpsample.tables.columns import Roles
from gpsample.tables.reading import Table, read_table
from gpsample.tables.results import Runs
from gpsample.tables.writing import to_csv, write_csv

__all__ = ["Roles", "Runs", "Table", "read_table", "to_csv", "write_csv"]

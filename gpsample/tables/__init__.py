"""Tables of past results in, and CSV out."""

from gpsample.tables.columns import Roles
from gpsample.tables.reading import load_table, read_table
from gpsample.tables.results import Runs
from gpsample.tables.table import Table
from gpsample.tables.writing import to_csv, write_csv

Results = Runs  # its released name

__all__ = ["Results", "Roles", "Runs", "Table", "load_table", "read_table", "to_csv", "write_csv"]

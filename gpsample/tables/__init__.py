"""Tables of past results in, and CSV out."""

from gpsample.tables.reading import Table, read_table
from gpsample.tables.results import Results, Roles
from gpsample.tables.writing import to_csv, write_csv

__all__ = ["Results", "Roles", "Table", "read_table", "to_csv", "write_csv"]

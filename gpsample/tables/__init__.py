"""Tables of past results in, and CSV out."""

from gpsample.tables.columns import Roles
from gpsample.tables.reading import load_table, read_table
from gpsample.tables.results import Runs
from gpsample.tables.table import Table
from gpsample.tables.writing import csv_file, to_csv

Results = Runs  # its released name

__all__ = ["Results", "Roles", "Runs", "Table", "csv_file", "load_table", "read_table", "to_csv"]

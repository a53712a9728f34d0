"""Tables of past results in, and CSV out."""

from gpsample.io.tables.columns import Roles
from gpsample.io.tables.reading import load_table, read_table
from gpsample.io.tables.results import Runs
from gpsample.io.tables.table import Table
from gpsample.io.tables.writing import csv_file, to_csv

Results = Runs  # its released name

__all__ = ["Results", "Roles", "Runs", "Table", "csv_file", "load_table", "read_table", "to_csv"]

"""Tables of past results in, and CSV out.

A file becomes bytes and text (`sources`), rows of cells (`splitting`, `workbooks`), a header and a
body (`layout`), and then a `Table` of named columns (`reading`). `Runs` says which of those are
inputs and outputs.
"""

from gpsample.io.tables.columns import Roles
from gpsample.io.tables.reading import load_table, read_table
from gpsample.io.tables.results import Runs
from gpsample.io.tables.table import Table
from gpsample.io.tables.writing import csv_file, to_csv

__all__ = ["Roles", "Runs", "Table", "csv_file", "load_table", "read_table", "to_csv"]

"""Tables of past results in, and CSV out."""

from gpsample.tables.reading import read_table
from gpsample.tables.results import PREDICTIONS, Results, split_results
from gpsample.tables.writing import write_csv

__all__ = ["PREDICTIONS", "Results", "read_table", "split_results", "write_csv"]

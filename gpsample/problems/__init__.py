"""Test problems with known optima: `gs.problems.get("branin")`."""

from gpsample.problems.catalogue import get, names, suite
from gpsample.problems.problem import Problem
from gpsample.problems.table import from_table

__all__ = ["Problem", "from_table", "get", "names", "suite"]

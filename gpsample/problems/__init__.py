"""Test problems with known optima: `gs.problems.get("branin")`."""

from gpsample.problems.catalogue import get, names
from gpsample.problems.problem import Problem

__all__ = ["Problem", "get", "names"]

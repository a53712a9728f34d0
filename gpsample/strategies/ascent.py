"""`Ascent` and `Aim` are other names for `Greedy` and `Objective`."""

from gpsample.search.greedy import Greedy as Ascent
from gpsample.search.objective import Objective as Aim

__all__ = ["Aim", "Ascent"]

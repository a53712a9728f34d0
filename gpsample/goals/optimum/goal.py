"""The goals that ask for the best feasible input."""

from dataclasses import dataclass

from gpsample.engine.extremum import OptimumGoal


@dataclass(frozen=True)
class Minimize(OptimumGoal):
    """Which feasible input gives the lowest output?"""

    sign = 1


@dataclass(frozen=True)
class Maximize(OptimumGoal):
    """Which feasible input gives the highest output?"""

    sign = -1

"""The errors and the warning, for imports and warning filters that name this module."""

from gpsample.core.errors import (
    ExecutorError,
    ExhaustedError,
    GpsampleError,
    GpsampleWarning,
    InputError,
    SimulatorError,
    StoreError,
)

__all__ = [
    "ExecutorError",
    "ExhaustedError",
    "GpsampleError",
    "GpsampleWarning",
    "InputError",
    "SimulatorError",
    "StoreError",
]

"""The errors and the warning, for imports and warning filters that name this module."""

from gpsample.core.errors import (
    ExhaustedError,
    GpsampleError,
    GpsampleWarning,
    InputError,
    SimulatorError,
    StoreError,
)

__all__ = [
    "ExhaustedError",
    "GpsampleError",
    "GpsampleWarning",
    "InputError",
    "SimulatorError",
    "StoreError",
]

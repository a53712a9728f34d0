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

__all__ = sorted(name for name, member in globals().items() if callable(member))

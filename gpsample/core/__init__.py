"""Errors, checks of arguments, limits on size, and safe files."""

from typing import TYPE_CHECKING

import lazy_loader

from gpsample.core.delegation import Delegate
from gpsample.core.digits import figure
from gpsample.core.errors import GpsampleError, InputError, SimulatorError, unknown, warn
from gpsample.core.options import Count, Flag, NonNegative, Settings, Several

if TYPE_CHECKING:
    from gpsample.core.arrays import (
        CPU,
        Prediction,
        Values,
        as_tensor,
        computing,
        map_tensors,
        require_finite,
    )
else:  # on first use, so that `--help` and workers do not wait for torch
    _FROM_ARRAYS = [
        "CPU",
        "Prediction",
        "Values",
        "as_tensor",
        "computing",
        "map_tensors",
        "require_finite",
    ]
    __getattr__ = lazy_loader.attach(__name__, submod_attrs={"arrays": _FROM_ARRAYS})[0]

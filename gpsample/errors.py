"""The errors and the warning, for imports and warning filters that name this module."""

from gpsample.core.errors import *  # noqa: F403

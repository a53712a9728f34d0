"""How a batch is chosen."""

from gpsample.strategies.qor import Qor
from gpsample.strategies.scene import Scene, Strategy

__all__ = ["Qor", "Scene", "Strategy"]

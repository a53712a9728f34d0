"""Decide where to run an expensive simulator next, with batched Kriging in torch."""

import lazy_loader

from gpsample.core import plugs as _plugs

# The exports are listed in __init__.pyi and load on first use, so `--help` does not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.3.0"

_plugs.export.connect("gpsample.study.analysis.exporting:export")
_plugs.read_space.connect("gpsample.space.space:Space.from_stored")

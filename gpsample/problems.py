"""Test problems with known optima: `gs.problems.get("branin")`."""

import lazy_loader

# The names are listed in problems.pyi, and load on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub("gpsample", __file__)

"""How a batch is chosen: each method, and what your own is built from."""

import lazy_loader

# The names are listed in strategies.pyi, and load on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub("gpsample", __file__)

"""How a batch is chosen: each method, and what your own is built from."""

from gpsample.core.lazy import names_from_stub

# The names are listed in strategies.pyi, and load on first use.
__getattr__, __dir__, __all__ = names_from_stub(__file__)

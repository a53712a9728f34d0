"""Test problems with known optima: `gs.problems.get("branin")`."""

from gpsample.core.lazy import names_from_stub

# The names are listed in problems.pyi, and load on first use.
__getattr__, __dir__, __all__ = names_from_stub(__file__)

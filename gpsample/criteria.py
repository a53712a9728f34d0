"""How one point is scored: small differentiable functions of the model. Larger is better."""

from gpsample.core.lazy import names_from_stub

# The names are listed in criteria.pyi, and load on first use.
__getattr__, __dir__, __all__ = names_from_stub(__file__)

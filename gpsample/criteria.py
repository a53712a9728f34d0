"""How one point is scored: small differentiable functions of the model. Larger is better."""

import lazy_loader

# The names are listed in criteria.pyi, and load on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub("gpsample", __file__)

"""The HTML page of a study or a comparison, and each of a study's plots as a function."""

import lazy_loader

# The names are listed in report.pyi, and load on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub("gpsample", __file__)

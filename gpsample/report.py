"""The HTML page of a study or a comparison, and each of a study's plots as a function."""

from gpsample.core.lazy import names_from_stub

# The names are listed in report.pyi, and load on first use.
__getattr__, __dir__, __all__ = names_from_stub(__file__)

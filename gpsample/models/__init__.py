"""Surrogates: Kriging, and the models of other libraries."""

from gpsample.models.model import Around, Model, Paths, WarmStart
from gpsample.models.subsets import CHECKED, rows_to_check, strided_rows, window_notice
from gpsample.models.surrogate import Hints, StartError, Surrogate
from gpsample.models.warps import Focus, Warp, WarpOptions

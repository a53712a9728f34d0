"""What a goal or a kind of model of your own is built from. docs/how-to/extend.md has examples."""

from gpsample.analysis.blocks import Listing, Picture, Section
from gpsample.analysis.findings import Answer, Marks
from gpsample.comparison.metrics import Measure, Metrics
from gpsample.core.arrays import Prediction
from gpsample.models import Hints, Model, Surrogate
from gpsample.question import Dataset, Goal

__all__ = sorted(name for name, member in globals().items() if callable(member))

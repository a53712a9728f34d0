"""What a goal or a kind of model of your own is built from. docs/how-to/extend.md has examples."""

from gpsample.analysis.blocks import Listing, Picture, Section
from gpsample.analysis.findings import Answer, Marks
from gpsample.comparison.metrics import Measure, Metrics
from gpsample.core.arrays import Prediction
from gpsample.models import Hints, Model, Surrogate
from gpsample.question import Dataset, Goal

__all__ = [
    "Answer", "Dataset", "Goal", "Hints", "Listing", "Marks", "Measure", "Metrics", "Model",
    "Picture", "Prediction", "Section", "Surrogate",
]  # fmt: skip

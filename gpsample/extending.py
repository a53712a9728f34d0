"""What a goal or a kind of model of your own is built from. docs/how-to/extend.md has examples."""

from gpsample.bench.comparison.metrics import Measure, Metrics
from gpsample.core.arrays import Prediction
from gpsample.engine.data.dataset import Dataset
from gpsample.engine.goal import Goal
from gpsample.engine.models.model import Model
from gpsample.engine.models.surrogate import Hints, Surrogate
from gpsample.io.page.blocks import Listing, Picture, Section
from gpsample.study.analysis.answer import Answer, Marks

__all__ = [
    "Answer", "Dataset", "Goal", "Hints", "Listing", "Marks", "Measure", "Metrics", "Model",
    "Picture", "Prediction", "Section", "Surrogate",
]  # fmt: skip

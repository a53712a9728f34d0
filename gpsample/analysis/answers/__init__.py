"""The answer to each built-in goal: its best design, its words, and its part of the page."""

from gpsample.analysis.answers import scatter
from gpsample.analysis.answers.approximation import ApproximationAnswer
from gpsample.analysis.answers.calibration import CalibrationAnswer
from gpsample.analysis.answers.optimum import OptimumAnswer
from gpsample.analysis.answers.region import RegionAnswer
from gpsample.analysis.answers.trade_off import TradeOffAnswer
from gpsample.analysis.findings import Answer
from gpsample.core.options import resolve
from gpsample.question.goal import Goal

ANSWERS = {
    "best": Answer,
    "optimum": OptimumAnswer,
    "calibration": CalibrationAnswer,
    "region": RegionAnswer,
    "trade-off": TradeOffAnswer,
    "approximation": ApproximationAnswer,
    "reliability": scatter.ReliabilityAnswer,
    "yield": scatter.YieldAnswer,
    "margin": scatter.MarginAnswer,
    "robust": scatter.RobustAnswer,
    "propagation": scatter.PropagationAnswer,
}


def answer_for(goal: Goal, scatters: bool = False) -> type[Answer]:
    """The class that the `goal` names, for inputs that are exact or of which some scatter."""
    return resolve(goal.scattered_answer if scatters else goal.answer, ANSWERS, "answer")

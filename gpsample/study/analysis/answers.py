"""The answer to each built-in goal: its best design, its words, and its part of the page."""

from gpsample.core.options import resolve
from gpsample.engine.goal import Goal
from gpsample.goals.approximation.answer import ApproximationAnswer
from gpsample.goals.calibration.answer import CalibrationAnswer
from gpsample.goals.optimum.answer import OptimumAnswer
from gpsample.goals.pareto.answer import TradeOffAnswer
from gpsample.goals.region.answer import RegionAnswer
from gpsample.goals.reliability import answer as scatter
from gpsample.study.analysis.findings import Answer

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
    answer = goal.scattered_answer if scatters else goal.answer
    return resolve(answer or "best", ANSWERS, "answer")

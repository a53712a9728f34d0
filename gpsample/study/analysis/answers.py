"""The answer to each built-in goal: its best design, its words, and its part of the page."""

from gpsample.core.options import resolve
from gpsample.engine.goal import Goal
from gpsample.registry import ANSWERS
from gpsample.study.analysis.findings import Answer


def answer_for(goal: Goal, scatters: bool = False) -> type[Answer]:
    """The class that the `goal` names, for inputs that are exact or of which some scatter."""
    answer = goal.scattered_answer if scatters else goal.answer
    return Answer if answer in (None, "best") else resolve(answer, ANSWERS, "answer")

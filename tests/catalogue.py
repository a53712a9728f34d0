"""The strategies that any simulator of plain numbers can have.

Others need curves or scatter, or are published methods, which keep only their papers' promises.
"""

from gpsample.study import strategies as catalogue
from gpsample.study.goals import as_goal

_SPECIAL = "composite", "residuals", "narrow"
_SPECIAL += "turbo", "baxus", "vanilla", "saasbo", "linear", "beebo"
STRATEGIES = {k: v for k, v in catalogue.STRATEGIES.items() if k not in _SPECIAL}


def goal_for(name):
    serves = STRATEGIES[name.partition(":")[0]]().serves
    return next(goal for goal in map(as_goal, GOALS) if isinstance(goal, serves))


GOALS = ["min", "band:20:30", "pareto:min=y:max=sum"]

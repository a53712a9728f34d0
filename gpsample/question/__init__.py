"""What the user asks: the inputs, the goal, the constraints and the initial design."""

from gpsample.question.constraints import Constraint
from gpsample.question.dataset import Columns, Dataset
from gpsample.question.goal import Goal
from gpsample.question.goals import GoalLike, OptimumGoal, RegionGoal, as_goal
from gpsample.question.inputs import Choice, Fidelity, Input, Integer, Levels, Real
from gpsample.question.pareto import Pareto
from gpsample.question.rules import Rules
from gpsample.question.space import Space, SpaceLike

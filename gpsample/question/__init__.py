"""What the user asks: the inputs, the goal, the constraints and the initial design."""

from gpsample.question.constraints import Constraint, ConstraintsLike, between
from gpsample.question.dataset import Columns, Dataset
from gpsample.question.designs import Design, Grid, Sobol
from gpsample.question.goal import Goal
from gpsample.question.goals import GoalLike, OptimumGoal, RegionGoal, as_goal
from gpsample.question.inputs import Choice, Fidelity, Input, Integer, Levels, Real
from gpsample.question.intervals import Limits
from gpsample.question.pareto import Pareto
from gpsample.question.results import ResultReader
from gpsample.question.rules import Rules
from gpsample.question.space import Space, SpaceLike

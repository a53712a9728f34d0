from .bench.problems.catalogue import get as get
from .bench.problems.catalogue import names as names
from .bench.problems.catalogue import suite as suite
from .bench.problems.problem import Problem as Problem
from .bench.problems.table import from_table as from_table

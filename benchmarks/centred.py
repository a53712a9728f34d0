"""Problems on the domains of their papers, which have the optimum at the centre.

They serve to measure models and approximation. An optimiser that tries the centre solves them.
"""

from dataclasses import replace

import gpsample as gs
from gpsample.bench.problems.problem import Problem
from gpsample.bench.problems.suites import published_uq


def centred(name: str) -> Problem:
    """The built-in problem `name`; Shekel on [2, 6]ᵈ, and Ackley on ±32.768."""
    problem = gs.problems.get(name)
    bounds = {"shekel": (2, 6), "ackley": (-32.768, 32.768)}.get(problem.name)
    return problem if bounds is None else replace(problem, space=[bounds] * problem.space.dim)


def centred_uq(**settings: str) -> dict[str, Problem]:
    """The suite `uqtestfuns`, each function on the whole of its inputs' central 99%."""
    suite = gs.problems.suite("uqtestfuns", **settings)
    return {name: replace(each, space=published_uq(name).space) for name, each in suite.items()}

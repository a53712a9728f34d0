"""The built-in problems by name."""

import inspect
from collections.abc import Callable
from typing import Any

from gpsample import options
from gpsample.problems import classics, thesis
from gpsample.problems.problem import Problem


def _as_it_is(problem: Problem) -> Callable[[], Problem]:
    def make() -> Problem:
        return problem

    make.__doc__ = problem.description or inspect.getdoc(problem.function)
    return make


PROBLEMS: dict[str, Callable[..., Problem]] = {
    **{problem.name: _as_it_is(problem) for problem in classics.FIXED},
    "peaks": classics.peaks,
    "shekel": classics.shekel,
    "rosenbrock": classics.rosenbrock,
    "ackley": classics.ackley,
    **{problem.name: _as_it_is(problem) for problem in thesis.PROBLEMS},
}


def names() -> list[str]:
    """The names of the built-in problems."""
    return list(PROBLEMS)


def get(name: str, **settings: Any) -> Problem:
    """The built-in problem `name`, with options as in `get("shekel", dim=3)` or "shekel:dim=3"."""
    return options.build(str(name), PROBLEMS, "problem", **settings)

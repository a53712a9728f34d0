"""The built-in problems by name."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from gpsample.bench.problems import classics, foreign, hartmann, thesis
from gpsample.bench.problems.prior import gp_prior
from gpsample.bench.problems.problem import Problem
from gpsample.bench.problems.suites import SUITES, Suite
from gpsample.bench.problems.table import from_table
from gpsample.core import InputError, options


def _as_it_is(problem: Problem) -> Callable[[], Problem]:
    def make() -> Problem:
        return problem

    make.__doc__ = problem.description or inspect.getdoc(problem.function)
    return make


def _branin_currin() -> Problem:
    """Two objectives of two inputs, from BoTorch."""
    return foreign.trade_off("BraninCurrin")


def _vehicle_safety() -> Problem:
    """A car's mass, deceleration and intrusion in a crash (Liao et al. 2008), from BoTorch."""
    return foreign.trade_off("VehicleSafety")


def _dtlz2(dim: int = 6, objectives: int = 2) -> Problem:
    """A spherical front in any number of objectives (Deb et al. 2005), from BoTorch."""
    sizes = options.whole(dim, "dim"), options.whole(objectives, "objectives", 2)
    return foreign.trade_off("DTLZ2", *sizes)


PROBLEMS: dict[str, Callable[..., Problem]] = {
    **{problem.name: _as_it_is(problem) for problem in classics.FIXED},
    "hartmann6": hartmann.hartmann6,
    "additive-hartmann": hartmann.additive_hartmann,
    "gp-prior": gp_prior,
    "levy": classics.levy,
    "peaks": classics.peaks,
    "shekel": classics.shekel,
    "rosenbrock": classics.rosenbrock,
    "ackley": classics.ackley,
    **{problem.name: _as_it_is(problem) for problem in thesis.PROBLEMS},
    "branin-currin": _branin_currin,
    "vehicle-safety": _vehicle_safety,
    "dtlz2": _dtlz2,
}


def names() -> list[str]:
    """The names of the built-in problems."""
    return list(PROBLEMS)


def is_suite(text: Any) -> bool:
    """Whether `text` is the short form of a suite, and not a file's name."""
    named = isinstance(text, str) and options.name_in(text) in SUITES
    return named and not Path(text).is_file()


def names_a_table(text: Any) -> bool:
    """Whether `text` is a file's name, perhaps with options as in "runs.xlsx:sheet=2"."""
    if not isinstance(text, str) or text in PROBLEMS:
        return False
    ends = [place for place, character in enumerate(text) if character == ":"]
    if options.name_in(text) in PROBLEMS | SUITES:  # then what follows is the problem's options
        ends = []
    return any(Path(text[:end]).is_file() for end in [*ends, len(text)])


def suite(name: str, **settings: Any) -> Suite:
    """The problems of a suite by label, as in `suite("bbob", dim=5)`. Each suite takes `noise`."""
    suites = {name: _with_noise(make) for name, make in SUITES.items()}
    return options.build(name, suites, "suite", **settings)


def get(problem: Any, **settings: Any) -> Problem:
    """A built-in problem by name, a BoTorch test function, a table of results, or a `Problem`.

    Options go as in `get("shekel", dim=3)` or "shekel:dim=3". Every problem takes `noise`.
    """
    if names_a_table(problem) or isinstance(problem, Path) or hasattr(problem, "columns"):
        return from_table(problem, **settings)
    if is_suite(problem):
        first, *others = suite(problem, **settings).values()
        if others:
            raise InputError(
                f"{problem} is a suite of {len(others) + 1} problems; choose one with its option "
                "`functions`, or give it to compare."
            )
        return first
    if isinstance(problem, str):
        return options.build(problem, makers(), "problem", **settings)
    if isinstance(problem, Problem):
        make = partial(foreign.on_tensors, problem)
    elif hasattr(problem, "evaluate_true"):
        make = partial(foreign.from_botorch, problem)
    else:
        raise InputError(
            "A problem must be a name, a table, a BoTorch test function or a "
            f"gs.problems.Problem(name, function, space), not {problem!r}."
        )
    return options.build("problem", {"problem": _with_noise(make)}, "problem", **settings)


def makers() -> dict[str, Callable[..., Any]]:
    """What makes each built-in problem and suite from its options, by name."""
    return {name: _with_noise(make) for name, make in (PROBLEMS | SUITES).items()}


def _with_noise(make: Callable[..., Any]) -> Callable[..., Any]:
    """The maker of a problem or a suite, with one more option."""

    def noisy(*values: Any, noise: float | None = None, **named: Any) -> Any:
        made = make(*values, **named)
        if noise is not None and isinstance(made, dict):
            return {label: replace(problem, noise=noise) for label, problem in made.items()}
        return made if noise is None else replace(made, noise=noise)

    own = inspect.signature(make).parameters.values()
    extra = inspect.signature(noisy).parameters["noise"]
    noisy.__signature__ = inspect.Signature([*own, extra])  # type: ignore[attr-defined]
    return noisy

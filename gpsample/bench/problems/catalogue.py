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


def _maker_of(problem: Problem) -> Callable[[], Problem]:
    """Return a maker of a `problem` that has no options. `gpsample list` shows its docstring."""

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
    dim = options.whole(dim, "dim")
    objectives = options.whole(objectives, "objectives", least=2)
    return foreign.trade_off("DTLZ2", dim, objectives)


# A maker's parameters are the problem's options, and its docstring is the problem's description.
PROBLEMS: dict[str, Callable[..., Problem]] = {
    **{problem.name: _maker_of(problem) for problem in classics.WITHOUT_OPTIONS},
    "hartmann6": hartmann.hartmann6,
    "additive-hartmann": hartmann.additive_hartmann,
    "gp-prior": gp_prior,
    "levy": classics.levy,
    "peaks": classics.peaks,
    "shekel": classics.shekel,
    "rosenbrock": classics.rosenbrock,
    "ackley": classics.ackley,
    **{problem.name: _maker_of(problem) for problem in thesis.PROBLEMS},
    "branin-currin": _branin_currin,
    "vehicle-safety": _vehicle_safety,
    "dtlz2": _dtlz2,
}


def names() -> list[str]:
    """Return the names of the built-in problems."""
    return list(PROBLEMS)


def get(problem: Any, **settings: Any) -> Problem:
    """Return the `Problem` for a built-in name, a BoTorch test function or a table of results.

    Options go as in `get("shekel", dim=3)` or "shekel:dim=3". Every problem takes `noise`. A
    `Problem` of your own comes back with functions that take tensors of any batch shape.
    """
    if names_a_table(problem) or isinstance(problem, Path) or hasattr(problem, "columns"):
        return from_table(problem, **settings)
    if is_suite(problem):
        return _only_member(problem, suite(problem, **settings))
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


def suite(name: str, **settings: Any) -> Suite:
    """Return the problems of a suite by label, as in `suite("bbob", dim=5)`.

    Every suite takes `noise`.
    """
    suites = {key: _with_noise(make) for key, make in SUITES.items()}
    return options.build(name, suites, "suite", **settings)


def makers() -> dict[str, Callable[..., Any]]:
    """Return what makes each built-in problem and suite from its options, by name."""
    return {name: _with_noise(make) for name, make in (PROBLEMS | SUITES).items()}


def is_suite(text: Any) -> bool:
    """Return whether `text` is the short form of a suite, and not a file's name."""
    return isinstance(text, str) and options.name_in(text) in SUITES and not Path(text).is_file()


def names_a_table(text: Any) -> bool:
    """Return whether `text` is a file's name, perhaps with options as in "runs.xlsx:sheet=2"."""
    if not isinstance(text, str) or text in PROBLEMS:
        return False
    if options.name_in(text) in PROBLEMS | SUITES:  # then what follows is the problem's options
        return Path(text).is_file()
    colons = [place for place, character in enumerate(text) if character == ":"]
    return any(Path(text[:end]).is_file() for end in [*colons, len(text)])


def _only_member(name: str, members: Suite) -> Problem:
    if len(members) > 1:
        raise InputError(
            f"{name} is a suite of {len(members)} problems; choose one with its option "
            "`functions`, or give it to compare."
        )
    return next(iter(members.values()))


def _with_noise(make: Callable[..., Any]) -> Callable[..., Any]:
    """Return the maker of a problem or a suite, with the further option `noise`."""

    def noisy(*values: Any, noise: float | None = None, **named: Any) -> Any:
        made = make(*values, **named)
        if noise is None:
            return made
        if isinstance(made, dict):
            return {label: replace(problem, noise=noise) for label, problem in made.items()}
        return replace(made, noise=noise)

    # Short forms are read by the signature.
    parameters = list(inspect.signature(make).parameters.values())
    parameters.append(inspect.signature(noisy).parameters["noise"])
    noisy.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return noisy

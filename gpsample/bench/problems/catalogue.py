"""The built-in problems by name."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from gpsample.bench.problems import classics, foreign, hartmann, thesis
from gpsample.bench.problems.placing import Placement, placed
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
    "rastrigin": classics.rastrigin,
    "styblinski-tang": classics.styblinski_tang,
    "powell": classics.powell,
    "cosine8": classics.cosine8,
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

    Options go as in `get("shekel", dim=3)` or "shekel:dim=3". A `Problem` of your own comes back
    with functions that take tensors of any batch shape. All but a table take these options:

    - `noise`: The std of normal noise on each objective.
    - `embed`: A number of inputs, among which its own are hidden.
    - `rotate`: Whether to turn it in a random direction, within all the inputs.
    - `shift`: Whether to move it, by up to a quarter of each range.
    - `seed`: That of those three. By default each seed of a comparison places it anew.
    """
    if names_a_table(problem) or isinstance(problem, Path) or hasattr(problem, "columns"):
        if not settings.keys().isdisjoint(Placement._fields):
            raise InputError("A table has values only at its own rows, so it cannot be moved.")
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
    return options.build("problem", {"problem": _with_common_options(make)}, "problem", **settings)


def suite(name: str, **settings: Any) -> Suite:
    """Return the problems of a suite by label, as in `suite("bbob", dim=5)`.

    Every suite takes the options that `get` lists.
    """
    suites = {key: _with_common_options(make) for key, make in SUITES.items()}
    return options.build(name, suites, "suite", **settings)


def makers() -> dict[str, Callable[..., Any]]:
    """Return what makes each built-in problem and suite from its options, by name."""
    return {name: _with_common_options(make) for name, make in (PROBLEMS | SUITES).items()}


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


def _with_common_options(make: Callable[..., Any]) -> Callable[..., Any]:
    """Return the maker of a problem or a suite, with the options that every one has."""
    signature = inspect.signature(make)

    def with_options(
        *values: Any,
        noise: float | None = None,
        embed: int | None = None,
        rotate: bool = False,
        shift: bool = False,
        seed: int | None = None,
        **named: Any,
    ) -> Any:
        placement = Placement.read(embed, rotate, shift)
        if "rotate" in signature.parameters and placement == Placement(rotate=True):
            named["rotate"] = True  # Hartmann6 does that itself, within its `dim` inputs
            placement = Placement()
        if seed is not None and "seed" in signature.parameters:
            named["seed"] = seed
        elif seed is not None and not any(placement):
            raise InputError("seed places a problem, so it needs embed, rotate or shift.")

        def changed(problem: Problem) -> Problem:
            noisy = problem if noise is None else replace(problem, noise=noise)
            return placed(noisy, placement, seed)

        made = make(*values, **named)
        if not isinstance(made, dict):
            return changed(made)
        return {placement.name_of(label): changed(problem) for label, problem in made.items()}

    # Short forms are read by the signature.
    common = [
        parameter
        for name, parameter in inspect.signature(with_options).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and name not in signature.parameters
    ]
    full = inspect.Signature([*signature.parameters.values(), *common])
    with_options.__signature__ = full  # type: ignore[attr-defined]
    return with_options

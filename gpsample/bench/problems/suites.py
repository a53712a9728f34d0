"""Suites of problems by name. In BBOB and the Hartmann set each seed has its own instance."""

import importlib
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch

from gpsample.bench.problems import hartmann
from gpsample.bench.problems.foreign import on_tensors
from gpsample.bench.problems.hundreds import hundreds
from gpsample.bench.problems.off_centre import off_centre
from gpsample.bench.problems.problem import Problem
from gpsample.bench.problems.real_world import real_world
from gpsample.bench.problems.two_level import two_level
from gpsample.core import CPU, limits, options
from gpsample.core.errors import InputError, optional_package, unknown
from gpsample_kernels import Stream

Suite = dict[str, Problem]

_BBOB_FUNCTIONS = 24
_LAST_BBOB_INSTANCE = 2**31 - 1  # ioh takes a 32-bit integer
_UQ_FUNCTIONS = (
    "Franke1+Franke2+McLainS5+Cheng2D+LimNonPoly+Alemazkoor2D+DetteCurved+DetteExp+Ishigami+"
    "Friedman6D+OTLCircuit+Piston+Borehole+RobotArm+Dette8D+WingWeight+GenzCornerPeak(4)+"
    "GenzContinuous(3)+GenzProductPeak(4)+SobolG(4)"
)
_HARTMANNS: dict[str, Callable[[int, int], Problem]] = {  # of the number of inputs and a seed
    "hidden": hartmann.hartmann6,
    "rotated": partial(hartmann.hartmann6, rotate=True),
    "additive": hartmann.shuffled_sum,
}


def bbob(dim: int = 5, functions: int | str = "1-24", instance: int | None = None) -> Suite:
    """The 24 functions of Hansen et al. (2009) on ±5, from ioh. Seed s has instance s + 1.

    Args:
        functions: Which of them, as in "8" or "1+15-19".
        instance: One instance for every seed.
    """
    dim = options.whole(dim, "dim", least=2, most=limits.MOST_INPUTS)
    makers = [partial(_bbob, number, dim) for number in _read_numbers(functions, _BBOB_FUNCTIONS)]
    if instance is None:
        return _by_name(_with_instances(make) for make in makers)
    seed = options.whole(instance, "instance", most=_LAST_BBOB_INSTANCE) - 1
    return _by_name(make(seed) for make in makers)


def uqtestfuns(functions: str = _UQ_FUNCTIONS) -> Suite:
    """Twenty functions of Wicaksono and Hecht (2023), within their inputs' central 99%.

    The ranges of a function that is lowest or highest at their centre are cut short at one end.

    Args:
        functions: Any of that package's, as in "Borehole+SobolG(4)", with the number of inputs
            where that is free.
    """
    return _by_name(_cut_short(published_uq(text)) for text in str(functions).split("+"))


def high_dimensional(dim: int | None = None, functions: str = "hidden+rotated+additive") -> Suite:
    """Hartmann6 hidden, rotated and summed in 20, 100 and 1,000 inputs. The seed places them.

    Args:
        dim: One number of inputs, in place of those three.
        functions: Which of the three kinds.
    """
    sizes = [20, 100, 1000]
    if dim is not None:
        sizes = [options.whole(dim, "dim", least=6, most=limits.MOST_INPUTS)]
    kinds = str(functions).split("+")
    for kind in kinds:
        if kind not in _HARTMANNS:
            raise unknown("high-dimensional function", kind, _HARTMANNS)
    makers = [partial(_hartmann, kind, size) for size in sizes for kind in kinds]
    return _by_name(_with_instances(make) for make in makers)


SUITES: dict[str, Callable[..., Suite]] = {
    "bbob": bbob,
    "uqtestfuns": uqtestfuns,
    "high-dimensional": high_dimensional,
    "two-level": two_level,
    "real-world": real_world,
    "hundreds": hundreds,
}


def published_uq(text: str) -> Problem:
    """Return a function of `uqtestfuns`, such as "SobolG(4)", on all its inputs' central 99%."""
    package = optional_package("uqtestfuns", "suites")
    name, _, size = text.strip().rstrip(")").partition("(")
    classes = [member for member in dir(package) if member[0].isupper()]
    if name not in classes:
        raise unknown("function of uqtestfuns", name, classes)
    dim = options.whole(options.literal(size), "A size") if size else None
    function = _Uq(name, dim)
    try:
        marginals = _native(function).prob_input.marginals
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"uqtestfuns cannot make {text}: {error}") from None
    bounds = [tuple(marginal.icdf(np.array([0.005, 0.995])).tolist()) for marginal in marginals]
    return Problem(text.strip(), function, bounds)


def _by_name(problems: Iterable[Problem]) -> Suite:
    return {problem.name: on_tensors(problem) for problem in problems}


def _with_instances(of_seed: Callable[[int], Problem]) -> Problem:
    """Return the problem of seed 0, for which a comparison takes that of each run's own seed."""
    return replace(of_seed(0), instance=of_seed)


def _read_numbers(given: int | str, most: int) -> list[int]:
    """Return the numbers that a text such as "1+15-19" lists."""
    refusal = f"functions must be numbers from 1 to {most}, as in 8 or 1+15-19, not {given!r}."
    numbers: list[int] = []
    for part in str(given).split("+"):
        ends = re.fullmatch(r"(\d+)(?:-(\d+))?", part)
        if ends is None:
            raise InputError(refusal)
        first = int(ends[1])
        last = int(ends[2] or first)
        if not 1 <= first <= last <= most:
            raise InputError(refusal)
        numbers += range(first, last + 1)
    return numbers


def _hartmann(kind: str, dim: int, seed: int) -> Problem:
    return replace(_HARTMANNS[kind](dim, seed), name=f"{kind} ({dim}D)")


def _bbob(number: int, dim: int, seed: int) -> Problem:
    function = _Bbob(number, dim, instance=seed % _LAST_BBOB_INSTANCE + 1)
    native = _native(function)
    return Problem(
        f"f{number} {native.meta_data.name} ({dim}D)",
        function,
        space=[(-5, 5)] * dim,
        optimum=native.optimum.y,
        optimizers=(tuple(native.optimum.x.tolist()),),
        precision=0.01,  # the optimum is an arbitrary offset, of which a share would mean nothing
    )


def _cut_short(problem: Problem) -> Problem:
    """Return `problem`, with another centre if that is the lowest or highest of 257 points."""
    space = problem.space
    unit = Stream.from_seeds(torch.tensor(0, device=CPU)).uniform(257, space.dim)
    unit[0] = 0.5
    at_centre, *elsewhere = problem.function(space.from_unit(unit))
    if np.nanmin(elsewhere) < at_centre < np.nanmax(elsewhere):
        return problem
    bounds = []
    for entry, share in zip(space.inputs.values(), off_centre(space.dim), strict=True):
        cut = 2 * share * (entry.high - entry.low)  # which moves the centre by that share
        bounds.append((entry.low + max(cut, 0), entry.high + min(cut, 0)))
    return replace(problem, space=bounds)


@dataclass(frozen=True)
class _Function:
    """Only names another package's function, so that it can be pickled and can key stored runs."""

    def make(self) -> Any:
        """Return that package's own object."""
        raise NotImplementedError

    def __call__(self, x: Any) -> Any:
        return np.reshape(_native(self)(np.array(x.tolist())), len(x))


@dataclass(frozen=True)
class _Bbob(_Function):
    number: int
    dim: int
    instance: int

    def make(self) -> Any:
        return optional_package("ioh", "suites").get_problem(self.number, self.instance, self.dim)


@dataclass(frozen=True)
class _Uq(_Function):
    name: str
    dim: int | None

    def make(self) -> Any:
        kind = getattr(importlib.import_module("uqtestfuns"), self.name)
        return kind() if self.dim is None else kind(self.dim)


@lru_cache(maxsize=2048)
def _native(function: _Function) -> Any:
    return function.make()

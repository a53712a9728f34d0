"""A problem with curves or derived numbers, reduced to the plain numbers that metrics judge."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial

from torch import Tensor

from gpsample.bench.comparison.plan import Plan
from gpsample.bench.comparison.simulation import Simulation
from gpsample.bench.problems.foreign import curves_of
from gpsample.bench.problems.problem import Problem
from gpsample.core import InputError
from gpsample.engine.data.quantities import Quantity
from gpsample.engine.data.sampled import Sampled
from gpsample.outputs.derived import Derived, require_plain
from gpsample.outputs.quantities import derived_quantities
from gpsample.outputs.scope import Scope, columns_of
from gpsample_kernels import Stream


def needs_reducing(problem: Problem, plan: Plan) -> bool:
    """Return whether any of the outputs of `problem` under this `plan` is not a plain number."""
    return bool(plan.all_derived or curves_of(problem))


def simulation_of(problem: Problem, plan: Plan) -> Simulation:
    """Return what runs `problem` under this `plan`. Its own `problem` is of plain numbers."""
    if not needs_reducing(problem, plan):
        return Simulation(problem)
    _require_numbers(problem, plan)
    require_plain(problem.space, plan.gradients)
    reducer = Reducer(problem, plan.all_derived)
    derived = {quantity.name: quantity for quantity in derived_quantities(reducer.derived)}
    return ReducedSimulation(
        problem=_reduced_problem(reducer, plan),
        reducer=reducer,
        quantities={**derived, **curves_of(problem)},
    )


@dataclass(frozen=True, eq=False)
class Reducer:
    """Works out plain numbers from the `original` problem: each output's mean, and the derived."""

    original: Problem
    derived: Derived

    def outputs(self, x: Tensor) -> dict[str, Sampled]:
        """Return the original outputs [..., p] at `x` [..., d], without noise."""
        batch = x.shape[:-1]
        return {
            name: Sampled(values.reshape(*batch, -1), shape=tuple(values.shape[len(batch) :]))
            for name, values in self.original.exactly(x).items()
        }

    def reduce(self, outputs: dict[str, Sampled], x: Tensor) -> tuple[dict[str, Tensor], list[str]]:
        """Return the numbers [...] of `outputs` at `x`, and which outputs the derived ones read."""
        scope = Scope(outputs, columns_of(self.original.space.names, x))
        numbers = {name: output.values.nanmean(-1) for name, output in outputs.items()}
        numbers.update(self.derived.each(scope))
        return numbers, list(scope.read)

    def numbers(self, x: Tensor) -> dict[str, Tensor]:
        """Return every number [...] at `x` [..., d], without noise."""
        numbers, _ = self.reduce(self.outputs(x), x)
        return numbers

    def number(self, name: str, x: Tensor) -> Tensor:
        """Return the number `name` [...] at `x` [..., d], without noise."""
        return self.numbers(x)[name]


@dataclass(frozen=True, eq=False)
class ReducedProblem(Problem):
    """The problem of a `reducer`'s numbers, whose `function` is the one that the goal is about.

    The original `optimum` is taken to be that number's.
    """

    reducer: Reducer = field(kw_only=True)

    def exactly(self, x: Tensor) -> dict[str, Tensor]:
        return self.reducer.numbers(x)


@dataclass(frozen=True, eq=False)
class ReducedSimulation(Simulation):
    """Runs a problem that has these `quantities`. Its noise is on each value of the output "y"."""

    reducer: Reducer
    quantities: Mapping[str, Quantity]

    has_sources = True

    def quantity(self, name: str) -> Quantity:
        return self.quantities.get(name, Quantity(name))

    def exact_values(self, name: str, x: Tensor) -> Tensor:
        outputs = self.reducer.outputs(x)
        return outputs[name].values if name in outputs else super().exact_values(name, x)

    def run(
        self, x: Tensor, noise: Stream, first: int, modelled: Sequence[str]
    ) -> tuple[dict[str, Tensor], dict[str, Sampled]]:
        outputs = self.reducer.outputs(x)
        if self.problem.noise:
            y = outputs["y"].values
            draws = noise.normal(first + y.shape[1], y.shape[2])[:, first:]
            outputs["y"] = outputs["y"]._replace(values=y + self.problem.noise * draws)
        numbers, read = self.reducer.reduce(outputs, x)
        curves = [name for name in modelled if self.quantity(name).shape]
        return numbers, {name: outputs[name] for name in read + curves}


def _require_numbers(problem: Problem, plan: Plan) -> None:
    """Refuse a curve that is constrained, or that the goal would rank the samples by."""
    numbers = set(problem.limits)
    if not plan.goal.learns_outputs:
        numbers.update(plan.goal.outputs or ["y"])
    for name, curve in curves_of(problem).items():
        if name in numbers:
            raise InputError(
                f"{problem.name} must map [m, {problem.space.dim}] inputs to [m] numbers, but its "
                f"{name!r} has shape {list(curve.shape)} at each; make a number of it with "
                "derived=."
            )


def _reduced_problem(reducer: Reducer, plan: Plan) -> ReducedProblem:
    goal = plan.goal
    objectives = None
    if len(goal.senses) > 1:
        objectives = {name: partial(reducer.number, name) for name in goal.outputs[1:]}
    unchanged = {
        entry.name: getattr(reducer.original, entry.name)
        for entry in fields(Problem)
        if entry.init and entry.name not in ("function", "objectives")
    }
    return ReducedProblem(
        function=partial(reducer.number, goal.output or "y"),
        objectives=objectives,
        reducer=reducer,
        **unchanged,
    )

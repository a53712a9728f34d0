"""A problem with arrays or derived numbers, as the problem of plain numbers that metrics judge."""

from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, cast

from torch import Tensor

from gpsample.bench.comparison.plan import Plan
from gpsample.bench.problems.foreign import arrays_of
from gpsample.bench.problems.problem import Problem
from gpsample.core import InputError
from gpsample.engine.data.sampled import Sampled
from gpsample.engine.search.scene import Scene
from gpsample.outputs.composite import Composite
from gpsample.outputs.derived import Derived, require_plain
from gpsample.outputs.scope import Scope, columns_of
from gpsample_kernels import Stream

_TESTED = 2**19  # values of one seed's curves


@dataclass(frozen=True, eq=False)
class Reduced(Problem):
    """The `whole` problem's derived numbers and its arrays' means. `function` is the goal's.

    Its `optimum` is taken to be that number's, and its `noise` is on each value of "y".
    """

    whole: Any = None
    derived: Derived = field(default_factory=Derived)
    curves: tuple[str, ...] = ()

    @classmethod
    def of(cls, problem: Problem, plan: Plan) -> Problem:
        """That of `problem` under the `plan`; or `problem` itself, if it is of plain numbers."""
        derived, curves = plan.all_derived, arrays_of(problem)
        numbers = [
            *problem.limits,
            *(() if plan.goal.learns_outputs else plan.goal.outputs or ["y"]),
        ]
        for name in {*numbers} & {*curves}:
            raise InputError(
                f"{problem.name} must map [m, {problem.space.dim}] inputs to [m] numbers, but its "
                f"{name!r} has shape {[*curves[name]]} at each; make a number of it with derived=."
            )
        if not (derived or curves):
            return problem
        require_plain(problem.space, plan.gradients)
        own = {f.name: getattr(problem, f.name) for f in fields(Problem) if f.init}
        own["function"] = partial(_number, problem, derived, plan.goal.output or "y")
        own["objectives"] = (
            {n: partial(_number, problem, derived, n) for n in plan.goal.outputs[1:]}
            if len(plan.goal.senses) > 1
            else None
        )
        return cls(**own, whole=problem, derived=derived, curves=(*curves,))

    def is_curve(self, name: str) -> bool:
        """Whether the output is an array."""
        return name in self.curves

    def exactly(self, x: Tensor) -> dict[str, Tensor]:
        return _numbers(self.whole, self.derived, _sampled(self.whole, x), x)[0]

    def run(
        self, x: Tensor, stream: Stream, rows: tuple[str, ...], first: int
    ) -> tuple[dict[str, Tensor], dict[str, Sampled]]:
        """The noisy numbers [b, q] at `x` [b, q, d], and the outputs [b, q, p] behind the `rows`.

        The points take the noise of the `stream` from its `first` point on.
        """
        outputs = _sampled(self.whole, x)
        if self.noise:
            y = outputs["y"].values
            draws = stream.normal(first + y.shape[1], y.shape[2])[:, first:]
            outputs["y"] = outputs["y"]._replace(values=y + self.noise * draws)
        numbers, read = _numbers(self.whole, self.derived, outputs, x)
        read += [name for name in rows if name in self.curves]
        return numbers, {name: outputs[name] for name in read}

    def predicted(self, scene: Scene, unit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and std [b, v] of the goal's curve at some of `unit`, and the truth [v]."""
        model, name = cast(Composite, scene.model), scene.rules.target.name
        basis, rows = model.reduction.place_of(name)
        unit = self.space.snap(unit[:: max(1, len(unit) * basis.centre.shape[-1] // _TESTED)])
        truth = _sampled(self.whole, self.space.from_unit(unit))[name].values.flatten()
        components = (own.movedim(0, -1) for own in model.inner[rows].in_cube.predict(unit))
        mean, std = (
            own.flatten(1)[:, truth.isfinite()] for own in basis.only(name).moments(*components)
        )
        return mean, std, truth[truth.isfinite()]


def _sampled(problem: Problem, x: Tensor) -> dict[str, Sampled]:
    outputs, lead = problem.exactly(x), x.ndim - 1
    return {
        k: Sampled(y.reshape(*x.shape[:-1], -1), (*y.shape[lead:],)) for k, y in outputs.items()
    }


def _numbers(
    problem: Problem, derived: Derived, outputs: dict[str, Sampled], x: Tensor
) -> tuple[dict[str, Tensor], list[str]]:
    """Each number or mean [...] by name, and the outputs that the derived ones read."""
    scope = Scope(outputs, columns_of(problem.space.names, x))
    return {k: y.values.nanmean(-1) for k, y in outputs.items()} | dict(derived.each(scope)), [
        *scope.read
    ]


def _number(problem: Problem, derived: Derived, name: str, x: Tensor) -> Tensor:
    return _numbers(problem, derived, _sampled(problem, x), x)[0][name]

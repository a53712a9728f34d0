"""Numbers that follow from the outputs: a peak, an integral, a ratio, or any torch function.

Each is worked out alike for one run's results, and for many draws of the outputs' models.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from gpsample.core import InputError, unknown
from gpsample.core.curve import CurveError
from gpsample.engine.data.quantities import PARTS
from gpsample.engine.data.sampled import Sampled
from gpsample.engine.goal import Goal
from gpsample.space import formulas
from gpsample.space.formulas import Formula
from gpsample.space.space import Space

_REDUCTIONS: dict[str, Callable[[Sampled], Tensor]] = {
    "max": lambda y: y.values.amax(-1),
    "min": lambda y: y.values.amin(-1),
    "sum": lambda y: y.values.sum(-1),
    "last": lambda y: y.values[..., -1],
    "argmax": lambda y: _peak(y.values, y.places),
    "argmin": lambda y: _peak(-y.values, y.places),
    "integral": lambda y: torch.trapezoid(y.values, y.places),
    "mean": lambda y: _average(y.values, y),
    "rms": lambda y: _average(y.values.abs().square(), y).sqrt(),
}
_OF_COMPLEX = {"real": torch.real, "imag": lambda z: (z + 0j).imag, "angle": torch.angle}
_ARITIES = formulas.ARITIES | dict.fromkeys({*_REDUCTIONS, *_OF_COMPLEX} - {"max", "min"}, 1)
_ARITIES["at"] = 2


class MissingError(InputError):
    """A run lacks an output that a derived number needs."""


@dataclass(frozen=True, eq=False)
class Scope:
    """What a derived number may read by name, at points with the batch shape `...`.

    Attributes:
        others: The inputs, and the numbers derived so far.
        read: The outputs that have been asked for, in order.
    """

    outputs: Mapping[str, Sampled]
    others: Mapping[str, Sampled] = field(default_factory=dict)
    read: dict[str, None] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Sampled:
        if name in self.outputs and name in self.others:
            raise InputError(
                f"{name!r} is an output and an input too; rename one to derive from it."
            )
        if name in self.outputs:
            self.read[name] = None
            return self.outputs[name]
        if name + PARTS[0] in self.outputs:
            real, imaginary = (self[name + part] for part in PARTS)
            return real._replace(values=torch.complex(real.values, imaginary.values))
        if name not in self.others:
            raise MissingError(unknown("output", name, self.outputs))
        return self.others[name]


Derivation = Callable[[Scope], Tensor]


@dataclass(frozen=True, eq=False)
class Derived:
    """A question's derived numbers by name, and how the outputs that they read are modelled.

    Attributes:
        joint: Groups of outputs that share one reduced basis.
        axes: By output, the places at which curves with axes of their own are wanted.
    """

    functions: Mapping[str, Derivation] = field(default_factory=dict)
    joint: tuple[tuple[str, ...], ...] = ()
    axes: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, derived: Mapping[str, Any] | None, joint: Iterable[Any] = ()) -> "Derived":
        """From formulas or functions by name, and one list of `joint` outputs or several."""
        if not isinstance(derived := derived or {}, Mapping):
            raise InputError(
                f'derived must be a dict such as {{"peak": "max(y)"}}, not {derived!r}.'
            )
        functions = dict[str, Derivation]()
        for name, own in derived.items():
            if not (isinstance(name, str) and (isinstance(own, str) or callable(own))):
                raise InputError(
                    f"The derived {name!r} must be a formula or a function, not {own!r}."
                )
            text = isinstance(own, str)
            functions[name] = (
                _Text(name, Formula.read(own, _ARITIES)) if text else _OwnFunction(name, own)
            )
        _require_order(functions)
        listed = [joint] if isinstance(joint, str) else [*joint]
        listed = [listed] if listed and all(isinstance(own, str) for own in listed) else listed
        names = [name for group in listed for name in group]
        if len({*names}) < len(names) or any(isinstance(g, str) or len(g) < 2 for g in listed):
            raise InputError(f"joint must list two or more outputs, each once, not {joint!r}.")
        return cls(functions, (*map(tuple, listed),))

    def __bool__(self) -> bool:
        return bool(self.functions or self.joint)

    def with_those_of(self, goal: Goal) -> "Derived":
        """Return these numbers, and after them any that the `goal` works out for itself."""
        theirs = derived_by(goal)
        clashes = [name for name in theirs.functions if name in self.functions]
        if clashes:
            raise InputError(
                f"The goal has a number {clashes[0]!r} of its own; rename the derived one."
            )
        return Derived(
            functions={**self.functions, **theirs.functions},
            joint=self.joint + theirs.joint,
            axes={**self.axes, **theirs.axes},
        )

    def each(self, scope: Scope) -> Iterator[tuple[str, Tensor]]:
        """The numbers [...] in order. Each may use those before it."""
        known = dict(scope.others)
        scope = replace(scope, others=known)
        for name, function in self.functions.items():
            value = function(scope)
            yield name, value
            known[name] = Sampled(value[..., None])

    def sources(self, scope: Scope) -> list[str]:
        """The outputs that they read or that are `joint`, going by a trial in this `scope`."""
        dict(self.each(scope))
        for name in (name for group in self.joint for name in group):
            scope[name]
        return [*scope.read]

    @property
    def sole_source(self) -> str | None:
        """The only name that the formulas or the measurements read, if there is just one."""
        names = {name for own in self.functions.values() for name in getattr(own, "names", ())}
        return next(iter(names)) if len(names := names - {*self.functions}) == 1 else None


@runtime_checkable
class DerivingGoal(Protocol):
    """A goal that works out numbers from the simulator's outputs, such as a misfit."""

    @property
    def derived(self) -> Derived:
        """Those numbers."""


def derived_by(goal: Goal) -> Derived:
    """Return the numbers that the `goal` derives, which for most goals are none."""
    return goal.derived if isinstance(goal, DerivingGoal) else Derived()


def _require_order(functions: Mapping[str, Derivation]) -> None:
    """Refuse formulas that form a cycle, or that use a number which is declared after them."""
    uses = {
        name: [used for used in getattr(function, "names", ()) if used in functions]
        for name, function in functions.items()
    }
    try:
        TopologicalSorter(uses).prepare()
    except CycleError as error:
        cycle = formulas.brief(" → ".join(reversed(error.args[1])))
        raise InputError(
            f"The derived numbers use each other in a cycle, {cycle}; if one of those names is "
            "an output's, give the derived number another."
        ) from None
    earlier = set[str]()
    for name, used in uses.items():
        if later := [other for other in used if other not in earlier]:
            raise InputError(f"The derived {name!r} uses {later[0]!r}, so declare that before it.")
        earlier.add(name)


def require_plain(space: Space, gradients: bool = False) -> None:
    """Refuse what a reduced basis cannot take."""
    if gradients or space.fidelity is not None:
        raise InputError(
            "Curves, derived numbers and gs.Match cannot go with "
            f"{'gradients' if gradients else 'a Fidelity'}; "
            "have the simulator return the number that you need."
        )


def columns_of(names: Iterable[str], x: Tensor) -> dict[str, Sampled]:
    """The inputs `x` [..., d] by name, for a `Scope`."""
    return dict(zip(names, map(Sampled, x.split(1, -1)), strict=True))


@dataclass(frozen=True)
class _Text:
    """A formula, in which arithmetic goes place by place and a reduction makes a number."""

    name: str
    formula: Formula

    def __post_init__(self) -> None:
        if not self.names:
            raise InputError(f"The formula of {self.name!r} names no output.")

    @property
    def names(self) -> list[str]:
        return self.formula.names

    def __call__(self, scope: Scope) -> Tensor:
        def leaf(step: float | str) -> Sampled:
            # A constant keeps its value on the host too, as a place for `at`.
            return scope[step] if isinstance(step, str) else _constant(step, scope[self.names[0]])

        try:
            found = self.formula.fold(leaf, self._apply)
        except RuntimeError as error:
            raise InputError(f"Cannot work out {self.name!r}: {error}") from None
        return _number(self.name, found.shaped, found.shape)

    def _apply(self, operation: str, parts: list[Sampled]) -> Sampled:
        first, curves = parts[0], [part for part in parts if part.shape]
        if operation == "negative" and not first.shape and first.axis is not None:
            return _constant(-first.axis.item(), first)
        if operation == "at":
            if parts[1].shape or parts[1].axis is None or not first.shape:
                raise InputError(f"In {self.name!r}, at takes a curve and a number: at(y, 0.5).")
            own = np.arange(float(first.values.shape[-1])) if first.axis is None else first.axis
            return Sampled(first._replace(axis=own).at(parts[1].axis, self.names[0]))
        if operation in _REDUCTIONS and len(parts) == 1:
            if not curves:
                raise CurveError(f"In {self.name!r}, {operation} needs a curve, but got a number.")
            if operation == "integral" and first.axis is None:
                raise InputError(f"The integral in {self.name!r} needs a gs.Curve; or use sum.")
            return Sampled(_REDUCTIONS[operation](first)[..., None])
        for other in curves[1:]:
            if other.shape != curves[0].shape or not np.array_equal(other.axis, curves[0].axis):  # type: ignore[arg-type]
                raise CurveError(f"{self.name!r} combines curves whose axes or lengths differ.")
        values = (formulas.OPERATIONS | _OF_COMPLEX)[operation](*(part.values for part in parts))
        return curves[0]._replace(values=values) if curves else Sampled(values)


@dataclass(frozen=True)
class _OwnFunction:
    """A user's function of one run's outputs, which `torch.vmap` applies to many."""

    name: str
    function: Callable[[Mapping[str, Tensor]], Any]

    def __call__(self, scope: Scope) -> Tensor:
        def of_one(*rows: dict[str, Tensor]) -> Tensor:
            outputs, others = (
                {name: known[name]._replace(values=values) for name, values in row.items()}
                for known, row in zip(both, rows, strict=True)
            )
            found = self.function(_OneRun(Scope(outputs, others, scope.read)))
            return _number(self.name, found, found.squeeze().shape).reshape(())

        both = scope.outputs, scope.others
        batch = torch.broadcast_shapes(*(y.values.shape[:-1] for own in both for y in own.values()))
        flat = (
            {k: y.values.expand(*batch, -1).reshape(batch.numel(), -1) for k, y in own.items()}
            for own in both
        )
        try:
            return torch.vmap(of_one)(*flat).view(batch).double()
        except InputError:
            raise
        except Exception as fault:  # whatever a user's function makes of it
            raise InputError(
                f"The derived {self.name!r} must make one number of a run's outputs in torch "
                "alone, "
                f"with no if on their values, but it failed with {type(fault).__name__}: {fault}"
            ) from None


@dataclass(frozen=True, eq=False)
class _OneRun(Mapping[str, Tensor]):
    """The outputs by name. It also answers to an input's name, and to "name.axis"."""

    scope: Scope

    def __getitem__(self, name: str) -> Tensor:
        if name.endswith(".axis") and name not in self.scope.outputs:
            return self.scope[name.removesuffix(".axis")].places
        return self.scope[name].shaped

    def __iter__(self) -> Iterator[str]:
        return iter(self.scope.outputs)

    def __len__(self) -> int:
        return len(self.scope.outputs)


def _constant(value: float, like: Sampled) -> Sampled:
    return Sampled(like.values.real.new_full((1,), value), (), np.array([value]))


def _number(name: str, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    if shape or values.is_complex():
        kind = "complex; take its abs" if not shape else "a curve; reduce it, as max(y) does"
        raise InputError(f"The derived {name!r} must be one real number, but it is {kind}.")
    return values


def _average(values: Tensor, on: Sampled) -> Tensor:
    """Over the axis, so that it does not depend on where a solver puts its steps."""
    if on.axis is None or on.axis[0] == on.axis[-1]:
        return values.mean(-1)
    return torch.trapezoid(values, on.places) / (on.axis[-1] - on.axis[0])


def _peak(values: Tensor, places: Tensor) -> Tensor:
    """The top of the parabola through the largest value and its neighbours, which has a slope."""
    top = values.argmax(-1, keepdim=True)
    near = (top + torch.arange(-1, 2, device=top.device)).clamp(0, len(places) - 1)
    (a, b, c), (f, g, h) = places[near].unbind(-1), values.gather(-1, near).unbind(-1)
    left, right = (b - a) * (g - h), (c - b) * (g - f)
    shift = ((c - b) * right - (b - a) * left) / (2 * (left + right)).clamp_min(1e-300)
    return b + shift + 0 * values.sum(-1)  # a gap anywhere leaves it unknown

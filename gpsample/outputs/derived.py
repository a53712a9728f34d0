"""Numbers that follow from the outputs: a peak, an integral, a ratio, or any torch function.

Each is worked out alike for one run's results, and for many draws of the outputs' models.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any, Protocol, runtime_checkable

from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.data.sampled import Sampled
from gpsample.engine.goal import Goal
from gpsample.outputs.by_formula import derivation_by_formula
from gpsample.outputs.by_function import derivation_by_function
from gpsample.outputs.scope import Derivation, Scope
from gpsample.space.grammar import brief
from gpsample.space.space import Space


@dataclass(frozen=True, eq=False)
class Derived:
    """A question's derived numbers, and how the outputs that they read are modelled.

    It is false if it has neither `functions` nor `joint` outputs.

    Attributes:
        functions: By name, how each number is worked out. Each may use those before it.
        joint: Groups of outputs that share one reduced basis.
        axes: By output, the places at which curves with axes of their own are wanted.
    """

    functions: Mapping[str, Derivation] = field(default_factory=dict)
    joint: tuple[tuple[str, ...], ...] = ()
    axes: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, derived: Mapping[str, Any] | None, joint: Iterable[Any] = ()) -> "Derived":
        """Return the numbers that a user has stated.

        Args:
            derived: Formulas or functions by name.
            joint: One list of outputs that share a basis, or several such lists.
        """
        stated = derived or {}
        if not isinstance(stated, Mapping):
            raise InputError(
                f'derived must be a dict such as {{"peak": "max(y)"}}, not {stated!r}.'
            )
        functions = {name: _read_derivation(name, given) for name, given in stated.items()}
        _require_order(functions)
        return cls(functions, joint=_read_joint(joint))

    def __bool__(self) -> bool:
        return bool(self.functions or self.joint)

    @property
    def joint_outputs(self) -> list[str]:
        """The outputs of all the `joint` groups."""
        return [name for group in self.joint for name in group]

    @property
    def sole_source(self) -> str | None:
        """The only name that the formulas or the measurements read, if there is just one."""
        names = {name for function in self.functions.values() for name in _names_in(function)}
        sources = names - self.functions.keys()
        return sources.pop() if len(sources) == 1 else None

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
        """Yield each number's name and its values [...] in `scope`, in their order."""
        readable = dict(scope.others)
        scope = replace(scope, others=readable)
        for name, function in self.functions.items():
            values = function(scope)
            yield name, values
            readable[name] = Sampled(values[..., None])

    def read_joint_outputs(self, scope: Scope) -> None:
        """Have `scope` count the `joint` outputs as read, or raise for one that it lacks."""
        for name in self.joint_outputs:
            _ = scope[name]

    def sources(self, scope: Scope) -> list[str]:
        """Return the outputs that the numbers read or that are `joint`, by a trial in `scope`."""
        for _ in self.each(scope):
            pass
        self.read_joint_outputs(scope)
        return list(scope.read)


@runtime_checkable
class DerivingGoal(Protocol):
    """A goal that works out numbers from the simulator's outputs, such as a misfit."""

    @property
    def derived(self) -> Derived:
        """Those numbers."""


def derived_by(goal: Goal) -> Derived:
    """Return the numbers that the `goal` derives, which for most goals are none."""
    return goal.derived if isinstance(goal, DerivingGoal) else Derived()


def require_plain(space: Space, gradients: bool = False) -> None:
    """Refuse `gradients` and a space with a fidelity, which a reduced basis cannot take."""
    if gradients or space.fidelity is not None:
        unsupported = "gradients" if gradients else "a Fidelity"
        raise InputError(
            f"Curves, derived numbers and gs.Match cannot go with {unsupported}; have the "
            "simulator return the number that you need."
        )


def _read_derivation(name: Any, given: Any) -> Derivation:
    if isinstance(name, str) and isinstance(given, str):
        return derivation_by_formula(name, given)
    if isinstance(name, str) and callable(given):
        return derivation_by_function(name, given)
    raise InputError(f"The derived {name!r} must be a formula or a function, not {given!r}.")


def _read_joint(joint: Iterable[Any]) -> tuple[tuple[str, ...], ...]:
    groups = [joint] if isinstance(joint, str) else list(joint)
    if groups and all(isinstance(group, str) for group in groups):  # they are a single group
        groups = [groups]
    names = [name for group in groups for name in group]
    has_repeats = len(set(names)) < len(names)
    if has_repeats or any(isinstance(group, str) or len(group) < 2 for group in groups):
        raise InputError(f"joint must list two or more outputs, each once, not {joint!r}.")
    return tuple(tuple(group) for group in groups)


def _names_in(function: Derivation) -> Iterable[str]:
    """The names that it reads. Of a user's function none are known until it has run."""
    return getattr(function, "names", ())


def _require_order(functions: Mapping[str, Derivation]) -> None:
    """Refuse formulas that form a cycle, or that use a number which is declared after them."""
    uses = {
        name: [used for used in _names_in(function) if used in functions]
        for name, function in functions.items()
    }
    try:
        TopologicalSorter(uses).prepare()
    except CycleError as error:
        cycle = brief(" → ".join(reversed(error.args[1])))
        raise InputError(
            f"The derived numbers use each other in a cycle, {cycle}; if one of those names is "
            "an output's, give the derived number another."
        ) from None
    earlier: set[str] = set()
    for name, used in uses.items():
        later = [other for other in used if other not in earlier]
        if later:
            raise InputError(f"The derived {name!r} uses {later[0]!r}, so declare that before it.")
        earlier.add(name)

"""Refusing the questions that have no meaning with scatter, or without it."""

from collections.abc import Mapping, Sequence

from gpsample.core import InputError
from gpsample.engine.goal import Goal
from gpsample.space.scatter.joint import Scatter


def chances_of(stated: Mapping[str, set[float | None]]) -> dict[str, float]:
    """By quantity, the probability that all its constraints state, for those that state one."""
    for name in (name for name, own in stated.items() if len(own) > 1):
        raise InputError(
            f"The constraints on {name!r} have different probabilities; give both limits in one, "
            "or name a copy of it in derived=."
        )
    return {name: chance for name, (chance,) in stated.items() if chance is not None}


def require_sound(
    scatter: Scatter | None, goal: Goal, chances: Mapping[str, float], exact: Sequence[str]
) -> None:
    """Raise an `InputError` unless the `goal` and the constraints suit the inputs' `scatter`."""
    name, chooses = type(goal).__name__, getattr(goal, "chooses", bool(goal.senses) or None)
    if scatter is None:
        if asked := goal.needs_scatter or "probability=" * bool(chances):
            raise InputError(f"{asked} needs an input that scatters: gs.Random, or one with a std.")
        return
    if goal.scattered_answer is None:
        raise InputError(f"The goal {name} cannot allow for inputs that scatter; fix them.")
    for rule in exact:
        raise InputError(
            f"Inputs that scatter cannot keep to the exact rule {rule}; work one of its inputs out "
            "in the simulator."
        )
    if chooses and scatter.designs is None:
        raise InputError(f"{name} has no input to choose; give one a range, or use gs.Reliability.")
    if chooses is False and scatter.designs is not None:
        free = scatter.designs.names[scatter.designs.free[0]]
        raise InputError(
            f"{name} is of one design, but {free!r} has a range; give it equal bounds or make it "
            "gs.Random, or use gs.MaximizeYield to choose it."
        )
    if chances and not goal.senses and chooses is not True:
        raise InputError(f"probability= limits a design that is chosen, and {name} chooses none.")

"""Refusing the questions that have no meaning with scatter, or without it."""

from collections.abc import Mapping, Sequence

from gpsample.core import InputError
from gpsample.engine.goal import Goal
from gpsample.space.scatter.joint import Scatter


def chances_of(stated: Mapping[str, set[float | None]]) -> dict[str, float]:
    """Return by quantity the probability that all its constraints state, if they state one."""
    chances = {}
    for name, probabilities in stated.items():
        if len(probabilities) > 1:
            raise InputError(
                f"The constraints on {name!r} have different probabilities; give both limits in "
                "one, or name a copy of it in derived=."
            )
        (probability,) = probabilities
        if probability is not None:
            chances[name] = probability
    return chances


def require_sound(
    scatter: Scatter | None, goal: Goal, chances: Mapping[str, float], exact: Sequence[str]
) -> None:
    """Raise an `InputError` unless the `goal` and the constraints suit the inputs' `scatter`.

    Args:
        chances: By quantity, the probability with which its constraint must hold.
        exact: The texts of the rules that must hold exactly.
    """
    if scatter is None:
        if goal.needs_scatter or chances:
            asked = goal.needs_scatter or "probability="
            raise InputError(f"{asked} needs an input that scatters: gs.Random, or one with a std.")
        return
    name = type(goal).__name__
    if goal.scattered_answer is None:
        raise InputError(f"The goal {name} cannot allow for inputs that scatter; fix them.")
    if exact:
        raise InputError(
            f"Inputs that scatter cannot keep to the exact rule {exact[0]}; work one of its inputs "
            "out in the simulator."
        )
    chooses = _chooses_design(goal)
    if chooses and scatter.designs is None:
        raise InputError(f"{name} has no input to choose; give one a range, or use gs.Reliability.")
    if chooses is False and scatter.designs is not None:
        free = scatter.designs.names[scatter.designs.free[0]]
        raise InputError(
            f"{name} is of one design, but {free!r} has a range; give it equal bounds or make it "
            "gs.Random, or use gs.MaximizeYield to choose it."
        )
    if chances and not goal.senses and not chooses:
        raise InputError(f"probability= limits a design that is chosen, and {name} chooses none.")


def _chooses_design(goal: Goal) -> bool | None:
    """True if the `goal` chooses a design, false if it is about one, and None if either will do."""
    return getattr(goal, "chooses", True if goal.senses else None)

"""The arguments that make a stored study again."""

import contextlib
from pathlib import Path
from typing import Any

from gpsample.core.errors import InputError
from gpsample.space.constraints import Constraint
from gpsample.study.storage import database, indices, settings

_ALWAYS_STORED = ("space", "goal", "strategy", "constraints", "seed", "surrogate", "refit")


def stored_arguments(path: str | Path, given: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return the arguments of the study in `path` with those `given` on top, and those lacking.

    A user's function is not stored, but its values are. They stand in for it, as an output.
    """
    file = database.locate(path)
    stored, _ = database.read(file)
    if not stored:
        raise InputError(f"There is no study at {file}.")

    encoded = {name: stored[name] for name in _ALWAYS_STORED if name not in given}
    if "derived" not in given:
        encoded["derived"] = stored.get("derived")
    arguments = {}
    lacking = []
    for name, data in encoded.items():
        try:
            arguments[name] = settings.decode(data)
        except settings.NotStoredError:
            lacking.append(name)

    if "goal" in lacking:
        arguments["goal"] = _goal_on_output(stored["goal"], file)
    if "constraints" in lacking:
        arguments["constraints"] = _constraints_on_outputs(stored)
    if "derived" in lacking:
        arguments["derived"] = None
    arguments["joint"] = stored.get("joint", ())
    arguments["by_row"] = stored.get("by_row", False)
    if stored.get("candidates") is not None:
        space = settings.decode(stored["space"])
        arguments["candidates"] = indices.points_from(stored["candidates"]["x"], space)
    return arguments | given, sorted(lacking)


def _goal_on_output(data: dict[str, Any], file: Path) -> Any:
    """The stored goal, with an output in place of its function."""
    if "own" in data:
        raise InputError(f"{file} has a goal of your own, {data['own']}; give it as goal=.")
    return settings.decode(data | {"objective": None, "output": data["output"] or "objective"})


def _constraints_on_outputs(stored: dict[str, Any]) -> list[Constraint]:
    """The stored constraints, with an output in place of each function."""
    formulas = []
    for data in stored["constraints"]:
        if data.get("cheap"):
            with contextlib.suppress(settings.NotStoredError):
                formulas.append(settings.decode(data))
    formula_names = {formula.name or formula.quantity for formula in formulas}
    on_outputs = [
        Constraint(name, low, high, cheap=False)
        for name, low, high in stored["limits"]
        if name not in formula_names
    ]
    return on_outputs + formulas

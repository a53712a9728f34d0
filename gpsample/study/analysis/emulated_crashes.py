"""An emulator's model of where runs crash: fitted to the rows of a table, and kept in a file."""

from collections.abc import Mapping
from dataclasses import fields

from torch import Tensor

from gpsample.core import computing
from gpsample.engine.data.observed import Observed
from gpsample.engine.gp.classifier import Classifier
from gpsample.engine.gp.crashes import CrashModel
from gpsample.engine.search.verdicts import Verdicts
from gpsample.space.runs import dataset_of
from gpsample.space.space import Space


def fit_crashes(space: Space, x: Tensor, crashed: Tensor) -> CrashModel | None:
    """Return the model that a study would have of where the runs at `x` [n, d] have `crashed` [n].

    It is None if none did.
    """
    if not crashed.any():
        return None
    data = dataset_of(space, ["crashed"], x, {"crashed": crashed.to(x)})
    failed = crashed[None]
    runs = Observed(
        data.x, data.outputs, feasible=~failed, failed=failed, task=data.task, tasks=data.tasks
    )
    with computing():
        return Verdicts.of(runs).model


def tensors_of(crashes: CrashModel | None) -> dict[str, Tensor]:
    """Return by name the tensors that a file keeps of a model of `crashes`."""
    if crashes is None:
        return {}
    tensors = {f"classifier.{name}": field for name, field in vars(crashes.classifier).items()}
    return tensors | {"x": crashes.x, "crashed": crashes.crashed}


def crashes_from(tensors: Mapping[str, Tensor]) -> CrashModel | None:
    """Return the model of which `tensors_of` made these `tensors`."""
    if not tensors:
        return None
    parts = {field.name: tensors[f"classifier.{field.name}"] for field in fields(Classifier)}
    return CrashModel(Classifier(**parts), tensors["x"], tensors["crashed"])

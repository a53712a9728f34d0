"""What is to be exported: models by output, and what a reader of the file should know of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from gpsample.engine.gp.crashes import CrashModel
from gpsample.space.space import Space


class Validation(NamedTuple):
    """How well a model predicts each run from the others, in words.

    Attributes:
        summary: Its errors, as the clauses of one sentence.
        doubts: The reasons not to rely on it, if there are any.
    """

    summary: str
    doubts: list[str]


@dataclass(frozen=True, eq=False)
class Original:
    """The models that an exported file is a copy of.

    Attributes:
        models: By output.
        samples: Where the runs [n, a] lie in the unit cube of `space`.
        validate: Validates the model of an output. That takes time, so it is done on demand.
        origin: In words, where the models come from.
        units: Those of the inputs and outputs, by name.
        logged: The outputs whose model is of their logarithm.
        optional: The outputs that are left out, and not refused, if they cannot be exported.
        unmodelled: By name, why some outputs have no model.
        in_cube: Whether the models are of the cube. If not, the space only spans their samples.
        crashes: The model of where runs crash, in the cube; None if none did.
    """

    space: Space
    models: Mapping[str, Any]
    samples: Tensor
    validate: Callable[[str], Validation]
    origin: list[str]
    units: Mapping[str, str] = field(default_factory=dict)
    logged: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    unmodelled: Mapping[str, str] = field(default_factory=dict)
    in_cube: bool = True
    crashes: CrashModel | None = None

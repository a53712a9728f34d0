"""Recognising the kinds of surrogate that a study accepts."""

from typing import Any

from gpsample.errors import InputError
from gpsample.models.kriging import Kriging
from gpsample.models.surrogate import Surrogate


def as_surrogate(surrogate: Any) -> Surrogate:
    """The settings of a model, from a `Kriging`, or a BoTorch model's class or a maker of one."""
    if surrogate is None:
        return Kriging()
    if isinstance(surrogate, Surrogate) and not isinstance(surrogate, type):
        return surrogate
    if callable(surrogate) and surrogate is not Kriging and not hasattr(surrogate, "training"):
        from gpsample.models.botorch_surrogate import BotorchSurrogate  # slow to import

        return BotorchSurrogate(surrogate)
    raise InputError(
        "surrogate must be a gs.Kriging(...), or a BoTorch model's class or a function of "
        f"(train_X, train_Y) that makes one, not {surrogate!r}."
    )

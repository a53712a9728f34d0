"""Recognising the kinds of surrogate that a study accepts."""

from typing import Any

from gpsample.core.errors import InputError
from gpsample.models.adapters.estimator import EstimatorSurrogate
from gpsample.models.kriging.settings import Kriging
from gpsample.models.surrogate import Surrogate


def as_surrogate(surrogate: Any) -> Surrogate:
    """The settings of a model, from a `Kriging`, an estimator, or a maker of BoTorch models."""
    if isinstance(surrogate, Surrogate) and not isinstance(surrogate, type):
        return surrogate
    if surrogate is not Kriging and hasattr(surrogate, "fit") and hasattr(surrogate, "predict"):
        return EstimatorSurrogate(surrogate() if isinstance(surrogate, type) else surrogate)
    if callable(surrogate) and surrogate is not Kriging and not hasattr(surrogate, "training"):
        from gpsample.models.adapters.botorch import BotorchSurrogate  # slow to import

        return BotorchSurrogate(surrogate)
    raise InputError(
        "surrogate must be a gs.Kriging(...), an object with fit and predict, or a BoTorch "
        f"model's class or a function of (train_X, train_Y) that makes one, not {surrogate!r}."
    )

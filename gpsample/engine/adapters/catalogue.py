"""Recognising the kinds of surrogate that a study accepts."""

from collections.abc import Callable
from typing import Any

from gpsample.core import InputError, options
from gpsample.engine.adapters.estimator import EstimatorSurrogate
from gpsample.engine.adapters.rational import Rational
from gpsample.engine.gp.kriging import Kriging
from gpsample.engine.models.surrogate import Surrogate

SURROGATES: dict[str, Callable[..., Surrogate]] = {"kriging": Kriging, "rational": Rational}


def true_model(problem: Any) -> Kriging:
    """The process that a `Problem` was drawn from, with its noise: the surrogate "true"."""
    if (prior := getattr(problem, "prior", None)) is None:
        raise InputError(
            'surrogate="true" needs a problem that is drawn from a Gaussian process, such as '
            "gp-prior, given to gs.run or gs.compare."
        )
    return Kriging(nugget=max((problem.noise / prior["process_std"]) ** 2, 1e-13), **prior)


def as_surrogate(surrogate: Any) -> Surrogate:
    """A model's settings, from ours, their short form, an estimator or a BoTorch model's maker."""
    if isinstance(surrogate, str):
        if surrogate == "true":
            true_model(None)
        return options.build(surrogate, SURROGATES, "surrogate")
    if isinstance(surrogate, Surrogate):
        return surrogate
    ours = isinstance(surrogate, type) and issubclass(surrogate, Surrogate)
    if not ours and hasattr(surrogate, "fit") and hasattr(surrogate, "predict"):
        return EstimatorSurrogate(surrogate() if isinstance(surrogate, type) else surrogate)
    if callable(surrogate) and not ours and not hasattr(surrogate, "training"):
        from gpsample.engine.adapters.botorch import BotorchSurrogate  # slow to import

        return BotorchSurrogate(surrogate)
    raise InputError(
        "surrogate must be a gs.Kriging(...) or gs.Rational(), an object with fit and predict, or "
        "a BoTorch model's class or a function of (train_X, train_Y) that makes one, not "
        f"{surrogate!r}."
    )

"""Recognising the kinds of surrogate that a study accepts."""

from collections.abc import Callable
from typing import Any

from gpsample.core import InputError, options
from gpsample.engine.adapters.estimator import EstimatorSurrogate
from gpsample.engine.adapters.rational import Rational
from gpsample.engine.gp.kriging import Kriging
from gpsample.engine.models.surrogate import Surrogate

SURROGATES: dict[str, Callable[..., Surrogate]] = {"kriging": Kriging, "rational": Rational}

_LEAST_NUGGET = 1e-13  # for a problem without noise
_NO_TRUE_MODEL = (
    'surrogate="true" needs a problem that is drawn from a Gaussian process, such as '
    "gp-prior, given to gs.run or gs.compare."
)


def true_model(problem: Any) -> Kriging:
    """Return the surrogate "true": the process that a `Problem` was drawn from, with its noise."""
    prior = getattr(problem, "prior", None)
    if prior is None:
        raise InputError(_NO_TRUE_MODEL)
    nugget = (problem.noise / prior["process_std"]) ** 2
    return Kriging(nugget=max(nugget, _LEAST_NUGGET), **prior)


def as_surrogate(surrogate: Any) -> Surrogate:
    """Return the `Surrogate` that a user's `surrogate=` stands for.

    That may be one already, its short form as text, an estimator with `fit` and `predict` or its
    class, or what makes a BoTorch model.
    """
    if isinstance(surrogate, Surrogate):
        return surrogate
    if isinstance(surrogate, str):
        if surrogate == "true":  # a caller that has a problem has already put its model in place
            raise InputError(_NO_TRUE_MODEL)
        return options.build(surrogate, SURROGATES, "surrogate")

    is_class = isinstance(surrogate, type)
    if not (is_class and issubclass(surrogate, Surrogate)):
        if hasattr(surrogate, "fit") and hasattr(surrogate, "predict"):
            return EstimatorSurrogate(surrogate() if is_class else surrogate)
        is_module = hasattr(surrogate, "training")  # a model that has already been made
        if callable(surrogate) and not is_module:
            from gpsample.engine.adapters.botorch import BotorchSurrogate  # slow to import

            return BotorchSurrogate(surrogate)
    raise InputError(
        "surrogate must be a gs.Kriging(...) or gs.Rational(), an object with fit and predict, or "
        "a BoTorch model's class or a function of (train_X, train_Y) that makes one, not "
        f"{surrogate!r}."
    )

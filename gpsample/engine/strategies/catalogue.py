"""The engine's strategies by name, and recognising whatever else serves as one."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

from gpsample.core import options
from gpsample.engine.acquisition import entropy, improvement, lookahead, noisy
from gpsample.engine.acquisition.arguments import names_of
from gpsample.engine.search.strategy import Strategy
from gpsample.engine.strategies.baselines import Random, SobolSequence
from gpsample.engine.strategies.botorch_acquisition import Acquisition
from gpsample.engine.strategies.by_draws import BatchInfill
from gpsample.engine.strategies.by_posterior import PosteriorInfill, takes_posterior
from gpsample.engine.strategies.infill import Infill
from gpsample.engine.strategies.thompson import Thompson

Maker: TypeAlias = Callable[..., Strategy]


def strategy_from(given: Any, catalogue: Mapping[str, Maker]) -> Strategy | None:
    """Return the strategy that `given` stands for, or None if it is nothing of the kind.

    It may be a short form with a name in the `catalogue`, a `Strategy` or its class, a criterion,
    or a BoTorch acquisition function.
    """
    if isinstance(given, str):
        return options.build(given, catalogue, "strategy")
    if isinstance(given, Strategy):
        return given
    if isinstance(given, type) and issubclass(given, Strategy):
        return given()
    if callable(given):
        return _strategy_class(given)(given)
    return None


def _strategy_class(criterion: Callable[..., Any]) -> Maker:
    """The kind of strategy that maximises `criterion`, going by its parameters."""
    if takes_posterior(criterion):
        return PosteriorInfill
    if "model" in options.parameters_of(criterion):
        return Acquisition
    names = set(names_of(criterion))
    is_joint = "draws" in names and names.isdisjoint({"mean", "std"})
    return BatchInfill if is_joint else Infill


def _maker(criterion: Callable[..., Any]) -> Maker:
    """A maker of the strategy for `criterion`, which takes its options and then the search's."""
    strategy_class = _strategy_class(criterion)
    criterion_options = [
        parameter
        for parameter in inspect.signature(criterion).parameters.values()
        if parameter.default is not parameter.empty and parameter.name != "scale"
    ]
    search_options = [
        parameter
        for parameter in inspect.signature(strategy_class).parameters.values()
        if parameter.name != "criterion"
    ]
    signature = inspect.Signature([*criterion_options, *search_options])

    def make(*values: Any, **named: Any) -> Strategy:
        given = signature.bind(*values, **named).arguments
        names = [option.name for option in criterion_options if option.name in given]
        settings = {name: given.pop(name) for name in names}
        return strategy_class(partial(criterion, **settings) if settings else criterion, **given)

    make.__signature__ = signature  # type: ignore[attr-defined]
    make.__doc__ = criterion.__doc__
    return make


CRITERIA: dict[str, Maker] = {
    "ei": _maker(improvement.log_ei),
    "gei": _maker(improvement.log_gei),
    "poi": _maker(improvement.log_poi),
    "lcb": _maker(improvement.lcb),
    "wb1": _maker(improvement.log_wb1),
    "wb2": _maker(improvement.wb2),
    "thompson": Thompson,
    "mean": _maker(improvement.predicted_mean),
    "nei": _maker(noisy.log_nei),
    "qei": _maker(noisy.log_qei),
    "kg": _maker(lookahead.log_kg),
    "mes": _maker(entropy.mes),
    "gibbon": _maker(entropy.gibbon),
    "jes": _maker(entropy.jes),
    "gittins": _maker(lookahead.gittins),
}
"""The strategies that maximise one criterion of one objective."""

BASELINES: dict[str, Maker] = {"random": Random, "sobol": SobolSequence}
"""The strategies that ignore the results."""

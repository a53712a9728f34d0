"""The strategies by name, and recognising whatever else serves as one."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from gpsample import criteria
from gpsample.core import options
from gpsample.core.errors import InputError
from gpsample.question.goal import Goal
from gpsample.search.strategy import Strategy
from gpsample.strategies.approximation.baselines import Random, SobolSequence
from gpsample.strategies.approximation.dual import Dual
from gpsample.strategies.approximation.imse import Imse
from gpsample.strategies.approximation.local_variance import LocalVariance
from gpsample.strategies.approximation.lola_voronoi import LolaVoronoi
from gpsample.strategies.approximation.max_variance import MaxVariance
from gpsample.strategies.approximation.mepe import Mepe
from gpsample.strategies.approximation.model_error import ModelError
from gpsample.strategies.approximation.voronoi import Voronoi
from gpsample.strategies.approximation.wb3 import Wb3
from gpsample.strategies.ask_tell import AskTell, asks_and_tells
from gpsample.strategies.optimum.acquisition import Acquisition
from gpsample.strategies.optimum.basins import Basins
from gpsample.strategies.optimum.by_draws import BatchInfill
from gpsample.strategies.optimum.by_posterior import PosteriorInfill, takes_posterior
from gpsample.strategies.optimum.cool import Cool
from gpsample.strategies.optimum.infill import Infill
from gpsample.strategies.optimum.switch import Switch
from gpsample.strategies.optimum.thompson import Thompson
from gpsample.strategies.optimum.trust_region import TrustRegion
from gpsample.strategies.optuna import is_sampler, optuna
from gpsample.strategies.pareto.ehvi import Ehvi
from gpsample.strategies.pareto.parego import Parego
from gpsample.strategies.region.band_variance import BandVariance
from gpsample.strategies.region.cover import Cover
from gpsample.strategies.region.feasible import Feasible
from gpsample.strategies.region.islands import Islands
from gpsample.strategies.region.qor import Qor
from gpsample.strategies.region.straddle import Straddle

StrategyLike: TypeAlias = Strategy | str | Callable[..., Any] | None


def _for(criterion: Callable[..., Any]) -> Callable[..., Strategy]:
    """The kind of strategy that maximises `criterion`, going by its parameters."""
    if takes_posterior(criterion):
        return PosteriorInfill
    if "model" in options.parameters_of(criterion):
        return Acquisition
    return BatchInfill if options.parameters_of(criterion)[:1] == ["draws"] else Infill


def _infill(criterion: Callable[..., Any]) -> Callable[..., Strategy]:
    """A maker of the strategy for `criterion` that takes its options, and then the search's."""
    kind, listed = _for(criterion), inspect.signature(criterion).parameters.values()
    own = [p for p in listed if p.default is not p.empty and p.name != "scale"]
    shared = [p for p in inspect.signature(kind).parameters.values() if p.name != "criterion"]
    signature = inspect.Signature([*own, *shared])

    def make(*values: Any, **named: Any) -> Strategy:
        given = signature.bind(*values, **named).arguments
        settings = {p.name: given.pop(p.name) for p in own if p.name in given}
        return kind(partial(criterion, **settings) if settings else criterion, **given)

    make.__signature__, make.__doc__ = signature, criterion.__doc__  # type: ignore[attr-defined]
    return make


STRATEGIES: dict[str, Callable[..., Strategy]] = {
    "cover": Cover,
    "qor": Qor,
    "band-variance": BandVariance,
    "straddle": Straddle,
    "basins": Basins,
    "ei": _infill(criteria.log_ei),
    "gei": _infill(criteria.log_gei),
    "cool": Cool,
    "poi": _infill(criteria.log_poi),
    "lcb": _infill(criteria.lcb),
    "wb1": _infill(criteria.log_wb1),
    "wb2": _infill(criteria.wb2),
    "wb3": Wb3,
    "switch": Switch,
    "thompson": Thompson,
    "trust-region": TrustRegion,
    "mean": _infill(criteria.predicted_mean),
    "nei": _infill(criteria.log_nei),
    "qei": _infill(criteria.log_qei),
    "kg": _infill(criteria.log_kg),
    "mes": _infill(criteria.mes),
    "gibbon": _infill(criteria.gibbon),
    "jes": _infill(criteria.jes),
    "gittins": _infill(criteria.gittins),
    "ehvi": Ehvi,
    "parego": Parego,
    "feasible": Feasible,
    "islands": Islands,
    "max-variance": MaxVariance,
    "local-variance": LocalVariance,
    "imse": Imse,
    "dual": Dual,
    "mepe": Mepe,
    "model-error": ModelError,
    "lola-voronoi": LolaVoronoi,
    "voronoi": Voronoi,
    "random": Random,
    "sobol": SobolSequence,
}
OPTIMISERS: dict[str, Callable[..., Strategy]] = {"optuna": optuna}  # of other libraries


def as_strategy(strategy: StrategyLike, goal: Goal) -> Strategy:
    """The strategy for a short form, a criterion or an acquisition; by default the goal's."""
    chosen: Any = goal.default_strategy if strategy is None else strategy
    if isinstance(chosen, str):
        chosen = options.build(chosen, STRATEGIES | OPTIMISERS, "strategy")
    elif isinstance(chosen, type) and issubclass(chosen, Strategy):
        chosen = chosen()
    elif is_sampler(chosen):
        chosen = optuna(chosen)
    elif asks_and_tells(chosen):
        chosen = AskTell(chosen)
    elif callable(chosen):
        chosen = _for(chosen)(chosen)
    if not isinstance(chosen, Strategy):
        raise InputError(
            f"strategy must be a name such as 'ei', a Strategy, a criterion or an object with ask "
            f"and tell, not {strategy!r}."
        )
    if not isinstance(goal, chosen.serves):
        suited = [n for n, make in STRATEGIES.items() if isinstance(goal, make().serves)]
        raise InputError(
            f"The strategy {strategy!r} cannot serve the goal {type(goal).__name__}; choose from "
            f"{', '.join(suited)}."
        )
    return chosen

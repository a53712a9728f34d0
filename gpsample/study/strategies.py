"""The strategies by name, and recognising whatever else serves as one."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from gpsample import criteria, strategies
from gpsample.core import InputError, options
from gpsample.engine.acquisition.arguments import names_of
from gpsample.engine.goal import Goal
from gpsample.engine.search.strategy import Strategy
from gpsample.engine.strategies.by_posterior import PosteriorInfill, takes_posterior
from gpsample.outputs.derived import Derived
from gpsample.study.optimisers.ask_tell import AskTell, asks_and_tells
from gpsample.study.optimisers.optuna import is_sampler, optuna

StrategyLike: TypeAlias = Strategy | str | Callable[..., Any] | None


def _for(criterion: Callable[..., Any]) -> Callable[..., Strategy]:
    """The kind of strategy that maximises `criterion`, going by its parameters."""
    if takes_posterior(criterion):
        return PosteriorInfill
    if "model" in options.parameters_of(criterion):
        return strategies.Acquisition
    names = names_of(criterion)
    joint = "draws" in names and not {"mean", "std"} & {*names}
    return strategies.BatchInfill if joint else strategies.Infill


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
    "cover": strategies.Cover,
    "qor": strategies.Qor,
    "band-variance": strategies.BandVariance,
    "straddle": strategies.Straddle,
    "basins": strategies.Basins,
    "ei": _infill(criteria.log_ei),
    "gei": _infill(criteria.log_gei),
    "cool": strategies.Cool,
    "poi": _infill(criteria.log_poi),
    "lcb": _infill(criteria.lcb),
    "wb1": _infill(criteria.log_wb1),
    "wb2": _infill(criteria.wb2),
    "wb3": strategies.Wb3,
    "switch": strategies.Switch,
    "thompson": strategies.Thompson,
    "trust-region": strategies.TrustRegion,
    "mean": _infill(criteria.predicted_mean),
    "nei": _infill(criteria.log_nei),
    "qei": _infill(criteria.log_qei),
    "kg": _infill(criteria.log_kg),
    "mes": _infill(criteria.mes),
    "gibbon": _infill(criteria.gibbon),
    "jes": _infill(criteria.jes),
    "gittins": _infill(criteria.gittins),
    "composite": strategies.CompositeEi,
    "residuals": strategies.Residuals,
    "narrow": strategies.Narrow,
    "ehvi": strategies.Ehvi,
    "parego": strategies.Parego,
    "feasible": strategies.Feasible,
    "islands": strategies.Islands,
    "max-variance": strategies.MaxVariance,
    "local-variance": strategies.LocalVariance,
    "imse": strategies.Imse,
    "dual": strategies.Dual,
    "mepe": strategies.Mepe,
    "model-error": strategies.ModelError,
    "lola-voronoi": strategies.LolaVoronoi,
    "voronoi": strategies.Voronoi,
    "random": strategies.Random,
    "sobol": strategies.SobolSequence,
}
OPTIMISERS: dict[str, Callable[..., Strategy]] = {"optuna": optuna}  # of other libraries


def as_strategy(
    strategy: StrategyLike, goal: Goal, derived: Derived | None = None, scatters: bool = False
) -> Strategy:
    """The strategy for a short form, a criterion or an acquisition; by default the goal's."""
    default = "narrow" if scatters else goal.default_for(derived or Derived())
    chosen: Any = default if strategy is None else strategy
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

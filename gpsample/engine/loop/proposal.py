"""One step of Bayesian optimisation from a fitted model, for a loop that the user writes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from gpsample.core import InputError, Values, as_tensor, computing, limits, options, require_finite
from gpsample.core.arrays import detached
from gpsample.engine.acquisition.arguments import shape_or_type
from gpsample.engine.data.observed import Observed
from gpsample.engine.data.rules import Rules
from gpsample.engine.data.seeds import Seeds, seeds_for
from gpsample.engine.extremum import OptimumGoal
from gpsample.engine.gp.model import KrigingAsModel, KrigingModel, require_kriging
from gpsample.engine.gp.record import FitRecord
from gpsample.engine.optimize.domain import Domain
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample.engine.strategies.baselines import SequencePosition, SobolSequence
from gpsample.engine.strategies.catalogue import BASELINES, CRITERIA, strategy_from
from gpsample.engine.strategies.infill import Infill
from gpsample_kernels import Stream, take_rows

_NAMES = CRITERIA | BASELINES
_OUTPUT = "y"
_ROUNDING = 1e-6  # by which a point may lie outside the cube, as one in single precision may


@dataclass(frozen=True)
class _Lowest(OptimumGoal):
    sign = 1


@dataclass(frozen=True)
class _Highest(OptimumGoal):
    sign = -1


def propose(
    model: KrigingModel,
    criterion: str | Callable[..., Any] | Strategy = "ei",
    count: int = 1,
    seed: Seeds = 0,
    *,
    maximize: bool = False,
    pending: Values | None = None,
    step: int = 0,
    memory: dict[str, Tensor] | None = None,
) -> Tensor:
    """Return the next `count` points [..., count, d] of the unit cube at which to evaluate.

    Each batch entry of the model is a problem of its own, and all are searched together. The
    points are float64, on the model's device, and repeat neither a sample nor each other.

    Args:
        model: What `Kriging.fit` returned for samples [..., n, d] in the unit cube.
        criterion: A name with any options, such as "ei" or "lcb:3"; a function of what it names,
            such as `mean`, `std` and `best`; or a `Strategy`.
        count: How many points each entry gets.
        seed: One for each batch entry, as [...]. One number s stands for s, s + 1, …. The random
            numbers also change with the number of samples, so a loop can keep its seed.
        maximize: Whether to seek the highest output. A criterion then sees the outputs negated.
        pending: Points [..., p, d] that are still being evaluated, and are kept away from.
        step: How many points the loop has proposed so far, for a criterion that follows a schedule.
        memory: Where a strategy that adapts keeps its state. Give every call the same dict.

    Example:
        >>> x = gs.engine.latin_hypercube(20, dim=3, seed=range(8))  # [8, 20, 3]
        >>> model = gs.Kriging().fit(x, (x - 0.3).square().sum(-1))
        >>> new = gs.engine.propose(model, "ei", count=4)  # [8, 4, 3]
    """
    _require_plain_model(model)
    count = options.whole(count, "count", most=limits.MOST_BATCH)
    batch = model.batch_shape
    _check_memory(memory, entries=batch.numel())
    dim = model.record.dim
    goal = _Highest() if options.flag(maximize, "maximize") else _Lowest()
    rules = Rules.unconstrained(dim, _OUTPUT, model.device)
    seeds = seeds_for(seed, batch, model.device)
    strategy = _read_strategy(criterion, goal, rules, entries=len(seeds))

    n = model.results.shape[-1]
    with computing(len(seeds) * n * n):
        flat_model = _as_one_output(model)
        waiting = _read_pending(pending, batch, dim=dim, device=model.device)
        stream = Stream.from_seeds(seeds)
        scene = Scene(
            goal=goal,
            observed=_samples_of(flat_model),
            pending=waiting,
            allowed=Domain(rules),
            fit=lambda: flat_model,
            seeds=seeds,
            stream=stream.fork(n + waiting.shape[-2]),
            lasting=stream.fork("lasting"),
            iteration=options.whole(step, "step", least=0),
            memory={} if memory is None else memory,
        )
        if memory is None and isinstance(strategy, SobolSequence):  # so that a loop moves on
            SequencePosition(used=torch.full_like(seeds, scene.taken.shape[-2])).save(scene)
        # Unlike a study's view, this one leaves a missing result alone: it is a masked sample.
        scene = scene.at_last_level()
        points = strategy.propose(scene.latent() if strategy.needs_model else scene, count)
    _check_proposals(points, strategy, shape=(len(seeds), count, dim))
    return points.reshape(*batch, count, dim).to(model.home or model.device)


def _require_plain_model(model: Any) -> None:
    if getattr(model, "space", None) is not None:
        raise InputError(
            "This model takes the inputs of a study or a table in their own units; call study.ask, "
            "or fit gs.Kriging() to samples in the unit cube."
        )
    require_kriging(model)


def _check_memory(memory: Any, entries: int) -> None:
    if not isinstance(memory, dict | None):
        raise InputError(f"memory must be a dict, at first an empty one, not {memory!r:.80}.")
    for state in (memory or {}).values():
        if isinstance(state, Tensor) and state.shape[:1] not in ((), (entries,)):
            raise InputError(
                f"memory is of {len(state)} batch entries, and the model has {entries}; take the "
                "same entries of each of its tensors, or start with an empty dict."
            )


def _check_proposals(points: Any, strategy: Strategy, shape: tuple[int, int, int]) -> None:
    """Refuse what a user's own strategy gave, unless it is points of the unit cube."""
    name = type(strategy).__name__
    if not isinstance(points, Tensor) or points.shape != shape:
        raise InputError(
            f"{name} must propose a tensor of shape {list(shape)}, not {shape_or_type(points)}."
        )
    if not ((points >= -_ROUNDING) & (points <= 1 + _ROUNDING)).all():
        raise InputError(f"{name} must propose points of the unit cube, with no NaN.")


def _read_strategy(criterion: Any, goal: OptimumGoal, rules: Rules, entries: int) -> Strategy:
    """The strategy for `criterion`, unless it needs more than a model of so many `entries`."""
    if isinstance(criterion, str):
        return _named_strategy(criterion)
    strategy = strategy_from(criterion, _NAMES)
    if strategy is None:
        raise InputError(
            f"criterion must be a name such as 'ei', a function or a Strategy, not {criterion!r}."
        )
    if not isinstance(goal, strategy.serves):
        raise InputError(
            f"{type(strategy).__name__} serves another goal than the optimum of one output; give "
            "it to gs.Study, gs.run or gs.compare."
        )
    strategy.check(rules)
    if isinstance(strategy, Infill) and not strategy.is_differentiable:
        raise InputError(
            "The criterion has no gradient, so nothing could climb it; write it in torch, without "
            "detach or NumPy."
        )
    if entries > 1 and not strategy.batched:
        raise InputError(
            "This criterion mixes the entries of a batch; never reduce over the dimension b, or "
            "propose for one entry at a time, as for model[0]."
        )
    return strategy


@lru_cache(maxsize=64)  # making a strategy tries its criterion out, which a loop need do only once
def _named_strategy(text: str) -> Strategy:
    name = options.name_in(text)
    if name not in _NAMES:
        raise InputError(
            f"The engine has no criterion {name!r}; choose from {', '.join(_NAMES)}. Others go as "
            "objects, such as gs.strategies.Basins(), but a published baseline needs a study."
        )
    return options.build(text, _NAMES, "criterion")


def _as_one_output(model: KrigingModel) -> KrigingAsModel:
    """`model` with the batch shape [1, b] that a scene has, and cut off from any graph."""
    batch = model.batch_shape
    index: Any = (None,) * (2 - len(batch))
    if len(batch) > 1:
        entries = torch.arange(batch.numel(), device=model.device)
        index = torch.unravel_index(entries[None], batch)
    return KrigingAsModel(detached(model.record)[index])


def _samples_of(model: KrigingAsModel) -> Observed:
    """The rows that `model` [1, b] was fitted to, as the runs of one output."""
    y = model.results[0]
    used = y.isfinite()
    x = _rows_of(model.record)
    if model.jump is not None:  # each branch knows only where its own results lie
        x = _rows_of(model.jump.second).where(model.jump.border.second[..., None], x)
    x = take_rows(x[0], _stand_in_rows(used))

    task = None
    admitted = used
    if model.tasks > 1:
        task = x[..., -1]
        x = x[..., :-1]
        admitted = used & (task == model.tasks - 1)
    return Observed(
        x=_within_cube(x, "The model's samples"),
        outputs=y[None],
        task=task,
        tasks=model.tasks,
        names=(_OUTPUT,),
        feasible=admitted,
        admitted=admitted,
        failed=torch.zeros_like(used),
    )


def _rows_of(record: FitRecord) -> Tensor:
    """The input [..., n, d] of each result, with any level of fidelity as one more column."""
    samples = record.samples
    designs, _ = samples.designs_of(None)
    x = samples.x
    if samples.levels is not None:
        x = torch.cat([x, samples.levels[..., None]], -1)
    return take_rows(x, designs)


def _stand_in_rows(used: Tensor) -> Tensor:
    """For each row [b, n], itself if it is `used`, and otherwise each of the used ones in turn.

    A masked row thus adds no place that counts as tried, and leaves the losses' spread as it is.
    """
    rows = torch.arange(used.shape[-1], device=used.device)
    used_first = (~used).byte().argsort(stable=True)
    turn = (~used).cumsum(-1) % used.sum(-1, keepdim=True)
    return rows.where(used, used_first.gather(-1, turn))


def _read_pending(
    pending: Values | None, batch: torch.Size, *, dim: int, device: torch.device
) -> Tensor:
    """The user's `pending` points as [b, p, d]."""
    x = as_tensor([] if pending is None else pending, "pending", device).detach()
    if x.numel() == 0:
        return x.new_zeros(batch.numel(), 0, dim)
    x = torch.atleast_2d(x)
    sizes = zip(reversed(x.shape[:-2]), reversed(batch), strict=False)
    broadcasts = x.ndim - 2 <= len(batch) and all(size in (1, wanted) for size, wanted in sizes)
    if x.shape[-1] != dim or not broadcasts:
        shape = ", ".join(map(str, [*batch, "p", dim]))
        raise InputError(
            f"pending must have shape [{shape}], or broadcast to it, not {list(x.shape)}."
        )
    require_finite(x, "pending")
    x = x.expand(*batch, -1, -1).reshape(batch.numel(), -1, dim)
    return _within_cube(x, "The pending points")


def _within_cube(x: Tensor, what: str) -> Tensor:
    """`x`, unless it lies outside the unit cube by more than rounding."""
    lowest, highest = (end.item() for end in x.aminmax())
    if lowest < -_ROUNDING or highest > 1 + _ROUNDING:
        raise InputError(
            f"{what} must lie in the unit cube, but they run from {lowest:g} to {highest:g}; scale "
            "each input by (x − low) / (high − low)."
        )
    return x.clamp(0, 1)

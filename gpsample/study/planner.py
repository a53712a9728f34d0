"""Handing out a study's next points: the initial design, doubted crashes, and the strategy's."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpsample.core import CPU, InputError, computing, limits, unknown
from gpsample.core.errors import ExhaustedError, warn
from gpsample.engine.search.fidelity import ROUNDING
from gpsample.space.descriptions import described
from gpsample.space.domain import MOST_LISTED, SpaceDomain
from gpsample.space.held import read_fixed
from gpsample.space.inputs import Fidelity
from gpsample.space.space import Space
from gpsample.study.analysis.related import trust_table
from gpsample.study.initial import Initial, default_design, fitted_into, initial_points, least_size
from gpsample.study.ledger import Ledger
from gpsample.study.moves import first_moves
from gpsample.study.reruns import due_again
from gpsample.study.rounding import settable
from gpsample.transfer.first_points import leads
from gpsample_kernels.distances import is_repeat
from gpsample_kernels.transfers import upload


class _Batch(NamedTuple):
    """The points [·, d] of one `ask`, in the order in which they are handed out.

    Attributes:
        designed: The baseline if it is due, and points of the initial design.
        repeated: Points whose crash may have been an accident.
        proposed: The strategy's points.
    """

    designed: Tensor
    repeated: Tensor
    proposed: Tensor


@dataclass(frozen=True)
class Planner:
    """Chooses points in the user's units, and enters them in the `ledger` as pending."""

    ledger: Ledger

    def ask(
        self,
        count: int,
        fixed: Mapping[str, Any] | None,
        digits: Mapping[str, int],
        left: float,
        shared: Sequence[str] = (),
    ) -> Tensor:
        """Return up to `count` points [q, d] as `Study.ask` does, within the cost `left`."""
        started = time.perf_counter()
        ledger = self.ledger
        sampler = ledger.sampler
        space = ledger.records.space
        ledger.store.lock()

        design = self.remaining_design(batch=count)
        baselines = len(self._baseline_due)  # 1 or 0, at the head of the design
        allowed, level = self._holding(fixed)
        if not len(design):
            design = first_moves(ledger, allowed)
        if shared:
            shared_values = self._shared_values(shared, fixed, design, digits)
            allowed, level = self._holding({**shared_values, **(fixed or {})})
        if left < space.costs[0 if level is None else level] - ROUNDING:
            return design[:0]
        limits.at_most(count - len(design), limits.MOST_BATCH, "points", "ask for them in parts")

        progress_before = sampler.progress
        room = self._room(allowed, count)
        designed = self._moved_into(allowed, level, design[:room], baselines)
        batch = self._complete(designed, allowed, level, count=count, room=room, left=left)
        points = _within_cost(_require_points(batch, count), space, left)
        if len(points) == 0:
            sampler.progress = progress_before
            return points
        if digits and not allowed.is_listed:
            rounded = self._rounded(points, batch, digits, allowed)
            points = torch.cat([points[:baselines], rounded[baselines:]])

        used_up = room if len(points) >= len(designed) else len(points)
        ledger.design = design[max(used_up, baselines) :]
        self._enter(points, len(designed), seconds=time.perf_counter() - started)
        return points

    def room(self, count: int, fixed: Mapping[str, Any] | None = None) -> int:
        """Return how many of `count` more points there are. Only a finite space runs out."""
        allowed, level = self._holding(fixed)
        return min(count, self._room(allowed, count) + len(due_again(self.ledger, allowed, level)))

    def remaining_design(
        self, budget: int | None = None, gradients: bool = False, batch: int = 1
    ) -> Tensor:
        """Return the initial points [m, d] still to be asked for.

        A default design shrinks to `budget`, and if the simulator will give `gradients`. A
        calibration's grows to a whole `batch`. A baseline comes first. Related studies put their
        best points ahead of a default design, which ends as soon as one of them is trusted.
        """
        ledger = self.ledger
        records = ledger.records
        if ledger.design is None:
            goal = ledger.sampler.goal
            initial: Initial = 0
            needs_none = ledger.sampler.rules.all_cheap or not ledger.sampler.strategy.takes_design
            if not (records.finished or needs_none):
                initial = default_design(goal, records.space, budget, gradients, batch)
            ledger.design = self._with_best_of_related(self.draw(initial))
            ledger.default_design = True
            ledger.fill_until = 0 if initial else least_size(goal, records.space)
        if len(ledger.design) and ledger.default_design and self._trusts_related:
            ledger.design = ledger.design[:0]
        if len(ledger.design):  # leave out those that the user ran without asking
            unasked = [record for record in records.all if not record.asked]
            ledger.design = records.unmatched(ledger.design, unasked)
        baseline = self._baseline_due
        if len(baseline) and len(ledger.design):
            ledger.design = ledger.design[(ledger.design != baseline).any(-1)]
        return torch.cat([baseline, ledger.design])

    def draw(self, initial: Initial) -> Tensor:
        """Return the different points [m, d] of an `initial` design."""
        sampler = self.ledger.sampler
        design = initial_points(initial, sampler.allowed, sampler.stream)[0].to(CPU)
        return design[~is_repeat(design)] if sampler.rules.given.snaps else design

    def _moved_into(
        self, allowed: SpaceDomain, level: int | None, design: Tensor, baselines: int
    ) -> Tensor:
        """The `design` [m, d] with the values that this `ask` holds. A baseline stays as it is."""
        sampler = self.ledger.sampler
        space = self.ledger.records.space
        points = design[baselines:]
        if allowed is not sampler.allowed and len(points):
            moved = fitted_into(allowed, self._unit(points), self._taken, sampler.stream)
            levels = space.level_of(points)[: moved.shape[1]]
            points = space.at_level(allowed.from_unit(moved[0]).to(CPU), levels)
        if level is not None:
            points = space.at_level(points, level)
        return torch.cat([design[:baselines], points])

    def _complete(
        self,
        designed: Tensor,
        allowed: SpaceDomain,
        level: int | None,
        *,
        count: int,
        room: int,
        left: float,
    ) -> _Batch:
        """The `designed` points, filled up to `count`, of which at most `room` are new."""
        records = self.ledger.records
        space = records.space
        left -= space.cost_of(designed).sum().item()
        repeated = due_again(self.ledger, allowed, level)[: count - len(designed)]
        repeated = repeated[space.cost_of(repeated).cumsum(0) <= left + ROUNDING]
        left -= space.cost_of(repeated).sum().item()

        wanted = min(room, count - len(repeated)) - len(designed)
        if wanted <= 0:
            return _Batch(designed, repeated, proposed=designed[:0])
        pending = torch.cat([records.points(records.pending), designed])
        proposed = self._propose(wanted, pending, allowed, level=level, left=left)
        return _Batch(designed, repeated, proposed)

    def _rounded(
        self, points: Tensor, batch: _Batch, digits: Mapping[str, int], allowed: SpaceDomain
    ) -> Tensor:
        """The first `points` [q, d] of the `batch` to these `digits`, but for the repeated ones."""
        ledger = self.ledger
        observed = ledger.assessment.results.observed
        has_models = len(batch.proposed) > 0 and ledger.sampler.fit(observed).done
        models = ledger.assessment.of_numbers if has_models else {}
        is_new = torch.ones_like(points[:, 0], dtype=torch.bool)
        is_new[len(batch.designed) : len(batch.designed) + len(batch.repeated)] = False
        rounded = points.clone()
        if is_new.any():
            rounded[is_new] = settable(
                points[is_new],
                digits,
                rules=allowed.rules,
                taken=ledger.records.points(ledger.records.all),
                models=models,
                stream=ledger.sampler.stream[0],
            )
        return rounded

    def _enter(self, points: Tensor, designed: int, seconds: float) -> None:
        """Store the `points` [q, d] as pending. The first `designed` of them belong to step 0."""
        ledger = self.ledger
        seconds_each = seconds / len(points)
        ledger.stop_reason = ""
        added = ledger.records.add(points[:designed], 0, seconds_each)
        added += ledger.records.add(points[designed:], ledger.sampler.progress.steps, seconds_each)
        ledger.commit(added, asked=True)

    @property
    def _baseline_due(self) -> Tensor:
        """The baseline [1, d] if it is still to be asked for, and otherwise nothing [0, d]."""
        records = self.ledger.records
        baseline = self.ledger.background.baseline
        if baseline is None or records.match(baseline[None], records.all)[0]:
            return records.points([])
        return baseline[None]

    def _with_best_of_related(self, design: Tensor) -> Tensor:
        """A default `design` [n, d], with the related studies' best points in place of its last."""
        sampler = self.ledger.sampler
        if not (sampler.informed and len(design)):
            return design
        best = leads(sampler.informed, sampler.goal, sampler.allowed, sampler.stream.fork("leads"))
        if best.shape[1]:
            best = fitted_into(sampler.allowed, best, taken=best[:, :0], stream=sampler.stream)
        points = torch.cat([sampler.allowed.from_unit(best[0]).to(CPU), design])
        return points[~is_repeat(points)][: len(design)]

    @property
    def _trusts_related(self) -> bool:
        """Whether a related study is trusted for the goal's output."""
        sampler = self.ledger.sampler
        if sampler.informed is None or not sampler.strategy.needs_model:
            return False
        table = trust_table(self.ledger.assessment)
        return bool(table.used[table.output == sampler.rules.target.name].any())

    def _shared_values(
        self,
        names: Sequence[str],
        fixed: Mapping[str, Any] | None,
        design: Tensor,
        digits: Mapping[str, int],
    ) -> dict[str, Any]:
        """The values of these inputs at the point that would be asked for next."""
        sampler = self.ledger.sampler
        records = self.ledger.records
        progress_before = sampler.progress
        _require_sharable(names, records.space, sampler.allowed)

        upcoming = design
        if not len(upcoming):
            allowed, level = self._holding(fixed)
            upcoming = due_again(self.ledger, allowed, level)
            if len(upcoming):
                digits = {}  # a point is run again just as it was
            else:
                pending = records.points(records.pending)
                upcoming = self._propose(1, pending, allowed, level=level, left=math.inf)
                sampler.progress = progress_before  # that was only a look ahead
        if not len(upcoming):
            return {}
        if digits:
            upcoming = settable(
                upcoming[:1],
                digits,
                rules=sampler.rules,
                taken=upcoming[:0],
                models={},
                stream=sampler.stream[0],
            )
        point = records.space.point(records.space.nearest(upcoming[0]))
        return {name: point[name] for name in names}

    def _propose(
        self, count: int, pending: Tensor, allowed: SpaceDomain, level: int | None, left: float
    ) -> Tensor:
        """The strategy's points, at the given `level` of fidelity or else at those that pay."""
        sampler = self.ledger.sampler
        space = sampler.rules.given
        observed = self.ledger.assessment.results.observed
        only_fills = observed.x.shape[-2] < self.ledger.fill_until
        pending_unit = self._unit(pending)
        pending_levels = upload(space.level_of(pending), observed.x.device)[None]
        unit = sampler.propose(observed, pending_unit, count, only_fills, allowed, pending_levels)
        levels: Tensor | int | None = level
        if level is None and space.fidelity is not None:
            cost_left = unit.new_tensor([left])
            levels = sampler.levels_for(unit, observed, pending_unit, pending_levels, cost_left)[0]
        return space.at_level(allowed.from_unit(unit[0]), levels).to(CPU)

    @property
    def _taken(self) -> Tensor:
        """The points [1, n, d] of the cube that must not be proposed again: the last level's."""
        records = self.ledger.records
        x = records.points(records.all)
        return self._unit(x[records.space.cost_of(x) == 1])

    def _unit(self, x: Tensor) -> Tensor:
        """The points `x` [n, d] in the unit cube, as a batch of one on the sampler's device."""
        rules = self.ledger.sampler.rules
        return rules.space.to_unit(upload(x, rules.device))[None]

    def _holding(self, fixed: Mapping[str, Any] | None) -> tuple[SpaceDomain, int | None]:
        """The points that have the `fixed` values, and the fidelity if that is among them."""
        sampler = self.ledger.sampler
        space = self.ledger.records.space
        values = read_fixed(fixed, space)
        level = None
        for column, entry in enumerate(space.inputs.values()):
            if isinstance(entry, Fidelity) and column in values:
                level = entry.index_of(values.pop(column))
        if not values:
            return sampler.allowed, level
        with computing():
            return sampler.allowed.holding(values, sampler.stream), level

    def _room(self, allowed: SpaceDomain, count: int) -> int:
        """How many of `count` untried points the domain has."""
        rules = allowed.rules
        # Rules may leave far fewer points than the domain's size, so those are counted if possible.
        has_gaps = (rules.has_cheap_constraints or rules.given.conditions) and not allowed.is_listed
        ample = MOST_LISTED if has_gaps else len(self.ledger.records.all) + count
        if allowed.size > ample:
            return count
        untried = allowed.untried(self._taken, count, self.ledger.sampler.stream)[1]
        return min(count, int(untried.sum()))


def _require_points(batch: _Batch, count: int) -> Tensor:
    """All the points [q, d] of the `batch`. Fewer than `count` is a warning, and none an error."""
    points = torch.cat([batch.designed, batch.repeated, batch.proposed])
    if len(points) == 0:
        raise ExhaustedError("The space is exhausted: every allowed point has been asked for.")
    if len(points) < count:
        warn(f"The space is exhausted after these {len(points)} points, of {count} asked for.")
    return points


def _within_cost(points: Tensor, space: Space, left: float) -> Tensor:
    """As many of the first `points` [q, d] as the cost that is `left` pays for."""
    is_affordable = space.cost_of(points).cumsum(0) <= left + ROUNDING
    return points[: int(is_affordable.sum())]


def _require_sharable(names: Sequence[str], space: Space, allowed: SpaceDomain) -> None:
    """Refuse inputs that cannot be given one value throughout a batch."""
    if allowed.is_listed:
        raise InputError("Candidates may have too few rows with one value to share; use fixed=.")
    for name in names:
        if name not in space.inputs:
            raise unknown("input to share", name, space.names)
        entry = space.inputs[name]
        if entry.when or space.names.index(name) == space.fidelity:
            raise InputError(f"{name} cannot be shared, as it is {described(entry)}; use fixed=.")

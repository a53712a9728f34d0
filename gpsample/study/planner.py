"""Handing out a study's next points: the initial design, doubted crashes, and the strategy's."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gpsample.core import CPU, InputError, computing, limits, unknown
from gpsample.core.errors import ExhaustedError, warn
from gpsample.engine.search.fidelity import ROUNDING
from gpsample.space.descriptions import described
from gpsample.space.domain import MOST_LISTED, SpaceDomain
from gpsample.space.held import read_fixed
from gpsample.space.inputs import Fidelity
from gpsample.study.analysis.related import trust_table
from gpsample.study.initial import Initial, default_design, fitted_into, initial_points, least_size
from gpsample.study.ledger import Ledger
from gpsample.study.moves import first_moves
from gpsample.study.reruns import due_again
from gpsample.study.rounding import settable
from gpsample.transfer.first_points import leads
from gpsample_kernels.distances import is_repeat
from gpsample_kernels.transfers import upload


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
        """`count` points as `Study.ask` describes them, within the cost that is `left`."""
        ledger, started = self.ledger, time.perf_counter()
        sampler, records, space = ledger.sampler, ledger.records, ledger.records.space
        ledger.store.lock()
        design, lead = self.remaining_design(batch=count), len(self._baseline_due)
        allowed, level = self._holding(fixed)
        design = design if len(design) else first_moves(ledger, allowed)
        if shared:
            fixed = {**self._shared(shared, fixed, design, digits), **(fixed or {})}
            allowed, level = self._holding(fixed)
        progress, cheapest = sampler.progress, space.costs[0 if level is None else level]
        if left < cheapest - ROUNDING:
            return design[:0]
        limits.at_most(count - len(design), limits.MOST_BATCH, "points", "ask for them in parts")
        room = self._room(allowed, count)
        designed, proposed = design[:room], design[:0]
        baseline, designed = designed[:lead], designed[lead:]
        if allowed is not sampler.allowed and len(designed):
            moved = fitted_into(allowed, self._unit(designed), self._taken, sampler.stream)
            levels = space.level_of(designed)[: moved.shape[1]]
            designed = space.at_level(allowed.from_unit(moved[0]).to(CPU), levels)
        designed = torch.cat(
            [baseline, designed if level is None else space.at_level(designed, level)]
        )
        spare = left - space.cost_of(designed).sum().item()
        again = due_again(ledger, allowed, level)[: count - len(designed)]
        again = again[space.cost_of(again).cumsum(0) <= spare + ROUNDING]
        spare -= space.cost_of(again).sum().item()
        wanted = min(room, count - len(again)) - len(designed)
        if wanted > 0:
            pending = torch.cat([records.points(records.pending), designed])
            proposed = self._propose(wanted, pending, allowed, level, spare)
        if len(points := torch.cat([designed, again, proposed])) == 0:
            raise ExhaustedError("The space is exhausted: every allowed point has been asked for.")
        if len(points) < count:
            warn(f"The space is exhausted after these {len(points)} points, of {count} asked for.")
        kept = int((space.cost_of(points).cumsum(0) <= left + ROUNDING).sum())
        if len(points := points[:kept]) == 0:
            sampler.progress = progress
            return points
        if digits and not allowed.is_listed:
            fitted = len(proposed) and sampler.fit(ledger.assessment.results.observed).done
            models, taken = (
                ledger.assessment.of_numbers if fitted else {},
                records.points(records.all),
            )
            is_new = torch.ones_like(points[:, 0], dtype=torch.bool)
            is_new[len(designed) : len(designed) + len(again)] = False
            rounded = points.clone()
            if is_new.any():
                stream = sampler.stream[0]
                rounded[is_new] = settable(
                    points[is_new], digits, allowed.rules, taken, models, stream
                )
            points = torch.cat([points[:lead], rounded[lead:]])
        seconds = (time.perf_counter() - started) / len(points)
        ledger.design, ledger.stop_reason = (
            design[max(room if kept >= len(designed) else kept, lead) :],
            "",
        )
        added = records.add(points[: len(designed)], 0, seconds)
        added += records.add(points[len(designed) :], sampler.progress.steps, seconds)
        ledger.commit(added, asked=True)
        return points

    def room(self, count: int, fixed: Mapping[str, Any] | None = None) -> int:
        """How many of `count` more points there are. Only a finite space runs out."""
        allowed, level = self._holding(fixed)
        return min(count, self._room(allowed, count) + len(due_again(self.ledger, allowed, level)))

    def remaining_design(
        self, budget: int | None = None, gradients: bool = False, batch: int = 1
    ) -> Tensor:
        """The initial points [m, d] still to be asked for.

        A default design shrinks to `budget`, and if the simulator will give `gradients`. A
        calibration's grows to a whole `batch`. A baseline comes first. Related studies put their
        best points ahead of a default design, which ends as soon as one of them is trusted.
        """
        ledger, records, goal = self.ledger, self.ledger.records, self.ledger.sampler.goal
        if ledger.design is None:
            needless = records.finished or ledger.sampler.rules.all_cheap
            size = 0 if needless else default_design(goal, records.space, budget, gradients, batch)
            ledger.design, ledger.default_design = self._with_leads(self.draw(size)), True
            ledger.fill_until = 0 if size else least_size(goal, records.space)
        if len(ledger.design) and ledger.default_design and self._is_informed:
            ledger.design = ledger.design[:0]
        if len(ledger.design):  # leave out those that the user ran without asking
            matches = records.match(ledger.design, [r for r in records.all if not r.asked])
            ledger.design = ledger.design[[i for i, match in enumerate(matches) if match is None]]
        if len(due := self._baseline_due) and len(ledger.design):
            ledger.design = ledger.design[(ledger.design != due).any(-1)]
        return torch.cat([due, ledger.design])

    def draw(self, initial: Initial) -> Tensor:
        """The different points [m, d] of an `initial` design."""
        sampler = self.ledger.sampler
        design = initial_points(initial, sampler.allowed, sampler.stream)[0].to(CPU)
        return design[~is_repeat(design)] if sampler.rules.given.snaps else design

    @property
    def _baseline_due(self) -> Tensor:
        """The baseline [1, d] if it is still to be asked for, and otherwise nothing [0, d]."""
        records, x = self.ledger.records, self.ledger.background.baseline
        return (
            records.points([]) if x is None or records.match(x[None], records.all)[0] else x[None]
        )

    def _with_leads(self, design: Tensor) -> Tensor:
        """A default `design` [n, d], with the related studies' best points in place of its last."""
        sampler = self.ledger.sampler
        if not (sampler.informed and len(design)):
            return design
        unit = leads(sampler.informed, sampler.goal, sampler.allowed, sampler.stream.fork("leads"))
        unit = (
            fitted_into(sampler.allowed, unit, unit[:, :0], sampler.stream)
            if unit.shape[1]
            else unit
        )
        found = torch.cat([sampler.allowed.from_unit(unit[0]).to(CPU), design])
        return found[~is_repeat(found)][: len(design)]

    @property
    def _is_informed(self) -> bool:
        """Whether a related study is trusted for the goal's output."""
        sampler, assessment = self.ledger.sampler, self.ledger.assessment
        if sampler.informed is None or not sampler.strategy.needs_model:
            return False
        table = trust_table(assessment)
        return bool(table.used[table.output == sampler.rules.target.name].any())

    def _shared(
        self,
        names: Sequence[str],
        fixed: Mapping[str, Any] | None,
        design: Tensor,
        digits: Mapping[str, int],
    ) -> dict[str, Any]:
        """The values of these inputs at the point that would be asked for next."""
        sampler, records = self.ledger.sampler, self.ledger.records
        space, progress = records.space, sampler.progress
        if sampler.allowed.is_listed:
            raise InputError(
                "Candidates may have too few rows with one value to share; use fixed=."
            )
        for name in names:
            if name not in space.inputs:
                raise unknown("input to share", name, space.names)
            if space.inputs[name].when or space.names.index(name) == space.fidelity:
                words = described(space.inputs[name])
                raise InputError(f"{name} cannot be shared, as it is {words}; use fixed=.")
        if not len(design):
            design = due_again(self.ledger, *self._holding(fixed))
            digits = {} if len(design) else digits  # a point is run again just as it was
        if not len(design):
            design = self._propose(
                1, records.points(records.pending), *self._holding(fixed), math.inf
            )
            sampler.progress = progress
        if not len(design):
            return {}
        if digits:
            design = settable(design[:1], digits, sampler.rules, design[:0], {}, sampler.stream[0])
        point = space.point(space.nearest(design[0]))
        return {name: point[name] for name in names}

    def _propose(
        self, count: int, pending: Tensor, allowed: SpaceDomain, level: int | None, left: float
    ) -> Tensor:
        """The strategy's points, at the given `level` of fidelity or else at those that pay."""
        sampler, observed = self.ledger.sampler, self.ledger.assessment.results.observed
        space, fill = sampler.rules.given, observed.x.shape[-2] < self.ledger.fill_until
        queue, levels = (
            self._unit(pending),
            upload(space.level_of(pending), observed.x.device)[None],
        )
        unit = sampler.propose(observed, queue, count, fill, allowed, levels)
        chosen: Tensor | int | None = level
        if level is None and space.fidelity is not None:
            chosen = sampler.levels_for(unit, observed, queue, levels, unit.new_tensor([left]))[0]
        return space.at_level(allowed.from_unit(unit[0]), chosen).to(CPU)

    @property
    def _taken(self) -> Tensor:
        """The points [1, n, d] of the cube that must not be proposed again: the last level's."""
        records = self.ledger.records
        x = records.points(records.all)
        return self._unit(x[records.space.cost_of(x) == 1])

    def _unit(self, x: Tensor) -> Tensor:
        rules = self.ledger.sampler.rules
        return rules.space.to_unit(upload(x, rules.device))[None]

    def _holding(self, fixed: Mapping[str, Any] | None) -> tuple[SpaceDomain, int | None]:
        """The points that have the `fixed` values, and the fidelity if that is among them."""
        sampler, space = self.ledger.sampler, self.ledger.records.space
        allowed, values = sampler.allowed, read_fixed(fixed, space)
        level = None
        for column, entry in enumerate(space.inputs.values()):
            if isinstance(entry, Fidelity) and column in values:
                level = entry.index_of(values.pop(column))
        with computing():
            return allowed.holding(values, sampler.stream) if values else allowed, level

    def _room(self, allowed: SpaceDomain, count: int) -> int:
        rules, wanted = allowed.rules, len(self.ledger.records.all) + count
        thinned = (rules.has_cheap_constraints or rules.given.conditions) and not allowed.is_listed
        if allowed.size > (MOST_LISTED if thinned else wanted):
            return count
        untried = allowed.untried(self._taken, count, self.ledger.sampler.stream)[1]
        return min(count, int(untried.sum()))

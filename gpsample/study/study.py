"""One study: ask for points, run them anywhere, and tell the results."""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from gpsample.analysis import summaries
from gpsample.analysis.findings import Findings
from gpsample.core import limits, options
from gpsample.core.arrays import CPU, Values, computing
from gpsample.core.devices import resolve_device
from gpsample.core.errors import ExhaustedError, InputError, warn
from gpsample.models.kriging.settings import Kriging
from gpsample.question import sentinels
from gpsample.question.constraints import ConstraintsLike, as_constraints
from gpsample.question.derivatives import read_gradients
from gpsample.question.designs import Design
from gpsample.question.goals import GoalLike, OptimumGoal, as_goal
from gpsample.question.outputs import CODE_FAULT, OutputNames
from gpsample.question.space import Space, SpaceLike
from gpsample.search.domain import MOST_LISTED, Domain
from gpsample.search.levels import ROUNDING
from gpsample.search.pool import Pool
from gpsample.search.scene import Scene
from gpsample.storage.previous import Previous
from gpsample.storage.records import Record, Records
from gpsample.storage.store import Store, stored_arguments
from gpsample.strategies.catalogue import StrategyLike
from gpsample.study.asking import read_candidates, read_fixed
from gpsample.study.initial import Initial, default_size, fitted_into, initial_points, least_size
from gpsample.study.rounding import settable
from gpsample.study.sampler import Sampler
from gpsample.study.suspicions import Suspicions
from gpsample_kernels.distances import is_repeat
from gpsample_kernels.threads import threads_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Study(Findings):
    """Decides where to run the simulator next. It takes and gives the user's own units.

    Args:
        space: The inputs: a dict of name → `(low, high)`, `Real`, `Integer`, `Levels`,
            `Choice` or `Fidelity`; a list of those; or a `Space`.
        goal: What to find out, such as `Band(20, 30)` or "band:20:30".
        strategy: A `Strategy`, a name with options, a criterion `f(mean, std, best)` or a BoTorch
            acquisition. None is the goal's default.
        constraints: `Constraint`s on outputs or on cheap functions, or text such as "a + b = 1".
        initial: The first points: the size of a Latin hypercube, a design such as `Sobol(32)` or
            "grid:3", or the points themselves. None is a hypercube that suits the number of
            inputs, or no design at all if results are told before the first `ask`.
        seed: The same seed and results give the same proposals.
        device: "auto", "cpu" or "cuda". Points always come back on the CPU.
        path: An SQLite file, or a folder for study.sqlite, that keeps every point and result as it
            comes. If it holds a study of the same space, that goes on.
        surrogate: The model's settings; by default the strategy's own Kriging. A BoTorch model
            works too, and so does any object with scikit-learn's `fit` and `predict`.
        refit: Search for hyperparameters at every `refit`-th step. By default that is whenever the
            samples have grown by 4%.
        units: The units of inputs and outputs by name, for labels.
        failed: Codes, such as −1, that the simulator gives as an output when a run has failed. By
            default they are those of the stored study, if any.
        candidates: The only points to propose: a frame, an array [m, d] or a table's file.
        previous: An earlier study of the same inputs, or its path, whose results this one starts
            with in place of an initial design. Bounds, goal and constraints may all differ.
    """

    @threads_for()
    def __init__(
        self,
        space: SpaceLike,
        goal: GoalLike,
        strategy: StrategyLike = None,
        constraints: ConstraintsLike = (),
        initial: Initial = None,
        seed: int = 0,
        device: str | torch.device = "auto",
        path: str | Path | None = None,
        *,
        surrogate: Any = None,
        refit: int | None = None,
        units: Mapping[str, str] | None = None,
        failed: float | Iterable[float] | None = None,
        candidates: Values = None,
        previous: "Study | str | Path | None" = None,
    ) -> None:
        self.goal, self.device = as_goal(goal), resolve_device(device)
        self.seed = options.whole(seed, "seed", 0, 2**63 - 1)
        self._store = store = Store(path, given := Space(space))
        new = not store.stored or (previous is not None and not store.records)
        if previous is not None:
            store.inherit(previous._as_previous() if isinstance(previous, Study) else previous)
            if store.records and isinstance(initial, int | str | Design):
                initial = None
        self.space = store.space if store.stored else given
        self.constraints = as_constraints(constraints, self.space)
        self.candidates = None if candidates is None else read_candidates(candidates, self.space)
        self._records = Records(self.space, store.records, store.stored.get("last_id", 0))
        seeds = torch.tensor([self.seed], device=self.device)
        settings = strategy, self.constraints, seeds, surrogate, refit, self.candidates
        self._new_sampler = partial(Sampler.of, self.space, self.goal, *settings)
        self._use(self._new_sampler(self._records.as_meant(self._records.all)))
        self._design = None if initial is None else self._draw(initial)
        self._fill_until, self._lacking, self._suspicions = 0, list[str](), Suspicions()
        store.note(space=self.space, limits=[[name, *pair] for name, pair in self.bounds.items()])
        self.stop_reason = store.stored.get("stop_reason", "")
        self.units = dict(store.stored.get("units", {}) if units is None else units)
        codes = sentinels.read_codes(store.stored.get("failed", ()) if failed is None else failed)
        self._naming = OutputNames.of(self.goal, self._rules, codes)
        store.note_state(units=self.units, failed=codes)
        same = store.note(goal=self.goal, strategy=strategy, constraints=self.constraints)
        same &= store.note(seed=self.seed, surrogate=surrogate, refit=refit)
        same &= store.note_candidates(self.candidates)
        same &= store.note(cube=self._rules.space) or (
            "cube" not in store.stored and self._rules.space is self.space
        )
        if store.stored:
            self._resume(store.stored, same)
        if new:
            self._commit(asked=True)

    @classmethod
    def load(cls, path: str | Path, **changes: Any) -> "Study":
        """The study stored at `path`, with `changes` to its arguments. It may still be running.

        Your own functions and objects are not stored. Give them again in order to `ask`.
        """
        arguments, lacking = stored_arguments(path, changes)
        study = cls(**arguments, path=path)
        study._lacking = lacking
        if lacking:  # the stand-ins must not replace what the file says
            study._store.note_nothing()
        return study

    @threads_for()
    def ask(
        self,
        count: int = 1,
        *,
        fixed: Mapping[str, Any] | None = None,
        digits: Mapping[str, int] | None = None,
        budget: float | None = None,
    ) -> Tensor:
        """The next `count` points, as a float64 CPU tensor [count, d], pending until told.

        A finite space may have fewer left, with a warning, or none, which is an `ExhaustedError`.

        Args:
            fixed: Values by name, at which to hold some inputs for these points alone.
            digits: By name, the decimals to round inputs to, or on a log scale the significant
                digits. A point gets more only if it needs them to stay feasible and new.
            budget: The `cost` that the study must not pass with these and the other pending points.
                There are then fewer than `count`, or none, once the next would cost too much.
        """
        count, started = options.whole(count, "count"), time.perf_counter()
        if self._lacking:
            raise InputError(f"This study had your own {self._lacking[0]}; give it to Study.load.")
        self._store.lock()
        (allowed, level), design = self._holding(fixed), self.remaining_design()
        left = math.inf if budget is None else options.real(budget, "budget") - self.committed
        limits.at_most(count - len(design), limits.MOST_BATCH, "points", "ask for them in parts")
        room = self._room(allowed, count)
        designed, proposed = design[:room], design[:0]
        if allowed is not self._sampler.allowed and len(designed):
            moved = fitted_into(allowed, self._unit(designed), self._taken, self._sampler.stream)
            levels = self.space.level_of(designed)[: moved.shape[1]]
            designed = self.space.at_level(allowed.from_unit(moved[0]).to(CPU), levels)
        designed = designed if level is None else self.space.at_level(designed, level)
        if room > len(designed):
            spare = left - self.space.cost_of(designed).sum().item()
            pending = torch.cat([self.pending, designed])
            proposed = self._propose(room - len(designed), pending, allowed, level, spare)
        if len(points := torch.cat([designed, proposed])) == 0:
            raise ExhaustedError("The space is exhausted: every allowed point has been asked for.")
        if len(points) < count:
            warn(f"The space is exhausted after these {len(points)} points, of {count} asked for.")
        kept = int((self.space.cost_of(points).cumsum(0) <= left + ROUNDING).sum())
        if len(points := points[:kept]) == 0:
            return points
        if digits and self.candidates is None:
            fitted = len(proposed) and self._sampler.has_model(self._observed)
            models, taken = self.models if fitted else {}, self._records.points(self._records.all)
            points = settable(points, digits, allowed.rules, taken, models, self._sampler.stream[0])
        seconds = (time.perf_counter() - started) / len(points)
        self._design, self.stop_reason = design[room if kept >= len(designed) else kept :], ""
        added = self._records.add(points[: len(designed)], 0, seconds)
        added += self._records.add(points[len(designed) :], self.steps, seconds)
        self._commit(added, asked=True)
        return points

    @threads_for()
    def tell(
        self,
        x: Values,
        y: Values = None,
        *,
        seconds: float = math.nan,
        error: str = "",
        noise: Values = None,
        gradients: Values = None,
    ) -> None:
        """Record results, in any order and for points that were never asked for too.

        Args:
            x: [m, d] as a tensor, array, list or frame, or a dict of inputs by name.
            y: [m] numbers, or outputs by name in a dict, a frame or a list of dicts. NaN marks an
                output that is missing. A run with none has failed, and so has one that was asked
                for and lacks the goal's. `y` may be left out if every function is cheap.
            seconds: How long each run took.
            error: Why the failed ones failed.
            noise: The known std of the results: one number or [m] for the goal's output, or those
                by name. Where it is NaN or not given, the noise is fitted.
            gradients: [m, d] for the goal's output or a dict by input, or either of those for each
                output by name. NaN is a derivative that is not known.
        """
        points = self._read(x)
        naming, results = self._naming.read(y, len(points))
        if any(stds := naming.read_noise(noise, len(points))) and not self._takes_noise:
            raise InputError("Known noise needs a surrogate that is Kriging by the likelihood.")
        names = [*dict.fromkeys([*(naming.needed or ["y"]), *(k for r in results for k in r)])]
        if any(slopes := read_gradients(gradients, len(points), self.space, names)):
            self.check_gradients()
        self._store.lock()
        self._naming, self._snapshot, self._sampler.groups = naming, None, naming.groups
        matches = self._records.match(points, self._records.pending)
        unasked = iter(self._records.add(points[[m is None for m in matches]], self.steps))
        records, cheap = [match or next(unasked) for match in matches], self._cheap_columns(points)
        for row, (record, outputs) in enumerate(zip(records, results, strict=True)):
            outputs = {name: values[row].item() for name, values in cheap.items()} | outputs
            if matches[row] and (self.candidates is None or not record.asked):
                # A candidate keeps its own digits, and any other point gets those told.
                record.x = points[row].tolist()
            record.simulate_seconds = seconds
            record.outputs = {k: value for k, value in outputs.items() if not math.isnan(value)}
            record.noise, record.gradients = stds[row], slopes[row]
            record.classify(naming, error)
        self._cover()
        self._commit(records)
        self._suspicions.of_codes(self, naming.needed, self._records.values(naming.needed))
        if any(slopes):
            self._suspicions.of_gradients(self)
        if outside := int((~self.space.contains(self._records.as_meant(records))).sum()):
            warn(
                f"{outside} of the points told lie outside the bounds; the model uses them, but "
                "none can be the answer."
            )

    def add_pending(self, x: Values) -> None:
        """Note that `x` [m, d] is being run, so that proposals keep away from it."""
        added = self._records.add(self._read(x), self.steps)
        self._cover()
        self._commit(added)

    def cancel(self, x: Values) -> None:
        """Forget the pending points `x` [m, d], which will not be run after all."""
        matches = self._records.match(self._read(x), self._records.pending)
        if None in matches:
            raise InputError(f"Row {matches.index(None)} of x is not pending; see study.pending.")
        cancelled = {record.id: record for record in matches if record}
        self._records.all = [r for r in self._records.all if r.id not in cancelled]
        self._cover()
        self._store.commit(dropped=cancelled.values())

    def reopen_failures(self) -> None:
        """Make the failed points pending again, so that the next run tries them once more."""
        failed = [record for record in self._records.all if record.status == "failed"]
        for record in failed:
            record.reopen()
        self._snapshot = None
        self._commit(failed)

    def close(self) -> None:
        """Let another process write the study's file. The study stays usable."""
        self._store.release()

    def __enter__(self) -> "Study":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @threads_for()
    def room(self, count: int, fixed: Mapping[str, Any] | None = None) -> int:
        """How many of `count` more points there are. Only a finite space runs out."""
        return self._room(self._holding(fixed)[0], count)

    def check_size(self, samples: int, gradients: bool = False) -> None:
        """Refuse now if the model could not be fitted to so many `samples`."""
        self._sampler.check_size(1, samples, gradients)

    def check_gradients(self) -> None:
        """Raise an `InputError` if the study's settings cannot use gradients."""
        self._sampler.check_gradients()

    def bind(self, identity: dict[str, str]) -> None:
        """Store what identifies the simulator, and refuse one that differs from the results'."""
        self._store.lock()
        self._store.bind(identity, strict=bool(self.y.isfinite().any()))
        self._commit()

    def conclude(self, reason: str) -> None:
        """Store why a run has ended."""
        self.stop_reason = reason
        self._commit()

    def has_failure(self, y: Values, count: int) -> bool:
        """Whether any of the `count` results `y` would be recorded as a failed run."""
        naming, results = self._naming.read(y, count)
        return any(naming.fault(result, asked=True) for result in results)

    def number_of(self, x: Tensor) -> int:
        """The place, from 1, at which the pending point `x` [d] was asked for."""
        point = x.tolist()
        return next(record.id for record in self._records.pending if record.x == point)

    @property
    def path(self) -> Path | None:
        """The study's file, if it has one."""
        return self._store.path

    @property
    def steps(self) -> int:
        """How many times the strategy has proposed points."""
        return self._sampler.steps

    @property
    def proposed(self) -> int:
        """How many of the finished samples the strategy chose."""
        return sum(record.batch > 0 for record in self._records.finished)

    @property
    def design_pending(self) -> bool:
        """Whether a point of the initial design is still being run."""
        return any(record.batch == 0 for record in self._records.pending)

    @threads_for()
    def remaining_design(self, budget: int | None = None, gradients: bool = False) -> Tensor:
        """The initial points [m, d] still to be asked for.

        A default design shrinks to `budget`, and if the simulator will give `gradients`.
        """
        if self._design is None:
            needless = self._records.finished or self.all_cheap
            size = 0 if needless else default_size(self.goal, self.space, budget, gradients)
            self._design = self._draw(size)
            self._fill_until = 0 if size else least_size(self.goal, self.space)
        if len(self._design):  # leave out those that the user ran without asking
            told = [record for record in self._records.all if not record.asked]
            matches = self._records.match(self._design, told)
            self._design = self._design[[i for i, match in enumerate(matches) if match is None]]
        return self._design

    @threads_for()
    def summary(self) -> str:
        """What the study has found, in a few sentences."""
        return summaries.summary(self)

    @threads_for()
    def plot(self) -> "Figure":
        """A matplotlib figure of the results in order, and of where the samples lie."""
        from gpsample.analysis import pictures  # matplotlib is slow to import

        return pictures.overview(self)

    def __repr__(self) -> str:
        counts = f"{len(self._records.finished)} samples, {len(self._records.pending)} pending"
        best = self.best if isinstance(self.goal, OptimumGoal) else None
        counts += f", best {self.output} = {best.y:.6g}" if best else ""
        return f"Study({summaries.question(self)}; {self.space.dim} inputs, {counts})"

    def _repr_html_(self) -> str:
        return summaries.card(self)

    @property
    def _scene(self) -> Scene:
        return self._sampler.scene(self._observed, self._observed.x[:, :0])

    @property
    def _takes_noise(self) -> bool:
        return isinstance(self._surrogate, Kriging) and self._surrogate.objective == "likelihood"

    def _propose(
        self, count: int, pending: Tensor, allowed: Domain, level: int | None, left: float
    ) -> Tensor:
        """The strategy's points, at the given `level` of fidelity or else at those that pay."""
        sampler, observed, fill = self._sampler, self._observed, len(self) < self._fill_until
        queue, levels = self._unit(pending), self.space.level_of(pending).to(self.device)[None]
        unit = sampler.propose(observed, queue, count, fill, allowed, levels)
        chosen: Tensor | int | None = level
        if level is None:
            chosen = sampler.levels_for(unit, observed, queue, levels, unit.new_tensor([left]))[0]
        return self.space.at_level(allowed.from_unit(unit[0]), chosen).to(CPU)

    @property
    def _taken(self) -> Tensor:
        """The points that must not be proposed again: those of the last level."""
        x = self._records.points(self._records.all)
        return self._unit(x[self.space.cost_of(x) == 1])

    def _unit(self, x: Tensor) -> Tensor:
        return self._rules.space.to_unit(x.to(self.device))[None]

    def _use(self, sampler: Sampler) -> None:
        self._sampler, self._rules, self._snapshot = sampler, sampler.allowed.rules, None
        self.strategy, self._surrogate = sampler.strategy, sampler.surrogate

    def _cover(self) -> None:
        """Give the model an axis for each fixed input that the records have come to vary."""
        if self.space.can_widen:
            x = self._records.as_meant(self._records.all)
            if self.space.covering(x) != self._rules.space:
                (sampler := self._new_sampler(x)).restore(self._sampler.state(), whole=False)
                sampler.groups = self._sampler.groups
                self._use(sampler)
                self._store.note(cube=self._rules.space)
                self._store.note_state(sampler=sampler.state())

    def _holding(self, fixed: Mapping[str, Any] | None) -> tuple[Domain, int | None]:
        """The points that have the `fixed` values, and the fidelity if that is among them."""
        allowed, values = self._sampler.allowed, read_fixed(fixed, self.space)
        level = int(values.pop(self.space.fidelity)) if self.space.fidelity in values else None
        with computing():
            return allowed.holding(values, self._sampler.stream) if values else allowed, level

    def _room(self, allowed: Domain, count: int) -> int:
        rules, wanted = allowed.rules, len(self._records.all) + count
        thinned = (rules.cheap or rules.exact) and not isinstance(allowed, Pool)
        if allowed.size > (MOST_LISTED if thinned else wanted):
            return count
        return min(count, int(allowed.untried(self._taken, count, self._sampler.stream)[1].sum()))

    def _as_previous(self) -> Previous:
        stored = {
            "units": self.units,
            "failed": [*self._naming.codes],
            "last_id": self._records.last_id,
        }
        named = {"named": self._naming.named} if self._naming.settled else {}
        return Previous(self.space, self._records.all, stored | named)

    def _draw(self, initial: Initial) -> Tensor:
        design = initial_points(initial, self._sampler.allowed, self._sampler.stream)[0].to(CPU)
        return design[~is_repeat(design)] if self.space.discrete else design

    def _commit(self, records: Iterable[Record] = (), asked: bool = False) -> None:
        state: dict[str, Any] = {"last_id": self._records.last_id, "stop_reason": self.stop_reason}
        if self._naming.settled:
            state["named"] = self._naming.named
        if self.path and (asked or not self._records.all):
            state["design"] = None if self._design is None else self._design.tolist()
            state |= {"fill_until": self._fill_until, "sampler": self._sampler.state()}
        self._store.commit(records, **state)

    def _resume(self, stored: dict[str, Any], same: bool) -> None:
        """Take up the stored state. Under other settings, only the samples carry over."""
        self._sampler.restore(stored["sampler"], same)
        if stored["design"] is not None and (self._records.all or self._design is None):
            self._design = self.space.read(stored["design"], device=CPU)
            self._fill_until = stored["fill_until"]
        named = (*stored.get("named", ()),)
        if named and (same or (not self.goal.outputs and len(named) == 1)):
            self._naming = replace(self._naming, named=named, settled=True)
        results = [record.outputs for record in self._records.all if record.status == "ok"]
        if results and self._naming.needed:
            self._naming = self._naming.read(results[:1], 1)[0]
        self._sampler.groups = self._naming.groups
        if self._records.noise([]) is not None and not self._takes_noise:
            raise InputError(
                f"{self.path} holds known noise, which needs Kriging by the likelihood."
            )
        if [*self._naming.codes] != stored.get("failed", []):  # they hold for earlier results too
            judged = [
                r for r in self._records.finished if r.status != "failed" or CODE_FAULT in r.error
            ]
            for record in judged:
                record.classify(self._naming)
            self._store.note_records(judged)
        if any(record.gradients for record in self._records.all):
            self.check_gradients()
        if not same:  # the strategy's memory must not come back under the new settings
            self._store.note_state(sampler=self._sampler.state())

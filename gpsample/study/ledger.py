"""What a study knows, kept in step with its file."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from gpsample.core import InputError, Values, options
from gpsample.core.devices import crossover, resolve_device, work_of
from gpsample.core.errors import StoreError, warn
from gpsample.engine.loop.progress import Progress
from gpsample.engine.search.scene import Scene
from gpsample.outputs.derived import require_plain
from gpsample.outputs.results import CODE_FAULT, ResultReader
from gpsample.outputs.told import rows_of
from gpsample.space.derivatives import read_gradients
from gpsample.study.analysis.assessment import Assessment
from gpsample.study.analysis.results import Results
from gpsample.study.background import Background
from gpsample.study.earlier import EarlierRuns
from gpsample.study.rereading import Rereading
from gpsample.study.sampler import StudySampler
from gpsample.study.storage import indices, settings
from gpsample.study.storage.previous import Previous, came_from
from gpsample.study.storage.provenance import Identity, Provenance
from gpsample.study.storage.records import Record, Records
from gpsample.study.storage.store import Store


@dataclass(eq=False)
class Ledger:
    """A study's records and the state of its sampler. Each change to them is committed.

    Attributes:
        new_sampler: Makes a sampler whose cube has an axis for all that some samples [n, d] vary,
            on a device. It also takes the related studies, as `sources`.
        awaits_gpu: Whether the device is "auto", and the work has not yet grown to need one.
        design: The initial points [m, d] still to be asked for; None until they are drawn.
        fill_until: The number of results up to which points only fill the space.
        default_design: Whether the `design` is the default, which related studies may cut short.
        wrong_gradients: How they disagree with the values, once they have been seen to.
    """

    store: Store
    records: Records
    new_sampler: Callable[..., StudySampler]
    sampler: StudySampler
    reader: ResultReader
    provenance: Provenance
    background: Background
    by_row: bool = False
    design: Tensor | None = None
    fill_until: int = 0
    stop_reason: str = ""
    awaits_gpu: bool = False
    default_design: bool = False
    wrong_gradients: str = ""
    _assessment: Assessment | None = field(default=None, init=False)

    @property
    def assessment(self) -> Assessment:
        """The finished samples and what is known from them, until those change."""
        if self._assessment is None:
            sampler = self.sampler
            results = Results(
                self.records,
                sampler.goal,
                sampler.rules,
                self.provenance.units,
                self.background.baseline,
                codes=self.reader.codes,
                wrong_gradients=self.wrong_gradients,
                derived=sampler.derived,
            )
            scene = partial(_scene, sampler, results)
            self._assessment = Assessment(
                results=results,
                strategy=sampler.strategy,
                surrogate=sampler.surrogate.inner,
                scene=scene,
                by_row=self.by_row,
                informed=sampler.informed,
            )
        return self._assessment

    @contextmanager
    def atomic(self, whole: bool = False) -> Iterator[None]:
        """Within it, a change that cannot be stored is taken back, so that it can be made again.

        Only with `whole` may it be to runs that have all their outputs.
        """
        if self.store.path is None:
            yield
            return
        own, noted, progress = dict(vars(self)), self.store.noted(), self.sampler.progress
        records, last_id = [*self.records.all], self.records.last_id
        open_ = [(r, dict(vars(r))) for r in records if r.status != "ok" or whole]
        try:
            yield
        except StoreError:
            vars(self).update(own, _assessment=None)
            self.records.all, self.records.last_id = records, last_id
            for record, fields in open_:
                vars(record).update(fields)
            self.sampler.progress = progress
            self.store.restore(noted)
            raise

    def tell(
        self, x: Tensor, y: Values, noise: Values, gradients: Values, seconds: float, error: str
    ) -> list[Record]:
        """Record the results at `x` [m, d], as `Study.tell` takes them."""
        (reader, results), records = self.reader.read(y, x), self.records
        if any(stds := reader.read_noise(noise, len(x))) and not self.sampler.surrogate.takes_noise:
            raise InputError("Known noise needs a surrogate that is Kriging by the likelihood.")
        names = [*dict.fromkeys([reader.plain, *reader.needed, *(k for r in results for k in r)])]
        if any(slopes := read_gradients(gradients, len(x), records.space, names)):
            self.sampler.check_gradients()
        if reader.has_curves:
            require_plain(records.space, gradients=any(slopes))
        self.store.lock()
        self._read_with(reader)
        matches, listed = records.match(x, records.pending), self.sampler.allowed.is_listed
        unasked = iter(records.add(x[[m is None for m in matches]], self.sampler.progress.steps))
        told, cheap = [m or next(unasked) for m in matches], self.sampler.rules.cheap_columns(x)
        for row, (record, result) in enumerate(zip(told, results, strict=True)):
            if matches[row] and not (listed and record.asked):
                # A candidate keeps its own digits, and any other point gets those told.
                record.x = x[row].tolist()
            record.simulate_seconds = seconds
            record.noise, record.gradients = stds[row], slopes[row]
            record.take(result.after({k: v[row].item() for k, v in cheap.items()}), reader, error)
        if reader.has_curves:
            self._adopt(Rereading(records, reader, reader.derived.functions).void_numbers())
        self._cover()
        self.place()
        self.commit(told)
        return told

    def amend(self, rows: Sequence[int], y: Values) -> None:
        """Add the outputs `y` to the finished runs in these `rows`, as `Study.amend` takes them."""
        finished, reader = self.records.finished, replace(self.reader, settled=True)
        again, found = Rereading(self.records, reader, reader.derived.functions), []
        for row, more in zip(
            rows, rows_of(y, len(rows), reader.plain) if rows else (), strict=True
        ):
            record = finished[options.whole(row, "Each row", 0, len(finished) - 1)]
            if record.status == "failed":
                raise InputError(f"The run in row {row} failed, so it takes no output.")
            for name in more.keys() & record.outputs:
                raise InputError(f"The run in row {row} has {name!r} already.")
            found.append((record, again.result(record, more)))
        self.store.lock()
        for record, result in found:
            again.take(record, result)
        again.reader = replace(again.reader, settled=self.reader.settled)
        self._adopt(again.mark_partial())
        self.commit()

    def reread(
        self, results: Mapping[int, Mapping[str, Any]], stale: Sequence[str], identity: Identity
    ) -> None:
        """Give finished runs, by row, the `results` that the program of this `identity` has read.

        Those runs lose what they had of the `stale` outputs. It is stored with the next commit.
        """
        finished = self.records.finished
        reader = replace(self.reader, settled=self.reader.settled or bool(self.told_outputs))
        reader = replace(reader, forms={}) if stale else reader
        again = Rereading(self.records, reader, reader.derived.functions)
        found = {row: again.result(finished[row], more, stale) for row, more in results.items()}
        for row, result in found.items():
            again.take(finished[row], result)
            again.changed.append(finished[row])
        self._adopt(again.mark_partial())
        self.provenance.adopt(identity)

    def set_aside(self, relabelled: Sequence[str]) -> None:
        """Start afresh, with the runs so far as a related study. It is stored with the next commit.

        `relabelled` names the inputs and outputs that have a new unit from now on.
        """
        space = self.records.space
        earlier = self.background.earlier_runs
        runs = EarlierRuns.of(self.as_previous(), self.reader.plain, len(earlier) + 1)
        earlier = [*earlier, runs]
        for name in self.store.moved_inputs & {*relabelled}:
            earlier = [each.rescaled(name, self.store.earlier_space, space) for each in earlier]
        background = self.background._replace(earlier_runs=earlier)
        new_sampler = partial(self.new_sampler, sources=background.sources)
        self.sampler = new_sampler(self.records.points([]), self.sampler.seeds.device)
        self.new_sampler = new_sampler
        self.background = background
        self._read_with(replace(self.reader, rules=self.sampler.rules, settled=False, forms={}))

        self.provenance.caveats = []
        if runs.source is None:
            count = len(self.records.finished)
            self.provenance.note(f"{count} runs from before a change are kept, but guide nothing.")
        self.store.note_dropped(self.records.all)
        self.store.note_state(earlier_runs=earlier, named=())
        self.store.note(cube=self.sampler.rules.space)
        self.records.all = []
        self.design = None
        self.fill_until = 0
        self.default_design = False
        self.stop_reason = ""

    def set_units(self, units: dict[str, str]) -> None:
        """Label the inputs and outputs with these `units`."""
        if units != self.provenance.units:
            self.provenance.units = units
            self._assessment = None

    @property
    def told_outputs(self) -> set[str]:
        """The names of the outputs that some run has given."""
        runs = (record for record in self.records.finished if record.status != "failed")
        return {name for run in runs for name in run.outputs}

    def move_pending(self, x: Tensor, to: Tensor) -> None:
        """Have the pending points `x` [m, d] be the points `to` [m, d], which are what is run."""
        if x.equal(to):
            return
        moved = [record for record in self.records.match(x, self.records.pending) if record]
        for record, row in zip(moved, to.tolist(), strict=True):
            record.x = row
        self.commit(moved)

    def add_pending(self, x: Tensor) -> None:
        """Note that `x` [m, d] is being run."""
        added = self.records.add(x, self.sampler.progress.steps)
        self._cover()
        self.commit(added)

    def cancel(self, x: Tensor) -> None:
        """Forget the pending points `x` [m, d]."""
        matches = self.records.match(x, self.records.pending)
        if None in matches:
            raise InputError(f"Row {matches.index(None)} of x is not pending; see study.pending.")
        cancelled = {record.id: record for record in matches if record}
        self.records.all = [r for r in self.records.all if r.id not in cancelled]
        self._cover()
        self.store.note_dropped(cancelled.values())
        self.commit()

    def reopen_failures(self) -> None:
        """Make the failed points pending again, so that the next run tries them once more."""
        failed = [record for record in self.records.all if record.status == "failed"]
        with self.atomic():
            for record in failed:
                record.reopen()
                self.records.retried.discard(record.id)
            self._assessment = None
            self.commit(failed)

    def distrust_gradients(self, words: str) -> None:
        """Keep all gradients from the models, if there are `words` that say how they are wrong."""
        if words:
            self.wrong_gradients, self._assessment = words, None
            with suppress(StoreError):  # the next write stores it
                self.commit()
            warn(words)

    def commit(self, records: Iterable[Record] = (), asked: bool = False) -> None:
        """Store the `records`; and if points were `asked` for, what later ones depend on."""
        if self.store.path is None:
            return
        state: dict[str, Any] = self._names | {"last_id": self.records.last_id}
        state |= {"stop_reason": self.stop_reason, **self.provenance.stored()}
        state["wrong_gradients"] = self.wrong_gradients
        state["retried"] = sorted(self.records.retried)
        if asked or self.store.is_new or not self.records.all:
            design = None if self.design is None else self.records.space.as_indices(self.design)
            state["design"] = None if design is None else design.tolist()
            state |= {"fill_until": self.fill_until, "sampler": self.sampler.progress.stored()}
            state["default_design"] = self.default_design
        self.store.commit(records, **state)

    def resume(self, same: bool) -> None:
        """Take up the stored state. Unless the settings are the `same`, only the samples count."""
        stored, records, reader = self.store.stored, self.records, self.reader
        if stored["design"] is not None and (records.all or self.design is None):
            self.design = indices.points_from(stored["design"], records.space)
            self.fill_until, self.default_design = (
                stored["fill_until"],
                stored.get("default_design", False),
            )
        self.wrong_gradients = stored.get("wrong_gradients", "")
        named = stored.get("named", ())
        if named and (same or (not self.sampler.goal.outputs and len(named) == 1)):
            reader = reader.naming(named)
        self._adopt(Rereading(records, reader, stored.get("derived_names", ())).resume())
        reader = self.reader
        if any(record.noise for record in records.all) and not self.sampler.surrogate.takes_noise:
            raise InputError(
                f"{self.store.path} holds known noise, which needs Kriging by the likelihood."
            )
        # Failure codes hold for earlier results too.
        if not np.array_equal(reader.codes, stored.get("failed", []), equal_nan=True):
            judged = [r for r in records.finished if r.status != "failed" or CODE_FAULT in r.error]
            for record in judged:
                record.classify(reader)
                if record.status == "failed" and CODE_FAULT not in record.error:
                    record.status = "partial"  # it only lacks an output that is new
                    record.error = ""
            self.store.note_records(judged)
        if any(record.gradients for record in records.all):
            self.sampler.check_gradients()
        progress = Progress.read(stored["sampler"], self.sampler.seeds.device)
        # A file without "modelled" had a second row of hyperparameters for a constrained goal.
        if same and ("modelled" in stored or not reader.rules.limits_goal):
            self.sampler.progress = progress
        else:  # the strategy's memory must not come back under the new settings
            self.sampler.progress = Progress(progress.steps)
            self.store.note_state(sampler=self.sampler.progress.stored())

    def place(self) -> None:
        """Move to a GPU, if one is awaited and the samples are now enough for it to pay."""
        models, records = len(self.sampler.rules.outputs.names), self.records
        work = work_of(models, len(records.all), self.sampler.allowed.dim)
        if not self.awaits_gpu or work < crossover():
            return
        self.awaits_gpu = False
        if (device := resolve_device("auto", work)).type == "cuda":
            progress = Progress.read(self.sampler.progress.stored(), device)
            moved = self.new_sampler(records.as_meant(records.all), device)
            self.sampler = replace(moved, progress=progress)
            self._read_with(self.reader)

    def as_previous(self) -> Previous:
        """The records, for a new study to start from."""
        stored: dict[str, Any] = {"failed": [*self.reader.codes], "last_id": self.records.last_id}
        stored["retried"] = sorted(self.records.retried)
        stored["goal"] = settings.encode(self.sampler.goal)
        stored |= self.provenance.stored() | self.background.stored(self.records.space)
        stored = came_from(stored, self.store.path)
        return Previous(self.records.space, self.records.all, stored | self._names)

    @property
    def _names(self) -> dict[str, Any]:
        rules = self.reader.rules
        named = {"named": rules.named} if self.reader.settled else {}
        derived = {*self.store.stored.get("derived_names", ()), *self.reader.derived.functions}
        named |= {"derived_names": (*sorted(derived),)} if derived else {}
        return {"modelled": rules.outputs.names} | named

    def _adopt(self, again: Rereading) -> None:
        self._read_with(again.reader)
        self.store.note_records(again.changed)

    def _read_with(self, reader: ResultReader) -> None:
        self.reader, self._assessment = reader, None
        self.sampler = self.sampler.naming(reader.rules.named)

    def _cover(self) -> None:
        """Give the model an axis for each fixed input that the records have come to vary."""
        if (space := self.records.space).can_widen:
            x = self.records.as_meant(self.records.all)
            if space.covering(x) != self.sampler.rules.space:
                progress = Progress(self.sampler.progress.steps)
                self.sampler = replace(
                    self.new_sampler(x, self.sampler.seeds.device), progress=progress
                )
                self._read_with(self.reader)
                self.store.note(cube=self.sampler.rules.space)
                self.store.note_state(sampler=progress.stored())


def _scene(sampler: StudySampler, results: Results, first: int | None = None) -> Scene:
    if first is not None:
        return sampler.earlier(results.observed, first)
    return sampler.scene(results.observed, results.observed.x[:, :0])

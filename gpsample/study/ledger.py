"""What a study knows, kept in step with its file."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from gpsample.core import InputError, Values
from gpsample.core.devices import crossover, resolve_device, work_of
from gpsample.core.errors import StoreError, warn
from gpsample.engine.loop.progress import Progress
from gpsample.engine.search.scene import Scene
from gpsample.outputs.derived import require_plain
from gpsample.outputs.results import ResultReader
from gpsample.outputs.told import rows_of
from gpsample.space.derivatives import read_gradients
from gpsample.study.analysis.assessment import Assessment
from gpsample.study.analysis.results import Results
from gpsample.study.background import Background
from gpsample.study.rereading import Rereading, amendable, apply_failure_codes
from gpsample.study.sampler import StudySampler
from gpsample.study.storage import indices, settings
from gpsample.study.storage.previous import Previous, came_from
from gpsample.study.storage.provenance import Provenance
from gpsample.study.storage.records import Record, Records
from gpsample.study.storage.store import Store


@dataclass(eq=False)
class Ledger:
    """A study's records and the state of its sampler. Each change to them is committed.

    Attributes:
        new_sampler: Makes a sampler whose cube has an axis for all that some samples [n, d] vary,
            on a device. It also takes the related studies, as `sources`.
        design: The initial points [m, d] still to be asked for; None until they are drawn.
        fill_until: The number of results up to which points only fill the space.
        awaits_gpu: Whether the device is "auto", and the work has not yet grown to need one.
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
        """Take back a change in this block that cannot be stored, so that it can be made again.

        Runs that have all their outputs may be changed only with `whole`, which copies them too.
        """
        if self.store.path is None:
            yield
            return
        attributes = dict(vars(self))
        noted = self.store.noted()
        progress = self.sampler.progress
        records = list(self.records.all)
        last_id = self.records.last_id
        copies = [(run, dict(vars(run))) for run in records if whole or run.status != "ok"]
        try:
            yield
        except StoreError:
            vars(self).update(attributes, _assessment=None)
            self.records.all = records
            self.records.last_id = last_id
            for record, fields in copies:
                vars(record).update(fields)
            self.sampler.progress = progress
            self.store.restore(noted)
            raise

    def tell(
        self, x: Tensor, y: Values, noise: Values, gradients: Values, seconds: float, error: str
    ) -> list[Record]:
        """Store the results at `x` [m, d], as `Study.tell` takes them, and return their records."""
        space = self.records.space
        reader, results = self.reader.read(y, x)
        stds = reader.read_noise(noise, len(x))
        if any(stds) and not self.sampler.surrogate.takes_noise:
            raise InputError("Known noise needs a surrogate that is Kriging by the likelihood.")
        given_names = [name for result in results for name in result]
        names = list(dict.fromkeys([reader.plain, *reader.needed, *given_names]))
        slopes = read_gradients(gradients, len(x), space, names)
        if any(slopes):
            self.sampler.check_gradients()
        if reader.has_curves:
            require_plain(space, gradients=any(slopes))
        self.store.lock()  # the last refusal; nothing has changed so far

        self.read_with(reader)
        cheap_columns = self.sampler.rules.cheap_columns(x)
        records = self._records_at(x)
        for row, (record, result) in enumerate(zip(records, results, strict=True)):
            record.simulate_seconds = seconds
            record.noise = stds[row]
            record.gradients = slopes[row]
            cheap_values = {name: column[row].item() for name, column in cheap_columns.items()}
            record.take(result.after(cheap_values), reader, error)
        if reader.has_curves:
            rereading = Rereading.of(self.records, reader)
            rereading.void_numbers()
            self.adopt(rereading)
        self._widen_cube()
        self.place()
        self.commit(records)
        return records

    def amend(self, rows: Sequence[int], y: Values) -> None:
        """Add the outputs `y` to the finished runs in these `rows`, as `Study.amend` takes them."""
        finished = self.records.finished
        rereading = Rereading.of(self.records, replace(self.reader, settled=True))
        additions = rows_of(y, len(rows), rereading.reader.plain) if rows else []
        amended = []
        for row, outputs in zip(rows, additions, strict=True):
            record = amendable(finished, row, outputs)
            amended.append((record, rereading.result(record, more=outputs)))
        self.store.lock()

        for record, result in amended:
            rereading.take(record, result)
        rereading.reader = replace(rereading.reader, settled=self.reader.settled)
        rereading.mark_partial()
        self.adopt(rereading)
        self.commit()

    def set_units(self, units: dict[str, str]) -> None:
        """Label the inputs and outputs with these `units`."""
        if units != self.provenance.units:
            self.provenance.units = units
            self._assessment = None

    @property
    def told_outputs(self) -> set[str]:
        """The names of the outputs that some run has given."""
        return {name for record in self.records.with_results for name in record.outputs}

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
        self._widen_cube()
        self.commit(added)

    def cancel(self, x: Tensor) -> None:
        """Forget the pending points `x` [m, d]."""
        matches = self.records.match(x, self.records.pending)
        if None in matches:
            raise InputError(f"Row {matches.index(None)} of x is not pending; see study.pending.")
        cancelled = {record.id: record for record in matches if record}
        self.records.all = [record for record in self.records.all if record.id not in cancelled]
        self._widen_cube()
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
        if not words:
            return
        self.wrong_gradients = words
        self._assessment = None
        with suppress(StoreError):  # the next write stores it
            self.commit()
        warn(words)

    def commit(self, records: Iterable[Record] = (), asked: bool = False) -> None:
        """Store the `records`; and if points were `asked` for, what later ones depend on."""
        if self.store.path is None:
            return
        state = {
            **self._output_names,
            "last_id": self.records.last_id,
            "stop_reason": self.stop_reason,
            **self.provenance.stored(),
            "wrong_gradients": self.wrong_gradients,
            "retried": sorted(self.records.retried),
        }
        if asked or self.store.is_new or not self.records.all:
            space = self.records.space
            state |= {
                "design": None if self.design is None else space.as_indices(self.design).tolist(),
                "fill_until": self.fill_until,
                "sampler": self.sampler.progress.stored(),
                "default_design": self.default_design,
            }
        self.store.commit(records, state)

    def resume(self, same: bool) -> None:
        """Take up the stored state. Unless the settings are the `same`, only the samples count."""
        stored = self.store.stored
        if stored["design"] is not None and (self.records.all or self.design is None):
            self.design = indices.points_from(stored["design"], self.records.space)
            self.fill_until = stored["fill_until"]
            self.default_design = stored.get("default_design", False)
        self.wrong_gradients = stored.get("wrong_gradients", "")
        self._resume_results(stored, same)

        progress = Progress.read(stored["sampler"], self.sampler.seeds.device)
        # A file without "modelled" had a second row of hyperparameters for a constrained goal.
        if same and ("modelled" in stored or not self.reader.rules.limits_goal):
            self.sampler.progress = progress
        else:  # the strategy's memory must not come back under the new settings
            self.sampler.progress = Progress(progress.steps)
            self.store.note_state(sampler=self.sampler.progress.stored())

    def place(self) -> None:
        """Move to a GPU, if one is awaited and the samples are now enough for it to pay."""
        models = len(self.sampler.rules.outputs.names)
        work = work_of(models, len(self.records.all), self.sampler.allowed.dim)
        if not self.awaits_gpu or work < crossover():
            return
        self.awaits_gpu = False
        device = resolve_device("auto", work)
        if device.type == "cuda":
            progress = Progress.read(self.sampler.progress.stored(), device)
            sampler = self.new_sampler(self.records.as_meant(self.records.all), device)
            self.sampler = replace(sampler, progress=progress)
            self.read_with(self.reader)

    def as_previous(self) -> Previous:
        """Return the records and their settings, for a new study to start from."""
        stored = {
            "failed": list(self.reader.codes),
            "last_id": self.records.last_id,
            "retried": sorted(self.records.retried),
            "goal": settings.encode(self.sampler.goal),
            **self.provenance.stored(),
            **self.background.stored(self.records.space),
            **self._output_names,
        }
        return Previous(self.records.space, self.records.all, came_from(stored, self.store.path))

    def adopt(self, rereading: Rereading) -> None:
        """Go on with the reader of a `rereading`, and store its changes with the next commit."""
        self.read_with(rereading.reader)
        self.store.note_records(rereading.changed)

    def read_with(self, reader: ResultReader) -> None:
        """Read results with this `reader` from now on, and take on its names for the outputs."""
        self.reader = reader
        self._assessment = None
        self.sampler = self.sampler.naming(reader.rules.named)

    @property
    def _output_names(self) -> dict[str, Any]:
        """As settings, the outputs that are modelled, those of the goal, and the derived ones."""
        names: dict[str, Any] = {"modelled": self.reader.rules.outputs.names}
        if self.reader.settled:
            names["named"] = self.reader.rules.named
        derived = {*self.store.stored.get("derived_names", ()), *self.reader.derived.functions}
        if derived:
            names["derived_names"] = tuple(sorted(derived))
        return names

    def _records_at(self, x: Tensor) -> list[Record]:
        """The pending record that each point of `x` [m, d] answers, or else a new one."""
        matches = self.records.match(x, self.records.pending)
        for match, point in zip(matches, x.tolist(), strict=True):
            # A candidate keeps its own digits, and any other point gets those told.
            if match and not (self.sampler.allowed.is_listed and match.asked):
                match.x = point
        unasked = x[[match is None for match in matches]]
        added = iter(self.records.add(unasked, self.sampler.progress.steps))
        return [match or next(added) for match in matches]

    def _resume_results(self, stored: Mapping[str, Any], same: bool) -> None:
        """Judge the stored runs by today's settings, and refuse those that cannot use them."""
        records = self.records
        reader = self.reader
        named = stored.get("named", ())
        if named and (same or (not self.sampler.goal.outputs and len(named) == 1)):
            reader = reader.naming(named)
        rereading = Rereading(records, reader, derived=stored.get("derived_names", ()))
        rereading.resume()
        self.adopt(rereading)

        if any(record.noise for record in records.all) and not self.sampler.surrogate.takes_noise:
            raise InputError(
                f"{self.store.path} holds known noise, which needs Kriging by the likelihood."
            )
        if not np.array_equal(self.reader.codes, stored.get("failed", []), equal_nan=True):
            self.store.note_records(apply_failure_codes(records, self.reader))
        if any(record.gradients for record in records.all):
            self.sampler.check_gradients()

    def _widen_cube(self) -> None:
        """Give the model an axis for each fixed input that the records have come to vary."""
        space = self.records.space
        if not space.can_widen:
            return
        x = self.records.as_meant(self.records.all)
        if space.covering(x) == self.sampler.rules.space:
            return
        progress = Progress(self.sampler.progress.steps)
        wider = self.new_sampler(x, self.sampler.seeds.device)
        self.sampler = replace(wider, progress=progress, budget=self.sampler.budget)
        self.read_with(self.reader)
        self.store.note(cube=self.sampler.rules.space)
        self.store.note_state(sampler=progress.stored())


def _scene(sampler: StudySampler, results: Results, first: int | None = None) -> Scene:
    """The scene of all the results with nothing pending, or as it was after the `first` few."""
    if first is not None:
        return sampler.earlier(results.observed, first)
    return sampler.scene(results.observed, results.observed.x[:, :0])

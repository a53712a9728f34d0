"""The members of a study that the run loop and the command line call, and users do not."""

from pathlib import Path

import torch
from torch import Tensor

from gpsample.core import CPU, Delegate, Values
from gpsample.study.ledger import Ledger
from gpsample.study.planner import Planner
from gpsample.study.storage.previous import files_of
from gpsample_kernels import threads_for


class RunHooks:
    """A base of `Study`, which sets the ledger and the planner."""

    _ledger: Ledger
    _planner: Planner

    _room = threads_for()(Delegate("_planner").method(Planner.room))
    _remaining_design = threads_for()(Delegate("_planner").method(Planner.remaining_design))

    @property
    def _path(self) -> Path | None:
        """The study's file, if it has one."""
        return self._ledger.store.path

    @property
    def _paths(self) -> list[Path]:
        """Its `_path`, and then those of the studies that it has gone on from."""
        return files_of(self._ledger.background.came_from, self._path)

    @property
    def _steps(self) -> int:
        """How many times the strategy has proposed points."""
        return self._ledger.sampler.progress.steps

    def _check_gradients(self) -> None:
        """Refuse now if the settings cannot use gradients."""
        self._ledger.sampler.check_gradients()

    def _check_size(self, samples: int, gradients: bool = False) -> None:
        """Refuse now if the model could not be fitted to so many `samples`."""
        self._ledger.sampler.check_size(models=1, samples=samples, gradients=gradients)

    def _has_failure(self, y: Values, count: int, x: Tensor | None = None) -> bool:
        """Whether any of the `count` results `y`, at the points `x`, would be a failed run."""
        if x is None:
            space = self._ledger.records.space
            middle = torch.full((count, len(space.free)), 0.5, dtype=torch.float64, device=CPU)
            x = space.from_shares(middle)
        reader, results = self._ledger.reader.read(y, x)
        return any(reader.fault(result, asked=True) for result in results)

    def _numbers_of(self, x: Tensor) -> list[int]:
        """The places, from 1, at which the pending points `x` [m, d] were asked for."""
        records = self._ledger.records
        return [record.id for record in records.match(x, records.pending) if record]

    def _conclude(self, reason: str) -> None:
        """Store why a run has ended."""
        self._ledger.stop_reason = reason
        self._ledger.commit()

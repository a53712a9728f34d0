"""Turning a study's points into calls of its simulator, which a worker can make."""

import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from torch import Tensor

from gpsample.core import InputError
from gpsample.study.running.command import Command
from gpsample.study.running.formats import Formats
from gpsample.study.running.gradients import Differentiated, Way, WithGradients
from gpsample.study.running.identity import Simulator
from gpsample.study.running.pools import Workers
from gpsample.study.running.reparse import folder_beside
from gpsample.study.study import Study


def ways_of(
    gradients: bool | Way, simulator: Simulator | None, vectorized: bool
) -> tuple[Way, ...]:
    """Return the ways in which to try for `gradients`, in order."""
    if gradients not in (False, True, "result", "autograd"):
        raise InputError(
            f"gradients must be True, False, 'result' or 'autograd', not {gradients!r}."
        )
    if isinstance(simulator, Command) and gradients == "autograd":
        raise InputError("A program has no autograd; have it print its gradients in its JSON.")
    if not gradients or simulator is None:
        return ()
    if gradients == "autograd":
        return ("autograd",)
    if gradients == "result" or isinstance(simulator, Command):
        return ("result",)
    # A function of plain numbers may do something silently wrong with tensors, so those come last.
    return ("autograd", "result") if vectorized else ("result", "autograd")


@dataclass(eq=False, kw_only=True)
class Caller:
    """How a study's simulator is called: as a function or as a program, with gradients or without.

    Attributes:
        simulator: None if every function is cheap.
        ways: Those in which to try for gradients. Once one has worked, it is the only one.
    """

    study: Study
    simulator: Simulator | None
    vectorized: bool
    ways: tuple[Way, ...]

    @property
    def is_program(self) -> bool:
        """Whether the simulator is an external program."""
        return isinstance(self.simulator, Command)

    def as_received(self, x: Tensor) -> Tensor:
        """Return the points `x` [q, d] as the simulator gets them. A format may round them."""
        if isinstance(self.simulator, Command):
            return Formats.of(self.simulator, self.study.space).rounded(x)
        return x

    def call_for(self, x: Tensor, number: int, pool: Workers) -> Callable[[], Any]:
        """Return what a worker of the `pool` calls for the run `number`, at `x` [q, d]."""
        simulator = self.simulator
        space = self.study.space
        if simulator is None:
            return type(None)  # calling that gives None, and any worker can unpickle it
        if isinstance(simulator, Command):
            stop = pool.stop_for(self._folder)
            return partial(simulator.run, space.point(x[0]), self._folder / f"{number:05}", stop)

        point: Any
        if self.vectorized:
            point = x.clone()
        elif space.named:
            point = space.point(x[0])
        else:
            point = x[0].numpy().copy()
        if self.ways:
            return WithGradients(simulator, point, self.ways)
        return partial(simulator, **point) if isinstance(point, dict) else partial(simulator, point)

    def split(self, result: Any) -> Differentiated:
        """Return the outputs and the gradients in a call's `result`, and note the way they came."""
        if not self.ways or result is None:
            return Differentiated(result)
        # A function's worker has split it already, though the spool gives that back as a list.
        parts = Differentiated.of(result) if self.is_program else Differentiated(*result)
        if parts.way is not None:
            self.ways = (parts.way,)
        return parts

    def with_relative_folder(self, error: str) -> str:
        """Return `error`, with a program's folder of evaluations as seen from the study's own."""
        path = self.study._path
        if not (error and path and isinstance(self.simulator, Command)):
            return error
        directory = self.simulator.directory
        if not (self._folder.is_relative_to(directory) and path.is_relative_to(directory)):
            return error  # the way there would show the folders between
        relative = os.path.relpath(self._folder, path.parent)
        return error.replace(f"(see {self._folder}", f"(see {relative}")

    @cached_property
    def _folder(self) -> Path:
        """Where the folders of a program's evaluations go."""
        assert isinstance(self.simulator, Command)
        if self.simulator.folder is not None:
            return self.simulator.folder
        if self.study._path is None:
            return Path(tempfile.mkdtemp(prefix="gpsample-"))
        return folder_beside(self.study._path)

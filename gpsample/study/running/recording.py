"""Reading what a simulator returned, and telling the study whatever can be used of it."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from gpsample.core import InputError, warn
from gpsample.study.running.calls import Caller
from gpsample.study.running.identity import identity_of
from gpsample.study.running.jobs import Outcome
from gpsample.study.study import Study

_NO_GRADIENTS = (
    "The simulator gave no gradients; have it return a pair of its result and them, or a dict with "
    "the key 'gradients', or write it in torch throughout."
)


class FinishedRun(NamedTuple):
    """What one call of the simulator says of its points `x` [q, d].

    Attributes:
        lacks_gradients: Whether gradients were wanted, and came in no way.
        seconds: The time for each point.
        failed: Whether any of the points has failed.
    """

    x: Tensor
    outputs: Any
    gradients: Any
    lacks_gradients: bool
    error: str
    seconds: float
    failed: bool


@dataclass(eq=False)
class Recorder:
    """Tells a study its results. A mistake ends the run only until the set-up is seen to work."""

    study: Study
    caller: Caller
    _has_result: bool = False
    _has_gradients: bool = False

    @property
    def has_succeeded(self) -> bool:
        """Whether every output that is needed has been given once, a new one too."""
        outputs = self.study._results.observed.outputs
        return bool(outputs.isfinite().any(-1).all())

    def read(self, x: Tensor, outcome: Outcome) -> FinishedRun:
        """Return what the `outcome` at `x` [q, d] says. Nothing is told yet."""
        outputs, gradients, way = self.caller.split(outcome.result)
        error = outcome.error
        no_outputs = [math.nan] * len(x)
        if outputs is None and self.caller.simulator is not None:
            outputs = no_outputs
        try:
            failed = self.study._has_failure(outputs, len(x), x)
        except InputError as cause:
            # Before any success this is a mistake in the set-up, and not worth another run.
            if not self.has_succeeded:
                raise InputError(
                    f"Cannot use the simulator's result {outputs!r:.300}. {cause}"
                ) from None
            outputs = no_outputs
            error = str(cause)
            failed = True
        return FinishedRun(
            x=x,
            outputs=outputs,
            gradients=gradients,
            lacks_gradients=bool(self.caller.ways) and way is None,
            error=error,
            seconds=outcome.seconds / len(x),
            failed=failed,
        )

    def tell(self, evaluation: FinishedRun, going_on: bool) -> None:
        """Tell a result, whatever is wrong with its gradients. At first, that ends the run."""
        if not (evaluation.failed or self._has_result):  # now, in case the run is killed
            self.forget_side_effects(programs_too=not self.caller.is_program)
            self._has_result = True

        fault = ""
        if evaluation.lacks_gradients and going_on and not evaluation.failed:
            fault = _NO_GRADIENTS
        try:
            self._tell(evaluation, gradients=evaluation.gradients)
        except InputError as cause:
            fault = f"Cannot use the simulator's gradients. {cause}"
            self._tell(evaluation, gradients=None)

        if not fault:
            self._has_gradients |= evaluation.gradients is not None
        elif not self._has_gradients:
            raise InputError(fault)
        elif evaluation.gradients is not None:
            warn(fault)

    def forget_side_effects(self, programs_too: bool) -> None:
        """Stop comparing what the simulator's own runs change, such as a counter or a log.

        A function may write a script for each run. One that changes later on has been edited.
        """
        if self.caller.simulator is not None:
            fingerprint = identity_of(self.caller.simulator).fingerprint
            self.study._ledger.provenance.forget_changes(fingerprint, programs_too)

    def _tell(self, evaluation: FinishedRun, gradients: Any) -> None:
        self.study.tell(
            evaluation.x,
            evaluation.outputs,
            seconds=evaluation.seconds,
            error=self.caller.with_relative_folder(evaluation.error),
            gradients=gradients,
            keep_unstored=True,
        )

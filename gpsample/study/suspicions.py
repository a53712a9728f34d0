"""Warning of results that look like mistakes: failure codes, and gradients that disagree."""

from dataclasses import dataclass, field

from gpsample.core import warn
from gpsample.engine.data import sentinels
from gpsample.engine.data.dataset import Columns
from gpsample.study.analysis.findings import Findings

_GROWTH = 4 / 3  # of the samples, between two checks of the gradients


@dataclass(eq=False)
class Suspicions:
    """Remembers what a study's user has been told, so that each warning comes once."""

    _warned_outputs: set[str] = field(default_factory=set)
    _next_gradient_check: float = 0  # a number of samples

    def of_codes(self, study: Findings, outputs: Columns) -> None:
        """Warn of a failure code among the `outputs` [n], unless the model leaves it out."""
        results = study._results
        if results.codes:  # the user has said which there are
            return
        for name, y in outputs.items():
            if name in self._warned_outputs:
                continue
            code = sentinels.suspected_code(y)
            if code is None or name in study.penalties:
                continue
            self._warned_outputs.add(name)
            fate = sentinels.LEFT_OUT if name in results.suspected_codes else sentinels.KEPT
            warn(sentinels.code_warning(name, code, int((y == code).sum()), fate))

    def of_gradients(self, study: Findings) -> str:
        """Return in words how the gradients are wrong; empty unless they are seen to be.

        That takes a fit, so it is done only as the samples grow by a third.
        """
        if len(study) < self._next_gradient_check:
            return ""
        self._next_gradient_check = _GROWTH * len(study)
        return study.doubt_of_gradients()

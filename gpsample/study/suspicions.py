"""Warning of results that look like mistakes: failure codes, and gradients that disagree."""

from dataclasses import dataclass, field

from gpsample.core import warn
from gpsample.engine.data import sentinels
from gpsample.engine.data.dataset import Columns
from gpsample.study.analysis.findings import Findings


@dataclass(eq=False)
class Suspicions:
    """Remembers what a study's user has been told, so that each warning comes once."""

    _coded: set[str] = field(default_factory=set)
    _check_at: float = 0

    def of_codes(self, study: Findings, outputs: Columns) -> None:
        """Warn of a failure code among the `outputs` [n], unless the model leaves it out."""
        results = study._assessment.results
        for name, y in outputs.items():
            settled = bool(results.codes) or name in self._coded
            code = None if settled else sentinels.suspected_code(y)
            if code is not None and name not in study.penalties:
                self._coded.add(name)
                fate = sentinels.LEFT_OUT if name in results.suspected_codes else sentinels.KEPT
                warn(sentinels.code_warning(name, code, int((y == code).sum()), fate))

    def of_gradients(self, study: Findings) -> str:
        """How the gradients are wrong, if they are seen to be.

        That takes a fit, so it is done only as the samples grow by a third.
        """
        if len(study) < self._check_at:
            return ""
        self._check_at = 4 / 3 * len(study)
        return study.doubt_of_gradients()

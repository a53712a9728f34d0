"""The members of a study that read its samples and ask its models."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from torch import Tensor

from gpsample.core import Values
from gpsample.core.delegation import Delegate
from gpsample.engine.goal import Goal
from gpsample.engine.search.strategy import Strategy
from gpsample.space.constraints import Constraint
from gpsample.space.space import Space
from gpsample.study.analysis.assessment import Assessment
from gpsample.study.analysis.fidelity import levels_of
from gpsample.study.analysis.goal_members import GoalMembers
from gpsample.study.analysis.learning_curve import learning_curve
from gpsample.study.analysis.noise import is_noisy
from gpsample.study.analysis.queries import is_guess, relative_criterion
from gpsample.study.analysis.region import Region
from gpsample.study.analysis.related import trust_table
from gpsample.study.analysis.results import Recommendation, Results, Sample
from gpsample_kernels import threads_for

if TYPE_CHECKING:
    import pandas as pd

_RESULTS = Delegate("_assessment.results")
_ASSESSMENT = Delegate("_assessment")


class StudyView(GoalMembers):
    """A study as an `Answer` sees it, which can read everything and change nothing."""

    space: Space
    goal: Goal
    units: dict[str, str]
    stop_reason: str
    _strategy: Strategy
    _constraints: tuple[Constraint, ...]
    _candidates: Tensor | None
    _seed: int

    # The samples

    output = _RESULTS.value(Results.output)
    outputs = _RESULTS.value(Results.outputs)
    x = _RESULTS.value(Results.x)
    y = _RESULTS.value(Results.y)
    cost = _RESULTS.value(Results.cost)
    at_last_level = _RESULTS.value(Results.at_last_level)
    feasible = _RESULTS.value(Results.feasible)
    within_bounds = _RESULTS.value(Results.within_bounds)
    pending = _RESULTS.value(Results.pending)
    errors = _RESULTS.value(Results.errors)
    partial = _RESULTS.value(Results.partial)
    baseline = _RESULTS.value(Results.baseline)
    values = _RESULTS.method(Results.values)
    curves = _RESULTS.method(Results.curves)
    gradients = _RESULTS.method(Results.gradients)
    to_frame = _RESULTS.method(Results.to_frame)

    @property
    @abstractmethod
    def caveats(self) -> list[str]:
        """In words, why some results may be of another simulator, or in other units."""

    def __len__(self) -> int:
        return len(self._results.records.finished)

    def __bool__(self) -> bool:
        return True

    @property
    def _results(self) -> Results:
        return self._assessment.results

    def _label(self, name: str) -> str:
        """The name of an input or output, with its unit if it has one."""
        return f"{name} [{self.units[name]}]" if self.units.get(name) else name

    # The models

    model = _ASSESSMENT.value(Assessment.model)
    models = _ASSESSMENT.value(Assessment.models)
    window = _ASSESSMENT.value(Assessment.window)
    warps = _ASSESSMENT.value(Assessment.warps)
    penalties = _ASSESSMENT.value(Assessment.penalties)
    crash_probability = _ASSESSMENT.method(Assessment.crash_probability)
    accuracy = _ASSESSMENT.method(Assessment.accuracy)
    diagnose = _ASSESSMENT.method(Assessment.diagnose)
    doubt_of_gradients = _ASSESSMENT.method(Assessment.doubt_of_gradients)
    importance = _ASSESSMENT.method(Assessment.importance)

    @property
    def noisy(self) -> bool:
        """Whether the goal's output is evidently noisy, so that the best sample may be lucky."""
        return is_noisy(self._assessment)

    @threads_for()
    def probability(self, x: Values) -> Tensor:
        """Return the chance [m] that a run at `x` [m, d] succeeds and is within every limit.

        Those are the limits of the constraints, and any that the goal sets.
        """
        return Region(self._assessment.modelled_scene.latent()).probability(x)

    @threads_for()
    def extrapolated(self, x: Values) -> Tensor:
        """Return [m], true where a prediction at `x` [m, d] is a guess.

        That is where `x` is unlike the samples, or where a run is likelier than not to crash.
        """
        return is_guess(self._assessment, x)

    def criterion(self, x: Values) -> Tensor | None:
        """Return what the strategy would make of `x` [m, d] now, as [m] from 0 to 1 for the best.

        It is None for a strategy that gives single points no score.
        """
        return relative_criterion(self._assessment, x)

    @threads_for()
    def learning_curve(self, points: int = 8) -> tuple[list[int], list[float]]:
        """Return up to `points` numbers of samples, and the leave-one-out RMSE at each.

        Each model is of the first so many samples, and has today's hyperparameters.
        """
        errors = learning_curve(self._assessment, points)
        return list(errors), list(errors.values())

    @threads_for()
    def levels(self, output: str | None = None) -> "pd.DataFrame":
        """Return a row per level of fidelity: its runs, their cost and its share of the whole.

        Once there is a model, `correlation` and the root-mean-square `difference` say how the level
        agrees with the last over the space, in `output` or by default the goal's.
        """
        return levels_of(self._assessment, output)

    def trust(self) -> "pd.DataFrame":
        """Return a row for each output of each related study, on how far it is trusted.

        The columns say whether it is `used`, and what share of the variation it has `explained`.
        `scale` is the factor on its values, `shift` the largest move of an input as a share of its
        range, and `evidence` ln of the Bayes factor for any relation.
        """
        return trust_table(self._assessment)

    # The best design, which the goal's answer chooses

    @property
    @abstractmethod
    def best(self) -> Sample | None:
        """The best feasible sample, or None if none qualifies."""

    @property
    @abstractmethod
    def tight(self) -> list[str]:
        """The constraints and borders that hold `best` back."""

    @abstractmethod
    def recommend(self, fixed: Mapping[str, Any] | None = None) -> Recommendation | None:
        """Return the design that the model holds best, or None if none seems feasible."""

"""The probability that the scatter around one design breaks the specification."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from gpsample.core import CPU, computing
from gpsample.engine.data.designs import Sobol
from gpsample.engine.optimize.ascent import Evaluation, SearchBudget, maximise
from gpsample.goals.reliability.estimates.failure_draws import REPEATS, failure_draws
from gpsample.goals.reliability.search.limit_states import LimitStates, Population
from gpsample.space.runs import unmoved_inputs
from gpsample.study.analysis.borders import CRASH
from gpsample_kernels import Stream, take_rows

if TYPE_CHECKING:
    import pandas as pd

LEAST = 1e-12  # the probability below which the inputs' ranges end
_ADAPTATION_SAMPLES = 2048  # in each round of adapting the importance sampler
_SAMPLES = 2048  # in each repeat, for every three limit states
_NEGLIGIBLE = 10 * LEAST
_ROUGH = 3  # the ratio of an interval's ends, beyond which its estimate says too little
_FARTHEST = 10.0  # in stds of each input, for the design point


class Estimate(NamedTuple):
    """A `value`, and the ends of its 95% interval."""

    value: float
    low: float
    high: float

    @classmethod
    def of(cls, draws: Tensor) -> "Estimate":
        """Return the median of some `draws`, with their 2.5% and 97.5% quantiles."""
        return cls(*draws.quantile(draws.new_tensor([0.5, 0.025, 0.975])).tolist())


_NEVER = Estimate(LEAST, LEAST, LEAST)


@dataclass(frozen=True, eq=False, repr=False)
class FailureProbability:
    """How likely one design is to break a constraint, or to crash the simulator.

    The interval covers both the model's error and that of sampling it. No figure is ever 0: the
    least is 1e-12, where the inputs' ranges end.

    Example:
        >>> failure = study.reliability()
        >>> print(failure.probability, failure.low, failure.high, failure.shares)
    """

    states: LimitStates
    nominal: Tensor  # [b, 1, d]

    @property
    def design(self) -> Tensor:
        """The nominal design [d], with a random input at its median."""
        return self.nominal[0, 0].to(CPU)

    @property
    def probability(self) -> float:
        """The probability of breaking any constraint: the median of its posterior."""
        return self.estimate.value

    @property
    def low(self) -> float:
        """The low end of its 95% interval."""
        return self.estimate.low

    @property
    def high(self) -> float:
        """The high end of its 95% interval."""
        return self.estimate.high

    @property
    def estimate(self) -> Estimate:
        """The `probability` together with the ends of its interval."""
        return self._estimates[-1]

    @property
    def is_rough(self) -> bool:
        """Whether the interval is too wide for `probability` and `beta` to be quoted alone."""
        return is_rough(self.estimate)

    @property
    def beta(self) -> float:
        """The generalised reliability index, −Φ⁻¹(`probability`)."""
        return -torch.special.ndtri(self.design.new_tensor(self.probability)).item()

    @cached_property
    def by_constraint(self) -> dict[str, Estimate]:
        """The probability of breaking each, by its quantity's name, and that of a "crash".

        The `estimate` is never below one of them, nor above their sum.
        """
        return dict(zip(self.states.events, self._estimates[:-1], strict=True))

    @cached_property
    def shares(self) -> dict[str, float]:
        """Each constraint's share of the failures. One that breaks several is split among them."""
        if self._without_accidents is not None and self._without_accidents.states.names:
            return dict.fromkeys(self.states.events, 0.0) | self._without_accidents.shares
        mean, std = self._population.excess
        scores = torch.stack(
            [(mean / std)[rows, 0].amax(0) for rows in self.states.events.values()]
        )
        log_fails = torch.special.log_ndtr(scores.clamp(-1e3, 1e3))
        log_count = log_fails.logsumexp(0).clamp_min(0)  # of the constraints that a sample breaks
        masses = (self._population.log_weights + log_fails - log_count).logsumexp(-1)
        return dict(zip(self.states.events, masses.softmax(0).tolist(), strict=True))

    @cached_property
    def design_point(self) -> Tensor | None:
        """The likeliest actual values [d] that fail; None if none is predicted to."""
        if self._without_accidents is not None:
            return (
                self._without_accidents.design_point
                if self._without_accidents.states.names
                else None
            )
        normal = self._population.normal
        fails = (self._population.excess.mean > 0).any(0)
        if not fails.any():
            return None

        def evaluate(unit: Tensor) -> Evaluation:
            scores = _FARTHEST * (2 * unit - 1)
            excess = self.states.excess(self.states.place(self.nominal, scores)).mean
            return Evaluation(-scores.square().sum(-1), -excess.amax(0)[..., None])

        # The likeliest samples that fail are the candidates, as four groups of four.
        rows = normal.square().sum(-1).where(fails, math.inf).topk(16, largest=False).indices
        starts = (take_rows(normal, rows) / _FARTHEST + 1).clamp(0, 2).view(1, 4, 4, -1) / 2
        with computing():
            maxima = maximise(evaluate, starts, budget=SearchBudget(30, tolerance=1e-8))
        nearest = _FARTHEST * (2 * take_rows(maxima.x, maxima.best()) - 1)
        return self.states.scatter.actual(self.nominal, nearest)[0, 0].to(CPU)

    @cached_property
    def doubts(self) -> list[str]:
        """In words, whatever makes the probability less sure than its interval says."""
        sentences: list[str] = []
        if self._unvaried:
            whose = "their" if len(self._unvaried) > 1 else "its"
            names = " or ".join(self._unvaried)
            sentences.append(
                f"No run has varied {names} yet, so {whose} effect is unknown; run more."
            )
        elif not self.has_seen_failure:
            sentences.append(
                "No run has broken the specification, so its probability is an extrapolation; "
                "run more."
            )
        elif self.is_rough:
            sentences.append("The probability is still known only roughly; run more.")
        return sentences + self.caveats

    @property
    def caveats(self) -> list[str]:
        """Those of the `doubts` that are not about the number of runs."""
        sentences: list[str] = []
        believed = self._without_accidents or self
        crashed = int(believed.states.scene.crashed.sum())
        if crashed:
            chance = chance_in_words(self.by_constraint[CRASH])
            sentences.append(
                f"A crash counts as a failure. From the {crashed} so far, its probability is "
                f"{chance}."
            )
        accidental = int(self.states.scene.crashed.sum()) - crashed
        if accidental:
            sentences.append(
                f"Of the crashes, {accidental} may be accidental and should be run again. The "
                "estimate leaves that out, and the high end of the interval allows for it."
            )
        if self._cut_off > 0.01 * self.probability:
            sentences.append(
                f"A share of {self._cut_off:.2g} lies too far out in a heavy tail for the model, "
                "and is added to the high end."
            )
        return sentences

    @property
    def has_seen_failure(self) -> bool:
        """Whether a run has crashed, or lies within 1% of its output's range of failing."""
        if self._without_accidents is not None:
            return self._without_accidents.has_seen_failure
        scene = self.states.scene
        bounds = self.states.bounds
        near = bounds.beyond(scene.observed.outputs) > -0.01 * scene.ranges[bounds.rows]
        return CRASH in self.states.events or bool(near.any())

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each constraint and for "any": probability, interval and share."""
        import pandas as pd  # slow to import

        rows = [(name, *chance, self.shares[name]) for name, chance in self.by_constraint.items()]
        columns = ["constraint", "probability", "low", "high", "share"]
        return pd.DataFrame([*rows, ("any", *self.estimate, 1.0)], columns=columns)

    def draws(self) -> Tensor:
        """Return draws [b, k] of the probability that anything fails, over what is unknown."""
        return self._draws[-1]

    def __repr__(self) -> str:
        if self.is_rough:
            return f"FailureProbability({chance_in_words(self.estimate)})"
        return f"FailureProbability({self.probability:.3g}, from {self.low:.3g} to {self.high:.3g})"

    @property
    def _stream(self) -> Stream:
        return self.states.scene.lasting.fork("reliability")

    @property
    def _cut_off(self) -> float:
        """The probability that lies beyond the inputs' ranges, in heavy tails."""
        return sum(entry.cut_off for entry in self.states.scatter.entries.values())

    @cached_property
    def _population(self) -> Population:
        """Several scrambled Sobol sets, whose differences give the error of sampling."""
        states = self.states
        stream = self._stream
        size = _SAMPLES * max(len(states.names) // 3, 1)
        shares = [Sobol(size).sample(states.scatter.dim, stream.fork(i)) for i in range(REPEATS)]
        with computing():
            proposal = states.proposal(self.nominal, _ADAPTATION_SAMPLES, stream.fork("proposal"))
            return states.population(
                self.nominal, proposal, torch.special.ndtri(torch.stack(shares))
            )

    @cached_property
    def _draws(self) -> Tensor:
        return failure_draws(self.states, self._population, self._stream)

    @cached_property
    def _estimates(self) -> list[Estimate]:
        """The estimate for each of the events, and last that for any."""
        if not self.states.names:
            return [_NEVER]
        *parts, total = [self._bounded(Estimate.of(draws[0])) for draws in self._draws]
        if self._without_accidents is not None:
            believed = (
                dict.fromkeys(self.states.events, _NEVER) | self._without_accidents.by_constraint
            )
            pairs = zip(believed.values(), parts, strict=True)
            parts = [_reaching(estimate, with_accidents) for estimate, with_accidents in pairs]
            total = _reaching(self._without_accidents.estimate, total)
        # The quantiles of a union need not lie between those of its parts and their sum.
        by_figure = zip(total, zip(*parts, strict=True), strict=True)
        ends = [min(max(whole, *of_parts), sum(of_parts)) for whole, of_parts in by_figure]
        return [*parts, Estimate(*ends)]

    def _bounded(self, estimate: Estimate) -> Estimate:
        """The `estimate` with what no model covers: the far tails, and inputs that never varied."""
        value, low, high = (max(chance, LEAST) for chance in estimate)
        if self._unvaried:
            return Estimate(value, LEAST, 1.0)
        return Estimate(value, low, min(high + self._cut_off, 1.0))

    @cached_property
    def _unvaried(self) -> list[str]:
        """The inputs that scatter, and that no run has moved."""
        space = self.states.rules.space
        unmoved = unmoved_inputs(space, self.states.scene.observed.x[0])
        return [name for name in unmoved if space.names.index(name) in space.scattered]

    @cached_property
    def _without_accidents(self) -> "FailureProbability | None":
        """This probability without the crashes that may be accidents; None if there are none."""
        scene = self.states.scene.without_unconfirmed_crashes()
        if scene is self.states.scene:
            return None
        with computing():
            return FailureProbability(LimitStates.of(scene), self.nominal)


def is_rough(chance: Estimate) -> bool:
    """Return whether the ends of a `chance`'s interval, or its complement's, differ threefold."""
    if chance.high < _NEGLIGIBLE:
        return False
    return chance.high > _ROUGH * chance.low or 1 - chance.low > _ROUGH * (1 - chance.high) + 0.01


def chance_in_words(chance: Estimate) -> str:
    """Return a text such as "0.00135 (0.0013 to 0.0014)", or if it `is_rough` the interval."""
    if chance.low < _NEGLIGIBLE and chance.high > 0.995:
        return "unknown, between 0 and 1"
    if chance.low < _NEGLIGIBLE:
        return f"under {max(chance.high, _NEGLIGIBLE):.2g}"
    if is_rough(chance):
        return f"between {chance.low:.2g} and {chance.high:.2g}"
    return f"{chance.value:.3g} ({chance.low:.3g} to {chance.high:.3g})"


def _reaching(estimate: Estimate, other: Estimate) -> Estimate:
    """The `estimate`, with its interval reaching up to the high end of the `other`."""
    return estimate._replace(high=max(estimate.high, other.high))

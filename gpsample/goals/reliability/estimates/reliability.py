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
from gpsample.goals.reliability.search.limit_states import CRASH, LimitStates, Population
from gpsample.space.runs import unmoved_inputs
from gpsample_kernels import Stream, take_rows

if TYPE_CHECKING:
    import pandas as pd

LEAST = 1e-12  # the probability below which the inputs' ranges end
_ADAPTED, _SAMPLES = 2048, 2048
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
        """From the median and the quantiles of some `draws`."""
        return cls(*draws.quantile(draws.new_tensor([0.5, 0.025, 0.975])).tolist())


_NEVER = Estimate(LEAST, LEAST, LEAST)


@dataclass(frozen=True, eq=False, repr=False)
class FailureProbability:
    """How likely one design is to break a constraint, or to crash the simulator.

    The interval covers both the model's error and that of sampling it. No figure is ever 0: the
    least is 1e-12, where the inputs' ranges end.
    """

    states: LimitStates
    nominal: Tensor  # [b, 1, d]

    @property
    def design(self) -> Tensor:
        """The nominal design [d], with a random input at its median."""
        return self.nominal[0, 0].to(CPU)

    @property
    def probability(self) -> float:
        """That of breaking any constraint: the median of its posterior."""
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
        """Those three."""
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
        if self._believed is not None and self._believed.states.names:
            return dict.fromkeys(self.states.events, 0.0) | self._believed.shares
        _, log_weights, _, (mean, std) = self._population
        each = torch.stack([(mean / std)[own, 0].amax(0) for own in self.states.events.values()])
        each = torch.special.log_ndtr(each.clamp(-1e3, 1e3))
        masses = (log_weights + each - each.logsumexp(0).clamp_min(0)).logsumexp(-1)
        return dict(zip(self.states.events, masses.softmax(0).tolist(), strict=True))

    @cached_property
    def design_point(self) -> Tensor | None:
        """The likeliest actual values [d] that fail; None if none is predicted to."""
        if self._believed is not None:
            return self._believed.design_point if self._believed.states.names else None
        normal, _, _, (mean, _) = self._population
        if not (fails := (mean > 0).any(0)).any():
            return None

        def evaluate(unit: Tensor) -> Evaluation:
            at = _FARTHEST * (2 * unit - 1)
            excess = self.states.excess(self.states.place(self.nominal, at)).mean
            return Evaluation(-at.square().sum(-1), -excess.amax(0)[..., None])

        rows = normal.square().sum(-1).where(fails, math.inf).topk(16, largest=False).indices
        starts = (take_rows(normal, rows) / _FARTHEST + 1).clamp(0, 2).view(1, 4, 4, -1) / 2
        with computing():
            found = maximise(evaluate, starts, False, SearchBudget(30, 1e-8))
        nearest = _FARTHEST * (2 * take_rows(found.x, found.best()) - 1)
        return self.states.scatter.actual(self.nominal, nearest)[0, 0].to(CPU)

    @cached_property
    def doubts(self) -> list[str]:
        """In words, whatever makes the probability less sure than its interval says."""
        found = list[str]()
        if self._unvaried:
            whose = "their" if len(self._unvaried) > 1 else "its"
            names = " or ".join(self._unvaried)
            found.append(f"No run has varied {names} yet, so {whose} effect is unknown; run more.")
        elif not self.has_seen_failure:
            found.append(
                "No run has broken the specification, so its probability is an extrapolation; "
                "run more."
            )
        elif self.is_rough:
            found.append("The probability is still known only roughly; run more.")
        return found + self.caveats

    @property
    def caveats(self) -> list[str]:
        """Those of the `doubts` that are not about the number of runs."""
        found = list[str]()
        believed = self._believed or self
        crashed = int(believed.states.scene.crashed.sum())
        if crashed:
            chance = chance_in_words(self.by_constraint[CRASH])
            found.append(
                f"A crash counts as a failure. From the {crashed} so far, its probability is "
                f"{chance}."
            )
        doubted = int(self.states.scene.crashed.sum()) - crashed
        if doubted:
            found.append(
                f"Of the crashes, {doubted} may be accidental and should be run again. The "
                "estimate leaves that out, and the high end of the interval allows for it."
            )
        if self._cut_off > 0.01 * self.probability:
            found.append(
                f"A share of {self._cut_off:.2g} lies too far out in a heavy tail for the model, "
                "and is added to the high end."
            )
        return found

    @property
    def has_seen_failure(self) -> bool:
        """Whether a run has crashed, or lies within 1% of its output's range of failing."""
        if self._believed is not None:
            return self._believed.has_seen_failure
        scene = self.states.scene
        bounds = self.states.bounds
        near = bounds.beyond(scene.observed.outputs) > -0.01 * scene.ranges[bounds.rows]
        return CRASH in self.states.events or bool(near.any())

    def to_frame(self) -> "pd.DataFrame":
        """A row for each constraint and one for "any": the probability, its ends and the share."""
        import pandas as pd  # slow to import

        rows = [(name, *own, self.shares[name]) for name, own in self.by_constraint.items()]
        columns = ["constraint", "probability", "low", "high", "share"]
        return pd.DataFrame([*rows, ("any", *self.estimate, 1.0)], columns=columns)

    def draws(self) -> Tensor:
        """Draws [b, k] of the probability that anything fails, over what is unknown."""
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
        return sum(entry.cut_off for entry in self.states.scatter.entries.values())

    @cached_property
    def _population(self) -> Population:
        """Several scrambled Sobol sets, whose differences give the error of sampling."""
        states, stream = self.states, self._stream
        size = _SAMPLES * max(len(states.names) // 3, 1)
        shares = [Sobol(size).sample(states.scatter.dim, stream.fork(i)) for i in range(REPEATS)]
        with computing():
            proposal = states.proposal(self.nominal, _ADAPTED, stream.fork("proposal"))
            return states.population(
                self.nominal, proposal, torch.special.ndtri(torch.stack(shares))
            )

    @cached_property
    def _draws(self) -> Tensor:
        return failure_draws(self.states, self._population, self._stream)

    @cached_property
    def _estimates(self) -> list[Estimate]:
        """That of each of the events, and last that of any."""
        if not self.states.names:
            return [_NEVER]
        *parts, total = [self._bounded(Estimate.of(draws[0])) for draws in self._draws]
        if self._believed is not None:
            believed = dict.fromkeys(self.states.events, _NEVER) | self._believed.by_constraint
            parts = [*map(_reaching, believed.values(), parts)]
            total = _reaching(self._believed.estimate, total)
        # The quantiles of a union need not lie between those of its parts and their sum.
        by_figure = zip(total, zip(*parts, strict=True), strict=True)
        ends = [min(max(whole, *each), sum(each)) for whole, each in by_figure]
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
    def _believed(self) -> "FailureProbability | None":
        """This probability without the crashes that may be accidents; None if there are none."""
        scene = self.states.scene.without_doubted_crashes()
        if scene is self.states.scene:
            return None
        with computing():
            return FailureProbability(LimitStates.of(scene), self.nominal)


def is_rough(chance: Estimate) -> bool:
    """Whether the ends of the interval of a `chance`, or of its complement, differ threefold."""
    if chance.high < _NEGLIGIBLE:
        return False
    return chance.high > _ROUGH * chance.low or 1 - chance.low > _ROUGH * (1 - chance.high) + 0.01


def chance_in_words(chance: Estimate) -> str:
    """Such as "0.00135 (0.0013 to 0.0014)"; or the interval alone, if it `is_rough`."""
    if chance.low < _NEGLIGIBLE and chance.high > 0.995:
        return "unknown, between 0 and 1"
    if chance.low < _NEGLIGIBLE:
        return f"under {max(chance.high, _NEGLIGIBLE):.2g}"
    if is_rough(chance):
        return f"between {chance.low:.2g} and {chance.high:.2g}"
    return "{:.3g} ({:.3g} to {:.3g})".format(*chance)


def _reaching(estimate: Estimate, other: Estimate) -> Estimate:
    """The `estimate`, with its interval reaching up to the high end of the `other`."""
    return estimate._replace(high=max(estimate.high, other.high))

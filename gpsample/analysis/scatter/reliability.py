"""The probability that the scatter around one design breaks the specification."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from gpsample.core import CPU, Prediction, computing, figure
from gpsample.question import Sobol
from gpsample.search.ascent import Evaluation, SearchBudget, maximise
from gpsample.search.scatter.limit_states import CRASH, LimitStates, Population, log_doubt
from gpsample_kernels import Stream, jittered_cholesky, rare, take_rows

if TYPE_CHECKING:
    import pandas as pd

LEAST = 1e-12  # the probability below which the inputs' ranges end
_ADAPTED, _REPEATS, _SAMPLES = 2048, 8, 2048
_WITNESSES, _DRAWS = 256, 400  # the points and the posterior draws behind the model's error
_FREEDOM = 4  # of Student's t, as the model's std is itself an estimate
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

    @cached_property
    def estimate(self) -> Estimate:
        """Those three."""
        return self._estimate(slice(None))

    @property
    def beta(self) -> float:
        """The generalised reliability index, −Φ⁻¹(`probability`)."""
        return -torch.special.ndtri(self.design.new_tensor(self.probability)).item()

    @cached_property
    def by_constraint(self) -> dict[str, Estimate]:
        """The probability of breaking each, by its quantity's name, and that of a "crash"."""
        return {name: self._estimate(own) for name, own in self.states.events.items()}

    @cached_property
    def shares(self) -> dict[str, float]:
        """Each constraint's share of the failures. One that breaks several is split among them."""
        _, log_weights, _, (mean, std) = self._population
        each = torch.stack([(mean / std)[own, 0].amax(0) for own in self.states.events.values()])
        each = torch.special.log_ndtr(each.clamp(-1e3, 1e3))
        masses = (log_weights + each - each.logsumexp(0).clamp_min(0)).logsumexp(-1)
        return dict(zip(self.states.events, masses.softmax(0).tolist(), strict=True))

    @cached_property
    def design_point(self) -> Tensor | None:
        """The likeliest actual values [d] that fail; None if none is predicted to."""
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
        if not self.has_seen_failure:
            found.append(
                "No run has broken the specification, so its probability is an extrapolation; "
                "run more."
            )
        elif self.high > 3 * self.low:
            found.append("The probability is still known only roughly; run more.")
        return found + self.caveats

    @property
    def caveats(self) -> list[str]:
        """Those of the `doubts` that more runs would not settle."""
        found, scene = list[str](), self.states.scene
        if CRASH in self.states.events:
            crashed, chance = int(scene.observed.failed.sum()), self.by_constraint[CRASH].value
            found.append(
                f"A crash counts as a failure. From the {crashed} so far, its probability is about "
                f"{figure(chance, least=2)}; if they were mere accidents, run them again."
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
        states, scene = self.states, self.states.scene
        told = scene.observed.outputs[states.rows] - states.limits
        told = told * told.new_tensor(states.signs)[:, None, None]
        return CRASH in states.events or bool((told > -0.01 * scene.ranges[states.rows]).any())

    def to_frame(self) -> "pd.DataFrame":
        """A row for each constraint and one for "any": the probability, its ends and the share."""
        import pandas as pd  # slow to import

        rows = [(name, *own, self.shares[name]) for name, own in self.by_constraint.items()]
        columns = ["constraint", "probability", "low", "high", "share"]
        return pd.DataFrame([*rows, ("any", *self.estimate, 1.0)], columns=columns)

    def __repr__(self) -> str:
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
        shares = [Sobol(size).sample(states.scatter.dim, stream.fork(i)) for i in range(_REPEATS)]
        with computing():
            proposal = states.proposal(self.nominal, _ADAPTED, stream.fork("proposal"))
            return states.population(
                self.nominal, proposal, torch.special.ndtri(torch.stack(shares))
            )

    def _estimate(self, own: list[int] | slice) -> Estimate:
        value, low, high = (min(max(p, LEAST), 1.0) for p in Estimate.of(self.draws(own)[0]))
        return Estimate(value, low, min(high + self._cut_off, 1))

    def draws(self, own: list[int] | slice = slice(None)) -> Tensor:
        """Draws [b, s] of the probability that any of those limit states fails.

        Each is that by the mean, plus the mass that one function drawn from the posterior moves
        across the limits, plus an error of sampling.
        """
        _, log_weights, x, (mean, std) = self._population
        stream, weights, fails = self._stream, log_weights.exp(), (mean[own] > 0).any(0)
        # Where most fail, the rest is the smaller number, and so the surer.
        mostly = (weights * fails).sum(-1, True) > 0.5 * weights.sum(-1, True)
        parts = _REPEATS * (weights * (fails != mostly)).unflatten(-1, (_REPEATS, -1)).sum(-1)
        parts = (1 - parts).where(mostly, parts)
        error = 1.2 * parts.std(-1, keepdim=True) / math.sqrt(_REPEATS)  # by Student's t
        wide = Prediction(mean[own], 2 * std[own])
        doubt = log_weights + log_doubt(wide, True).logsumexp(0)
        rows = rare.resampled(doubt, _WITNESSES, stream.fork("witnesses"))
        stands_for = (log_weights - doubt.clamp_min(-1e300).log_softmax(-1)).gather(-1, rows).exp()
        stands_for = stands_for.minimum(weights.gather(-1, rows) * 1e6) / _WITNESSES
        mean, std = (field[own].take_along_dim(rows[None], -1) for field in (mean, std))
        with computing():
            rho = self.states.correlation(take_rows(x, rows))[own]
            root, _ = jittered_cholesky(rho, 1e6 * torch.ones_like(rho[..., 0, 0]))
        normal = stream.fork("paths").normal(len(root), _WITNESSES, _DRAWS // 2).movedim(1, 0)
        chi = stream.fork("scale").normal(_FREEDOM, _DRAWS // 2).square().mean(1, True).sqrt()
        offsets = std[..., None] * (root @ normal) / chi
        drawn = (mean[..., None] + torch.cat([offsets, -offsets], -1) > 0).any(0)
        moved = (stands_for[:, None] @ (drawn.double() - (mean > 0).any(0)[..., None].double()))[
            :, 0
        ]
        found = parts.mean(-1, True) + moved + error * stream.fork("sampling").normal(_DRAWS)
        return found.clamp(0, 1)

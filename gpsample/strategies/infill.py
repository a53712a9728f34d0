"""Strategies that maximise one criterion throughout."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from gpsample.criteria import log_ei, log_gei, log_poi, log_wb1
from gpsample.criteria.improvement import Criterion
from gpsample.errors import InputError
from gpsample.goals import Goal
from gpsample.strategies.ascent import LOCAL, Aim, Ascent, apart, rounds_for, weighted
from gpsample.strategies.outlook import Forecast, Outlook
from gpsample.strategies.search import Effort
from gpsample_kernels.distances import take_rows
from gpsample_kernels.streams import Stream

_IMPROVEMENTS = (log_ei, log_gei, log_poi, log_wb1)
_REFERENCE_POINTS = 256


def aim_for(criterion: Criterion, outlook: Outlook) -> Aim:
    """The aim of maximising `criterion(mean, std, best)`."""
    plain = criterion.func if isinstance(criterion, partial) else criterion
    if outlook.scene.rules.objective is not None and plain in _IMPROVEMENTS:
        return LOCAL  # the improvement is known, so there is nothing to estimate (Sasena 2002, 7.3)

    def score(forecast: Forecast) -> Tensor:
        value = criterion(forecast.mean, forecast.std, outlook.best)
        if not isinstance(value, Tensor) or value.shape != forecast.mean.shape:
            given = list(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise InputError(f"A criterion must return a tensor shaped like mean, not {given}.")
        return value

    return Aim(score, getattr(plain, "logarithmic", False))


@dataclass(frozen=True)
class Infill(Ascent):
    """Maximise `criterion(mean, std, best)`, a torch function written for minimisation."""

    criterion: Criterion

    def __post_init__(self) -> None:
        super().__post_init__()
        trial = torch.ones(1, 2, dtype=torch.float64, device="cpu")
        try:  # now, and not after the initial design has been paid for
            self.criterion(trial, trial, trial[:, :1])
        except TypeError as error:
            raise InputError(f"A criterion is called as f(mean, std, best), but: {error}") from None

    @property
    def batched(self) -> bool:
        """False for a criterion that mixes seeds, as one does that uses `mean.min()`."""
        mean, std = Stream.from_seeds(torch.tensor(0, device="cpu")).uniform(2, 3, 5)
        best = mean[:, :1] - 0.1
        try:
            alone = [
                self.criterion(*row)
                for row in zip(*(f.split(1) for f in (mean, std, best)), strict=True)
            ]
            return torch.allclose(self.criterion(mean, std, best), torch.cat(alone), equal_nan=True)
        except Exception:  # whatever a function written for one seed makes of three
            return False

    def aim(self, outlook: Outlook) -> Aim:
        """What the next point should maximise."""
        return aim_for(self.criterion, outlook)

    def effort_for(self, outlook: Outlook) -> Effort:
        """A few rounds for each input, or the slowest start of all would hold up every seed."""
        return Effort(rounds_for(outlook, 4, 32) + 8)


@dataclass(frozen=True)
class MaxVariance(Ascent):
    """Sample where the prediction is least certain."""

    serves = Goal

    def aim(self, outlook: Outlook) -> Aim:
        """What the next point should maximise."""
        return Aim(lambda forecast: outlook.scene.squares(forecast.outputs.std).sum(0))


@dataclass(frozen=True)
class Wb3(Ascent):
    """Watson and Barnes' third criterion: minimise the largest variance that would remain.

    The largest is a soft maximum over reference points, as the hard one is flat almost everywhere.
    """

    serves = Goal

    def aim(self, outlook: Outlook) -> Aim:
        """What the next point should maximise."""
        model, stream = outlook.model[0], outlook.stream.fork("reference")
        many = outlook.scene.allowed.sample(8 * _REFERENCE_POINTS, stream)
        variance, rows = model.predict(many).std.square().topk(_REFERENCE_POINTS)
        reference, noise = take_rows(many, rows), model.noise_std[:, None].square()

        def score(forecast: Forecast) -> Tensor:
            shared = model.covariance(forecast.x, reference)
            own = forecast.outputs.std[0].square() + noise
            remaining = variance[:, None] - shared.square() / own[..., None]
            return -(50 * remaining / variance[:, None, :1]).logsumexp(-1)

        return Aim(score)


@dataclass(frozen=True)
class Thompson(Ascent):
    """Thompson sampling: each point is the optimum of its own draw from the posterior."""

    def aim(self, outlook: Outlook) -> Aim:
        """What the next point should maximise."""
        if outlook.scene.rules.objective is not None:
            return LOCAL
        loss = outlook.draw(outlook.stream.fork("path"))
        return Aim(lambda forecast: -loss(forecast.x))


@dataclass(frozen=True)
class Feasible(Ascent):
    """Maximise the probability of feasibility (Sasena's ISC13)."""

    serves = Goal

    def aim(self, outlook: Outlook) -> Aim:
        """What the next point should maximise."""
        # The probability is 1 all around a feasible point, so distance breaks the tie.
        distance = apart(outlook).score
        return weighted(outlook, Aim(lambda forecast: 1e-3 * distance(forecast)))

"""A BoTorch acquisition function as a strategy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from gpsample.core import InputError, options, unknown
from gpsample.core.arrays import seeded_globally
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.greedy import Greedy
from gpsample.engine.search.objective import LOCAL, Objective
from gpsample_kernels import take_rows

_SUPPLIED = (
    *("model", "best_f", "X_baseline", "X_observed", "bounds", "beta"),
    *("candidate_set", "mc_points", "optimal_inputs", "optimal_outputs"),
)
_OPTIMA = 8


@dataclass(frozen=True)
class Acquisition(Greedy):
    """Maximise a BoTorch acquisition function, one point and one seed at a time.

    Args:
        make: Its class, or a function that returns one. Of its parameters, `model` and those that
            have no default are supplied by name: `best_f`, `X_baseline`, `X_observed`, `bounds`,
            `beta` (4), `candidate_set`, `mc_points`, `optimal_inputs` and `optimal_outputs`. Inputs
            lie in the unit cube, and outputs are negated to minimise.
        arguments: Any others.
    """

    make: Callable[..., Any]
    arguments: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self._wanted():
            if name not in _SUPPLIED:
                error = unknown("acquisition argument", name, _SUPPLIED)
                raise InputError(f"{error} Give it a value with functools.partial.")

    def objective(self, believer: Believer) -> Objective:
        if believer.scene.rules.objective is not None:
            return LOCAL
        supplies, scores = _supplies(believer), []
        for entry, key in enumerate(believer.stream.fork("botorch").bits().tolist()):
            with seeded_globally(key, believer.known.device):
                given = {name: supplies[name](entry) for name in self._wanted()}
                acquisition = self.make(**given, **self.arguments)
                scores.append(_pointwise(acquisition, supplies["bounds"](entry)))

        def score(points: Candidates) -> Tensor:
            return torch.stack([f(x) for f, x in zip(scores, points.x, strict=True)])

        return Objective(score, getattr(acquisition, "_log", False))

    def _wanted(self) -> list[str]:
        return [name for name in options.required_of(self.make) if name not in self.arguments]


def _supplies(believer: Believer) -> dict[str, Callable[[int], Any]]:
    """For each argument that an acquisition may need, a function of the seed's index."""
    from gpsample.engine.models.botorch_view import BotorchView  # BoTorch is slow to import

    known = believer.known
    candidates = cache(lambda: believer.candidates(4, 128).flatten(1, 2))

    @cache
    def optima() -> tuple[Tensor, Tensor]:
        streams = map(believer.stream.fork("optima").fork, range(_OPTIMA))
        draws = (believer.draw(stream)(candidates()).min(-1) for stream in streams)
        losses, rows = (torch.stack(field, -1) for field in zip(*draws, strict=True))
        return take_rows(candidates(), rows), -losses[..., None]

    def baseline(i: int) -> Tensor:
        return known[i, believer.ranking[i].isfinite()]

    return {
        "model": lambda i: BotorchView(believer.marginal[i], known[i], -believer.sign),
        "best_f": lambda i: -believer.best[i, 0],
        "X_baseline": baseline,
        "X_observed": baseline,
        "bounds": lambda i: known.new_tensor([[0], [1]]).repeat(1, known.shape[-1]),
        "beta": lambda i: 4.0,
        "candidate_set": lambda i: candidates()[i],
        "mc_points": lambda i: candidates()[i, -128:],
        "optimal_inputs": lambda i: optima()[0][i],
        "optimal_outputs": lambda i: optima()[1][i],
    }


def _pointwise(acquisition: Any, bounds: Tensor) -> Callable[[Tensor], Tensor]:
    """`acquisition` as a map from [m, d] to [m], which draws no more random numbers."""
    from botorch.acquisition import OneShotAcquisitionFunction
    from botorch.optim import optimize_acqf

    if isinstance(acquisition, OneShotAcquisitionFunction):
        # It scores a point only together with its fantasies' optima. So BoTorch finds the maximum,
        # and the search here only moves that to the nearest point that is allowed.
        with torch.enable_grad():
            best, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=4, raw_samples=64)
        return lambda x: -(x - best.detach()).square().sum(-1)
    acquisition(bounds[:1, None])  # a Monte Carlo acquisition makes its sampler on first use
    return partial(_in_chunks, acquisition)


def _in_chunks(acquisition: Any, x: Tensor) -> Tensor:
    return torch.cat([acquisition(chunk[:, None]) for chunk in x.split(256)])

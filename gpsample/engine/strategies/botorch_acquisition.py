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
    "model", "best_f", "X_baseline", "X_observed", "bounds", "beta",
    "candidate_set", "mc_points", "optimal_inputs", "optimal_outputs",
)  # fmt: skip
_OPTIMA = 8  # paths whose optima are supplied
_GROUP = 128  # candidates, of which there are four groups; the last are the `mc_points`
_SCORED_AT_ONCE = 256  # points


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
    usual_gap = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self._missing_arguments():
            if name not in _SUPPLIED:
                error = unknown("acquisition argument", name, _SUPPLIED)
                raise InputError(f"{error} Give it a value with functools.partial.")

    def objective(self, believer: Believer) -> Objective:
        """Return the acquisition functions of all the seeds, as one objective."""
        if believer.scene.rules.objective is not None:
            return LOCAL
        suppliers = _suppliers(believer)
        scorers = []
        for seed, key in enumerate(believer.stream.fork("botorch").bits().tolist()):
            with seeded_globally(key, believer.known.device):
                supplied = {name: suppliers[name](seed) for name in self._missing_arguments()}
                acquisition = self.make(**supplied, **self.arguments)
                scorers.append(_pointwise(acquisition, suppliers["bounds"](seed)))

        def score(points: Candidates) -> Tensor:
            return torch.stack([scorer(x) for scorer, x in zip(scorers, points.x, strict=True)])

        return Objective(score, logarithmic=getattr(acquisition, "_log", False))

    def _missing_arguments(self) -> list[str]:
        """The parameters of `make` that need a value, and have none among the `arguments`."""
        return [name for name in options.required_of(self.make) if name not in self.arguments]


def _suppliers(believer: Believer) -> dict[str, Callable[[int], Any]]:
    """For each argument that an acquisition may need, a function of the seed's index."""
    from gpsample.engine.models.botorch_view import BotorchView  # BoTorch is slow to import

    known = believer.known

    @cache
    def candidates() -> Tensor:
        return believer.candidates(groups=4, size=_GROUP).flatten(1, 2)

    @cache
    def optima() -> tuple[Tensor, Tensor]:
        """The best candidate [b, s, d] of each of some paths, and its negated loss [b, s, 1]."""
        stream = believer.stream.fork("optima")
        paths = (believer.draw(stream.fork(index)) for index in range(_OPTIMA))
        minima = [path(candidates()).min(-1) for path in paths]
        rows = torch.stack([minimum.indices for minimum in minima], -1)
        losses = torch.stack([minimum.values for minimum in minima], -1)
        return take_rows(candidates(), rows), -losses[..., None]

    def baseline(seed: int) -> Tensor:
        return known[seed, believer.ranking[seed].isfinite()]

    return {
        "model": lambda seed: BotorchView(believer.marginal[seed], known[seed], -believer.sign),
        "best_f": lambda seed: -believer.best[seed, 0],
        "X_baseline": baseline,
        "X_observed": baseline,
        "bounds": lambda _: known.new_tensor([[0], [1]]).repeat(1, known.shape[-1]),
        "beta": lambda _: 4.0,
        "candidate_set": lambda seed: candidates()[seed],
        "mc_points": lambda seed: candidates()[seed, -_GROUP:],
        "optimal_inputs": lambda seed: optima()[0][seed],
        "optimal_outputs": lambda seed: optima()[1][seed],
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
    return torch.cat([acquisition(chunk[:, None]) for chunk in x.split(_SCORED_AT_ONCE)])

"""Bayesian optimisation with sparse axis-aligned subspaces (Eriksson and Jankowiak 2021)."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpsample.core import Several
from gpsample.engine.acquisition.improvement import log_ei
from gpsample.engine.gp.kriging import Kriging
from gpsample.engine.models.model import WarmStart
from gpsample.engine.models.surrogate import Hints
from gpsample.engine.search.memory import StoredState
from gpsample.engine.search.scene import Scene
from gpsample.engine.strategies.infill import Infill
from gpsample.goals.optimum.published.method import Published, with_model

_RESTART_GROWTH = 1.25  # of the samples, after which the chains start afresh
_SEARCH = Infill(log_ei, handling="weight")


@dataclass(frozen=True, eq=False)
class ChainState(StoredState):
    """A `WarmStart` with the seeds first, and how many `samples` [b] its warm-up had."""

    optima: Tensor
    draws: Tensor
    steps: Tensor
    samples: Tensor

    @property
    def warm_start(self) -> WarmStart:
        """The same for a model [k, b]."""
        optima = self.optima.movedim(0, 1)
        return WarmStart(
            optima=optima,
            choice=torch.zeros_like(optima[..., 0, 0], dtype=torch.long),
            draws=self.draws.movedim(0, 1),
            steps=self.steps.movedim(0, 1),
        )


@dataclass(frozen=True)
class Saasbo(Published):
    """EI averaged over draws under a sparse prior on the inputs (Eriksson and Jankowiak 2021).

    Args:
        samples: How many draws of the hyperparameters.
    """

    samples: Several = 16

    def propose(self, scene: Scene, count: int) -> Tensor:
        x = scene.observed.x
        n, dim = x.shape[-2:]
        last = ChainState.load(scene)
        if last is not None and not self._can_go_on(last, scene):
            last = None
        hints = Hints() if last is None else Hints(start=last.warm_start, restart=False)
        data = replace(scene.observed, gradients=None, widths=x.new_ones(len(x), dim))
        model = Kriging("matern52", prior="saas", samples=self.samples).learn_or_flat(data, hints)

        start = model.warm_start
        assert start is not None and start.draws is not None and start.steps is not None
        ChainState(
            optima=start.optima.movedim(0, 1),
            draws=start.draws.movedim(0, 1),
            steps=start.steps.movedim(0, 1),
            samples=torch.full_like(x[:, 0, 0], n) if last is None else last.samples,
        ).save(scene)
        return _SEARCH.propose(with_model(scene, model), count)

    def _can_go_on(self, last: ChainState, scene: Scene) -> bool:
        """Whether the `last` chains are of these hyperparameters, and of nearly these samples."""
        observed = scene.observed
        outputs, _, n = observed.outputs.shape
        others = 2 if observed.noise is None else 3  # τ, the nugget, and σ² under known noise
        shape = (outputs, self.samples, observed.x.shape[-1] + others)
        return last.draws.shape[1:] == shape and bool(n < _RESTART_GROWTH * last.samples.min())

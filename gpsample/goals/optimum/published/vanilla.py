"""Vanilla Bayesian optimisation in many inputs (Hvarfner, Hellsten and Nardi 2024)."""

import math
from dataclasses import dataclass

from torch import Tensor

from gpsample.engine.acquisition.noisy import log_nei
from gpsample.engine.gp.textbook import Hyperparameter, TextbookProcess
from gpsample.engine.models.surrogate import Hints
from gpsample.engine.search.scene import Scene
from gpsample.engine.strategies.by_posterior import PosteriorInfill
from gpsample.goals.optimum.published.method import Published, with_model

NOISE = Hyperparameter.log_normal(-4, 1, low=1e-4)
STARTS = 4
RAW_CANDIDATES = 1024  # half at random, and half near the best 5% of the samples

_SEARCH = PosteriorInfill(
    log_nei,
    starts=STARTS,
    candidates=PosteriorInfill.thinning * RAW_CANDIDATES // STARTS,
    handling="weight",
)


@dataclass(frozen=True)
class Vanilla(Published):
    """Noisy log EI, with a lengthscale prior that grows with √d (Hvarfner et al. 2024)."""

    def propose(self, scene: Scene, count: int) -> Tensor:
        process = TextbookProcess(
            kernel="gaussian",
            lengthscale=lengthscale_prior(scene.allowed.dim),
            variance=Hyperparameter.fixed(1),
            noise=NOISE,
        )
        model = process.learn_or_flat(scene.observed, Hints())
        return _SEARCH.propose(with_model(scene, model), count)


def lengthscale_prior(dim: int) -> Hyperparameter:
    """Return the prior of each lengthscale among `dim` inputs."""
    return Hyperparameter.log_normal(math.sqrt(2) + math.log(dim) / 2, math.sqrt(3), low=0.025)

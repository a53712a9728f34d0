"""Batched energy-entropy Bayesian optimisation (Teufel, Stahlhut and Ferkinghoff-Borg 2024)."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from gpsample.core import Count, Flag, NonNegative
from gpsample.engine.gp.textbook import Hyperparameter, TextbookProcess
from gpsample.engine.models.model import Model
from gpsample.engine.models.surrogate import Hints
from gpsample.engine.optimize.ascent import SearchBudget
from gpsample.engine.search.believer import Believer
from gpsample.engine.search.handling import Handling
from gpsample.engine.search.joint_ascent import best_batch
from gpsample.engine.search.scene import Scene
from gpsample.goals.optimum.published.method import Published, with_model
from gpsample.goals.optimum.published.turbo import allowed_points
from gpsample_kernels import chunk_rows, jittered_cholesky
from gpsample_kernels.cholesky import add_diagonal, half_log_det

_CANDIDATES_PER_START = 10  # random batches
_ASCENT = SearchBudget(rounds=150, tolerance=1e-3)

# BoTorch's default model at the time. GPyTorch starts a positive parameter at ln 2.
PROCESS = TextbookProcess(
    kernel="matern52",
    lengthscale=Hyperparameter.gamma(3, 6, start=math.log(2)),
    variance=Hyperparameter.gamma(2, 0.15, start=math.log(2)),
    noise=Hyperparameter.gamma(1.1, 0.05, start=2),
)


@dataclass(frozen=True)
class Beebo(Published):
    """BEEBO: a whole batch trades its summed means against its information (Teufel et al. 2024).

    Args:
        temperature: The weight of the information. Twice this acts as the b of `lcb` does.
        exploit: Whether the last batch of a known budget has a temperature of 0.
        starts: How many batches climb.
    """

    temperature: NonNegative = 0.5
    exploit: Flag = True
    starts: Count = 10
    takes_limits = False

    def propose(self, scene: Scene, count: int) -> Tensor:
        believer = Believer.of(with_model(scene, PROCESS.learn_or_flat(scene.observed, Hints())))
        is_last = scene.budget is not None and scene.taken.shape[-2] + count >= scene.budget
        temperature = 0 if self.exploit and is_last else self.temperature
        batches = scene.allowed.sample(self.starts * _CANDIDATES_PER_START * count, scene.stream)
        points = best_batch(
            believer,
            partial(free_energy, believer.observed.marginal, believer.sign, temperature),
            candidates=batches.unflatten(1, (self.starts, -1, count)),
            budget=_ASCENT,
            handling=Handling(kind="predicted", threshold=None, scalar=False),
        )
        return allowed_points(scene, points)


def free_energy(model: Model, sign: int, temperature: float, x: Tensor) -> Tensor:
    """Return −Σμ + T·σ·½ log det(I + C/τ²) [b, m], for m batches `x` [b, m, q, d].

    The losses, which are the outputs times `sign`, have the means μ and the covariance C there. The
    `model` [b] has the prior std σ and the noise std τ.
    """
    assert model.prior_std is not None
    weight = temperature * model.prior_std
    noise_variance = model.noise_std.square()[:, None, None]

    def of_chunk(batches: Tensor) -> Tensor:
        mean, covariance = model.joint(batches)
        matrix = add_diagonal(covariance / noise_variance, torch.ones_like(mean))
        factor, _ = jittered_cholesky(matrix, torch.ones_like(mean[..., 0]))
        return weight * half_log_det(factor) - sign * mean.sum(-1)

    seeds, _, count, _ = x.shape
    at_once = chunk_rows(seeds * count * (count + model.results.shape[-1]), x.device)
    return torch.cat([of_chunk(batches) for batches in x.movedim(1, 0).split(at_once)]).T

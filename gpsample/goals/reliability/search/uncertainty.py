"""What is still uncertain at samples of the scatter, for each question that can be asked of it.

The letters are c limit states, k outputs, b seeds, m samples and d inputs.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.search.scene import Scene
from gpsample.goals.reliability.search.designs import NominalDesigns
from gpsample.goals.reliability.search.forecast import Forecast
from gpsample.goals.reliability.search.limit_states import (
    LimitStates,
    Population,
    log_misclassification,
)
from gpsample.goals.reliability.search.robust_objective import BOX, loss_of, tail_of, weighted_std
from gpsample.space.scatter.quantities import over_scatter
from gpsample_kernels import Stream, rare

SAMPLES = 4096  # of the scatter
WIDENING = 1.5  # times the model's std
_NOTABLE = 0.1  # of the objective's range: an error as bad as a wholly uncertain probability


class Uncertainty(NamedTuple):
    """Samples `x` [b, m, d], and the logarithm of the uncertainty that each stands for.

    Attributes:
        of_states: [c, b, m], the probability that lies on the wrong side of each limit state.
        of_outputs: [k, b, m], the error in each output, on a scale comparable to that.
    """

    x: Tensor
    of_states: Tensor
    of_outputs: Tensor

    @classmethod
    def of_probability(cls, states: LimitStates, population: Population) -> "Uncertainty":
        """Return the probability of the samples that may be on the wrong side of failing."""
        wrong = log_misclassification(_widened(population.excess), jointly=True)
        return cls(population.x, population.log_weights + wrong, _certain(states, population.x))

    @classmethod
    def of_optimum(cls, states: LimitStates, population: Population) -> "Uncertainty":
        """Return each state's as a share of its probability, and the error in the objective."""
        scene = states.scene
        x = population.x
        excess = _widened(population.excess)
        wrong = population.log_weights + log_misclassification(excess, jointly=False)
        failing = population.log_weights + torch.special.log_ndtr(excess.mean / excess.std)
        log_allowed = states.tails.log()[:, None, None]
        of_states = wrong - failing.logsumexp(-1, keepdim=True).maximum(log_allowed)

        of_outputs = _certain(states, x)
        if scene.rules.objective is None:
            target = scene.rules.target
            error = target.of(scene.model.predict(x).std) / scene.y_range.clamp_min(1e-300)
            loss = loss_of(scene, x, Forecast.of(scene.model, x, with_std=False), caution=0)
            of_outputs[target.row] = (
                _log_influence(scene, population, loss) + (error / _NOTABLE).log()
            )
        return cls(x, of_states, of_outputs)

    @classmethod
    def over_all_designs(cls, states: LimitStates, stream: Stream) -> "Uncertainty":
        """Return that of a region's border, or of the outputs themselves, around random designs."""
        scene = states.scene
        dim = states.scatter.dim
        normal = (1 + 1 / math.sqrt(dim)) * stream.normal(SAMPLES, dim)
        x = states.place(NominalDesigns(states).drawn(SAMPLES, stream.fork("designs")), normal)
        of_states = log_misclassification(_widened(states.excess(x)), jointly=True)
        of_outputs = _certain(states, x)
        if scene.goal.learns_outputs:
            rows = scene.rules.outputs.goal_rows
            errors = scene.model.predict(x).std / scene.ranges.clamp_min(1e-300)
            of_outputs[rows] = errors[rows].log()
        return cls(x, of_states, of_outputs)

    @property
    def log_masses(self) -> Tensor:
        """Both kinds together [c + k, b, m]."""
        return torch.cat([self.of_states, self.of_outputs])


def _widened(excess: Prediction) -> Prediction:
    return Prediction(excess.mean, WIDENING * excess.std)


def _certain(states: LimitStates, x: Tensor) -> Tensor:
    """The logarithm [k, b, m] of no uncertainty in any output."""
    return x.new_full((len(states.scene.ranges), *x.shape[:2]), -math.inf)


def _log_influence(scene: Scene, population: Population, loss: Tensor) -> Tensor:
    """The logarithm of the share [b, m] that each sample's `loss` has in the goal's statistic."""
    statistic = over_scatter(scene.rules.target).statistic
    log_weights = population.log_weights
    if statistic.kind == "mean":
        return log_weights
    loss = loss / weighted_std(loss, log_weights)[..., None]
    if statistic.kind == "worst":
        in_box = (population.normal.abs() < 1.1 * BOX).all(-1)
        return (3 * loss).where(in_box, -math.inf).log_softmax(-1)
    tail, width = loss.new_tensor([tail_of(scene), 0.1])
    quantile = rare.smooth_quantile(loss, log_weights, tail, width)
    return (log_weights - (2 * (loss - quantile[..., None])).square()).log_softmax(-1)

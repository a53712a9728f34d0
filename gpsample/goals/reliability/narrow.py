"""The default where inputs scatter: runs that most reduce the probability of a wrong prediction.

It is stepwise uncertainty reduction (Bect et al. 2012), on importance samples of the scatter around
the design in question.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.data.rules import Rules
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Ablatable
from gpsample.goals.reliability.scouts import Scouts
from gpsample.goals.reliability.search.designs import QUICK, NominalDesigns
from gpsample.goals.reliability.search.limit_states import LimitStates, Population
from gpsample.goals.reliability.search.uncertainty import SAMPLES, Uncertainty
from gpsample.goals.reliability.search.uncertainty_reduction import most_informative
from gpsample.space.rules import space_rules
from gpsample_kernels import Stream

_ADAPTATION_SAMPLES = 1024  # in each round of adapting the importance sampler
_OPTIMISM = 2.0  # stds of the model, for every other design


@dataclass(frozen=True)
class Narrow(Ablatable):
    """Run where a result would most narrow a probability, or a statistic of the scatter.

    A design that is to be chosen is by turns the best by the model and the best that it may be.
    """

    flexible = True
    optional = ("scouts",)

    def check(self, rules: Rules) -> None:
        super().check(rules)
        if space_rules(rules).scatter is None:
            raise InputError("narrow needs an input that scatters: gs.Random, or one with a std.")

    def propose(self, scene: Scene, count: int) -> Tensor:
        if not scene.y.isfinite().any():
            return scene.candidates(count)
        states = LimitStates.of(scene)
        pending = scene.pending
        if scene.goal.parts or scene.goal.learns_outputs:
            uncertainty = Uncertainty.over_all_designs(states, scene.stream)
            return most_informative(states, uncertainty, pending, count=count, stream=scene.stream)

        # Where a design is to be chosen, each of the two gets half of a batch.
        has_one_design = states.scatter.designs is None
        sizes = [count] if has_one_design or count == 1 else [(count + 1) // 2, count // 2]
        for turn, size in enumerate(sizes):
            optimism = _OPTIMISM * ((scene.iteration + turn) % 2)
            design, _ = NominalDesigns(states).best(-optimism, QUICK)
            stream = scene.stream.fork(turn)
            picks = self._around(states, design, pending, count=size, stream=stream)
            pending = torch.cat([pending, picks], 1)
        return pending[:, -count:]

    def _around(
        self, states: LimitStates, design: Tensor, pending: Tensor, count: int, stream: Stream
    ) -> Tensor:
        """Points [b, count, d] in the scatter around one `design` [b, 1, d]."""
        proposal = states.proposal(design, _ADAPTATION_SAMPLES, stream.fork("proposal"))
        normal = stream.normal(SAMPLES, states.scatter.dim)
        population = states.population(design, proposal, normal[None])
        seeks_optimum = bool(states.scene.goal.senses)
        if seeks_optimum:
            uncertainty = Uncertainty.of_optimum(states, population)
        else:
            uncertainty = Uncertainty.of_probability(states, population)
        picks = most_informative(states, uncertainty, pending, count=count, stream=stream)
        if self.without == "scouts" or (seeks_optimum and not states.rules.chances):
            return picks
        scouts = _scouts(states, design, population, uncertainty, stream.fork("scouts"))
        return scouts.among(picks, pending)


def _scouts(
    states: LimitStates,
    design: Tensor,
    population: Population,
    uncertainty: Uncertainty,
    stream: Stream,
) -> Scouts:
    """The scouts for the probability of failure; for an optimum, for the least that is allowed."""
    log_uncertainty = uncertainty.log_masses.logsumexp((0, 2))[:, None]
    if states.scene.goal.senses:
        chance = states.tails.min().expand_as(log_uncertainty)
    else:
        fails = (population.excess.mean > 0).any(0)
        log_chance = population.log_weights.where(fails, -math.inf).logsumexp(-1, keepdim=True)
        chance = log_chance.exp()
        log_uncertainty = log_uncertainty - log_chance.clamp_min(-25)
    return Scouts(states, design, chance=chance, log_uncertainty=log_uncertainty, stream=stream)

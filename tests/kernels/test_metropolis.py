"""The Metropolis step that every sampler shares."""

import math

import pytest
import torch

from gpsample_kernels import metropolis
from gpsample_kernels.metropolis import Walkers
from gpsample_kernels.streams import Stream


def standard_normal(x):
    return -x.square().sum(-1) / 2


@pytest.fixture
def stream(device):
    return Stream.from_seeds(torch.zeros((), dtype=torch.long, device=device))


def test_symmetric_steps_reach_the_density(stream):
    def propose(x, fork):
        return x + fork.normal(*x.shape), fork.fork("accept").uniform(len(x))

    x = 3 + stream.uniform(4000, 1)
    streams = [stream.fork(step) for step in range(60)]
    walkers = metropolis.move(standard_normal, Walkers(x, standard_normal(x)), propose, streams)
    assert abs(walkers.x.mean()) < 0.06
    assert abs(walkers.x.std() - 1) < 0.05
    assert torch.equal(walkers.log_density, standard_normal(walkers.x))


def test_the_hastings_term_undoes_a_drift(stream):
    drift = 0.5
    x = stream.normal(4000, 1)
    walkers = Walkers(x, standard_normal(x))
    for fork in map(stream.fork, range(30)):
        step = drift + fork.normal(4000, 1)
        trial = walkers.x + step
        walkers = metropolis.accept(
            walkers,
            trials=Walkers(trial, standard_normal(trial)),
            uniform=fork.fork("accept").uniform(4000),
            log_hastings=standard_normal(-step - drift) - standard_normal(step - drift),
        )
    assert abs(walkers.x.mean()) < 0.06


def test_an_impossible_trial_is_never_accepted(rand):
    x = rand(4, 2)
    walkers = Walkers(x, x.new_tensor([0, 0, -math.inf, -math.inf]))
    trials = Walkers(x + 1, x.new_tensor([-math.inf, math.nan, -math.inf, -50]))
    moved = metropolis.accept(walkers, trials, uniform=x.new_full((4,), 1e-300))
    assert (moved.x != x).any(-1).tolist() == [False, False, False, True]

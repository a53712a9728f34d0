"""What the strategies for an optimum carry between steps, under the keys that studies store."""

import pytest
import torch

import gpsample as gs
from gpsample.goals.optimum.searches import Offer, first_accepted


@pytest.mark.parametrize(
    ("strategy", "keys"),
    [
        (gs.strategies.Basins(), {"metric"}),
        (gs.strategies.TrustRegion(), {"length", "streak", "best", "seen"}),
        (gs.strategies.Switch(), {"left", "last", "streak"}),
        ("sobol", {"used"}),
    ],
)
def test_the_memory_has_the_stored_keys_and_a_row_for_each_seed(strategy, keys):
    x = gs.engine.latin_hypercube(8, dim=2, seed=range(3))
    model = gs.Kriging().fit(x, (x - 0.3).square().sum(-1))
    memory = {}
    for step in range(2):
        gs.engine.propose(model, strategy, step=step, memory=memory)
        assert set(memory) == keys
        assert all(len(tensor) == 3 for tensor in memory.values())


def test_each_seed_gets_the_first_offer_that_it_accepts():
    ones = torch.ones(3, 1, 2)
    first = Offer(ones, accepted=torch.tensor([[True], [False], [False]]))
    second = Offer(2 * ones, accepted=torch.tensor([[True], [True], [False]]))
    x = first_accepted([first, None, second], otherwise=3 * ones)
    assert x[:, 0, 0].tolist() == [1, 2, 3]

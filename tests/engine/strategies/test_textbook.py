"""A criterion has no hidden rule in a batch."""

import pytest
import torch
from torch.testing import assert_close

import gpsample as gs


@pytest.fixture
def model(host_rand):
    x = host_rand(30, 2)
    return gs.Kriging().fit(x, (x - 0.3).square().sum(-1) + 0.1 * (7 * x[:, 0]).sin())


@pytest.mark.parametrize("name", ["ei", "lcb", "thompson", "nei", "qei"])
def test_a_batch_keeps_a_gap_only_if_asked(name, model):
    assert 1e-6 < torch.pdist(gs.engine.propose(model, name, count=6)).min() < 0.015
    assert torch.pdist(gs.engine.propose(model, f"{name}:gap=0.03", count=6)).min() >= 0.015


def test_a_greedy_batch_begins_with_the_smaller_one_and_a_joint_batch_moves(host_rand):
    x = host_rand(8, 3)
    model = gs.Kriging().fit(x, (4 * x).sin().sum(-1))

    def moved(name):
        two, four = (gs.engine.propose(model, name, count=count) for count in (2, 4))
        return (four[:2] - two).abs().max()

    assert moved("qei:joint=false") < 1e-6 and moved("qei") > 1e-3


def test_a_criterion_of_draws_gets_its_points_with_the_pending_first(model):
    pending = torch.tensor([[0.9, 0.1]], dtype=torch.float64)
    errors = []

    def near_the_middle(draws, x):
        if x.shape[1] == 1 and x[0].eq(pending).all():  # and so not a trial on made-up samples
            errors.append((draws.mean(0) - model.predict_mean(x)).abs().max().item())
        return -(x[1:] - 0.5).square().sum((0, -1))

    new = gs.engine.propose(model, near_the_middle, count=2, pending=pending)
    assert_close(new, torch.full_like(new, 0.5), rtol=0, atol=0.01)
    assert errors and max(errors) < 1e-3

"""The classifier of crashes and jumps, against rejection sampling and known borders."""

import pytest
import torch
from torch.special import ndtr

from gpsample.engine.gp.classifier import Classifier, _kernel
from gpsample.engine.gp.expectation_propagation import SignPosterior


def points(seed, *shape):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def chance_of_passing(classifier, x):
    mean, std = classifier.moments(x)
    return ndtr(mean / std)


def test_its_chances_and_its_likelihood_are_those_of_rejection_sampling():
    x = points(0, 1, 9, 2)
    query = points(1, 1, 40, 2)
    failed = x.sum(-1) > 1
    fitted = Classifier.fit(x, failed)
    both = torch.cat([x, query], 1)
    prior = _kernel(both, both, fitted.scales, fitted.settings)
    factor = torch.linalg.cholesky(prior[0] + 1e-9 * torch.eye(49))
    draws = torch.randn(200_000, 49, generator=torch.Generator().manual_seed(0)).double() @ factor.T
    kept = draws[((draws[:, :9] < 0) == failed).all(-1), 9:]
    assert len(kept) > 1000
    assert (chance_of_passing(fitted, query)[0] - (kept > 0).double().mean(0)).abs().max() < 0.08
    posterior = SignPosterior.fit(prior[:, :9, :9], 1 - 2 * failed.double(), 20)
    assert posterior.log_likelihood(0).exp().item() == pytest.approx(len(kept) / 2e5, rel=0.2)


def test_flat_and_curved_borders_are_learnt_with_honest_chances():
    def fails(x):
        flat = x[0, :, 0] > 0.7
        ball = (x[1] - 0.5).norm(dim=-1) < 0.35
        bent = x[2, :, 0] + 2 * (x[2, :, 1] - 0.5).square() > 0.7
        return torch.stack([flat, ball, bent])

    x = points(2, 3, 260, 3)
    query = points(4, 3, 2000, 3)
    chance = chance_of_passing(Classifier.fit(x, fails(x)), query)
    wrong = ((chance < 0.5) != fails(query)).double().mean(-1)
    assert (wrong < 0.025).all()
    assert wrong.sum() == pytest.approx(chance.minimum(1 - chance).mean(-1).sum().item(), rel=0.5)


def test_far_from_a_well_sampled_border_the_other_side_is_ruled_out():
    x = points(3, 1, 80, 2)
    x[0, 40:, 0] = 1 - x[0, 40:, 1] + 0.05 * (x[0, 40:, 0] - 0.5)
    query = points(5, 1, 500, 2)
    offset = query.sum(-1) - 1
    mean, std = Classifier.fit(x, x.sum(-1) > 1).moments(query)
    assert (-offset.sign() * mean / std)[offset.abs() > 0.2].min() > 6


def test_an_input_that_never_varied_is_not_taken_for_harmless():
    x = points(6, 1, 40, 2)
    x[..., 1] = 0.5
    fitted = Classifier.fit(x, x[..., 0] > 0.5)
    chance = chance_of_passing(fitted, x.new_tensor([[[0.4, 0.5], [0.4, 0.7]]]))
    assert chance[0, 0] > 0.999
    assert chance[0, 1] < 0.85


def test_unused_runs_change_nothing_and_a_later_one_is_taken_in():
    x = points(7, 1, 30, 2)
    failed = x[..., 0] > 0.5
    used = torch.arange(30)[None] < 20
    fitted = Classifier.fit(x, failed ^ ~used, used=used)
    query = points(8, 1, 200, 2)
    expected = Classifier.fit(x[:, :20], failed[:, :20]).moments(query)
    torch.testing.assert_close(fitted.moments(query), expected, atol=1e-6, rtol=0)
    torch.testing.assert_close(fitted.covariance(query)[0].diagonal().sqrt(), expected[1][0])
    unsure = query[:, (expected[0] / expected[1]).abs().argmin(), None]
    assert chance_of_passing(fitted.condition(unsure, used[:, :1]), unsure) < 0.15

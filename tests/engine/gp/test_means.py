"""Under a warp, whatever is called a mean, a std or a covariance is one. Draws are the truth."""

import pytest
import torch
from torch.testing import assert_close

import gpsample as gs

QUERY = torch.tensor([[0.02, 0.97], [0.1, 0.9], [0.97, 0.95]], dtype=torch.float64)


def skewed(a, b):
    return (0.7 * (9 * a).sin() * (8 * b).cos() + 8 * b).exp()


@pytest.fixture(scope="module")
def study():
    study = gs.Study({"a": (0, 1), "b": (0, 1)}, "min", initial=24)
    study.tell(x := study.ask(24), skewed(*x.T))
    assert study.model.warp is not None
    return study


def test_the_moments_and_the_median_are_those_of_draws(study):
    model, draws = study.model, study.model.sample(QUERY, 400_000)
    mean, std = model.predict(QUERY)
    assert (mean > 1.04 * model.predict_median(QUERY)).any()
    assert_close(mean, draws.mean(0), rtol=0.01, atol=0)
    assert_close(std, draws.std(0), rtol=0.04, atol=0)
    assert_close(model.predict_median(QUERY), draws.median(0).values, rtol=0.01, atol=0)
    correlation = model.covariance(QUERY) / std / std[:, None]
    assert_close(correlation, draws.T.corrcoef(), rtol=0, atol=0.02)
    assert_close(correlation.diagonal(), torch.ones(3).double(), rtol=1e-6, atol=0)


def test_every_way_to_predict_gives_that_mean(study):
    model, expected = study.model, study.model.predict(QUERY)
    posterior = model.to_botorch().posterior(QUERY)
    table = study.emulator().predict(QUERY)
    for found in (
        model.predictor(QUERY),
        model.to_module()(QUERY),
        model.predict_with_interval(QUERY)[:2],
        (model.predict_mean(QUERY), expected.std),
        (posterior.mean[:, 0], posterior.variance[:, 0].sqrt()),
        (torch.tensor(table.predicted_mean), torch.tensor(table.predicted_std)),
    ):
        assert_close(tuple(found), tuple(expected), rtol=1e-6, atol=0)
    assert_close(torch.tensor(table.predicted_median), model.predict_median(QUERY))


def test_the_moments_have_their_derivatives_even_at_a_sample(study):
    def predicted(x):
        return tuple(part / 1000 for part in study.model.predict(x))

    assert torch.autograd.gradcheck(predicted, QUERY.clone().requires_grad_(), rtol=1e-3)
    x = study.x.clone().requires_grad_()
    assert torch.autograd.grad(sum(predicted(x)).sum(), x)[0].isfinite().all()

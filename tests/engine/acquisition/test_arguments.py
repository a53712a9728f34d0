"""A criterion's arguments go by name, and nothing that it reads depends on an earlier call."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

import gpsample as gs
from gpsample.engine.acquisition.improvement import log_ei
from gpsample.engine.acquisition.posterior import Posterior

BRANIN = gs.problems.get("branin")


def proposals(criterion, space=BRANIN.space, simulator=BRANIN):
    return gs.run(simulator, space, "min", criterion, budget=10, initial=8, batch=2).x[8:]


class Bound(torch.nn.Module):
    def forward(self, std, mean):
        return 2 * std - mean


@pytest.mark.parametrize(
    "criterion",
    [
        lambda std, mean, best: 2 * std - mean,
        lambda std, /, *, mean, b=2: b * std - mean,
        lambda *given, **named: gs.criteria.lcb(*given, **named),
        partial(lambda mean, std, scale: scale * std - mean, scale=2),
        Bound(),
    ],
)
def test_any_order_gives_what_lcb_does(criterion):
    assert torch.equal(proposals(criterion), proposals("lcb"))


def test_each_name_gets_what_it_says():
    seen = []

    def criterion(x, step, scale, std, mean, best):
        seen.append((step, x.shape[-1], scale.item(), best.item()))
        return std - mean

    study = gs.Study(BRANIN.space, "min", criterion, initial=8)
    study.tell(x := study.ask(8), y := BRANIN(x))
    study.ask(2)
    assert {row[:2] for row in seen} == {(0, 2), (1, 2)}
    assert seen[0][2:] == pytest.approx((y.std(correction=0).item(), y.min().item()), rel=0.02)


def test_criteria_of_draws_and_of_the_posterior_go_by_name_too():
    def of_draws(scale, best, draws):
        return gs.criteria.log_qei(draws, best, scale)

    def of_posterior(x, best, posterior):
        return gs.criteria.lcb(*posterior.predict(x), best)

    def in_order(posterior, x):
        return of_posterior(x, posterior.best, posterior)

    assert torch.equal(proposals(gs.criteria.logarithmic(of_draws)), proposals("qei"))
    assert torch.equal(proposals(of_posterior), proposals(in_order))


@pytest.mark.parametrize(
    ("criterion", "words"),
    [
        (lambda mu, sigma, best: -mu, "Unknown argument of a criterion 'mu'"),
        (lambda mean, stds: -mean, "did you mean 'std'"),
        (lambda posterior, points: 0, "'points'"),
        (lambda draws, incumbent: 0, "'incumbent'"),
        (lambda mean, std, best, scale=2.0: 0, "rename the option"),
        (lambda *given: 0, "must name what it takes"),
    ],
)
def test_an_unknown_name_is_refused_before_any_run(criterion, words):
    with pytest.raises(gs.InputError, match=words):
        gs.Study(BRANIN.space, "min", criterion)


def test_a_criterion_reads_the_inputs_by_name_in_their_own_units():
    def criterion(posterior, x):
        inputs = posterior.inputs(x)
        return -(inputs["width"] - 30).square() - (inputs["cells"] - 40).abs()

    space = {"cells": gs.Choice([10, 20, 40]), "width": gs.Real(1, 100, log=True)}
    found = proposals(criterion, space, lambda cells, width: cells * width)
    assert found[0].tolist() == pytest.approx([40, 30], rel=1e-3)


FIRST_CALLS = {
    "paths": lambda posterior: posterior.paths(4),
    "minima": lambda posterior: posterior.minima(4),
    "least_values": lambda posterior: posterior.least_values(4),
    "minimiser": lambda posterior: posterior.minimiser,
    "no_grad": torch.no_grad()(lambda posterior: (posterior.best, posterior.scale)),
    "inference": torch.inference_mode()(lambda posterior: (posterior.best, posterior.paths(4))),
}


@pytest.mark.parametrize("first", FIRST_CALLS)
def test_a_gradient_in_y_is_the_same_whatever_was_called_first(first, host_rand):
    x, new = host_rand(9, 2), host_rand(1, 3, 2)

    def total(y, call=id):
        posterior = Posterior.of(gs.Kriging("matern52", nugget=1e-4, lengthscale=0.4).fit(x, y))
        call(posterior)
        gain = log_ei(*posterior.predict(new), posterior.best) / posterior.scale
        return gain.sum() + posterior.paths(4)(new).sum() + posterior.least_values(4).sum()

    y, step = (5 * x).sin().sum(-1).requires_grad_(), 1e-5 * torch.eye(9).double()
    expected = torch.stack([(total(y + h) - total(y - h)) / 2e-5 for h in step]).detach()
    found = torch.autograd.grad(total(y, FIRST_CALLS[first]), y)[0]
    assert_close(found, expected, rtol=1e-3, atol=1e-3)


def test_models_that_were_first_used_in_inference_mode_still_have_gradients():
    def slopes(mode):
        study = gs.Study({"a": (0, 1), "b": (0, 1)}, "min:top", derived={"top": "max(y)"})
        study.tell(x := study.ask(8), {"y": torch.stack([*x.T, x.prod(-1)], -1)})
        with mode():
            study.model.predict(x)
        query = (0.9 * x).requires_grad_()
        return torch.autograd.grad(sum(study.model.predict(query)).sum(), query)

    assert_close(slopes(torch.inference_mode), slopes(torch.enable_grad))

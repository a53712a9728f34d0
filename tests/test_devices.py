"""With "meta" as the default device, any tensor made without its input's device shows up."""

import gpytorch
import pytest
import torch
from torch.testing import assert_close

import gpsample as gs


def same_under_meta(work):
    expected = work()
    with torch.device("meta"):
        found = work()
    assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("settings", "n"),
    [
        ({}, 200),
        ({"kernel": "exponential", "trend": "quadratic", "nugget": 0, "objective": "loo"}, 20),
        ({"kernel": "power-exponential", "lengthscale": [0.5, 0.6]}, 20),
        ({"kernel": gpytorch.kernels.RQKernel()}, 20),
    ],
)
def test_the_model(settings, n, rand):
    x, new = rand(2, n, 2), rand(4, 2)
    y = (4 * x).sin().sum(-1)

    def work():
        model = gs.Kriging(**settings).fit(x, y).condition(new[:1], y[:, :1])
        return model.predict(new), model.loo(), model.sample(new), model.log_likelihood

    same_under_meta(work)


@pytest.mark.parametrize("initial", [None, "sobol:8", "grid:3", "lhs:4:corners=true"])
def test_a_study(initial, device):
    def work():
        space = {"a": (0, 1), "b": gs.Real(1, 9, log=True)}
        study = gs.run(
            lambda a, b: a * a + b, space, "near-min:0.5", budget=15, initial=initial, device=device
        )
        return study.ask(2), study.x, study.inside, study.probability(study.x), study.best.x

    same_under_meta(work)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_study_runs_where_gradients_are_off(mode):
    def work():
        return gs.run(lambda x: x[0] ** 2, [(0, 1)], "band:0.2:0.3", budget=9, batch=2).x

    expected = work()
    with mode():
        assert_close(work(), expected)

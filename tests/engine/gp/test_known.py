"""A known mean and a known σ, against the textbook's formulas."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import gpsample as gs

SPACE = {"a": (0, 2), "b": gs.Real(1, 10, log=True)}


def coarse(x):
    return (5 * x[..., 0]).sin() * x[..., 1]


def simulator(a, b):
    return {"f": math.sin(5 * a) * b + 0.3 * a, "g": 100 + a}


@pytest.mark.parametrize("mean", [0, -3.5, coarse])
def test_simple_kriging(rand, mean):
    x, y, query = rand(15, 2), rand(15), 2 * rand(6, 2)
    prior = mean if callable(mean) else lambda at: mean + 0 * at[:, 0]

    def kernel(a, b):
        return 1.7**2 * (-torch.cdist(a, b).square() / (2 * 0.3**2)).exp()

    matrix = kernel(x, x) + 1.7**2 * 0.01 * torch.eye(15).to(x)
    weights = torch.linalg.solve(matrix, kernel(x, query)).T
    covariance = kernel(query, query) - weights @ kernel(x, query)
    expected = prior(query) + weights @ (y - prior(x)), covariance.diag().sqrt()
    settings = gs.Kriging("gaussian", nugget=0.01, lengthscale=0.3, mean=mean, process_std=1.7)
    model = settings.fit(x, y)
    for own in model, settings.fit(x[:9], y[:9]).condition(x[9:], y[9:]):
        assert_close((*own.predict(query), own.covariance(query)), (*expected, covariance))
    density = torch.distributions.MultivariateNormal(prior(x), matrix).log_prob(y)
    assert_close((model.log_likelihood, model.process_std), (density, x.new_tensor(1.7)))
    assert_close(model.loo().mean[:1], settings.fit(x[1:], y[1:]).predict_mean(x[:1]))


def test_the_rest_is_fitted_around_what_is_known(rand):
    x = rand(25, 2)
    y = coarse(x) + x[:, 0] ** 2 + 0.1 * rand(25)
    model = gs.Kriging("matern52", mean=0, process_std=2, prior=False).fit(x, y)
    for factor in 0.9, 1.1:
        lengthscale = factor * model.lengthscale
        other = gs.Kriging(
            "matern52", nugget=model.nugget, lengthscale=lengthscale, mean=0, process_std=2
        )
        assert other.fit(x, y).log_likelihood < model.log_likelihood
    assert model.predict([[99, 99]]) == pytest.approx((0, 2), abs=1e-6)


def test_a_saved_model_keeps_them_unless_one_is_code(rand, tmp_path):
    x, query = rand(12, 2), 3 * rand(4, 2)
    (model := gs.Kriging(mean=5, process_std=2).fit(x, coarse(x))).save(tmp_path / "m.npz")
    loaded = gs.KrigingModel.load(tmp_path / "m.npz", x.device)
    assert_close(loaded.predict(query), model.predict(query))
    assert_close(loaded.log_likelihood, model.log_likelihood.cpu())
    with pytest.raises(gs.InputError, match="holds no code"):
        gs.Kriging(mean=coarse).fit(x, x.sum(-1)).save(tmp_path / "m.npz")


@pytest.mark.parametrize(
    "surrogate",
    [
        gs.Kriging(mean=coarse),
        gs.Kriging(mean={"f": lambda x: np.sin(5 * np.asarray(x[:, 0])) * np.asarray(x[:, 1])}),
        "kriging:kernel=flexible:mean=sin(5 * a) * b",
    ],
)
def test_a_formula_in_a_study_is_of_the_goals_output_in_its_own_units(surrogate, tmp_path):
    settings = {"constraints": [gs.Constraint("g", high=101.5)], "initial": 6, "budget": 9}
    study = gs.run(
        simulator, SPACE, gs.Minimize("f"), surrogate=surrogate, **settings, path=tmp_path
    )
    query = gs.Study(SPACE, "min", initial=50).ask(50)
    query[0] = query.new_tensor([2.2, 11])
    for name, model in study.models.items():
        truth = query.new_tensor([simulator(*point)[name] for point in query.tolist()])
        assert_close(model.predict_mean(query), truth, rtol=0, atol=0.1)
    assert study.best.y < -9.7
    assert_close(
        gs.Study.load(tmp_path, surrogate=surrogate).model.predict(query),
        study.model.predict(query),
    )


def test_a_mean_of_zero_is_stored_with_a_study(tmp_path):
    surrogate = gs.Kriging(mean={"y": 0}, process_std=3)
    gs.run(lambda a, b: 50 + a, SPACE, "min", surrogate=surrogate, budget=6, path=tmp_path)
    assert gs.Study.load(tmp_path).model.predict([[1e5, 1]]) == pytest.approx((0, 3), abs=1e-6)


@pytest.mark.parametrize(
    ("settings", "goal", "words"),
    [
        ({"mean": 0, "warp": "auto"}, "min", "cannot go with warp"),
        ({"mean": 0}, gs.Pareto(["f", "g"]), "which of f, g"),
        ({"mean": {"h": 0}}, gs.Minimize("f"), "output in mean"),
        ({"mean": "a * c"}, "min", "input in the mean"),
        ({"mean": lambda x: x}, "min", "must map"),
        ({"process_std": -1}, "min", "must be positive"),
    ],
)
def test_mistakes_are_refused_before_any_run(settings, goal, words):
    with pytest.raises(gs.InputError, match=words):
        gs.Study(SPACE, goal, surrogate=gs.Kriging(**settings))

"""Learning a whole function: the goal, its strategies, surrogates, metrics and stopping rule."""

import math

import numpy as np
import pytest
import torch
from scipy import interpolate
from scipy.stats import qmc
from sklearn import metrics
from sklearn.neural_network import MLPRegressor
from torch.testing import assert_close

import gpsample as gs

BRANIN, PEAKS = gs.problems.get("branin"), gs.problems.get("peaks", size=6)
SQUARE = [(0, 1)] * 2


class Rbf:
    def fit(self, x, y):
        self.interpolator = interpolate.RBFInterpolator(x, y)

    def predict(self, x):
        return self.interpolator(x)


def grid(problem, steps=40):
    axis = torch.linspace(0, 1, steps, dtype=torch.float64)
    x = problem.space.from_unit(torch.cartesian_prod(axis, axis))
    return x, problem(x)


def learn(problem, strategy=None, **settings):
    return gs.run(problem, problem.space, "approximate", strategy, vectorized=True, **settings)


@pytest.mark.slow
def test_the_default_beats_maximum_variance_where_the_detail_is_local():
    default, plain = (
        learn(PEAKS, name, budget=100, batch=5, initial=20).accuracy(test=grid(PEAKS))
        for name in (None, "max-variance")
    )
    assert default < 0.1 < plain / 2


@pytest.mark.parametrize("name", ["mepe", "model-error", "lola-voronoi"])
def test_adaptive_strategies_gather_where_the_detail_is(name):
    study = learn(PEAKS, name, budget=60, batch=2, initial=24)
    assert (study.x[24:].abs().amax(-1) < 3).double().mean() > 0.4  # a quarter of the area


def test_dual_returns_to_its_worst_prediction_unless_alpha_is_zero():
    def distance(strategy):
        study = gs.Study(SQUARE, "approximate", strategy, initial="grid:4")
        x = study.ask(16)
        study.tell(x, (5 * x).sin().sum(-1))
        x = study.ask(1)
        study.tell(x, (5 * x).sin().sum(-1) + 3)
        return (study.ask(1) - x).abs().max()

    assert distance("dual:alpha=1:delta=0.1") <= 0.05 + 1e-9 < distance("dual:alpha=0:delta=0.1")


def test_sobol_continues_one_sequence_across_batches():
    study = gs.run(sum, SQUARE, "approximate", "sobol", budget=32, batch=5, initial=0)
    assert all(sorted(column) == [*range(32)] for column in (32 * study.x.T).int().tolist())
    assert qmc.discrepancy(study.x) < 1e-3


@pytest.mark.filterwarnings("ignore:lbfgs failed")
@pytest.mark.parametrize("strategy", ["lola-voronoi", "model-error", "max-variance"])
@pytest.mark.parametrize(
    "estimator",
    [Rbf(), MLPRegressor(hidden_layer_sizes=12, activation="tanh", solver="lbfgs", max_iter=150)],
    ids=type,
)
def test_any_estimator_is_a_surrogate(estimator, strategy):
    before = np.random.get_state()[1].copy()
    study = learn(BRANIN, strategy, budget=50, batch=10, initial=30, surrogate=estimator)
    x, y = grid(BRANIN)
    assert gs.metrics.rmse(study.model.predict_mean(x), y) < 0.3 * y.std()
    assert type(study.model.native) is type(estimator)
    assert not {"interpolator", "coefs_"} & set(vars(estimator))
    assert (np.random.get_state()[1] == before).all()


def test_an_estimator_predicts_as_it_would_alone_and_serves_every_goal():
    study = learn(BRANIN, budget=24, batch=2, initial=20, surrogate=Rbf)
    x, unit = grid(BRANIN, 7)[0], BRANIN.space.to_unit
    alone = interpolate.RBFInterpolator(unit(study.x), study.y)(unit(x))
    assert_close(study.model.predict(x).mean, torch.tensor(alone))
    assert 0 < study.accuracy() < study.y.std()
    found = gs.run(BRANIN, BRANIN.space, "band:20:60", budget=30, initial=20, surrogate=Rbf())
    assert found.inside[20:].sum() >= 6


def test_several_outputs_and_complex_ones_each_get_a_model():
    def simulator(a, b):
        return {"gain": a * a + b, "s": complex(math.cos(3 * a), b), "cost": a}

    space = {"a": (0, 1), "b": (0, 1)}
    study = gs.run(simulator, space, "approximate", budget=20, batch=5)
    assert study.outputs == ["gain", "s.real", "s.imag", "cost"]
    found = [model.predict([0.3, 0.6]).mean.item() for model in study.models.values()]
    assert found == pytest.approx([0.69, math.cos(0.9), 0.6, 0.3], abs=1e-3)
    named = gs.run(simulator, space, gs.Approximate(output=["s", "cost"]), budget=6)
    assert named.outputs == ["s.real", "s.imag", "cost"]
    with pytest.raises(gs.InputError, match="must be real"):
        gs.run(lambda x: 1j, SQUARE, "min", budget=4)


def test_errors_match_scikit_learn_and_their_definitions(rand):
    predicted, truth = rand(3, 50).cpu(), rand(50).cpu()
    for row, *found in zip(
        predicted, *(f(predicted, truth) for f in gs.metrics.ERRORS.values()), strict=True
    ):
        nad = metrics.max_error(truth, row) / np.ptp(truth.numpy()) * 2
        expected = metrics.root_mean_squared_error(truth, row), nad
        assert found == pytest.approx([*expected, metrics.mean_absolute_error(truth, row)])
    with pytest.raises(gs.InputError, match=r"\[3, 50\] and \[49\]"):
        gs.metrics.rmse(predicted, truth[1:])


@pytest.mark.parametrize("by_test", [True, False])
def test_the_run_stops_at_a_target_accuracy(by_test):
    test = grid(BRANIN)
    rule = gs.Accuracy(0.02, "nad", test if by_test else None)
    errors = []
    for seed in range(5):
        study = learn(BRANIN, budget=80, batch=4, initial=12, stop=rule, seed=seed)
        assert study.stop_reason.startswith("accuracy") and len(study.y) < 60
        errors.append(gs.metrics.nad(study.model.predict(test[0]).mean, test[1]))
    # Leave-one-out estimates the error, and at two dozen samples it can be low by a factor of 3.
    assert max(errors) <= (0.02 if by_test else 0.08)


def test_leave_one_out_is_not_believed_before_the_samples_show_a_pattern():
    far = gs.problems.get("peaks", size=30)
    study = learn(far, "sobol", budget=20, initial=20, stop="accuracy:0.5")
    assert study.accuracy() < 0.5 and study.stop_reason.startswith("budget")


def test_a_robust_level_follows_the_background_and_not_the_peak(rand):
    x = torch.cat([rand(40, 2), 0.4 + 0.2 * rand(40, 2)])
    y, far = 7 + (-400 * (x - 0.5).square().sum(-1)).exp(), x.new_full((1, 2), 9)
    plain, robust = (gs.Kriging("gaussian", robust=flag).fit(x, y) for flag in (False, True))
    assert abs(robust.predict(far).mean - 7) < 1e-3 < 0.01 < abs(plain.predict(far).mean - 7)
    assert_close(robust.predict(x).mean, y, rtol=0, atol=1e-4)
    assert_close(robust.condition(x[:1] + 0.1, y[:1]).predict(far).mean, robust.predict(far).mean)


def test_evident_noise_is_still_found(rand):
    x = rand(80, 2)
    noise = 0.05 * torch.special.ndtri(rand(80))
    model = gs.Kriging(nugget="evident").fit(x, (4 * x).sin().sum(-1) + noise)
    assert model.noise_std.item() == pytest.approx(0.05, rel=0.25)


def test_problems_take_options():
    assert gs.problems.get("peaks:8").space == gs.Space([(-8, 8)] * 2)
    assert gs.problems.get("peaks")([0, 0]) == pytest.approx(8 / 3 / math.e)
    assert gs.problems.get("shekel", dim=2)([3, 5]) == gs.problems.get("shekel")([3, 5, 4, 4])
    assert gs.problems.get("shekel").optimum == pytest.approx(-10.5364, abs=1e-4)
    for name, words in [("shekel:dim=5", "from 2 to 4"), ("peaks:dim=3", "size, centre")]:
        with pytest.raises(gs.InputError, match=words):
            gs.problems.get(name)


def test_imse_takes_the_point_that_leaves_the_least_variance():
    study = learn(BRANIN, "imse", budget=12, initial=12)
    everywhere, tried = grid(BRANIN, 31)[0], grid(BRANIN, 9)[0]

    def fall(x):
        told = study.model.condition(x[None], study.model.predict_mean(x[None]))
        before, after = (m.predict(everywhere).std.square().mean() for m in (study.model, told))
        return before - after

    assert fall(study.ask()[0]) > 0.9 * max(map(fall, tried))

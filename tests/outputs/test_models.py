"""Models of curves and of derived numbers, against the simulator and plain Monte Carlo."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import gpsample as gs
from gpsample.bench.problems.problem import Problem

T = torch.linspace(0, 1, 50, dtype=torch.float64)
SQUARE = [(0, 1)] * 2


def wave(x, t=T):
    a, b = torch.as_tensor(x)[..., :2, None].unbind(-2)
    return (1 + a) * (-2 * t).exp() * ((4 + 5 * b) * t).sin()


def told(goal, count, simulate=wave, device="cpu", **settings):
    study = gs.Study(SQUARE, goal, initial=count, device=device, **settings)
    study.tell(x := study.ask(count), simulate(x))
    return study


def test_a_curve_on_axes_of_its_own_is_learnt_within_its_std(rand, device):
    def adaptive(x):
        t = torch.linspace(0, 1, int(150 + 100 * x[0]), dtype=torch.float64) ** (1 + x[1] / 2)
        return {"f": gs.Curve(t, wave(x, t)), "m": x[0]}

    study = gs.run(adaptive, SQUARE, "approximate", budget=22, initial=14, batch=4, device=device)
    model, x = study.models["f"], rand(200, 2).cpu()
    (mean, std), truth = model.predict(x), wave(x, torch.tensor(model.axis))
    assert (mean - truth).square().mean().sqrt() < 2e-3
    assert ((mean - truth).abs() <= 2 * std + 1e-12).double().mean() > 0.85
    assert study.diagnose("f").q2 > 0.99 and study.importance("f").total.argmax() == 1
    test = x[:9], [*map(adaptive, x[:9])]
    assert study.accuracy(test=test) < 3e-3
    assert study.emulator().predict(x[:2]).shape[1] > 4 * len(model.axis)


def test_the_std_holds_what_the_basis_leaves_out(rand):
    def pulse(x):  # far more shapes than there are components
        return (-((T - x[:, :1]) / 0.03).square()).exp() * (1 + x[:, 1:])

    model, x = told("approximate", 60, pulse).model, rand(300, 2).cpu()
    mean, std = model.predict(x)
    errors = (mean - pulse(x)).square().mean().sqrt()
    assert model.rank < 30 and 0.5 < std.square().mean().sqrt() / errors < 2.5
    assert (std >= model.truncation).all() and model.truncation.mean() > 0.2 * errors


def test_a_large_field_with_a_mask_keeps_its_shape(tmp_path):
    u = torch.linspace(0, 1, 320, dtype=torch.float64)

    def field(x):
        values = x[:, 0, None, None] * u[:, None] + (x[:, 1, None, None] * u).sin()
        return values.index_fill(1, torch.tensor([5]), torch.nan)

    study, x = told("approximate", 10, field, path=tmp_path), torch.tensor([[0.3, 0.6]]).double()
    for model in study.model, gs.Study.load(tmp_path).model:
        assert_close(model.predict_mean(x), field(x), atol=2e-3, rtol=0, equal_nan=True)


@pytest.mark.real_card
def test_a_derived_number_has_the_moments_of_draws_of_its_outputs(rand):
    derived = {"peak": "max(y)", "late": lambda y: y["y"][30:].square().sum()}
    study, x = told("approximate", 9, derived=derived), rand(12, 2).cpu()
    draws = study.models["y"].sample(x, 4000)
    for name, values in ("peak", draws.amax(-1)), ("late", draws[..., 30:].square().sum(-1)):
        mean, std = study.models[name].predict(x)
        assert ((mean - values.mean(0)).abs() < 0.3 * values.std(0)).all()
        assert 0.8 < (std / values.std(0)).median() < 1.2
        assert_close(
            study.models[name].predict_mean(study.x), study.values(name), atol=1e-3, rtol=0
        )


def test_joint_outputs_know_that_their_difference_is_sure(rand):
    def pair(x):
        return {"a": (a := (7 * x).sin().sum(-1)), "b": a + 0.01 * x[:, 0] ** 2}

    x, stds = rand(50, 2).cpu(), []
    for joint in (), ["a", "b"]:
        study = told("min:gap", 10, pair, derived={"gap": "b - a"}, joint=joint)
        stds.append(study.model.predict(x).std.mean())
    assert stds[1] < stds[0] / 50
    assert_close(study.model.predict_mean(x), 0.01 * x[:, 0] ** 2, atol=2e-3, rtol=0)
    assert study.models["a"].predict(x).mean.shape == (50,)


def test_a_saved_model_predicts_the_same_complex_curves(rand, tmp_path):
    x, new = rand(20, 2).cpu(), rand(3, 2).cpu()
    y = {"z": [gs.Curve(T, own) for own in wave(x) * (3j * T).exp()], "m": x.sum(-1)}
    (model := gs.Emulator.fit(SQUARE, x, y)).save(tmp_path / "model.npz")
    loaded = gs.Emulator.load(tmp_path / "model.npz")
    assert np.allclose(
        loaded.predict(new).astype(float), model.predict(new).astype(float), atol=1e-7
    )
    expected = (wave(new) * (3j * T).exp()).imag
    assert_close(loaded.models["z.imag"].predict_mean(new), expected, atol=5e-3, rtol=0)
    assert loaded.models["z.real"].axis == pytest.approx(T.numpy()) and "components" in repr(loaded)


def test_a_derived_goal_beats_modelling_its_number(rand):
    def errors(x):
        return wave(x) - wave([0.3, 0.7])

    settings = {"seeds": 3, "budget": 18}
    whole = Problem("curve", errors, SQUARE, 0)
    ours = gs.compare(whole, None, "min:e", derived={"e": "max(abs(y))"}, **settings)
    alone = gs.compare(Problem("number", lambda x: errors(x).abs().amax(-1), SQUARE, 0), **settings)
    assert ours.finals.regret.median() < alone.finals.regret.median() / 5


@pytest.mark.parametrize(
    "settings",
    [
        {"goal": "approximate"},
        {"goal": "min:e", "derived": {"e": "rms(y - 0.2)"}},
        {"goal": gs.Match(wave([0.3, 0.7]), 0.01)},
    ],
    ids=["approximate", "derived", "match"],
)
def test_seeds_in_lockstep_propose_what_a_study_does(settings):
    settings = settings | {"budget": 9, "initial": 7, "batch": 2}
    result = gs.compare(Problem("wave", wave, SQUARE), seeds=2, **settings)
    study = gs.run(wave, SQUARE, seed=1, vectorized=True, **settings)
    assert_close(result.samples("wave", "default")[1].numpy(), study.x.numpy(), atol=1e-4, rtol=0)


def test_a_problem_of_curves_needs_a_goal_that_takes_them():
    with pytest.raises(gs.InputError, match="make a number of it with derived="):
        gs.compare(Problem("wave", wave, SQUARE), budget=9)
    result = gs.compare(
        Problem("wave", wave, SQUARE), None, "approximate", seeds=1, budget=20, initial=20
    )
    assert result.finals.rmse.item() < 5e-3

"""Where results fall on two branches, the flexible model learns each, and the border between."""

import re
import runpy

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import gpsample as gs

FLEXIBLE = gs.Kriging("flexible", warp="auto")
SQUARE = {"a": (0, 1), "b": (0, 1)}


def smooth(x):
    return (4 * x[..., 0]).sin() + 2 * x[..., 1].square()


def depth(x):
    """Positive beyond the border, and about the distance from it."""
    return (x[..., 0] + 0.6 * x[..., 1] - 1) / 1.17


def stepped(x):
    """The two branches overlap in value, so no threshold on the results parts them."""
    return smooth(x) + (depth(x) > 0) * (1.5 - 0.5 * x[..., 1])


def sobol(count, device="cpu", seed=0):
    return torch.quasirandom.SobolEngine(2, True, seed).draw(count).double().to(device)


@pytest.fixture(scope="module")
def model():
    return FLEXIBLE.fit(x := sobol(50), stepped(x))


def test_each_result_gets_its_branch_and_the_error_falls(device):
    x, new = sobol(50, device), sobol(2000, device, seed=1)
    found, plain = (FLEXIBLE.fit(x, stepped(x), jumps=jumps) for jumps in (True, False))
    assert torch.equal(found.jump.border.second, depth(x) > 0) and plain.jump is None
    assert_close(found.results, stepped(x))
    away = new[depth(new).abs() > 0.15]
    errors = [gs.metrics.rmse(each.predict_mean(away), stepped(away)) for each in (found, plain)]
    assert errors[0] < errors[1] / 5
    low, high = found.interval(new)
    assert ((low - 1e-3 <= stepped(new)) & (stepped(new) <= high + 1e-3)).double().mean() > 0.95


def test_the_units_of_the_inputs_do_not_matter(model):
    def in_units(x):
        return x * x.new_tensor([10, 1e-3]) + x.new_tensor([1000, 0])

    x, new = sobol(50), sobol(30, seed=1)
    found = FLEXIBLE.fit(in_units(x), stepped(x))
    assert_close(found.predict(in_units(new)), model.predict(new), rtol=0.02, atol=0.005)


@pytest.mark.parametrize(
    "function",
    [
        smooth,
        lambda x: smooth(x) + 3 * depth(x).abs(),
        lambda x: (4 * smooth(x)).exp(),
        lambda x: -1 / (0.01 + (x - 0.4).square().sum(-1)),
        lambda x: smooth(x) + 0.3 * (1e4 * x.sum(-1)).sin(),
        lambda x: (depth(x) > 0).double(),
    ],
    ids=["smooth", "kink", "decades", "well", "noise", "flag"],
)
def test_no_jump_is_seen_where_there_is_none(function):
    x = sobol(45)
    assert FLEXIBLE.fit(x, function(x), warn=False).jump is None


def test_its_moments_are_those_of_its_draws(model):
    x = torch.tensor([[0.7, 0.5], [0.71, 0.49], [0.45, 0.92], [0.1, 0.1]], dtype=torch.float64)
    draws, (mean, std) = model.sample(x, 100_000), model.predict(x)
    assert std[0] > 0.2 and std[3] < std[0] / 10
    assert_close(mean, draws.mean(0), rtol=0, atol=0.01)
    assert_close(std, draws.std(0), rtol=0.03, atol=0.003)
    assert_close(model.covariance(x).diagonal(), std.square(), rtol=1e-3, atol=1e-7)
    assert_close(model.covariance(x), draws.T.cov(), rtol=0.3, atol=0.02)
    assert torch.autograd.gradcheck(
        model.predict, x[:3].clone().requires_grad_(), eps=1e-4, atol=1e-3
    )


def test_a_new_result_joins_its_branch_and_moves_the_border(model):
    x = torch.tensor([[0.705, 0.5], [0.44, 0.92]], dtype=torch.float64)
    assert (depth(x) > 0).tolist() == [True, False]
    grown = model.condition(x, stepped(x))
    assert grown.jump.border.second[-2:].tolist() == [True, False]
    assert_close(grown.results[-2:], stepped(x))
    assert_close(grown.predict_median(x), stepped(x), rtol=0, atol=0.01)
    assert (grown.predict(x).std < model.predict(x).std).all()


def test_only_the_results_at_the_border_are_hard_to_predict_when_left_out(model):
    x = sobol(50)
    errors = (model.loo().mean - stepped(x)).abs()
    assert errors[depth(x).abs() > 0.2].max() < 0.1 < errors.max()


def test_an_entry_of_a_batch_is_what_it_is_alone(model):
    x, new = sobol(50), sobol(20, seed=1)
    y = torch.stack([stepped(x), (4 * smooth(x)).exp()])
    both = FLEXIBLE.fit(x, y, precise=False)
    assert both[0].jump is not None and both[1].jump is None
    for entry, alone in enumerate([model, FLEXIBLE.fit(x, y[1], precise=False)]):
        for found in both.predict_mean(new)[entry], both[entry].predict_mean(new):
            assert_close(found, alone.predict_mean(new), rtol=0.01, atol=0.01)


def test_gaps_repeats_noise_and_a_flat_branch(host_rand):
    x = torch.cat([sobol(50), sobol(10)])
    y = (smooth(x) + 0.02 * host_rand(60)).where(depth(x) < 0, 7)
    found = FLEXIBLE.fit(x, y, mask=(used := torch.arange(60) % 9 > 0))
    assert torch.equal(found.jump.border.second, (depth(x) > 0) & used)
    mean, std = found.predict([[0.95, 0.9]])
    assert mean.item() == pytest.approx(7, abs=0.01) and std < 0.2


@pytest.mark.slow
def test_of_many_results_those_that_were_not_searched_get_their_branch_too():
    x = sobol(320)
    assert torch.equal(FLEXIBLE.fit(x, stepped(x)).jump.border.second, depth(x) > 0)


def test_it_is_saved_whole_and_runs_as_a_module(model, tmp_path):
    model.save(tmp_path / "model.npz")
    loaded, new = gs.KrigingModel.load(tmp_path / "model.npz"), sobol(30, seed=1)
    assert "jump=True" in repr(loaded)
    assert_close(loaded.predict_with_interval(new), model.predict_with_interval(new))
    assert_close(loaded.loo(), model.loo())
    assert_close(model.to_module(trainable=False)(new), tuple(model.predict(new)))
    with pytest.raises(gs.InputError, match="cannot be trained"):
        model.to_module()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("goal", "strategy"),
    [
        *((goal, None) for goal in ("min", "max", "band:1:2", "approximate")),
        *(("min", name) for name in ("ei", "qei", "kg", "thompson", "jes")),
    ],
)
def test_a_study_names_the_jump_and_goes_on(goal, strategy, device, tmp_path):
    settings = {"initial": gs.Sobol(40), "batch": 2, "surrogate": FLEXIBLE, "path": tmp_path}
    study = gs.run(
        stepped, SQUARE, goal, strategy, budget=44, vectorized=True, device=device, **settings
    )
    assert len(study.x.unique(dim=0)) == 44
    for words in study.summary(), gs.Study.load(tmp_path).summary():
        assert "y jumps up by about 1." in words and "towards high a and high b" in words


@pytest.mark.slow
def test_an_optimum_at_the_edge_of_a_jump_is_closed_in_on():
    def cliff(x):
        return (x[:, 1] - 0.4).square() - x[:, 0] + 3 * (x[:, 0] > 0.63)

    study = gs.run(cliff, SQUARE, "min", budget=45, batch=5, vectorized=True)
    assert study.best.y < -0.61 and study.model.jump is not None


def test_runs_in_rows_along_a_border_show_the_jump():
    along = torch.linspace(0.3, 0.7, 20, dtype=torch.float64)
    rows = torch.cartesian_prod(along.new_tensor([0.6, 0.8]), along)
    x = torch.cat([rows, sobol(8) * along.new_tensor([0.3, 1])])
    found = FLEXIBLE.fit(x, x[:, 1] + x[:, 0] / 3 + 5 * (x[:, 0] > 0.7), widths=1)
    assert torch.equal(found.jump.border.second, x[:, 0] > 0.7)


@pytest.mark.slow
def test_a_jump_is_looked_for_after_every_batch():
    def lift(angle, speed, rough):
        stalled = angle > 12 + 2 * np.log(speed / 30) - 3 * rough**2
        factor = 0.55 + 0.01 * angle if stalled else 0.2 + 0.09 * angle
        return factor * (speed / 30) ** 2 * (1 - 0.1 * rough)

    space = {"angle": (5, 16), "speed": (22, 40), "rough": (0, 1)}
    study = gs.run(lift, space, "band:0.9:1.1", budget=60, batch=10)
    assert study.model.jump is not None
    assert study.region().volume == pytest.approx(0.1805, abs=0.02)  # by Monte Carlo


def test_it_gives_back_the_results_beside_the_border():
    beside = torch.tensor([[0.699, 0.5], [0.701, 0.5]], dtype=torch.float64)
    x = torch.cat([sobol(40), beside])
    mean, std = FLEXIBLE.fit(x, stepped(x)).predict(x)
    assert_close(mean, stepped(x), rtol=0, atol=2e-3)
    assert std.max() < 0.01


def with_gradients(device):
    x = sobol(40, device)
    slopes = torch.func.grad(lambda at: stepped(at).sum())(x)
    return (
        x,
        torch.stack([stepped(x), smooth(x)]),
        {"gradients": torch.stack([slopes, slopes * torch.nan])},
    )


def with_levels(device):
    """The coarse level has an offset above the jump's size, and its border lies elsewhere."""
    x = torch.cat([sobol(50, device), sobol(30, device, seed=2)])
    fine = torch.arange(80, device=device) >= 50
    coarse = 0.9 * smooth(x) + 4
    y = torch.stack([stepped(x), smooth(x)])
    below = torch.stack([coarse + 1.2 * (depth(x) > 0.2), coarse])
    return x, y.where(fine, below), {"levels": fine.double()}


def with_many(device):
    x = sobol(260, device)
    return x, torch.stack([stepped(x), smooth(x)]), {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "window"), [(with_gradients, None), (with_levels, None), (with_many, 30)]
)
def test_gradients_fidelities_and_a_window_follow_a_jump(case, window, device, tmp_path):
    x, y, more = case(device)
    settings = gs.Kriging("flexible", warp="auto", window=window)
    found, plain = (settings.fit(x, y, jumps=jumps, **more) for jumps in (True, False))
    assert found.jump.border.found.tolist() == [True, False] and found.window == window
    new = sobol(500, device, seed=1)
    assert_close(found.predict(new).mean[1], plain.predict(new).mean[1], rtol=0, atol=1e-3)
    away = new[depth(new).abs() > 0.15]
    errors = [gs.metrics.rmse(each[0].predict_mean(away), stepped(away)) for each in (found, plain)]
    assert errors[0] < errors[1] / 5

    found[0].save(tmp_path / "model.npz")
    loaded = gs.KrigingModel.load(tmp_path / "model.npz", device)
    assert_close(loaded.predict(new), found[0].predict(new), rtol=0, atol=1e-5)
    rows = torch.arange(5, 15)
    assert_close(loaded.loo(rows=rows).mean, loaded.loo().mean[rows])


@pytest.mark.slow
def test_each_level_has_a_border_of_its_own_and_the_intervals_hold():
    x = torch.stack([sobol(80, seed=seed) for seed in range(6)])
    fine = torch.arange(80) >= 50
    beyond = depth(x) > 0.2 * ~fine
    y = stepped(x).where(fine, 0.9 * smooth(x) + 4 + 1.2 * beyond)
    found = FLEXIBLE.fit(x, y, levels=fine.double())
    assert torch.equal(found.jump.border.second, beyond)
    low, high = found.interval(new := sobol(500, seed=9))
    assert ((low - 1e-3 <= stepped(new)) & (stepped(new) <= high + 1e-3)).double().mean() > 0.95


def test_an_offset_between_levels_is_no_jump():
    x = sobol(50)
    fine = (torch.arange(50) >= 35).double()
    assert FLEXIBLE.fit(x, smooth(x) + 4 * fine * (1 + x[:, 0]), levels=fine).jump is None


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["gradients", "fidelity"])
def test_the_chance_of_snapping_through_is_right(feature, tmp_path):
    """The coarse mesh snaps at a higher load, with a sixth of the chance."""
    space = {"P": gs.Random(stats.norm(80, 5)), "R": gs.Random(stats.norm(100, 5))}
    space |= {"mesh": gs.Fidelity({"coarse": 0.2, "fine": 1})} if feature == "fidelity" else {}
    study = gs.Study(space, "reliability", constraints="sag <= 2")
    while len(study) < 60:
        x = study.ask(10)
        load, strength = x[:, 0], x[:, 1]
        coarse = x.new_tensor([study.space.point(row).get("mesh") == "coarse" for row in x])
        sag = load / strength + 0.1 * coarse + 5 * (load >= strength + 4 * coarse)
        slopes = {"sag": {"P": 1 / strength, "R": -load / strength**2}}
        study.tell(x, {"sag": sag}, gradients=slopes if feature == "gradients" else None)
    _, low, high = study.reliability().estimate
    assert low < stats.norm.cdf(-20 / 50**0.5) < high < 3 * low
    from_either_side = "up by about 5 at a border towards high P|down by about 5 .* towards low P"
    assert re.search(f"sag jumps ({from_either_side})", study.summary())

    assert_close(study.model.predict_mean(study.x), study.y, rtol=0, atol=1e-3)
    exported = runpy.run_path(study.export(tmp_path / "part.py"))["predict"]
    x = torch.cat([study.x, study.x + 0.1 * (torch.arange(study.x.shape[1]) == 0)])
    assert exported(x.numpy())["sag"] == pytest.approx(study.model.predict_mean(x), abs=1e-5)


@pytest.mark.slow
def test_branches_that_each_fit_in_the_window_need_none():
    x = torch.cat([sobol(50), sobol(5)])
    found = gs.Kriging("flexible", window=45).fit(x, stepped(x))
    assert torch.equal(found.jump.border.second, depth(x) > 0) and found.window is None

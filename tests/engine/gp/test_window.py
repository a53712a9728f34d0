"""The moving window: against textbook Kriging on the nearest samples, and within studies."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import gpsample as gs
import reference
from catalogue import STRATEGIES, goal_for
from gpsample.core import limits
from gpsample_kernels.neighbours import Neighbours
from pretend_gpu import pretend_gpu

LENGTHS = np.array([0.2, 0.9])


def waves(x):
    return (5 * x[..., 0]).sin() + x[..., 1] ** 2


def fixed(window, trend="constant"):
    return gs.Kriging("matern52", trend, 1e-4, LENGTHS, window=window)


def from_nearest(x, y, point, count, trend="constant"):
    """The mean, and the variance over σ²."""
    rows = np.argsort((((x - point) / LENGTHS) ** 2).sum(-1))[:count]
    found = reference.krige(x[rows], y[rows], point[None], "matern52", trend, LENGTHS, 1e-4)
    return found[0][0], found[1][0, 0] / found[3]


@given(st.integers(0, 999), st.integers(1, 5), st.sampled_from([30, 400, 2500]), st.integers(1, 20))
def test_neighbours_are_the_nearest_in_lengthscales(seed, dim, n, count):
    generator = torch.Generator().manual_seed(seed)
    x, points = torch.rand(2, n + 73, dim, generator=generator).double().split([n + 3, 70], 1)
    lengths, mask = x[:, 0] + 0.5, torch.arange(n).expand(2, n) % 7 != seed % 7
    found = Neighbours.among(x[:, :n], mask, lengths, count).extended(x[:, n:]).of(points)
    gaps = (points[:, :, None] - x[:, None]).div(lengths[:, None, None]).norm(dim=-1)
    gaps[..., :n].masked_fill_(~mask[:, None], math.inf)
    assert_close(gaps.gather(-1, found), gaps.sort().values[..., :count])


@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_a_prediction_is_kriging_on_the_nearest_samples(trend, rand):
    x, new = rand(120, 2), rand(5, 2)
    model = fixed(12, trend).fit(x, y := waves(x))
    given = x.cpu().numpy(), y.cpu().numpy()
    expected = x.new_tensor([from_nearest(*given, point, 12, trend) for point in new.cpu().numpy()])
    mean, std = model.predict(new)
    assert_close(mean, expected[:, 0], rtol=1e-7, atol=1e-8)
    assert_close((std / model.process_std) ** 2, expected[:, 1], rtol=1e-5, atol=1e-9)
    assert_close(model.covariance(new).diagonal(), std**2)
    assert torch.linalg.eigvalsh(model.covariance(new)).min() > 0
    assert torch.autograd.gradcheck(model.predict, new.requires_grad_(), atol=1e-4)


def test_leaving_out_masking_and_conditioning_change_the_windows(rand):
    x, new = rand(60, 2), rand(4, 2)
    y, kept = waves(x), torch.arange(60, device=x.device) >= 10
    model = fixed(12).fit(x, torch.stack([y, -y]), mask=torch.stack([kept, kept | True]))
    fewer = fixed(12).fit(x[10:], y[10:])
    assert_close(model[0].predict_mean(new), fewer.predict_mean(new))
    assert_close(fewer.condition(x[:10], y[:10]).predict_mean(new), -model[1].predict_mean(new))
    others = x[1:].cpu().numpy(), -y[1:].cpu().numpy()
    left_out = model.loo().mean
    assert left_out[1, 0].item() == pytest.approx(from_nearest(*others, x[0].cpu().numpy(), 12)[0])
    assert left_out[0, :10].isnan().all()


def test_a_window_that_holds_every_sample_is_the_exact_model(rand):
    x = rand(20, 2)
    model = gs.Kriging(window=20).fit(x, waves(x))
    assert model.window is None
    assert_close(model.predict(x / 2), gs.Kriging().fit(x, waves(x)).predict(x / 2))


def test_the_fit_finds_the_noise_and_the_idle_input_and_keeps_its_promises(rand, tmp_path):
    x, new = rand(3000, 3), rand(400, 3)
    noise = 0.05 * torch.special.ndtri(rand(3000))
    model = gs.Kriging(window=50).fit(x, waves(x) + noise)
    assert model.noise_std.item() == pytest.approx(0.05, rel=0.1)
    assert model.lengthscale[2] > 5 * model.lengthscale[0]
    mean, std = model.predict(new)
    assert gs.metrics.rmse(mean, waves(new)) < 0.02
    assert 0.88 < ((mean - waves(new)).abs() < 1.96 * std).double().mean() <= 1
    model.save(tmp_path / "model.npz")
    loaded = gs.KrigingModel.load(tmp_path / "model.npz", x.device)
    assert loaded.window == 50
    assert_close(loaded.predict(new), (mean, std))


@pytest.mark.parametrize("name", STRATEGIES)
def test_every_strategy_proposes_new_points_under_a_window(name, rand):
    x, model = rand(40, 2).cpu(), gs.Kriging("matern52", window=10, starts=1)
    study = gs.Study([(0, 1)] * 2, goal_for(name), name, initial=0, surrogate=model)
    other = {"sum": x.sum(-1)} if isinstance(study.goal, gs.Pareto) else {}
    study.tell(x, {"y": 25 * waves(x), **other})
    new = study.ask(2)
    assert study.space.contains(new).all() and torch.cdist(new, x).min() > 1e-6
    assert torch.pdist(new) > (1e-6 if name == "mean" else 1e-3)  # whose minimum does not move


def test_the_default_finds_an_optimum_in_spite_of_the_jumps():
    settings = {"budget": 45, "initial": 25, "seeds": 3, "surrogate": gs.Kriging(window=15)}
    assert gs.compare("branin", **settings).finals.regret.median() < 0.01


def test_a_study_changes_to_a_window_by_itself_and_says_so_once(monkeypatch, rand, tmp_path):
    monkeypatch.setattr(limits, "SLOW_EXACT", 120)
    x = rand(120, 2).cpu()
    study = gs.Study([(0, 1)] * 2, "band:1:1.3", initial=0, path=tmp_path)
    study.tell(x, waves(x))
    study.tell(x := study.ask(2), waves(x))
    with pytest.warns(gs.GpsampleWarning, match="122 samples.*window of the 100 nearest") as said:
        for _ in range(2):
            study.tell(x := study.ask(2), waves(x))
    assert len(said) == 1 and study.window == 100 and study.inside[-4:].sum() >= 3
    assert study.accuracy() == pytest.approx(study.diagnose().rmse) and study.accuracy() < 0.01


def test_table_commands_take_a_window(cli, rand):
    x = rand(200, 2).cpu()
    pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": waves(x)}).to_csv("runs.csv", index=False)
    status, _, said = cli("fit runs.csv --output y --window 20 --out model.npz")
    assert status == 0 and "moving window" in said
    found = gs.Emulator.load("model.npz").predict({"a": [0.5], "b": [0.5]})
    assert found.predicted_mean[0] == pytest.approx(math.sin(2.5) + 0.25, abs=0.01)
    status, out, _ = cli("suggest runs.csv --output y --goal max --surrogate kriging:window=20")
    assert status == 0 and float(out.splitlines()[1].split(",")[0]) == pytest.approx(0.31, abs=0.03)


def test_it_stays_on_its_device():
    x = torch.rand(40, 2, generator=torch.Generator().manual_seed(0)).double()
    with pretend_gpu():
        study = gs.Study([(0, 1)] * 2, "min", initial=0, surrogate=gs.Kriging(window=10))
        study.tell(x, waves(x))
        assert not study.ask(2).is_cuda and study.model.device.type == "cuda"
        assert study.diagnose().q2 > 0.9


def test_what_a_window_cannot_do_is_refused(rand):
    x = rand(30, 2)
    for work, words in [
        (lambda: gs.Kriging(window=2), "from 3 to 2000"),
        (lambda: gs.Kriging(trend="quadratic", window=5).fit(x, waves(x)), "6 terms"),
        (lambda: fixed(10).fit(x, waves(x), gradients=x), "Gradients cannot"),
        (lambda: gs.Kriging(window=10).fit(x, waves(x), levels=x[:, 0].round()), "fidelities"),
    ]:
        with pytest.raises(gs.InputError, match=words):
            work()

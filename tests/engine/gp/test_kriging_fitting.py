"""What the fit chooses, and its options."""

import math

import pytest
import torch
from torch.testing import assert_close

import gpsample as gs
from gpsample.engine.gp.fitting.compiled import CompiledLoss
from gpsample_kernels import likelihood


def test_auto_takes_gaussian_for_smooth_data_and_matern_for_a_kink(rand):
    x = rand(40, 1)
    y = torch.stack([(6 * x[:, 0]).sin(), (x[:, 0] - 0.5).abs()])
    assert gs.Kriging().fit(x, y).kernel == ["gaussian", "matern52"]


def test_the_nugget_finds_the_noise_or_vanishes(rand):
    x = rand(250, 2)
    clean = (4 * x).sin().sum(-1)
    noise = 0.2 * torch.special.ndtri(rand(250))
    noisy, exact = gs.Kriging().fit(x, torch.stack([clean + noise, clean])).noise_std
    assert noisy.item() == pytest.approx(0.2, rel=0.15)
    assert exact < 1e-4


def test_power_exponential_fits_an_exponent_per_input(rand):
    x = rand(90, 2)
    walk = torch.special.ndtri(rand(500)).cumsum(0) / 20
    y = (5 * x[:, 0]).sin() + walk[(500 * x[:, 1]).long()]
    smooth, rough = (
        gs.Kriging("power-exponential", nugget=0).fit(x, y).kernel_parameters["exponent"]
    )
    assert smooth > 1.9
    assert rough < 1.5


def test_fitting_by_leave_one_out_lowers_that_error(rand):
    x = rand(35, 2)
    y = (7 * x[:, 0] * x[:, 1]).sin() + (x[:, 0] - 0.4).abs()
    by_loo, by_likelihood = (
        gs.Kriging("matern52", objective=name).fit(x, y) for name in ("loo", "likelihood")
    )
    assert (by_loo.loo().mean - y).norm() < 0.99 * (by_likelihood.loo().mean - y).norm()
    assert by_loo.log_likelihood < by_likelihood.log_likelihood


def test_a_warm_start_is_as_good_and_can_keep_its_hyperparameters(rand):
    x = rand(60, 3)
    y, settings = gs.problems.get("hartmann3")(x), gs.Kriging()
    earlier = settings.fit(x[:50], y[:50])
    warm = settings.fit(x, y, start=earlier)
    assert warm.log_likelihood > settings.fit(x, y).log_likelihood - 0.1
    kept = settings.fit(x, y, start=earlier, optimize=False)
    assert torch.equal(kept.lengthscale, earlier.lengthscale)
    assert_close(kept.predict(x).mean, y, rtol=0, atol=1e-2)


def test_a_failed_refit_keeps_the_last_hyperparameters_and_warns(rand, monkeypatch):
    x = rand(20, 1)
    y = (6 * x[:, 0]).sin()
    earlier = gs.Kriging().fit(x[:15], y[:15])

    real = likelihood.factorise
    monkeypatch.setattr(likelihood, "factorise", lambda matrix: real(-matrix))
    compiled = CompiledLoss.__call__
    monkeypatch.setattr(
        CompiledLoss,
        "__call__",
        lambda loss, at, *rest, **named: compiled(loss, at * math.nan, *rest, **named),
    )
    with pytest.warns(gs.GpsampleWarning, match="last good"):
        model = gs.Kriging().fit(x, y, start=earlier)
    assert torch.equal(model.lengthscale, earlier.lengthscale)


def sasena(x):
    x = torch.tensor(x, dtype=torch.float64)
    return x, 10 - x.sin() - (x / 100).exp()


def test_warns_of_sasenas_undersampled_set_and_not_of_his_mended_ones():
    even = [10 * i / 6 for i in range(7)]
    with pytest.warns(gs.GpsampleWarning, match="uncorrelated"):
        gs.Kriging("gaussian", nugget=0).fit(*sasena(even))
    for mended in ([0, 2, 4, 5, 6, 8, 10], [*even, 0.1], [*even[:4], 5.1, *even[5:]]):
        assert not gs.Kriging("gaussian", nugget=0).fit(*sasena(mended)).uninformative


def test_prediction_broadcasts_and_chunks(rand):
    x, new = rand(2, 300, 2), rand(3, 1, 1500, 2)
    model = gs.Kriging("matern52", nugget=1e-6, lengthscale=0.3).fit(x, x.prod(-1))
    assert_close(model.predict(new), model.in_cube.moments(new))
    assert model.predict_mean(new).shape == (3, 2, 1500)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kernel": "matern"}, "did you mean 'matern52'"),
        ({"kernel": 3}, "kernel must be"),
        ({"trend": "cubic"}, "constant, linear, quadratic"),
        ({"nugget": -1}, "nugget"),
        ({"lengthscale": [1, 2, 3]}, "one for each input"),
        ({"lengthscale": 0}, "positive"),
        ({"starts": 0}, "starts"),
    ],
)
def test_bad_settings_are_named(settings, message, rand):
    with pytest.raises(gs.InputError, match=message):
        gs.Kriging(**settings).fit(rand(5, 2), rand(5))


def test_a_refit_without_restarts_reaches_the_same_optimum(rand):
    x = rand(2, 44, 2)
    y = torch.stack([(5 * x[0]).sin().sum(-1), (x[1] - 0.5).abs().sum(-1)])
    kriging = gs.Kriging(nugget=1e-8)
    start = kriging.fit(x[:, :36], y[:, :36])
    followed, searched = (kriging.fit(x, y, start=start, restart=r) for r in (False, True))
    assert followed.kernel == start.kernel == ["gaussian", "matern52"]
    assert not torch.equal(followed.lengthscale, start.lengthscale)
    assert (followed.log_likelihood - searched.log_likelihood).abs().max() < 0.05

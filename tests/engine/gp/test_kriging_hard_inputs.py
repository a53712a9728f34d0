"""Data that breaks Gaussian-process libraries."""

import copy
import math
import pickle
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

import gpsample as gs

KERNELS = ["auto", "gaussian", "matern52", "matern32", "exponential", "power-exponential"]


def smooth(x):
    return (4 * x[..., 0]).sin() + x[..., 1] ** 2


@pytest.mark.parametrize("nugget", ["auto", 0])
def test_near_duplicates_in_float32(nugget, device):
    x = torch.tensor([0, 0.5, 0.5000001, 1], dtype=torch.float32, device=device)
    mean, std = gs.Kriging(nugget=nugget).fit(x, (6 * x).sin(), warn=False).predict(x)
    assert mean.dtype == torch.float64
    assert_close(mean, (6 * x).sin().double(), rtol=0, atol=1e-3)
    assert std.isfinite().all()


def test_repeats_that_disagree():
    x, y = [0, 0.5, 0.5, 1], [0, 1, 1.2, 0]
    model = gs.Kriging().fit(x, y)
    assert model.predict([0.5]).mean.item() == pytest.approx(1.1, abs=0.1)
    assert 0.05 < model.noise_std < 0.3
    with pytest.warns(gs.GpsampleWarning, match="averaged"):
        assert gs.Kriging(nugget=0).fit(x, y).predict([0.5]).mean.item() == pytest.approx(1.1)


@pytest.mark.parametrize("nugget", ["auto", 0])
def test_a_dense_grid_gets_little_jitter(nugget, rand):
    axis, new = torch.linspace(0, 1, 29).to(rand(1)), rand(500, 2)
    x = torch.cartesian_prod(axis, axis)
    model = gs.Kriging("gaussian", nugget=nugget).fit(x, x.sum(-1))
    assert 0 < model.jitter + model.nugget < 1e-9
    assert (model.predict(new).mean - new.sum(-1)).abs().max() < 1e-4


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("y", [[0.0] * 6, [3.0] * 6, [2.0], [1.0, 2.0]])
def test_constant_outputs_and_one_or_two_samples(kernel, y, rand):
    model = gs.Kriging(kernel).fit(rand(len(y), 2), y)
    mean, std = model.predict(rand(50, 2))
    assert ((mean - y[0]).abs() < 2).all()
    assert (std.isfinite() & (std > 0)).all()
    assert model.log_likelihood.isfinite()


@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e12, 0), (1, 1e9)])
def test_outputs_in_any_units(scale, shift, rand):
    x, new = rand(25, 2), rand(40, 2)
    expected = gs.Kriging().fit(x, smooth(x)).predict(new)
    mean, std = gs.Kriging().fit(x, smooth(x) * scale + shift).predict(new)
    tolerance = 1e-4 if shift else 1e-7  # the shift rounds each output to 1e-7
    assert_close(((mean - shift) / scale, std / scale), tuple(expected), rtol=0, atol=tolerance)


@pytest.mark.parametrize("trend", ["constant", "quadratic"])
def test_inputs_in_any_units(trend, rand):
    x, new = rand(25, 2), rand(40, 2)
    low, width = x.new_tensor([1e-19, 0]), x.new_tensor([1e-14 - 1e-19, 1])
    plain = gs.Kriging(trend=trend).fit(x, smooth(x))
    tiny = gs.Kriging(trend=trend).fit(low + width * x, smooth(x))
    assert_close(tiny.predict(low + width * new), plain.predict(new), rtol=0, atol=1e-4)
    assert_close(tiny.lengthscale / width, plain.lengthscale, rtol=0.05, atol=0)


@pytest.mark.parametrize("trend", ["constant", "linear", "quadratic"])
def test_constant_and_collinear_inputs(trend, rand):
    t = rand(50)
    x, y = torch.stack([t, 2 * t + 1, torch.full_like(t, 7)], -1), (5 * t).sin()
    model = gs.Kriging(trend=trend).fit(x[:30], y[:30])
    assert_close(model.predict(x[30:]).mean, y[30:], rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([[0, 0], [1, 1]], [0, 1], "3 terms in 2 inputs, but there are only 2"),
        ([[0], [1], [math.nan]], [0, 1, 2], "x must be finite, but row 2 holds nan"),
        ([[0], [1], [2]], [0, math.inf, 2], "y must be finite, but row 1 holds inf"),
        ([[0], [1], [2]], [0, 1], r"x has shape \[3, 1\] and y has shape \[2\]"),
        ([[0], [1, 2]], [0, 1], "x must be a rectangular"),
        ([], [], "at least one sample"),
    ],
)
def test_bad_data_is_named(x, y, message):
    with pytest.raises(gs.InputError, match=message):
        gs.Kriging(trend="linear").fit(x, y)


def test_intervals_hold_at_a_kink(rand):
    x, new = rand(500, 1), rand(2000, 1)
    mean, std = gs.Kriging().fit(x, (x[:, 0] - 0.5).abs()).predict(new)
    assert ((mean - (new[:, 0] - 0.5).abs()).abs() <= 1.96 * std).double().mean() >= 0.85


def test_unlike_outputs_get_their_own_hyperparameters(rand):
    def both(x):
        return torch.stack([(20 * x[:, 0]).sin(), 1e6 * x[:, 0]])

    x, new = rand(40, 1), 0.1 + 0.8 * rand(100, 1)
    model = gs.Kriging().fit(x, both(x))
    error = (model.predict(new).mean - both(new)).abs().amax(-1)
    assert (error < x.new_tensor([1e-3, 1e2])).all()
    assert model.lengthscale[1] > 5 * model.lengthscale[0]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory in Linux's units")
def test_a_million_predictions_fit_in_memory():
    script = """
import resource, torch, gpsample as gs
x, new = torch.rand(50, 3).double(), torch.rand(1_000_000, 3).double()
model = gs.Kriging().fit(x, x.sum(-1).sin())
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
assert model.predict(new).std.shape == (1_000_000,)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
"""
    assert int(subprocess.check_output([sys.executable, "-c", script])) < 500 * 1024


@pytest.mark.parametrize("kernel", KERNELS)
def test_copies_predict_the_same_and_gradients_at_samples_are_finite(kernel, rand):
    x = rand(15, 2)
    model = gs.Kriging(kernel, nugget=0).fit(x, smooth(x))
    at = x.clone().requires_grad_()
    expected = model.predict(at)
    for values in expected:
        assert torch.autograd.grad(values.sum(), at, retain_graph=True)[0].isfinite().all()
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close(twin.predict(at), expected, rtol=0, atol=0)

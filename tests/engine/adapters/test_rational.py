"""Rational models: exact ratios, honest errors, and no pole."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpsample as gs
from gpsample_kernels import chebyshev

GRID = torch.cartesian_prod(*[torch.linspace(-1, 1, 101, dtype=torch.float64)] * 2)


def resonance(x):
    return (1 + x[..., 0]) / (0.02 + (x[..., 0] - x[..., 1]) ** 2)


def fitted(x, y, model=None):
    study = gs.Study([(0, 1)] * x.shape[1], "approximate", surrogate=model or gs.Rational())
    study.tell(x, y)
    return study.model


def test_the_terms_are_numpys_chebyshev_polynomials():
    orders = chebyshev.orders(4, 2, GRID.device)
    table = np.polynomial.chebyshev.chebvander2d(*GRID.T.numpy(), [4, 4]).reshape(-1, 5, 5)
    np.testing.assert_allclose(chebyshev.terms(GRID, orders), table[:, *orders.T], atol=1e-13)


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_a_floor_is_proved_if_and_only_if_it_holds(seed, degree):
    orders = chebyshev.orders(degree, 2, GRID.device)
    coefficients = torch.randn(len(orders), generator=torch.Generator().manual_seed(seed)).double()
    least = (chebyshev.terms(GRID, orders) @ coefficients).min().item()
    assert chebyshev.exceeds(coefficients, orders, least - 0.1)
    assert not chebyshev.exceeds(coefficients, orders, least + 1e-6)


def test_a_ratio_is_recovered_with_its_degrees_where_kriging_is_far_off(rand):
    x, new = rand(30, 2).cpu(), rand(500, 2).cpu()
    model, kriging = fitted(x, resonance(x)), fitted(x, resonance(x), gs.Kriging())
    ours, theirs = (gs.metrics.rmse(m.predict_mean(new), resonance(new)) for m in (model, kriging))
    assert model.native.degrees == (2, 2) and ours < 1e-4 and theirs > 1


@given(st.integers(0, 10**6), st.integers(3, 40))
def test_there_is_no_pole_within_the_bounds_even_if_the_function_has_one(seed, count):
    x = torch.rand(count, 1, generator=torch.Generator().manual_seed(seed)).double()
    ratio = gs.Rational(6, bounds=(0, 1)).fit_one(x, 1 / (x[:, 0] - 0.37)).native
    denominator = np.polynomial.Chebyshev(ratio.denominator.numpy())
    assert denominator(np.linspace(-1, 1, 20_001)).min() > 0


def test_under_noise_the_stated_error_is_that_on_new_results(rand):
    x = rand(1100, 2).cpu()
    y = resonance(x / 4) + 0.5 * torch.special.ndtri(rand(1100).cpu())
    model = fitted(x[:100], y[:100])
    error = gs.metrics.rmse(model.predict_mean(x[100:]), y[100:]).item()
    assert error < 0.65 and model.native.error == pytest.approx(error, rel=0.25)


def test_it_serves_a_study_that_is_stored_and_resumed(tmp_path):
    settings = {"vectorized": True, "path": tmp_path, "surrogate": "rational:most_degree=3"}
    gs.run(resonance, [(0, 1)] * 2, "max", budget=16, initial=14, **settings)
    study = gs.advance(gs.Study.load(tmp_path), resonance, budget=18, vectorized=True)
    assert study.model.native.degrees[1] >= 2 and study.best.y > 95


def test_bad_settings_are_refused():
    with pytest.raises(gs.InputError, match="most_degree"):
        gs.Rational(most_degree=99)
    with pytest.raises(gs.InputError, match="for each of 1 inputs"):
        gs.Rational(bounds=[1, 2, 3]).fit_one(GRID[:, :1], GRID[:, 0])

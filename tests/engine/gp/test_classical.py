"""The flexible model on classical designs, against least squares."""

import numpy as np
import pytest
import torch

import gpsample as gs
from benchmarks.outside.designs import DESIGNS, factorial, terms

FLEXIBLE = gs.Kriging("flexible", warp="auto")
COMPOSITE = DESIGNS["Central composite, 3 inputs"]


def surface(x):
    return 80 + 3 * x[:, 0] - 2 * x[:, 1] - x**2 @ [4, 3, 2]


@pytest.mark.parametrize("design", [name for name, x in DESIGNS.items() if x.shape[1] == 3])
def test_a_noisy_quadratic_is_recovered_as_by_least_squares(design):
    x, random = DESIGNS[design], np.random.default_rng(0)
    y, query = surface(x) + random.normal(size=(8, len(x))), random.uniform(-1, 1, (300, 3))
    model = FLEXIBLE.fit(x, y)
    theirs = (terms(query) @ np.linalg.lstsq(terms(x), y.T)[0]).T - surface(query)
    assert (model.predict_mean(query).numpy() - surface(query)).std() < 1.2 * theirs.std()
    assert 0.7 < model.noise_std.mean() < 1.3


def test_a_study_of_a_composite_design_is_trusted():
    study = gs.Study([(-1.7, 1.7)] * 3, "max", initial=0)
    study.tell(COMPOSITE, surface(COMPOSITE) + np.random.default_rng(1).normal(size=20))
    assert not study.diagnose().doubts()


def test_an_unreplicated_factorial_shows_its_noise():
    x = factorial(4)
    y = 50 + x @ [5, 3, -2, 0] + 2 * np.random.default_rng(2).normal(size=(8, 16))
    assert 1 < FLEXIBLE.fit(x, y).noise_std.median() < 3


def test_a_lack_of_fit_is_not_taken_for_noise():
    y = surface(COMPOSITE) + 4 * COMPOSITE[:, 0] ** 3 + 3 * COMPOSITE.prod(1)
    model = FLEXIBLE.fit(COMPOSITE, y + 0.01 * np.random.default_rng(3).normal(size=20))
    assert model.noise_std < 0.05
    assert np.abs(model.predict_mean(COMPOSITE).numpy() - y).max() < 0.1


def test_the_fit_is_still_differentiable_in_the_results():
    y = torch.tensor(surface(COMPOSITE) + np.random.default_rng(4).normal(size=20))

    def mean(y):
        return gs.Kriging("flexible").fit(COMPOSITE, y).predict_mean([[0.3, -0.2, 0.5]]).sum()

    (gradient,), step = torch.autograd.grad(mean(y.requires_grad_()), y), 0.02 * torch.eye(20)[3]
    difference = (mean(y.detach() + step) - mean(y.detach() - step)) / 0.04
    assert gradient[3].item() == pytest.approx(difference.item(), abs=2e-3)


def test_where_noise_cannot_be_told_the_diagnosis_says_so():
    study, x = gs.Study([(-1, 1)] * 3, "approximate", initial=0), factorial(3)[[0, 3, 5, 6, 7]]
    study.tell(x, [1.0, 4, 2, 8, 5])
    assert "without repeats" in str(study.diagnose())

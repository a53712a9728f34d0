"""The variogram, against a loop over pairs and against processes that were drawn from a model."""

import itertools

import numpy as np
import pytest
import torch

import gpsample as gs
import reference
from gpsample_kernels import variogram


def test_both_variograms_are_means_over_classes_of_pairs(rand):
    x = rand(25, 2).cpu()
    y, lengths = (4 * x).sin().sum(-1), np.array([0.3, 0.6])
    model = gs.Kriging("matern32", nugget=0.1, lengthscale=lengths).fit(x, y)
    rows = []
    for i, j in itertools.combinations(range(25), 2):
        h = (x[i] - x[j]).numpy() / lengths
        expected = model.process_std.item() ** 2 * (1.1 - reference.correlation("matern32", h))
        rows.append([np.linalg.norm(h), (y[i] - y[j]).item() ** 2 / 2, expected])
    rows = np.array(rows)
    place = (5 * rows[:, 0] / np.quantile(rows[:, 0], 0.9, method="higher") + 1e-12).astype(int)
    found = model.variogram(5)
    means = [rows[place == k].mean(0) for k in range(5)]
    np.testing.assert_allclose(torch.stack(found[:3], -1), means, rtol=1e-6)
    assert found.pairs.tolist() == np.bincount(place)[:5].tolist()
    axes = gs.report.variogram(model)
    assert [line.get_ydata()[0] for line in axes.lines] == pytest.approx(
        [field[0].item() for field in model.variogram()[1:3]]
    )


def test_the_match_has_the_gradient_that_autograd_finds(rand):
    x, y = rand(12, 2), rand(12)
    matrix = ((-torch.cdist(x, x)).exp() + 0.1 * torch.eye(12).to(x)).requires_grad_()
    given = variogram.cloud(x[:, :1] ** 0, y), variogram.near_pairs(x, y >= 0), x.new_tensor(12)
    found = variogram.match(matrix, *given, True)
    torch.testing.assert_close(found.by_matrix, torch.autograd.grad(found.value, matrix)[0])


def test_fitting_by_it_recovers_the_process_that_made_the_samples(rand):
    x = rand(8, 200, 1)
    covariance = 4 * (-torch.cdist(x, x) / 0.05).exp() + 0.4 * torch.eye(200).to(x)
    y = (torch.linalg.cholesky(covariance) @ torch.special.ndtri(rand(8, 200, 1)))[..., 0]
    model = gs.Kriging("exponential", objective="variogram").fit(x, y)
    found = [f.median().item() for f in (model.lengthscale, model.process_std, model.noise_std)]
    assert found == pytest.approx([0.05, 2, 0.4**0.5], rel=0.3)


def test_what_has_no_variogram_is_refused(rand):
    x = rand(10, 2)
    with pytest.raises(gs.InputError, match="stationary"):
        gs.Kriging("flexible", objective="variogram")
    with pytest.raises(gs.InputError, match=r"model\[0\]"):
        gs.Kriging().fit(x, x.T).variogram()

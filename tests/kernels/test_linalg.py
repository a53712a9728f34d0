"""The batched solves against SciPy and NumPy, in the forms that they take on CUDA."""

import numpy as np
import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

import gpsample as gs
from counting import counting
from gpsample_kernels import linalg, marquardt, transfers
from pretend_gpu import on_gpu, pretend_gpu


def positive(rand, *shape):
    root = rand(*shape, shape[-1])
    return root @ root.mT + torch.eye(shape[-1])


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_triangular_solve_of_600_000_columns(overwrite, gpu, host_rand):
    factor = torch.linalg.cholesky(positive(host_rand, 2, 3))
    columns = host_rand(2, 3, 600_000)
    pairs = zip(factor.numpy(), columns.numpy(), strict=True)
    expected = np.stack([scipy.linalg.solve_triangular(*pair, lower=True) for pair in pairs])
    found = linalg.solve_triangular(factor.cuda(), columns.cuda(), upper=False, overwrite=overwrite)
    assert_close(found.cpu(), torch.from_numpy(expected))


def test_the_stand_in_refuses_the_solve_that_cuda_gets_wrong():
    with pretend_gpu(), pytest.raises(RuntimeError, match="solved wrongly"):
        triangle = torch.ones(2, 1, 1)
        columns = torch.ones(2, 1, 524_281)
        torch.linalg.solve_triangular(triangle.cuda(), columns.cuda(), upper=False)


@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_two_models_predict_600_000_points_in_one_chunk(trend, gpu, host_rand, monkeypatch):
    monkeypatch.setattr("gpsample_kernels.chunks._budget", lambda device: 2**26)
    x = host_rand(2, 8, 2)
    new = host_rand(600_000, 2)
    y = (4 * x).sin().sum(-1)
    settings = gs.Kriging("gaussian", trend, lengthscale=0.3, nugget=1e-6)
    std = settings.fit(x.cuda(), y.cuda()).predict(new.cuda()).std
    assert_close(std[:, ::999].cpu(), settings.fit(x, y).predict(new[::999]).std)


@pytest.mark.parametrize("n", [1, 5, 40])
def test_inverses_and_solves_equal_numpys(n, gpu, host_rand):
    matrix = positive(host_rand, 3, n)
    columns = host_rand(3, n, 2)
    inverse = torch.from_numpy(np.linalg.inv(matrix.numpy()))
    for device in "cpu", "cuda":
        factor = torch.linalg.cholesky(matrix).to(device)
        right = columns.to(device)
        assert_close(linalg.cholesky_inverse(factor).cpu(), inverse)
        assert_close(linalg.cholesky_solve(factor, right).cpu(), inverse @ columns)
        solved = linalg.solve_positive(matrix.to(device), right[..., 0])
        assert_close(solved.cpu(), (inverse @ columns)[..., 0])


def test_an_indefinite_entry_gets_a_step_downhill_and_spoils_no_other(gpu):
    matrix = torch.tensor([[[2.0, 3], [3, 4]], [[2, 1], [1, 2]]], device="cuda")
    solved = linalg.solve_positive(matrix, torch.full((2, 2), 3.0, device="cuda"))
    assert_close(solved.cpu(), torch.tensor([[1.5, 0.75], [1, 1]]))


def test_levenberg_marquardt_in_40_inputs_never_waits_for_the_device(host_rand):
    with pretend_gpu():
        hessian = positive(host_rand, 40).cuda()
        target = host_rand(40).cuda()
        start = host_rand(2, 3, 40).cuda()

        def value(x):
            return ((x - target) @ hessian * (x - target)).sum(-1)

        def linearised(x):
            return value(x), (x - target) @ hessian, hessian.expand(2, 3, -1, -1)

        with counting() as counts:
            found = marquardt.minimize(value, linearised, start, rounds=12)
        assert counts.synchronisations == 0 and (found - target).abs().max() < 1e-8


def test_the_stand_in_leaves_nothing_in_the_caches_of_a_real_card():
    space = gs.Space([(0, 2)])
    before = transfers._kept.cache_info().currsize
    with pretend_gpu():
        x = torch.ones(1, 1, dtype=torch.float64, device="cuda")
        assert on_gpu(transfers.constant(0.12345, x)) and on_gpu(space.to_unit(x))
    assert transfers._kept.cache_info().currsize == before
    assert all(device.type == "cpu" for device, _ in space._table._uploaded)

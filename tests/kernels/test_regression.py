"""The one Gaussian-process regression, against its formulas with explicit inverses."""

import torch
from torch.testing import assert_close

from gpsample_kernels import gls, likelihood
from gpsample_kernels.cholesky import half_log_det, nugget_cholesky


def gaussian(x, z):
    return (-4 * (x[:, :, None] - z[:, None]).square().sum(-1)).exp()


def test_pending_samples_lower_the_variance_and_leave_the_mean(rand):
    x, y, points = rand(2, 9, 3), rand(2, 6, 4), rand(2, 5, 3)
    matrix = gaussian(x, x) + 1e-3 * torch.eye(9).to(x)
    cross = gaussian(points, x)
    kriging = gls.SimpleKriging.fit(nugget_cholesky(gaussian(x, x), 1e-3), y)
    explained = kriging.explained(cross)

    weights = matrix[:, :6, :6].inverse() @ y
    covariance = gaussian(points, points) - cross @ matrix.inverse() @ cross.mT
    assert_close(kriging.mean(explained), cross[..., :6] @ weights)
    assert_close(kriging.misfit, (y * weights).sum((1, 2)))
    assert_close(gls.remaining_variance(1, explained), covariance.diagonal(dim1=1, dim2=2))
    prior = gaussian(points, points)
    assert_close(gls.remaining_covariance(prior, explained, explained), covariance)


def test_unused_samples_leave_the_restricted_likelihood_as_it_is(rand):
    x, y = rand(1, 8, 2), rand(1, 8, 1)
    used = torch.arange(8, device=x.device)[None] % 3 > 0
    ones = used[..., None].to(x)
    factor = nugget_cholesky(gaussian(x, x), 1e-2, used)
    regression = gls.regress(factor, ones, y * ones)
    misfit = regression.white_residual.square().sum((1, 2))
    merit = likelihood.profiled(misfit.log(), 4, regression.restricted_half_log_det)

    matrix = gaussian(x[used][None], x[used][None])[0] + 1e-2 * torch.eye(5).to(x)
    inverse = matrix.inverse()
    residual = y[used] - (inverse @ y[used]).sum() / inverse.sum()
    expected = -2 * (residual.T @ inverse @ residual).log()[0]
    assert_close(half_log_det(factor)[0], matrix.logdet() / 2)
    assert_close(merit, expected - (matrix.logdet() + inverse.sum().log()) / 2)

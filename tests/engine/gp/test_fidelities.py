"""The model of several fidelities, against Kennedy and O'Hagan's formulas written out."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import gpsample as gs


def truth(x):
    return (7 * x[..., 0]).sin() * (5 * x[..., 1]).cos() + x[..., 0]


def cheap(x):
    return 0.5 * truth(x) + 0.4 * x[..., 1] - 3


def samples(rand, *levels):
    """From a function and a number of points for each level. No design is nested."""
    x = [rand(count, 2) for _, count in levels]
    y = [function(own) for (function, _), own in zip(levels, x, strict=True)]
    index = [torch.full_like(own, i) for i, own in enumerate(y)]
    return torch.cat(x), torch.cat(y), torch.cat(index)


def error(model, x):
    return (model.predict_mean(x) - truth(x)).square().mean().sqrt().item()


def test_the_posterior_of_three_levels_is_kennedy_and_ohagans(rand):
    x, y, levels = samples(rand, (cheap, 12), (lambda x: truth(x) - x[:, 0] ** 2, 8), (truth, 5))
    model, new = gs.Kriging("gaussian", nugget=1e-4).fit(x, y, levels=levels), rand(4, 2)
    terms, points = model.record.family.terms(model.record.theta), torch.cat([x, new])
    every, prior = torch.cat([levels, levels.new_tensor([2, 2, 1, 0])]).long(), 0
    for own in range(3):
        z = points / terms.theta[own].exp()
        weight = torch.stack([terms.rho[own + 1 : at + 1].prod() * (at >= own) for at in every])
        prior += (
            terms.variance[own] * weight.outer(weight) * (-torch.cdist(z, z).square() / 2).exp()
        )
    prior = prior * model.process_std**2 + 1e7 * (every[:, None] == every)
    gain = torch.linalg.solve(
        prior[:25, :25] + model.noise_of_results().square().diag(), prior[:25, 25:]
    ).T
    tagged = torch.cat([new, every[25:, None].to(x)], -1)
    assert_close(model.predict_mean(tagged), gain @ y, atol=1e-3, rtol=0)
    assert_close(
        model.covariance(tagged), prior[25:, 25:] - gain @ prior[:25, 25:], atol=1e-5, rtol=1e-2
    )
    assert_close(model.predict(new[:2]), model.predict(tagged[:2]))


def test_it_learns_how_far_to_trust_a_level_in_each_entry_of_a_batch(rand):
    (x, y, levels), new = samples(rand, (cheap, 50), (truth, 14)), rand(300, 2)
    useless = y.where(levels == 1, (9 * x.sum(-1)).cos())
    settings = gs.Kriging("flexible", warp="auto")
    both, alone = (
        settings.fit(x, torch.stack([y, useless]), levels=levels),
        settings.fit(x[50:], y[50:]),
    )
    assert_close(both.kernel_parameters["rho"][:, 0], x.new_tensor([2, 0]), atol=0.2, rtol=0)
    assert error(both[0], new) < error(alone, new) / 10 and error(both[1], new) < 1.5 * error(
        alone, new
    )
    mean, std = both[0].predict(new)
    assert ((mean - truth(new)).abs() < 1.96 * std).double().mean() > 0.85
    assert_close(settings.fit(x, y, levels=levels).predict_mean(new), mean, atol=0.02, rtol=0)


def test_each_level_has_its_own_noise_and_all_share_a_warp(rand):
    x, y, levels = samples(rand, (cheap, 80), (truth, 25))
    model = gs.Kriging().fit(x, y + 0.3 * (rand(105) - 0.5) * (levels == 0), levels=levels)
    assert model.noise_of_results()[0].item() == pytest.approx(0.087, rel=0.3)
    assert model.noise_std < 0.03
    assert gs.Kriging(warp="auto").fit(x, (4 * y).exp(), levels=levels).transform() == "ln y"


@pytest.mark.parametrize("counts", [(20, 0), (0, 20), (20, 1), (1, 20)])
def test_a_level_may_have_next_to_no_results(counts, rand):
    x, y, levels = samples(rand, *((truth, count) for count in counts))
    model, new = (
        gs.Kriging("flexible", warp="auto").fit(x, y, levels=levels, level_count=2),
        rand(100, 2),
    )
    assert error(model, new) < 0.3 and model.predict(new).std.isfinite().all()


def test_leave_one_out_drops_a_point_at_every_level(rand):
    x = rand(12, 2)
    x, y, levels = (
        torch.cat([x, x[:5]]),
        torch.cat([cheap(x), truth(x[:5]) + x[:5, 0] ** 3]),
        torch.arange(17) // 12,
    )
    model = gs.Kriging("matern52", nugget=1e-4).fit(x, y, levels=levels)
    rest = ~(x == x[13]).all(-1)
    record = replace(model.record, samples=replace(model.record.samples, mask=rest))
    fewer = gs.KrigingModel(record.refactorised(window=None))
    assert_close(model.loo().mean[13], fewer.predict_mean(x[13])[0])

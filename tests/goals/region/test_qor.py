"""The region criterion, and the strategy built on it."""

import math

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist, pdist
from torch.testing import assert_close

import gpsample as gs
from gpsample.engine.acquisition.level_sets import log_gpoi
from gpsample.goals.region.qor import Qor
from gpsample.study.sampler import StudySampler

BRANIN = gs.problems.get("branin")


@given(st.floats(-60, 60), st.floats(0.01, 20), st.sampled_from(["both", "low", "high"]))
def test_gpoi_and_its_gradient_match_exact_arithmetic(low, width, finite):
    high = math.inf if finite == "low" else low + width
    low = -math.inf if finite == "high" else low
    mean, std, *limits = torch.tensor([0, 1, low, high], dtype=torch.float64)
    value = log_gpoi(mean.requires_grad_(), std, *limits)
    with mpmath.workdps(900):
        exact = mpmath.ncdf(high) - mpmath.ncdf(low)
        slope = (mpmath.npdf(low) - mpmath.npdf(high)) / exact
        assert value.item() == pytest.approx(float(mpmath.log(exact)), rel=1e-9, abs=1e-12)
    assert torch.autograd.grad(value, mean)[0].item() == pytest.approx(float(slope), 1e-8, 1e-10)


@pytest.mark.parametrize("spread", [True, False])
def test_qor_picks_what_a_plain_loop_picks(spread, rand, device):
    x, pending = rand(1, 12, 2), rand(1, 2, 2)
    y = (5 * x).sin().sum(-1)[None]
    seeds = torch.tensor([0], device=device)
    sampler = StudySampler.of(gs.Space([(0, 1)] * 2), gs.Band(0, 0.5), "qor", [], seeds)
    scene = sampler.scene(sampler.rules.observe(x, {"y": y[0]}), pending)
    model, candidates = scene.model, scene.candidates(1400)[0]
    mean, std = (values.flatten().cpu() for values in model.predict(candidates))
    inside = stats.norm.cdf(0.5, mean, std) - stats.norm.cdf(0, mean, std)
    taken, picks = scene.taken[0].tolist(), []
    for _ in range(5):
        gap = cdist(candidates.cpu(), taken).min(1)
        score = 0.3 * inside + 0.7 * (math.sqrt(15) - 1) * gap
        score[picks] = -1
        picks.append(int(score.argmax()))
        taken += [candidates[picks[-1]].tolist()] if spread else []
    assert_close(Qor(0.3, 0.7, spread=spread).propose(scene, 5)[0], candidates[picks])


def test_samples_gather_in_a_band_and_cover_it(device):
    study = gs.run(
        BRANIN, BRANIN.space, "band:20:30", budget=70, batch=3, initial=10, device=device
    )
    assert study.inside[:10].sum() <= 4
    assert study.inside[10:].double().mean() > 0.65
    unit = torch.tensor(np.random.default_rng(0).random((20_000, 2)))
    band = unit[(BRANIN(BRANIN.space.from_unit(unit)) - 25).abs() <= 5]
    gaps = cdist(band, BRANIN.space.to_unit(study.x[study.inside])).min(1)
    assert np.quantile(gaps, 0.95) < 0.08


def test_near_maximum_finds_both_corners_of_branin(device):
    study = gs.run(BRANIN, BRANIN.space, "near-max:0.5", budget=70, initial=10, device=device)
    found = study.x[study.inside]
    assert study.limits[0] == pytest.approx(study.y.max().item() / 2, rel=0.01)
    assert min((found[:, 0] < 0).sum(), (found[:, 0] > 0).sum()) >= 5


def test_updating_the_distance_keeps_a_batch_from_clumping():
    gaps = []
    for strategy in ("qor", "qor:spread=false"):
        study = gs.run(BRANIN, BRANIN.space, "band:20:30", strategy, budget=30, initial=20)
        gaps.append(pdist(study.x[20:]).min())
    assert gaps[0] > 3 * gaps[1]

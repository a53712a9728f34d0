"""A batch's points share their candidates and their peaks, and must lose nothing by that."""

import pytest
import torch

import gpsample as gs
from gpsample.engine.search.believer import Believer


def points(seed, *shape):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def rippled(seed, strategy=None, dim=3):
    x = points(seed, 25, dim)
    study = gs.Study([(0, 1)] * dim, "min", strategy, initial=0, seed=seed)
    study.tell(x, (6 * x).sin().sum(-1))
    return study


def first_believer(study, batch):
    return Believer.of(study._assessment.scene().for_search(True), batch)


@pytest.mark.parametrize("seed", range(3))
def test_updated_predictions_equal_fresh_ones(seed):
    believer = first_believer(rippled(seed), batch=12)
    for pick in range(12):
        x = believer.candidates(8, 128).flatten(1, 2)
        for updated, fresh in zip(believer.moments(x), believer.model.moments(x), strict=True):
            assert torch.allclose(updated, fresh, atol=1e-6)
        believer.keep_peaks(points(100 + pick, 1, 8, 3))
        believer = believer.expecting(points(200 + pick, 1, 1, 3))


def test_every_group_but_the_first_is_offered_its_last_peak():
    believer = first_believer(rippled(0), batch=2)
    believer.candidates(8, 128)
    peaks = points(1, 1, 8, 3)
    believer.keep_peaks(peaks)
    groups = believer.expecting(peaks[:, :1]).candidates(8, 128)
    offered = (groups == peaks[:, :, None]).all(-1).any(-1)
    assert offered.tolist() == [[False] + [True] * 7]


def optimism(mean, std):
    return 2 * std - mean


def test_the_points_of_a_batch_are_about_as_good_as_the_best_of_a_dense_search():
    dense = points(9, 1, 50_000, 3)
    shortfalls = []
    for seed in range(4):
        study = rippled(seed, optimism)
        believer = first_believer(study, batch=10)
        for x in study.ask(10)[:, None, None]:
            ours, best = (optimism(*believer.model.moments(at)).max() for at in (x, dense))
            shortfalls.append((best - ours) / study.y.std())
            believer = believer.expecting(x)
    shortfalls = torch.stack(shortfalls)
    assert shortfalls.median() <= 0 and shortfalls.relu().mean() < 0.02

"""The defaults must leave a basin that they have finished, and say what they have not seen."""

import math
import re

import pytest
import torch

import gpsample as gs
from gpsample.engine.search.believer import Believer
from gpsample.engine.search.exploration_gp import ExplorationGP
from gpsample_kernels import nearest_distance


def points(seed, *shape):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def well(x):
    return -(-(x - 0.3).square().sum(-1) / 0.03).exp()


def bowl(x):
    return (x - 0.3).square().sum(-1)


def clustered(function, strategy=None):
    x = torch.cat([points(0, 14, 2), 0.3 + 0.01 * (points(1, 15, 2) - 0.5)])
    study = gs.Study([(0, 1)] * 2, "min", strategy, initial=0)
    study.tell(x, function(x))
    return study


def doubt_of(study):
    return ExplorationGP.of(Believer.of(study._assessment.scene().for_search(True)))


def test_a_cluster_counts_as_about_one_sample_and_ranks_match_a_loop():
    doubt = doubt_of(clustered(well))
    (weights,), (loss,) = doubt.weights, doubt.believer.loss.gather(-1, doubt.rows)
    assert 0.5 < weights[doubt.rows[0] >= 14].sum() <= 1.01
    by_loop = [(weights[loss < y].sum() + weights[loss == y].sum() / 2) for y in loss]
    assert torch.allclose(doubt.ranks(doubt.believer.loss)[0], torch.stack(by_loop) / weights.sum())


def test_a_well_levels_off_and_a_bowl_does_not():
    assert doubt_of(clustered(well)).levels_off and not doubt_of(clustered(bowl)).levels_off


def test_a_finished_well_gets_few_further_runs():
    study, far = clustered(well), 0
    for _ in range(8):
        x = study.ask(1)
        far += nearest_distance(x, study.x).item() > 0.05
        study.tell(x, well(x))
    assert far >= 6


@pytest.mark.parametrize(("function", "verdict"), [(bowl, "only a narrow"), (well, "may well")])
def test_the_summary_gives_the_widest_gap(function, verdict):
    study, axis = gs.Study([(0, 1)] * 2, "min", initial=0), torch.linspace(0, 1, 201).double()
    study.tell(x := points(0, 14, 2), function(x))
    widest = nearest_distance(torch.cartesian_prod(axis, axis), study.x).max() / math.sqrt(2)
    told = float(re.search(r"from every run by about (\d+)%", text := study.summary())[1])
    assert told == pytest.approx(100 * widest.item(), abs=2) and verdict in text


def test_the_centre_is_tried_once_and_only_where_it_is_allowed():
    def first(told, **settings):
        study = gs.Study([(0, 1)] * 8, "min", initial=0, **settings)
        study.tell(told, bowl(told))
        return study.ask(2)

    x, centre = points(2, 12, 8), torch.full((1, 8), 0.5, dtype=torch.float64)
    assert (first(x) == centre).all(-1).tolist() == [True, False]
    assert not (first(torch.cat([x, centre])) == centre).all(-1).any()
    assert (first(x, constraints=["x1 + x2 <= 0.8"])[:, :2].sum(-1) <= 0.8 + 1e-9).all()


def dtlz2(x):
    radius, angle = 1 + (x[:, 1:] - 0.5).square().sum(-1), x[:, 0] * math.pi / 2
    return {"f": radius * angle.cos(), "g": radius * angle.sin()}


@pytest.mark.slow
def test_a_batch_far_larger_than_the_samples_gains_more_than_random_points():
    def hypervolume(more):
        study = gs.Study([(0, 1)] * 6, gs.Pareto(["f", "g"]), initial=0)
        study.tell(x := points(3, 20, 6), dtlz2(x))
        study.tell(x := study.ask(100) if more is None else more, dtlz2(x))
        return study.hypervolume({"f": 1.1, "g": 1.1})

    assert hypervolume(None) > sum(hypervolume(points(seed, 100, 6)) for seed in range(4, 9)) / 5


@pytest.mark.slow
def test_a_front_in_several_parts_is_not_left_on_the_first():
    from benchmarks.outside.problems import trade_off

    entries = {"whole": None, "without": "ehvi:without=doubt"}
    volumes = gs.compare(trade_off("GMM"), entries, seeds=8, budget=50).finals
    medians = volumes.groupby("strategy").hypervolume.median()
    assert medians["whole"] > 0.16 and medians["without"] < 0.1

"""Mapping a region: the strategies, goals on several outputs, and the answer."""

import math

import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.spatial.distance import cdist
from sklearn.metrics import f1_score

import gpsample as gs

BRANIN = gs.problems.get("branin")
SQUARE = [(0, 1)] * 2
GRID = torch.cartesian_prod(*[(torch.arange(300, dtype=torch.float64) + 0.5) / 300] * 2)


def sampled(function, space, goal, count, **settings):
    settings |= {"budget": count, "initial": f"sobol:{count}", "vectorized": True}
    return gs.run(function, space, goal, **settings)


def wells(x):
    near, far = ((x - centre).square().sum(-1) for centre in (0.25, 0.75))
    return -(-12 * near).exp() - 0.9 * (-12 * far).exp()


@pytest.mark.slow
def test_cover_finds_the_part_that_qor_misses():
    problem = gs.problems.Problem("wells", wells, [(0, 1)] * 6, optimum=-1)
    result = gs.compare(problem, ["cover", "qor"], "near-min:0.5", budget=115, initial=45, seeds=3)
    cover, qor = (result.finals.recall[result.finals.strategy == name] for name in ("cover", "qor"))
    assert cover.min() > 0.9 and qor.median() < 0.7


@pytest.mark.parametrize(("samples", "doubts"), [(64, True), (128, False)])
def test_cover_doubts_its_model_only_until_the_outside_is_surveyed(samples, doubts):
    def tilted(x):  # two of the three basins fall short of the region
        return BRANIN(x) + 2 * x[..., 0]

    study = sampled(tilted, BRANIN.space, "band:-inf:0", samples)
    assert (study.probability(study.ask(20)).min() < 0.005) == doubts


@pytest.mark.slow
def test_cover_climbs_into_a_region_that_uniform_candidates_miss():
    def bowl(x):
        return (x - 0.4).square().sum(-1)

    goal = gs.Band(-math.inf, 0.04)  # 3e-7 of the cube
    study = gs.run(bowl, [(0, 1)] * 10, goal, budget=120, vectorized=True)
    assert study.inside[-30:].sum() >= 15
    volume = math.pi**5 / 120 * 0.2**10
    assert study.region().volume == pytest.approx(volume, rel=0.5)
    assert len(study.region().parts) == 1


@pytest.mark.parametrize("name", ["band-variance", "band-variance:interpolate=true", "straddle"])
def test_border_strategies_match_a_grid_search(name):
    study = sampled(BRANIN, BRANIN.space, "band:20:60", 16, strategy=name)
    x = study.ask(1)
    mean, std = study.model.predict(torch.cat([x, BRANIN.space.from_unit(GRID)]))
    if name == "straddle":
        score = 1.96 * std - (mean - 20).abs().minimum((mean - 60).abs())
    elif name == "band-variance":
        score = std * ((mean - 40).abs() <= 20)
    else:
        exact = gs.Kriging("matern52", nugget=0, lengthscale=study.model.lengthscale)
        std = exact.fit(study.x, study.y).predict(torch.cat([x, BRANIN.space.from_unit(GRID)])).std
        score = std * ((mean - 40).abs() <= 20)
    assert score[0] >= 0.98 * score[1:].max()


@pytest.mark.parametrize("strategy", ["cover", "qor", "band-variance"])
def test_a_goal_on_several_outputs(strategy):
    def simulator(x):
        return {"sum": x.sum(-1), "gap": x[:, 0] - x[:, 1], "other": x[:, 0]}

    goal = gs.Band(0.8, 1.2, output="sum") & gs.NearMinimum(margin=1, output="gap")
    study = gs.run(simulator, SQUARE, goal, strategy, budget=30, initial=10, vectorized=True)
    (low, high), x = study.all_limits["gap"], study.x
    expected = ((x.sum(-1) - 1).abs() <= 0.2) & (x[:, 0] - x[:, 1] <= high)
    assert (low, high) == pytest.approx((-math.inf, (x[:, 0] - x[:, 1]).min().item() + 1), abs=1e-3)
    assert torch.equal(study.inside, expected)
    assert study.probability(x[10:]).mean() > 0.45
    assert study.probability([[0.3, 0.7], [0.9, 0.1], [0.1, 0.3]]).round().tolist() == [1, 0, 0]
    assert "0.8 ≤ sum ≤ 1.2 and gap ≤" in study.summary()


def test_the_forms_of_a_joint_goal_and_their_mistakes():
    a, b = gs.Band(0, 1, output="a"), gs.Band(2, 3, output="b")
    for form in [a, b], "band:0:1:output=a & band:2:3:output=b", [a, "band:2:3:output=b"]:
        assert gs.Study(SQUARE, form).goal == a & b
    for form, words in [
        ([a, a], "different output"),
        ([a, "min"], "give constraints"),
        ([], "Only"),
    ]:
        with pytest.raises(gs.InputError, match=words):
            gs.Study(SQUARE, form)


@pytest.mark.parametrize(("low", "high"), [(-math.inf, 5), (20, 30), (60, 60.5)])
def test_the_regions_volume_and_parts_match_a_fine_grid(low, high):
    study = sampled(BRANIN, BRANIN.space, gs.Band(low, high), 64)
    axis = torch.linspace(0, 1, 1500, dtype=torch.float64)
    y = BRANIN(BRANIN.space.from_unit(torch.cartesian_prod(axis, axis))).view(1500, 1500)
    labels, count = ndimage.label((y >= low) & (y <= high), np.ones((3, 3)))
    areas = np.sort(np.bincount(labels.ravel())[1:])[::-1] / labels.size
    region = study.region()
    assert abs(region.volume - areas.sum()) < 4 * region.volume_std < 0.4 * areas.sum()
    assert [part.volume for part in region.parts] == pytest.approx(areas, abs=0.15 * areas.sum())
    designs = torch.stack([part.design for part in region.parts])
    nearest = cdist(BRANIN.space.to_unit(designs) * 1499, np.argwhere(labels)).argmin(1)
    assert sorted(labels[labels > 0][nearest]) == [*range(1, count + 1)]
    assert ((BRANIN(designs) >= low - 0.1) & (BRANIN(designs) <= high + 0.1)).all()
    assert sum(part.samples for part in region.parts) == study.inside.sum()


def test_the_volumes_uncertainty_matches_posterior_draws():
    study = sampled(BRANIN, BRANIN.space, "band:-inf:30", 10)
    draws = study.model.sample(
        BRANIN.space.from_unit(GRID.view(300, 300, 2)[5::10, 5::10]).flatten(0, 1), 400
    )
    volumes, region = (draws <= 30).double().mean(-1), study.region()
    assert region.volume == pytest.approx(volumes.mean().item(), rel=0.05)
    assert region.volume_std == pytest.approx(volumes.std().item(), rel=0.3)


def test_designs_are_inside_allowed_and_spread_and_asking_changes_nothing():
    left = gs.Constraint(lambda x: x[..., 0], high=5)
    study, twin = (sampled(BRANIN, BRANIN.space, "band:20:30", 50, constraints=left) for _ in "ab")
    designs, everywhere = study.region().designs(60), BRANIN.space.from_unit(GRID)
    truth = ((BRANIN(everywhere) - 25).abs() <= 5) & (everywhere[:, 0] <= 5)
    assert ((BRANIN(designs) - 25).abs() <= 5.1).all() and designs[:, 0].max() <= 5
    assert gs.metrics.fill_distance(GRID[truth], BRANIN.space.to_unit(designs), [1] * 60) < 0.05
    assert gs.metrics.f1(study.region().contains(everywhere), truth) > 0.98
    assert study.region().volume == pytest.approx(truth.double().mean().item(), rel=0.08)
    assert torch.equal(study.ask(2), twin.ask(2))


def test_an_empty_region_says_so():
    region = sampled(BRANIN, BRANIN.space, "band:900:901", 30).region()
    assert (region.volume, region.volume_std, region.parts) == (0, 0, [])
    with pytest.raises(gs.GpsampleError, match="lower confidence"):
        region.designs(3)
    with pytest.raises(gs.GpsampleError, match="does not describe a region"):
        sampled(BRANIN, BRANIN.space, "min", 5).region()


def test_region_metrics_match_their_definitions(rand):
    region, x, inside = rand(200, 3).cpu(), rand(30, 3).cpu(), rand(30).cpu() < 0.5
    gaps = cdist(region, x[inside]).min(1)
    assert gs.metrics.recall(region, x, inside) == (gaps <= 0.25).mean()
    assert gs.metrics.fill_distance(region, x, inside) == pytest.approx(gaps.max())
    assert gs.metrics.recall(region, x, inside & False) == 0
    assert gs.metrics.share_inside(inside) == inside.sum().item() / 30
    assert gs.metrics.f1(x[:, 0] < 0.4, inside) == pytest.approx(f1_score(inside, x[:, 0] < 0.4))


def test_a_near_minimum_study_finds_the_true_limit_and_names_its_parts():
    def uneven(x):  # the deeper well is the narrower
        wide, narrow = ((x - centre).square().sum(-1) for centre in (0.25, 0.75))
        return -0.95 * (-15 * wide).exp() - (-40 * narrow).exp()

    study = gs.run(uneven, SQUARE, "near-min:0.5", budget=60, vectorized=True)
    lowest, region = uneven(GRID).min(), study.region()
    assert study.best.y < lowest + 0.005
    assert abs(region.volume - (uneven(GRID) <= lowest / 2).double().mean()) < 2 * region.volume_std
    words = study.summary()
    assert f"fills {100 * region.volume:.3g}%" in words and "in 2 parts" in words
    assert "Part 2 is" in words


def test_the_volumes_uncertainty_counts_that_of_a_moving_limit():
    moving = sampled(BRANIN, BRANIN.space, gs.NearMinimum(margin=10), 16)
    fixed = sampled(BRANIN, BRANIN.space, gs.Band(*moving.limits), 16)
    points = BRANIN.space.from_unit(GRID.view(300, 300, 2)[4::8, 4::8]).flatten(0, 1)
    draws = moving.model.sample(points, 300)
    limits = draws.amin(-1, keepdim=True).clamp_max(moving.best.y) + 10
    off = (draws <= limits).double().mean(-1) - moving.region().volume
    assert moving.region().volume_std == pytest.approx(off.square().mean().sqrt().item(), rel=0.3)
    assert moving.region().volume_std > 1.5 * fixed.region().volume_std
